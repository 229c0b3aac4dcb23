"""The normal tail.

Genomic inflation.
"""

import math
from statistics import NormalDist

import numpy as np

from survscan.arrays import FloatArray, Floats, Singles
from survscan.kernels.probability.tail_probabilities import normal_deviates, normal_log_tails


def two_sided_log_p(z: Floats) -> Floats:
    """log P(|Z| > |z|), accurate far below the range of a double."""
    log_p = np.empty(len(z))
    normal_log_tails(np.ascontiguousarray(z, np.float64), log_p)
    return log_p


def upper_log_p(z: float) -> float:
    """log P(Z > z)."""
    beyond = float(two_sided_log_p(np.array([z]))[0]) - math.log(2)
    return beyond if z > 0 else math.log1p(-math.exp(beyond))


def upper_log_tails(z: FloatArray) -> FloatArray:
    """The same for an array of any shape."""
    beyond = two_sided_log_p(z.ravel()).reshape(z.shape) - math.log(2)
    return np.where(z > 0, beyond, np.log1p(-np.exp(beyond)))


def upper_deviates(log_p: FloatArray) -> FloatArray:
    """The inverse of that."""
    z = np.empty(log_p.shape)
    normal_deviates(log_p.ravel(), z.ravel())
    return z


def normal_log_density(z: FloatArray) -> FloatArray:
    return -(z * z + math.log(2 * math.pi)) / 2


_MEDIAN_CHISQ = 0.454936423119572  # with one degree of freedom


def genomic_inflation(log_p: Floats | Singles) -> float:
    """The median of the χ² values that have these p-values, over its expectation. It reorders `log_p`."""
    middle = [(len(log_p) - 1) // 2, len(log_p) // 2]
    log_p.partition(middle)
    return sum(map(_chisq, log_p[middle].tolist())) / 2 / _MEDIAN_CHISQ


def _chisq(log_p: float) -> float:
    return NormalDist().inv_cdf(math.exp(log_p) / 2) ** 2 if log_p > -700 else -2 * log_p
