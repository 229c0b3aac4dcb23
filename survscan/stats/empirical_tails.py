"""Saddlepoint tails of a score Σ g r that take the residuals r as draws from their own distribution.

That is the same as dealing the genotypes g at random among people, whatever their outcomes. So these tails hold whether
or not the model is right. The idea is the empirical cumulant generating function K(s) of SPACox (Bi et al. 2020). The
classes differ in whose residuals a person may draw:

- `LikeRiskResiduals`: those of people at a like risk. This is the like-risk tail of docs/methods.md.
- `PooledResiduals`: everyone's.
- `GroupedResiduals`: those of a given group, for one column of any values at a time.

Each adds a little normal noise to the residuals, so that no score is out of reach. Tails are returned as the |z| whose
normal p-value is twice the tail on the observed side.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.probability.tail_probabilities import (
    cumulant_table_nodes,
    drawn_residual_deviates,
    like_risk_deviates,
)
from survscan.stats.saddlepoint import ScoreGroups

_BINS = 128  # across the range of the residuals
_SMALLEST_RANGE = 1e-9  # stands in for a range of 0, where all the residuals are equal

_LIKE_RISK_NOISE_SHARE = 1e-6  # the variance of the noise, as a share of the residuals'
_SHORT_TAIL_RATIO = 1.05  # a tail is short where its z² is this many times the normal one
_MAX_OUTLIERS = 8  # residuals that are dealt only once
_OUTLIER_BELOW = -2.0  # a martingale residual is at most 1, so only negative ones can lie far out

_POOLED_SHRINKAGE = 0.98  # each pooled residual shrinks by this factor, and the noise makes up the variance

_GROUP_NOISE_SHARE = 0.01  # the variance of the noise, as a share of a group's
_LEVELS_PER_SIDE = 8  # a column's values are rounded to this many levels on each side of 0


class LikeRiskResiduals:
    """Each person's residual is a draw from those of their class of risk. It is safe to share between threads.

    residuals, classes: (people,), for the people who are ever at risk. Every class from 0 to the last has someone.

    Draws are with replacement, under which a huge residual could be drawn many times, and would cost a strong effect
    most of its evidence. So each of the few most extreme is instead given to one person of its class.

    The methods take `ScoreGroups` whose `expected` counts people. Their groups run by class, and by genotype within it.
    """

    def __init__(self, residuals: Floats, classes: Integers) -> None:
        class_sizes = np.bincount(classes)
        class_count = len(class_sizes)
        self._class_means = np.bincount(classes, residuals) / class_sizes
        self._class_variances = np.bincount(classes, (residuals - self._class_means[classes]) ** 2) / class_sizes

        lowest = np.argsort(residuals, kind="stable")[:_MAX_OUTLIERS]
        outliers = lowest[residuals[lowest] < _OUTLIER_BELOW]
        self._outliers_by_class = np.zeros((class_count, _MAX_OUTLIERS))  # padded with 0
        for k in range(class_count):
            in_class = residuals[outliers[classes[outliers] == k]]
            self._outliers_by_class[k, : len(in_class)] = in_class

        ordinary = residuals.copy()
        ordinary[outliers] = 0
        noise_variance = _LIKE_RISK_NOISE_SHARE * float(residuals.var())
        tables = [_cumulant_table(ordinary[classes == k], noise_variance) for k in range(class_count)]
        self._cumulant_tables = np.array(tables).reshape(class_count, -1)

    def mean_score(self, groups: ScoreGroups) -> Floats:
        """The part of each score that comes from the classes' mean residuals: (scores,)."""
        return (self._sum_within_classes(groups.expected * groups.centred) * self._class_means).sum(axis=1)

    def calibrated_z(self, score: Floats, scale: Floats, groups: ScoreGroups) -> Floats:
        """The |z| for twice the tail beyond each score.

        score: (scores,), measured from `mean_score`, and not 0.
        scale: (scores,), each score's variance over the one that the draws give it. The score is rescaled to match.
        """
        rescaled = score / np.sqrt(scale)
        z = self._saddlepoint_z(rescaled, groups)
        # Rescaling can carry a score to where a short tail collapses, so it may raise z only as it would a normal one.
        genotype_squares = self._sum_within_classes(groups.expected * groups.centred**2)
        draw_variance = (genotype_squares * self._class_variances).sum(axis=1)
        raised = np.flatnonzero((scale < 1) & (z**2 * draw_variance > _SHORT_TAIL_RATIO * rescaled**2))
        bound = self._saddlepoint_z(score[raised], groups.take(raised)) / np.sqrt(scale[raised])
        z[raised] = np.minimum(z[raised], bound)
        return z

    def _sum_within_classes(self, by_group: FloatMatrix) -> FloatMatrix:
        return by_group.reshape(len(by_group), len(self._class_means), -1).sum(axis=2)

    def _saddlepoint_z(self, score: Floats, groups: ScoreGroups) -> Floats:
        z = np.empty(len(score))
        like_risk_deviates(score, groups.centred, groups.expected, self._cumulant_tables, self._outliers_by_class, z)
        return z


def _cumulant_table(residuals: Floats, noise_variance: float) -> FloatMatrix:
    """K(s), K'(s) and K''(s) of the centred residuals, with a row for each s of `cumulant_table_nodes`.

    The residuals are put in bins, each of which counts as a normal variable with its mean and variance. Bins are
    narrowest at the top, where the earliest events are, since those decide a rare variant's tail.
    """
    centred = residuals - residuals.mean()
    root_depth = np.sqrt(centred.max() - centred)
    bins = np.rint(root_depth * (_BINS / max(root_depth.max(), _SMALLEST_RANGE))).astype(np.int64)
    people = np.bincount(bins)
    means = np.bincount(bins, centred) / np.maximum(people, 1)
    variances = np.bincount(bins, (centred - means[bins]) ** 2) / np.maximum(people, 1) + noise_variance
    used = people > 0
    return _normal_mixture_cumulants(people[used] / len(bins), means[used], variances[used])


def _normal_mixture_cumulants(shares: Floats, means: Floats, variances: Floats) -> FloatMatrix:
    """The table for K(s) = log Σ shares × exp(s × means + s² × variances/2).

    K'(s) and K''(s) are the mean and the variance of the mixture once it is tilted by s.
    """
    s = cumulant_table_nodes()[:, None]
    exponents: FloatArray = np.log(shares) + s * means + s**2 * variances / 2
    greatest = exponents.max(axis=1, keepdims=True)  # taken out, so that nothing overflows
    tilted_shares = np.exp(exponents - greatest)
    total = tilted_shares.sum(axis=1, keepdims=True)
    tilted_shares /= total
    tilted_means = means + s * variances
    slope = (tilted_shares * tilted_means).sum(axis=1, keepdims=True)
    curvature = (tilted_shares * ((tilted_means - slope) ** 2 + variances)).sum(axis=1, keepdims=True)
    table = np.hstack([greatest + np.log(total), slope, curvature])
    table[len(s) // 2, :2] = 0  # the middle node is s = 0, where K and K' are 0 but for rounding
    return table


@dataclass(frozen=True)
class PooledResiduals:
    """Each person's residual is a draw from all the residuals.

    In standard deviations, a draw is one of the points plus normal noise.

    points, shares: (bins,), the values that can be drawn, and their probabilities.
    noise_variance: what the points lack of a variance of 1.
    variance: that of the residuals, in their own units.
    """

    points: Floats
    shares: Floats
    noise_variance: float
    variance: float

    @classmethod
    def from_residuals(cls, residuals: Floats) -> Self:
        bins = _bin_values((residuals - residuals.mean()) / residuals.std())
        points = bins.means * _POOLED_SHRINKAGE
        return cls(
            points=points,
            shares=bins.shares,
            noise_variance=1 - float(bins.shares @ points**2),
            variance=float(residuals.var()),
        )

    @property
    def event_probability(self) -> float:
        """The probability, up to ½, of a Bernoulli variable that is as skewed as the residuals."""
        skewness = abs(float(self.shares @ self.points**3)) / _POOLED_SHRINKAGE**3
        return (1 - skewness / math.hypot(2, skewness)) / 2

    def calibrated_z(self, score: Floats, variance: Floats, groups: ScoreGroups) -> Floats:
        """The |z| for twice the tail on the observed side of each score.

        score, variance: (scores,). Each score is rescaled to the variance that the draws give it.
        groups: their `expected` counts draws.
        """
        normal_z = score / np.sqrt(variance)
        z = self._saddlepoint_z(normal_z * np.sqrt(groups.variance), groups)
        # Rescaling can carry a score to where a short tail collapses. So go below the normal p-value only as far as
        # the unscaled score does.
        stronger = np.flatnonzero(z > np.abs(normal_z))
        unscaled_z = self._saddlepoint_z(score[stronger] / math.sqrt(self.variance), groups.take(stronger))
        supported_z = np.maximum(np.abs(normal_z[stronger]), unscaled_z)
        z[stronger] = np.minimum(z[stronger], supported_z)
        return z

    def _saddlepoint_z(self, score: Floats, groups: ScoreGroups) -> Floats:
        pool_of_group = np.zeros(groups.values.shape[1], np.int64)  # there is only one pool to draw from
        noise_variances = np.array([self.noise_variance])
        z = np.empty(len(score))
        drawn_residual_deviates(
            score,
            groups.centred,
            groups.expected,
            pool_of_group,
            self.points[None],
            self.shares[None],
            noise_variances,
            z,
        )
        return z


class GroupedResiduals:
    """Each person's residual is a draw from the centred residuals of their group.

    residuals, group: (people,). Every group from 0 to the last has someone.
    """

    def __init__(self, residuals: Floats, group: Integers) -> None:
        self._group = group
        self._deviation = float(residuals.std())  # the unit of the points
        group_count = group.max() + 1
        self._points = np.zeros((group_count, _BINS + 2))
        self._shares = np.zeros((group_count, _BINS + 2))
        for k in range(group_count):
            in_group = residuals[group == k] / self._deviation
            bins = _bin_values(in_group - in_group.mean())
            used = len(bins.means)
            self._points[k, :used] = bins.means
            self._points[k, used:] = bins.means[-1]  # padding, with a share of 0
            self._shares[k, :used] = bins.shares
        variances = (self._shares * self._points**2).sum(axis=1)
        self._noise_variances = _GROUP_NOISE_SHARE * (variances + _GROUP_NOISE_SHARE)
        self._variances = variances + self._noise_variances

    def calibrated_z(self, z: float, variance: float, values: Floats) -> float:
        """The |z| for twice the tail of Σ values × residuals beyond the score z√variance.

        `values` is (people,). The variance counts for no more than the draws give the sum.
        """
        # A cell holds the people of one group whose values round to one level.
        levels = 2 * _LEVELS_PER_SIDE + 1
        level = np.rint(values * (_LEVELS_PER_SIDE / np.abs(values).max())).astype(np.int64) + _LEVELS_PER_SIDE
        cell = level + levels * self._group
        cell_sizes = np.bincount(cell).astype(np.float64)
        used = np.flatnonzero(cell_sizes)
        people = cell_sizes[used]
        means = np.bincount(cell, values)[used] / people
        cell_groups = used // levels

        draw_variance = (people * means**2) @ self._variances[cell_groups]
        score = z * min(variance / self._deviation**2, draw_variance) ** 0.5
        calibrated = np.empty(1)
        drawn_residual_deviates(
            np.array([score]),
            means[None],
            people[None],
            cell_groups,
            self._points,
            self._shares,
            self._noise_variances,
            calibrated,
        )
        return float(calibrated[0])


class _Bins(NamedTuple):
    """The bins that hold any values, in increasing order."""

    means: Floats
    shares: Floats  # of all the values


def _bin_values(values: Floats) -> _Bins:
    """Put values that have a mean of 0 into bins of equal width."""
    bins = np.rint(values * (_BINS / max(np.ptp(values), _SMALLEST_RANGE))).astype(np.int64) + _BINS
    counts = np.bincount(bins)
    sums = np.bincount(bins, values)
    used = counts > 0
    return _Bins(means=sums[used] / counts[used], shares=counts[used] / len(bins))
