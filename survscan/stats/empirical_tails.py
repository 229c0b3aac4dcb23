"""The tail of a score when genotypes are dealt at random among people of like risk, whatever their outcomes.

It is the empirical cumulant generating function of SPACox (Bi et al. 2020), taken within classes of risk. So it holds
whether or not the model is right.
"""

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.probability.tail_probabilities import like_risk_deviates, table_nodes
from survscan.stats.saddlepoint import Groups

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

    def mean_score(self, groups: Groups) -> Floats:
        """What the classes' mean residuals give a score. `groups` counts people, by class and then by genotype."""
        return (self._by_class(groups.expected * groups.centred) * self._means).sum(axis=1)

    def calibrated_z(self, score: Floats, scale: Floats, groups: Groups) -> Floats:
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

    def _deviates(self, score: Floats, groups: Groups) -> Floats:
        deviates = np.empty(len(score))
        like_risk_deviates(score, groups.centred, groups.expected, self._tables, self._outliers, deviates)
        return deviates


def _cumulant_table(residuals: Floats, noise: float) -> FloatMatrix:
    """K(s), K'(s) and K''(s) of the centred residuals, with a row for each of `table_nodes`.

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
    s = table_nodes()[:, None]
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
