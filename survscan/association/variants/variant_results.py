"""What a single-variant test reports."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers


class VariantStatus(IntEnum):
    """The words of the STATUS column."""

    OK = 0
    NO_CALLS = 1
    MONOMORPHIC = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4
    INFINITE = 5
    FEW_EVENTS = 6
    MIXED_PLOIDY = 7


class Tail(IntEnum):
    """Where P came from."""

    NORMAL = 0
    SADDLEPOINT = 1


class Estimator(IntEnum):
    """Where BETA and SE came from."""

    ONE_STEP = 0
    REFIT = 1
    FIRTH = 2


@dataclass(frozen=True)
class VariantResults:
    """One row a variant, NaN where there is no answer. Tests fill the arrays in."""

    beta: FloatMatrix  # for each of the variant's `Terms`
    se: FloatMatrix
    chisq: Floats
    log_p: Floats
    joint_log_p: Floats  # of a variant together with its interaction
    drift_log_p: Floats  # of proportional hazards
    df: Integers
    tail: Integers
    estimator: Integers
    status: Integers

    @classmethod
    def empty(cls, variants: int, terms: int) -> Self:
        beta, se = np.full((2, variants, terms), np.nan)
        chisq, log_p, joint_log_p, drift_log_p = np.full((4, variants), np.nan)
        df, tail, estimator, status = np.zeros((4, variants), np.int64)
        return cls(beta, se, chisq, log_p, joint_log_p, drift_log_p, df, tail, estimator, status)

    def put(self, variants: Integers, part: Self) -> None:
        """Take over the results for some of the variants, in increasing order."""
        rows = slice(None) if len(variants) == len(self.status) else variants
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)
