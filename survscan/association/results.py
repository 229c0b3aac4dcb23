"""What a single-variant test reports."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import Floats, Integers


class Status(IntEnum):
    """The words of the STATUS column."""

    OK = 0
    NO_CALLS = 1
    MONOMORPHIC = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4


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
    """One element a variant, NaN where there is no answer. Tests fill the arrays in."""

    beta: Floats
    se: Floats
    chisq: Floats
    log_p: Floats
    tail: Integers
    estimator: Integers
    status: Integers

    @classmethod
    def empty(cls, variants: int) -> Self:
        beta, se, chisq, log_p = np.full((4, variants), np.nan)
        tail, estimator, status = np.zeros((3, variants), np.int64)
        return cls(beta, se, chisq, log_p, tail, estimator, status)
