"""The saddlepoint tail of a score under the model, which takes the events in each group of people as a count.

The score is Σ g (N − μ), over groups of people who share a centred genotype g. A group's events N have the mean μ.
They are Poisson, or binomial with the probability p. For Poisson counts the cumulant generating function is

    K(t) = Σ μ (e^{tg} − 1 − tg)

Tails are returned as the |z| that has the same tail under the normal distribution. docs/methods.md calls this the
model's tail. The like-risk tail is in `empirical_tails`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.probability.tail_probabilities import event_count_deviates

SADDLEPOINT_ABOVE_Z = 2.0  # the |z| up to which the normal tail is used
_LOG_P_SLACK = 0.7  # a factor of about 2 in a p-value, on the scale of z²/2
_MUCH_EXPLAINED = 0.2  # a share of a score's variance, beyond which the genotype groups may mislead about its skew
_SKEW_THAT_MATTERS = 0.3  # for that share times z³/√V, where it moves log P by about 0.05


@dataclass(frozen=True)
class ScoreGroups:
    """The groups of people that make up some scores. All the fields are (scores, groups).

    values: each group's genotype.
    expected: its expected events μ. The tails of `empirical_tails` take this as its number of draws instead.
    event_probability: p for a binomial count, or 0 for a Poisson one.
    """

    values: FloatMatrix
    expected: FloatMatrix
    event_probability: FloatMatrix

    def take(self, rows: Integers) -> Self:
        return type(self)(self.values[rows], self.expected[rows], self.event_probability[rows])

    @property
    def _count_variances(self) -> FloatMatrix:
        return self.expected * (1 - self.event_probability)

    @cached_property
    def centred(self) -> FloatMatrix:
        """g: the genotypes less their mean, which is weighted by the variances of the counts."""
        weights = self._count_variances
        return self.values - (self.values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)

    @cached_property
    def variance(self) -> Floats:
        """K''(0) = Σ μ(1 − p) g², for each score."""
        return (self._count_variances * self.centred**2).sum(axis=1)

    @cached_property
    def third_cumulant(self) -> Floats:
        """K'''(0) = Σ μ(1 − p)(1 − 2p) g³, for each score."""
        return (self._count_variances * (1 - 2 * self.event_probability) * self.centred**2 * self.centred).sum(axis=1)

    def saddlepoint_z(self, score: Floats) -> Floats:
        """The normal deviate with the tail that the counts have beyond each score, on that score's side."""
        z = np.empty(len(score))
        event_count_deviates(score, self.centred, self.expected, self.event_probability, z)
        return z


def calibrated_z(score: Floats, variance: Floats, groups: ScoreGroups) -> Floats:
    """The |z| whose normal p-value is twice each score's saddlepoint tail on the observed side.

    score, variance: (scores,), under the model. Each score is first rescaled to the variance of its groups' counts.
    """
    normal_z = score / np.sqrt(variance)
    z = groups.saddlepoint_z(normal_z * np.sqrt(groups.variance))
    # Where covariates or strata explain a rare variant, rescaling can carry the score past "no carrier had the
    # event", and the tail collapses. So go below the normal p-value only about as far as the unscaled score does.
    stronger = np.flatnonzero(z > np.abs(normal_z))
    if len(stronger):
        unscaled_z = groups.take(stronger).saddlepoint_z(score[stronger])
        supported_z = np.maximum(np.abs(normal_z[stronger]), unscaled_z)
        z[stronger] = np.minimum(z[stronger], np.sqrt(supported_z**2 + 2 * _LOG_P_SLACK))
    return z


def needs_adjusted_genotypes(score: Floats, variance: Floats, groups: ScoreGroups) -> Flags:
    """Whether the model explains so much of each variant that its genotype groups mislead about the score's skew.

    A variant that is common but nearly a copy of a covariate has a score that rests on a few people. Skew moves
    log P by about z³/(6√V), where V is `variance`, so with many events it can be left alone near the middle.
    """
    explained = 1 - variance / groups.variance
    effect_of_skew = explained * np.abs(score) ** 3 / variance**2
    return (explained > _MUCH_EXPLAINED) & (effect_of_skew > _SKEW_THAT_MATTERS)
