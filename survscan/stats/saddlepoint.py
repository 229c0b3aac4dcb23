"""The saddlepoint tail of a score, which takes the events in each group of people as a Poisson or binomial count."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.probability.tail_probabilities import event_count_deviates

SADDLEPOINT_ABOVE_Z = 2.0  # the |z| up to which the normal tail is used
_SLACK = 0.7  # a factor of about 2 in a p-value, on the scale of z²/2


@dataclass(frozen=True)
class ScoreGroups:
    """A row for each score, and a column for each group of people."""

    values: FloatMatrix  # the group's genotype
    expected: FloatMatrix  # its expected events
    event_probability: FloatMatrix  # of a binomial count, or 0 for a Poisson one

    @cached_property
    def centred(self) -> FloatMatrix:
        weights = self.expected * (1 - self.event_probability)
        return self.values - (self.values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)

    @cached_property
    def variance(self) -> Floats:
        """K''(0)."""
        return (self.expected * (1 - self.event_probability) * self.centred**2).sum(axis=1)

    @cached_property
    def third_cumulant(self) -> Floats:
        return (
            self.expected
            * (1 - self.event_probability)
            * (1 - 2 * self.event_probability)
            * self.centred**2
            * self.centred
        ).sum(axis=1)

    def take(self, rows: Integers) -> Self:
        return type(self)(self.values[rows], self.expected[rows], self.event_probability[rows])

    def saddlepoint_z(self, score: Floats) -> Floats:
        deviates = np.empty(len(score))
        event_count_deviates(score, self.centred, self.expected, self.event_probability, deviates)
        return deviates


def calibrated_z(score: Floats, variance: Floats, groups: ScoreGroups) -> Floats:
    """The |z| whose normal p-value is twice the score's saddlepoint tail on the observed side."""
    z = score / np.sqrt(variance)
    rescaled = groups.saddlepoint_z(z * np.sqrt(groups.variance))
    # Where covariates or strata explain a rare variant, rescaling can carry the score past "no carrier had the
    # event", and the tail collapses. So go below the normal p-value only about as far as the plain score does.
    low = np.flatnonzero(rescaled > np.abs(z))
    if len(low):
        supported = np.maximum(np.abs(z[low]), groups.take(low).saddlepoint_z(score[low]))
        rescaled[low] = np.minimum(rescaled[low], np.sqrt(supported**2 + 2 * _SLACK))
    return rescaled


def needs_adjusted_genotypes(score: Floats, variance: Floats, groups: ScoreGroups) -> Flags:
    """Whether the model explains so much of a variant that its genotype groups mislead about the score's skew.

    A variant that is common but nearly a copy of a covariate has a score that rests on a few people. Skew moves
    log P by about z³/(6√V), so with many events it can be left alone near the middle.
    """
    explained = 1 - variance / groups.variance
    return (explained > 0.2) & (explained * np.abs(score) ** 3 / variance**2 > 0.3)
