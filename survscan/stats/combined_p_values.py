"""One p-value from several that are correlated: the Cauchy combination, and Šidák's correction of the least."""

import math

import numpy as np

from survscan.arrays import FloatMatrix, Floats

_LARGEST_P = 0.9999  # a p-value of 1, as a discrete test can give, would cancel any evidence
_TINY_LOG_P = -30.0  # below this, first-order terms are exact enough: tan(πp) = πp, and 1 − (1 − p)^K = Kp
_HUGE_LOG_STATISTIC = 100  # above this, the Cauchy tail of a statistic T is 1/(πT)
_PERFECT_CORRELATION = 1 - 1e-10  # tests that are more correlated than this are copies, apart from rounding
_LOOSEST_LEVEL = 0.05  # at which the effective number of tests is found


def cauchy_log_p(log_p: Floats, weights: Floats) -> float:
    """The Cauchy combination (Liu and Xie 2020): the Cauchy tail of T, which is the weighted mean of cot(πp).

    log_p, weights: (tests,). The weights are not negative, and need not sum to 1.
    """
    if len(log_p) == 1:
        return float(log_p[0])
    used = weights > 0
    log_p = log_p[used]
    weights = weights[used] / weights.sum()

    # The terms of tiny p-values could overflow, so they are summed as logarithms.
    tiny = log_p < _TINY_LOG_P
    ordinary_p = np.minimum(np.exp(log_p[~tiny]), _LARGEST_P)
    from_ordinary = float(weights[~tiny] @ (1 / np.tan(np.pi * ordinary_p)))
    log_from_tiny = float(np.logaddexp.reduce(np.log(weights[tiny] / math.pi) - log_p[tiny]))
    if log_from_tiny > _HUGE_LOG_STATISTIC:
        return -log_from_tiny - math.log(math.pi)
    statistic = from_ordinary + math.exp(log_from_tiny)
    return math.log(math.atan2(1, statistic) / math.pi)


def effective_test_count(covariance: FloatMatrix, log_level: float) -> float:
    """Moskvina and Schmidt's (2008) effective number of tests, K = Σ √(1 − c^(−1.31 log₁₀ α)).

    c is a test's largest absolute correlation with one before it, and 0 for the first. The stricter the level α, the
    less correlation counts.

    covariance: (tests, tests), of their scores.
    log_level: log α. A level above 0.05 counts as 0.05.
    """
    deviations = np.sqrt(covariance.diagonal())
    largest_correlation = np.abs(np.tril(covariance / deviations / deviations[:, None], -1)).max(axis=1)
    largest_correlation[largest_correlation > _PERFECT_CORRELATION] = 1
    exponent = -1.31 * min(log_level, math.log(_LOOSEST_LEVEL)) / math.log(10)
    return float(np.sqrt(1 - largest_correlation**exponent).sum())


def sidak_log_p(log_least: float, tests: float) -> float:
    """Šidák's correction, log(1 − (1 − p)^tests), where p is the least p-value of that many independent tests."""
    if log_least < _TINY_LOG_P:
        return log_least + math.log(tests)
    least = math.exp(log_least)
    return math.log(-math.expm1(tests * math.log1p(-least))) if least < 1 else 0.0
