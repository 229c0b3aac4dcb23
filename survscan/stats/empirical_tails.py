"""The tail of a score when genotypes are dealt at random among people of like risk, whatever their outcomes.

It is the empirical cumulant generating function of SPACox (Bi et al. 2020), taken within classes of risk. So it holds
whether or not the model is right.

The saddlepoint tail of a score, from the residuals' own distribution.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.probability.tail_probabilities import (
    cumulant_table_nodes,
    drawn_residual_deviates,
    like_risk_deviates,
)
from survscan.stats.saddlepoint import ScoreGroups

_BINS = 128
_NOISE = 1e-6  # a share of the residuals' variance that is added to each, so that no score is out of reach
_SHORT_TAIL = 1.05  # z² over the normal one
_MOST_OUTLIERS = 8
_OUTLYING = -2.0  # a martingale residual is at most 1, so only negative ones can lie far out


class LikeRiskResiduals:
    """Each person's residual is a draw from those of their class. Threads can share one.

    residuals, classes: (people,), for the people who are ever at risk. Every class from 0 to the last has someone.

    Draws are with replacement, under which a huge residual could be drawn many times, and would cost a strong effect
    most of its evidence. So each of the few most extreme is instead given to one person of its class.
    """

    def __init__(self, residuals: Floats, classes: Integers) -> None:
        self._means = np.bincount(classes, residuals) / np.bincount(classes)
        self._variances = np.bincount(classes, (residuals - self._means[classes]) ** 2) / np.bincount(classes)
        lowest = np.argsort(residuals, kind="stable")[:_MOST_OUTLIERS]
        outliers = lowest[residuals[lowest] < _OUTLYING]
        self._outliers = np.zeros((len(self._means), _MOST_OUTLIERS))
        for risk_class, row in enumerate(self._outliers):
            own = residuals[outliers[classes[outliers] == risk_class]]
            row[: len(own)] = own
        ordinary = residuals.copy()
        ordinary[outliers] = 0
        noise = _NOISE * float(residuals.var())
        tables = [_cumulant_table(ordinary[classes == k], noise) for k in range(len(self._means))]
        self._tables = np.array(tables).reshape(len(tables), -1)

    def mean_score(self, groups: ScoreGroups) -> Floats:
        """What the classes' mean residuals give a score. `groups` counts people, by class and then by genotype."""
        return (self._by_class(groups.expected * groups.centred) * self._means).sum(axis=1)

    def calibrated_z(self, score: Floats, scale: Floats, groups: ScoreGroups) -> Floats:
        """The |z| for twice the tail beyond `score`, which is measured from `mean_score` and is not 0.

        The score's variance is `scale` times the one that the draws give it, so it is rescaled first.
        """
        rescaled = score / np.sqrt(scale)
        z = self._deviates(rescaled, groups)
        # Rescaling can carry a score to where a short tail collapses, so it may raise z only as it would a normal one.
        variance = (self._by_class(groups.expected * groups.centred**2) * self._variances).sum(axis=1)
        raised = np.flatnonzero((scale < 1) & (z**2 * variance > _SHORT_TAIL * rescaled**2))
        bound = self._deviates(score[raised], groups.take(raised)) / np.sqrt(scale[raised])
        z[raised] = np.minimum(z[raised], bound)
        return z

    def _by_class(self, by_group: FloatMatrix) -> FloatMatrix:
        return by_group.reshape(len(by_group), len(self._means), -1).sum(axis=2)

    def _deviates(self, score: Floats, groups: ScoreGroups) -> Floats:
        deviates = np.empty(len(score))
        like_risk_deviates(score, groups.centred, groups.expected, self._tables, self._outliers, deviates)
        return deviates


def _cumulant_table(residuals: Floats, noise: float) -> FloatMatrix:
    """K(s), K'(s) and K''(s) of the centred residuals, with a row for each of `cumulant_table_nodes`.

    The residuals are put in bins, each of which counts as a normal variable with its mean and variance. Bins are
    narrowest at the top, where the earliest events are, since those decide a rare variant's tail.
    """
    centred = residuals - residuals.mean()
    depth = np.sqrt(centred.max() - centred)
    bins = np.rint(depth * (_BINS / max(depth.max(), 1e-9))).astype(np.int64)
    people = np.bincount(bins)
    means = np.bincount(bins, centred) / np.maximum(people, 1)
    variances = np.bincount(bins, (centred - means[bins]) ** 2) / np.maximum(people, 1) + noise
    used = people > 0
    return _normal_mixture_cumulants(people[used] / len(bins), means[used], variances[used])


def _normal_mixture_cumulants(shares: Floats, means: Floats, variances: Floats) -> FloatMatrix:
    s = cumulant_table_nodes()[:, None]
    exponents: FloatArray = np.log(shares) + s * means + s**2 * variances / 2
    greatest = exponents.max(axis=1, keepdims=True)
    weights = np.exp(exponents - greatest)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    tilted_means = means + s * variances
    slope = (weights * tilted_means).sum(axis=1, keepdims=True)
    curvature = (weights * ((tilted_means - slope) ** 2 + variances)).sum(axis=1, keepdims=True)
    table = np.hstack([greatest + np.log(total), slope, curvature])
    table[len(s) // 2, :2] = 0  # at s = 0, but for rounding
    return table


_KEPT = 0.98  # each residual shrinks by this, and normal noise makes up the variance, so that no score is out of reach
_GROUP_NOISE, _LEVELS = 0.01, 8  # its share of a group's variance; the levels of genotypes on each side of 0


@dataclass(frozen=True)
class PooledResiduals:
    """In standard deviations: a normal variable with the variance `noise`, plus one of the points."""

    points: Floats
    shares: Floats
    noise: float
    variance: float

    @classmethod
    def from_residuals(cls, residuals: Floats) -> Self:
        points, shares = _binned((residuals - residuals.mean()) / residuals.std())
        points *= _KEPT
        return cls(points, shares, 1 - float(shares @ points**2), float(residuals.var()))

    @property
    def event_probability(self) -> float:
        """That of the coin with the same skewness."""
        skewness = abs(float(self.shares @ self.points**3)) / _KEPT**3
        return (1 - skewness / math.hypot(2, skewness)) / 2

    def calibrated_z(self, score: Floats, variance: Floats, groups: ScoreGroups) -> Floats:
        """The |z| for twice the tail on the observed side. `groups.expected` counts draws."""
        z = score / np.sqrt(variance)
        rescaled = self._deviates(z * np.sqrt(groups.variance), groups)
        # Rescaling can carry a score to where a short tail collapses, so only the plain score may lower the normal P.
        low = np.flatnonzero(rescaled > np.abs(z))
        plain = self._deviates(score[low] / math.sqrt(self.variance), groups.take(low))
        rescaled[low] = np.minimum(rescaled[low], np.maximum(np.abs(z[low]), plain))
        return rescaled

    def _deviates(self, score: Floats, groups: ScoreGroups) -> Floats:
        deviates = np.empty(len(score))
        one_kind = np.zeros(groups.values.shape[1], np.int64), self.points[None], self.shares[None]
        drawn_residual_deviates(score, groups.centred, groups.expected, *one_kind, np.array([self.noise]), deviates)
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
        self._noises = _GROUP_NOISE * (variances + _GROUP_NOISE)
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
        drawn_residual_deviates(np.array([score]), means[None], people[None], *draws, out)
        return float(out[0])


def _binned(values: Floats) -> tuple[Floats, Floats]:
    """The mean and the share of each bin that has any. The values have a mean of 0."""
    bins = np.rint(values * (_BINS / max(np.ptp(values), 1e-9))).astype(np.int64) + _BINS
    counts, sums = np.bincount(bins), np.bincount(bins, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(bins)
