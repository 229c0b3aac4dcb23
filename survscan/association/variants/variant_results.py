"""What every single-variant test returns. The names of the enums' members are the words in the table of results."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers


class VariantStatus(IntEnum):
    """The STATUS column, which says why a row lacks an answer, or why its answer is in doubt."""

    OK = 0
    NO_CALLS = 1
    MONOMORPHIC = 2  # the coded genotypes do not vary
    COLLINEAR = 3  # the covariates, strata and risk sets leave the variant no information
    NOT_CONVERGED = 4  # a fit or a saddlepoint failed
    INFINITE = 5  # the estimate is infinite, as when no carrier has the event
    FEW_EVENTS = 6  # a genotype group has fewer events than the method's `min_events`
    MIXED_PLOIDY = 7  # some calls are haploid and some diploid, which the test of curves cannot take


class Tail(IntEnum):
    """The distribution that P came from."""

    NORMAL = 0
    SADDLEPOINT = 1


class Estimator(IntEnum):
    """Where BETA and SE came from."""

    ONE_STEP = 0  # U/V, or any stage of `effect_sizes`, even its full fit
    REFIT = 1  # a full fit with the variant in the model, with that fit's own standard error
    FIRTH = 2  # a full fit with Firth's penalty


@dataclass(frozen=True)
class VariantResults:
    """The results of a block of variants, with NaN where there is no answer. Tests fill in the arrays of `empty`.

    `beta` and `se` are (variants, terms), with a column for each of the `VariantTerms`. The others are (variants,).
    P-values are natural logarithms.
    """

    beta: FloatMatrix
    se: FloatMatrix
    chisq: Floats  # before any variance factor or saddlepoint
    log_p: Floats
    joint_log_p: Floats  # of a variant together with its interaction
    proportional_hazards_log_p: Floats  # of the test that the variant's hazard ratio does not change with time
    df: Integers  # the degrees of freedom of `chisq`
    tail: Integers  # values of `Tail`
    estimator: Integers  # values of `Estimator`
    status: Integers  # values of `VariantStatus`

    @classmethod
    def empty(cls, variants: int, terms: int) -> Self:
        """Results with no answers yet, and with the first member of each enum: NORMAL, ONE_STEP and OK."""
        return cls(
            beta=np.full((variants, terms), np.nan),
            se=np.full((variants, terms), np.nan),
            chisq=np.full(variants, np.nan),
            log_p=np.full(variants, np.nan),
            joint_log_p=np.full(variants, np.nan),
            proportional_hazards_log_p=np.full(variants, np.nan),
            df=np.zeros(variants, np.int64),
            tail=np.zeros(variants, np.int64),
            estimator=np.zeros(variants, np.int64),
            status=np.zeros(variants, np.int64),
        )

    def put(self, variants: Integers, part: Self) -> None:
        """Overwrite the rows `variants`, which are in increasing order, with the rows of `part`."""
        rows = slice(None) if len(variants) == len(self.status) else variants
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)

    def put_estimates(self, variants: Integers, part: Self) -> None:
        """Like `put`, for only what a full fit gives. The rows keep their own test."""
        self.beta[variants] = part.beta
        self.se[variants] = part.se
        self.proportional_hazards_log_p[variants] = part.proportional_hazards_log_p
        self.estimator[variants] = part.estimator
        self.status[variants] = part.status
