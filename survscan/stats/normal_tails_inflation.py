"""Genomic inflation."""

import math
from statistics import NormalDist

from survscan.arrays import Floats, Singles

_MEDIAN_CHISQ = 0.454936423119572  # with one degree of freedom


def genomic_inflation(log_p: Floats | Singles) -> float:
    """The median of the χ² values that have these p-values, over its expectation. It reorders `log_p`."""
    middle = [(len(log_p) - 1) // 2, len(log_p) // 2]
    log_p.partition(middle)
    return sum(map(_chisq, log_p[middle].tolist())) / 2 / _MEDIAN_CHISQ


def _chisq(log_p: float) -> float:
    return NormalDist().inv_cdf(math.exp(log_p) / 2) ** 2 if log_p > -700 else -2 * log_p
