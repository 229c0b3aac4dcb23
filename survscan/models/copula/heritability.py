"""The heritability h² of censored normal scores, by maximum likelihood.

The scores have the correlation Γ = h²Φ + (1 − h²)I, where Φ is the correlation of people's genotypes. With r the
completed scores and A the information about their means (see `censored_scores`), the log-likelihood has the derivative

    (r'Γ⁻¹(Φ − I)Γ⁻¹r − tr(A(Φ − I))) / 2

Expectation propagation gives no second derivative, and the maximum is often at a bound. So the search is
`maximise_on_interval` and not Newton's method.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats
from survscan.models.copula.censored_scores import ExpectationPropagation
from survscan.models.family_blocks import BlockDiagonal, join_blocks
from survscan.models.interfaces import ExtraParameter
from survscan.stats.constrained_searches import maximise_on_interval
from survscan.stats.normal_tails import upper_log_p

MAX_HERITABILITY = 0.99  # at 1, identical twins would make Γ singular
_CURVATURE_STEP = 1e-3  # between the two derivatives whose difference gives the standard error


@dataclass(frozen=True)
class HeritabilityEvaluation:
    """The log-likelihood at one heritability, and the scores that go with it."""

    heritability: float
    log_likelihood: float
    derivative: float  # of the log-likelihood, by the heritability
    scores: Floats  # (people,): the completed scores r
    information: BlockDiagonal  # A


class HeritabilityFit(NamedTuple):
    """The estimate of the heritability, and the likelihood there."""

    heritability: ExtraParameter
    at_maximum: HeritabilityEvaluation


class HeritabilityLikelihood:
    """The log-likelihood of the heritability. Call it with a value of h².

    `correlation` is Φ. `low` and `high`, (people,), bound each score, in the order of the blocks of Φ. They are equal
    where the score is known.
    """

    def __init__(self, correlation: BlockDiagonal, low: Floats, high: Floats) -> None:
        stacks = zip(correlation.stacks, correlation.split(low), correlation.split(high), strict=True)
        self._stacks = [ExpectationPropagation(stack, stack_low, stack_high) for stack, stack_low, stack_high in stacks]

    def __call__(self, heritability: float) -> HeritabilityEvaluation:
        completed = [stack.complete(heritability) for stack in self._stacks]
        derivative = 0.0
        for stack, part in zip(self._stacks, completed, strict=True):
            # At a fixed point of expectation propagation, the pseudo-observations need no derivative.
            quadratic_form = np.vdot(part.residuals, stack.off_diagonal @ part.residuals[:, :, None])
            trace = np.vdot(part.information, stack.off_diagonal)
            derivative += float(quadratic_form - trace) / 2
        return HeritabilityEvaluation(
            heritability=heritability,
            log_likelihood=sum(part.log_likelihood for part in completed),
            derivative=derivative,
            scores=join_blocks([part.scores for part in completed]),
            information=BlockDiagonal([part.information for part in completed]),
        )


def estimate_heritability(likelihood: HeritabilityLikelihood) -> HeritabilityFit:
    """Maximise the likelihood between 0 and MAX_HERITABILITY.

    The standard error is from the curvature. P is the likelihood ratio test of h² = 0. That is on the boundary, so P is
    half the chi-square's tail, or 1 if the estimate is 0.
    """
    null = likelihood(0.0)
    best = maximise_on_interval(likelihood, null, MAX_HERITABILITY)

    step = _CURVATURE_STEP if best.heritability < 0.5 else -_CURVATURE_STEP
    curvature = (best.derivative - likelihood(best.heritability + step).derivative) / step
    standard_error = curvature**-0.5 if curvature > 0 else math.nan
    gain = max(best.log_likelihood - null.log_likelihood, 0)
    log_p = upper_log_p(math.sqrt(2 * gain)) if gain else 0.0
    return HeritabilityFit(ExtraParameter("heritability", best.heritability, standard_error, log_p), best)
