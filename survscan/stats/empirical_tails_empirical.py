"""The saddlepoint tail of a score, from the residuals' own distribution."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.probability.tail_probabilities import draw_deviates
from survscan.stats.saddlepoint import Groups

_BINS = 128
_KEPT = 0.98  # each residual shrinks by this, and normal noise makes up the variance, so that no score is out of reach
_NOISE, _LEVELS = 0.01, 8  # its share of a group's variance; the levels of genotypes on each side of 0


@dataclass(frozen=True)
class Residuals:
    """In standard deviations: a normal variable with the variance `noise`, plus one of the points."""

    points: Floats
    shares: Floats
    noise: float
    variance: float

    @classmethod
    def of(cls, residuals: Floats) -> Self:
        points, shares = _binned((residuals - residuals.mean()) / residuals.std())
        points *= _KEPT
        return cls(points, shares, 1 - float(shares @ points**2), float(residuals.var()))

    @property
    def event_chance(self) -> float:
        """That of the coin with the same skewness."""
        skewness = abs(float(self.shares @ self.points**3)) / _KEPT**3
        return (1 - skewness / math.hypot(2, skewness)) / 2

    def calibrated_z(self, score: Floats, variance: Floats, groups: Groups) -> Floats:
        """The |z| for twice the tail on the observed side. `groups.expected` counts draws."""
        z = score / np.sqrt(variance)
        rescaled = self._deviates(z * np.sqrt(groups.variance), groups)
        # Rescaling can carry a score to where a short tail collapses, so only the plain score may lower the normal P.
        low = np.flatnonzero(rescaled > np.abs(z))
        plain = self._deviates(score[low] / math.sqrt(self.variance), groups.take(low))
        rescaled[low] = np.minimum(rescaled[low], np.maximum(np.abs(z[low]), plain))
        return rescaled

    def _deviates(self, score: Floats, groups: Groups) -> Floats:
        deviates = np.empty(len(score))
        one_kind = np.zeros(groups.values.shape[1], np.int64), self.points[None], self.shares[None]
        draw_deviates(score, groups.centred, groups.expected, *one_kind, np.array([self.noise]), deviates)
        return deviates


class GroupedResiduals:
    """Each person's is drawn from those of their group, with a little noise so that no score is out of reach."""

    def __init__(self, residuals: Floats, group: Integers) -> None:
        self._group, self._unit = group, float(residuals.std())
        self._points, self._shares = np.zeros((2, group.max() + 1, _BINS + 2))
        for k, (points, shares) in enumerate(zip(self._points, self._shares, strict=True)):
            own = residuals[group == k] / self._unit
            at, weight = _binned(own - own.mean())
            points[:], points[: len(at)], shares[: len(at)] = at[-1], at, weight
        variances = (self._shares * self._points**2).sum(axis=1)
        self._noises = _NOISE * (variances + _NOISE)
        self._variances = variances + self._noises

    def calibrated_z(self, z: float, variance: float, values: Floats) -> float:
        """For the score z√variance of Σ values × residuals. That variance counts for no more than the groups give."""
        levels = 2 * _LEVELS + 1
        cell = np.rint(values * (_LEVELS / np.abs(values).max())).astype(np.int64) + _LEVELS + levels * self._group
        people = np.bincount(cell).astype(np.float64)
        used = np.flatnonzero(people)
        means, people, kinds = np.bincount(cell, values)[used] / people[used], people[used], used // levels
        score, out = z * min(variance / self._unit**2, people * means**2 @ self._variances[kinds]) ** 0.5, np.empty(1)
        draws = kinds, self._points, self._shares, self._noises
        draw_deviates(np.array([score]), means[None], people[None], *draws, out)
        return float(out[0])


def _binned(values: Floats) -> tuple[Floats, Floats]:
    """The mean and the share of each bin that has any. The values have a mean of 0."""
    bins = np.rint(values * (_BINS / max(np.ptp(values), 1e-9))).astype(np.int64) + _BINS
    counts, sums = np.bincount(bins), np.bincount(bins, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(bins)
