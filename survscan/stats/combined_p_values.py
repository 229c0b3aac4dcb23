"""One p-value from several that are correlated."""

import math

import numpy as np

from survscan.arrays import FloatMatrix, Floats

_LARGEST_P = 0.9999  # a p-value of 1, as a discrete test can give, would cancel any evidence
_TINY = -30.0  # a log p-value below which tan(πp) = πp


def cauchy_log_p(log_p: Floats, weights: Floats) -> float:
    """The Cauchy combination (Liu and Xie 2020): the tail of the weighted mean of cot(πp)."""
    if len(log_p) == 1:
        return float(log_p[0])
    log_p, weights = log_p[weights > 0], weights[weights > 0] / weights.sum()
    tiny = log_p < _TINY
    mean = float(weights[~tiny] @ (1 / np.tan(np.pi * np.minimum(np.exp(log_p[~tiny]), _LARGEST_P))))
    log_large = float(np.logaddexp.reduce(np.log(weights[tiny] / math.pi) - log_p[tiny]))
    if log_large > 100:
        return -log_large - math.log(math.pi)
    return math.log(math.atan2(1, mean + math.exp(log_large)) / math.pi)


def effective_test_count(covariance: FloatMatrix, log_level: float) -> float:
    """Moskvina and Schmidt's (2008) K_eff, for tests at one level: the stricter it is, the less correlation counts."""
    scale = np.sqrt(covariance.diagonal())
    nearest = np.abs(np.tril(covariance / scale / scale[:, None], -1)).max(axis=1)
    nearest[nearest > 1 - 1e-10] = 1  # copies, apart from rounding
    return float(np.sqrt(1 - nearest ** (-1.31 * min(log_level, math.log(0.05)) / math.log(10))).sum())


def sidak_log_p(log_least: float, tests: float) -> float:
    """log(1 − (1 − p)^tests)."""
    if log_least < _TINY:
        return log_least + math.log(tests)
    least = math.exp(log_least)
    return math.log(-math.expm1(tests * math.log1p(-least))) if least < 1 else 0.0
