"""The heritability of censored normal scores, by maximum likelihood."""

import math
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Floats
from survscan.models.copula.censored_scores import Completion
from survscan.models.family_blocks import BlockDiagonal, join_blocks
from survscan.models.interfaces import ExtraParameter
from survscan.stats.normal_tails import upper_log_p

MAX_HERITABILITY = 0.99  # at 1, identical twins would make Γ singular
_TOLERANCE = 1e-6
_STEP = 1e-3  # for the curvature


@dataclass(frozen=True)
class HeritabilityEvaluation:
    heritability: float
    log_likelihood: float
    derivative: float
    scores: Floats  # completed
    information: BlockDiagonal  # about their means


class HeritabilityLikelihood:
    """People are in the order of the blocks."""

    def __init__(self, correlation: BlockDiagonal, low: Floats, high: Floats) -> None:
        parts = zip(correlation.stacks, correlation.split(low), correlation.split(high), strict=True)
        self._stacks = [Completion(*part) for part in parts]

    def __call__(self, heritability: float) -> HeritabilityEvaluation:
        done, slope = [stack(heritability) for stack in self._stacks], 0.0
        for stack, part in zip(self._stacks, done, strict=True):
            # At a fixed point of expectation propagation, the stand-in observations need no derivative.
            agreement = np.vdot(part.residuals, stack.shared @ part.residuals[:, :, None])
            slope += float(agreement - np.vdot(part.information, stack.shared)) / 2
        value, information = (
            sum(part.log_likelihood for part in done),
            BlockDiagonal([part.information for part in done]),
        )
        return HeritabilityEvaluation(
            heritability, value, slope, join_blocks([part.scores for part in done]), information
        )


def estimate_heritability(likelihood: HeritabilityLikelihood) -> tuple[ExtraParameter, HeritabilityEvaluation]:
    """The standard error is from the curvature. P is the likelihood ratio test of 0, which is on the boundary."""
    null = likelihood(0.0)
    best = _root(likelihood, null) if null.derivative > 0 else null
    step = _STEP if best.heritability < 0.5 else -_STEP
    curvature = (best.derivative - likelihood(best.heritability + step).derivative) / step
    gain = max(best.log_likelihood - null.log_likelihood, 0)
    se, log_p = curvature**-0.5 if curvature > 0 else math.nan, upper_log_p(math.sqrt(2 * gain)) if gain else 0.0
    return ExtraParameter("heritability", best.heritability, se, log_p), best


def _root(likelihood: HeritabilityLikelihood, last: HeritabilityEvaluation) -> HeritabilityEvaluation:
    """The secant method on the slope, with bisection where it leaves the bracket or stalls."""
    low, high, guess, moves = 0.0, math.inf, 0.4, [math.inf, math.inf]
    while True:
        point = likelihood(guess)
        low, high = (guess, high) if point.derivative > 0 else (low, guess)
        fall = (last.derivative - point.derivative) / (guess - last.heritability)
        move = point.derivative / fall if fall > 0 else math.inf
        if min(abs(move), high - low) < _TOLERANCE or low == MAX_HERITABILITY:
            return point
        if not (low < guess + move < min(high, MAX_HERITABILITY) and abs(move) < moves[-2] / 2):
            # The top is slow to evaluate, so go there only from close by.
            move = (MAX_HERITABILITY if high > 1 and low > 0.9 else (low + min(high, 1)) / 2) - guess
        last, guess, moves = point, min(guess + move, MAX_HERITABILITY), [moves[-1], abs(move)]
