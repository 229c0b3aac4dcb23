"""The tests of one set. Each is a function of its scores and their covariance, and is listed in `SET_TESTS`."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.association.sets.set_kernel import Kernel
from survscan.association.sets.set_scores import Burden, ColumnScores
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.stats.combined_p_values import cauchy_log_p, effective_test_count, sidak_log_p
from survscan.stats.normal_tails import two_sided_log_p
from survscan.stats.permutation_p_values import permutation_log_p, permutation_moments_log_p
from survscan.stats.skato import skato_log_p

_POOLED_UP_TO = 10  # copies, as in ACAT-V
PERMUTATION_TAILS = {"permutation": permutation_log_p, "permutation-moments": permutation_moments_log_p}


@dataclass(frozen=True)
class SetMethod:
    """The tests to run, in the order of `SET_TESTS`, and how."""

    tests: tuple[str, ...]
    ibs: bool
    coding: Coding
    tail: Tail
    variance: Variance
    pvalue: str  # of the kernel test: exact, saddlepoint, moments, resample, or one of PERMUTATION_TAILS
    resamples: int
    seed: int

    @property
    def columns(self) -> list[str]:
        return [column for test in self.tests for column in SET_TESTS[test].columns]


@dataclass(frozen=True)
class WeightedSet:
    """Some coded columns, with weights that have been divided by `unit` to keep their powers in range."""

    name: str
    method: SetMethod
    scores: ColumnScores
    members: Integers
    weights: Floats
    unit: float
    frequency: Floats
    kernel: Kernel

    @cached_property
    def burden(self) -> Burden:
        return self.scores.burden(self.members, self.weights)

    @cached_property
    def log_p(self) -> Floats:
        """Of each variant on its own."""
        return two_sided_log_p(self.scores.score[self.members] / np.sqrt(self.scores.variance[self.members]))


def _kernel(one: WeightedSet) -> tuple[float, float]:
    kernel, method = one.kernel, one.method
    q = kernel.squares * kernel.unit * kernel.scores.unit**2
    if method.pvalue in PERMUTATION_TAILS:
        return q, PERMUTATION_TAILS[method.pvalue](kernel.squares, kernel.permuted)
    if kernel.scores.permuter:  # --pvalue resample, from the rank test's perturbations (Dai et al. 2017, section 2.3)
        return q, permutation_log_p(kernel.squares, kernel.permuted)
    mixture, tempered = kernel.mixture, kernel.tempered(kernel.mixture)
    if method.pvalue == "resample":  # a stream for each name, so that no row depends on the other sets
        rng = np.random.default_rng([method.seed, int.from_bytes(hashlib.sha256(one.name.encode()).digest())])
        return q, mixture.resampled_log_p(tempered, method.resamples, rng)
    tails = {
        "exact": mixture.exact_log_p,
        "saddlepoint": mixture.saddlepoint_log_p,
        "moments": mixture.moment_matched_log_p,
    }
    return q, tails[method.pvalue](tempered)


def _burden(one: WeightedSet) -> tuple[float, float, float]:
    """The estimate for a unit of the weighted sum, with the standard error that gives its p-value."""
    burden = one.burden
    beta = burden.score / burden.information
    se = burden.variance**0.5 / burden.information
    if one.scores.estimator and abs(beta) > 0:
        columns = one.scores.columns.take(one.members)
        improved = one.scores.estimator.of_burden(columns, one.weights, beta, beta * burden.score)
        se *= improved / beta
        beta = improved
    return beta / one.unit, se / one.unit, burden.log_p


def _skato(one: WeightedSet) -> tuple[float]:
    score, covariance, burden = one.kernel.score, one.kernel.covariance, one.kernel.burden
    if one.scores.calibration and one.burden.variance > 0:
        # Several carriers' events can skew the burden though no variant's score stands out. Widen it to its own tail.
        shared, direction = covariance @ burden, one.kernel.factors * burden
        have, wanted = burden @ shared, one.burden.variance * np.abs(direction).max() ** 2
        if wanted > have > 0:
            covariance += np.outer(shared * ((wanted / have - 1) / have), shared)
    log_p, least = skato_log_p(one.kernel.tempered, float(burden @ score), covariance, burden), one.kernel.least_log_p
    # Where a few events drive both tests, a blend of the two would count them twice.
    return (log_p if least is None else max(log_p, float(np.fmin(least, one.burden.log_p))),)


def _acat(one: WeightedSet) -> tuple[float]:
    """ACAT-V (Liu et al. 2019): the rarest variants enter as one burden."""
    log_p, weights, frequency = one.log_p, one.weights, one.frequency
    rare = one.scores.copies[one.members] <= _POOLED_UP_TO
    if rare.sum() > 1 and (pool := one.scores.burden(one.members[rare], weights[rare])).variance > 0:
        log_p = np.append(log_p[~rare], pool.log_p)
        weights, frequency = (np.append(x[~rare], np.abs(x[rare]).mean()) for x in (weights, frequency))
    return (cauchy_log_p(log_p, (weights / np.abs(weights).max()) ** 2 * frequency * (1 - frequency)),)


def _minp(one: WeightedSet) -> tuple[float, float]:
    least = float(one.log_p.min())
    tests = effective_test_count(one.scores.covariance(one.members, np.ones(len(one.members))), least)
    return sidak_log_p(least, tests), tests


@dataclass(frozen=True)
class SetTest:
    """`run` gives a figure for each column. The one whose name starts with P_ is the logarithm of the p-value."""

    columns: tuple[str, ...]
    run: Callable[[WeightedSet], tuple[float, ...]]


SET_TESTS = {
    "kernel": SetTest(("Q", "P_KERNEL"), _kernel),
    "burden": SetTest(("BETA_BURDEN", "SE_BURDEN", "P_BURDEN"), _burden),
    "skato": SetTest(("P_SKATO",), _skato),
    "acat": SetTest(("P_ACAT",), _acat),
    "minp": SetTest(("P_MINP", "K_EFF"), _minp),
}
