"""Tails of a standard normal variable Z, as natural logarithms, and the genomic inflation of a scan's p-values."""

import math
from statistics import NormalDist

import numpy as np

from survscan.arrays import FloatArray, Floats, Singles
from survscan.kernels.probability.tail_probabilities import normal_deviates, normal_log_tails

_MEDIAN_CHISQ = 0.454936423119572  # with one degree of freedom
_UNDERFLOW_LOG_P = -700  # a little below this, a p-value is too small for a double


def two_sided_log_p(z: Floats) -> Floats:
    """log P(|Z| > |z|), which is accurate even where P is far below the range of a double."""
    log_p = np.empty(len(z))
    normal_log_tails(np.ascontiguousarray(z, np.float64), log_p)
    return log_p


def upper_log_p(z: float) -> float:
    """log P(Z > z), for one number."""
    log_smaller_tail = float(two_sided_log_p(np.array([z]))[0]) - math.log(2)
    return log_smaller_tail if z > 0 else math.log1p(-math.exp(log_smaller_tail))


def upper_log_tails(z: FloatArray) -> FloatArray:
    """log P(Z > z), for an array of any shape."""
    log_smaller_tail = two_sided_log_p(z.ravel()).reshape(z.shape) - math.log(2)
    return np.where(z > 0, log_smaller_tail, np.log1p(-np.exp(log_smaller_tail)))


def upper_deviates(log_p: FloatArray) -> FloatArray:
    """The z at which log P(Z > z) is `log_p`. This is the inverse of `upper_log_tails`."""
    z = np.empty(log_p.shape)
    normal_deviates(log_p.ravel(), z.ravel())
    return z


def normal_log_density(z: FloatArray) -> FloatArray:
    return -(z * z + math.log(2 * math.pi)) / 2


def genomic_inflation(log_p: Floats | Singles) -> float:
    """λ: the median of the χ² values that have these p-values, over its expectation. It reorders `log_p` in place."""
    middle = [(len(log_p) - 1) // 2, len(log_p) // 2]
    log_p.partition(middle)
    median_chisq = sum(_chisq_with_tail(value) for value in log_p[middle].tolist()) / 2
    return median_chisq / _MEDIAN_CHISQ


def _chisq_with_tail(log_p: float) -> float:
    """The χ² with one degree of freedom that has this p-value, or its leading term where that would underflow."""
    if log_p > _UNDERFLOW_LOG_P:
        return NormalDist().inv_cdf(math.exp(log_p) / 2) ** 2
    return -2 * log_p
