"""The tests of one set of variants, with scores U and weights w. docs/methods.md, under "Sets", has the formulas.

Each test is a function of a `WeightedSet`. It returns a named tuple with a field for each of its columns in the table
of results, of which one is `log_p`. To add a test, write such a function and list it in `SET_TESTS`.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.association.sets.set_kernel import KernelStatistic
from survscan.association.sets.set_scores import BurdenScore, ColumnScores
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.stats.combined_p_values import cauchy_log_p, effective_test_count, sidak_log_p
from survscan.stats.normal_tails import two_sided_log_p
from survscan.stats.permutation_p_values import permutation_log_p, permutation_moments_log_p
from survscan.stats.skato import skato_log_p

_MAX_POOLED_COPIES = 10  # ACAT-V pools the variants that have no more copies than this

# The values of `SetMethod.pvalue` that permute the residuals, with the function that then gives the log p-value.
PERMUTATION_TAILS = {"permutation": permutation_log_p, "permutation-moments": permutation_moments_log_p}


@dataclass(frozen=True)
class SetMethod:
    """Which tests of sets to run, and how. The names of the fields are stored in sidecars.

    tests: keys of `SET_TESTS`, in its order.
    ibs: whether the kernel is identity by state, and not the linear one.
    tail: the saddlepoint tail brings all the corrections for rare variants, and the normal tail has none.
    pvalue: how the kernel test gets its p-value: exact, saddlepoint, moments, resample, or a key of
        `PERMUTATION_TAILS`. This saddlepoint approximates the distribution of Q, and is not the one of `tail`.
    resamples, seed: for the p-values that need random draws.
    """

    tests: tuple[str, ...]
    ibs: bool
    coding: Coding
    tail: Tail
    variance: Variance
    pvalue: str
    resamples: int
    seed: int

    @property
    def columns(self) -> list[str]:
        """The names of the tests' columns in the table of results."""
        return [column for test in self.tests for column in SET_TESTS[test].columns]


@dataclass(frozen=True)
class WeightedSet:
    """One set, ready to be tested.

    scores: those of the whole batch.
    members: (variants,), the places of the set's variants in the batch.
    weights: (variants,). They have been divided by `weight_scale`, which is the greatest in size, to keep their powers
        in range.
    minor_frequency: (variants,).
    """

    name: str
    method: SetMethod
    scores: ColumnScores
    members: Integers
    weights: Floats
    weight_scale: float
    minor_frequency: Floats
    kernel: KernelStatistic

    @cached_property
    def burden(self) -> BurdenScore:
        """The score w'U, and its variance."""
        return self.scores.burden(self.members, self.weights)

    @cached_property
    def variant_log_p(self) -> Floats:
        """The log p-value of each variant on its own."""
        return two_sided_log_p(self.scores.score[self.members] / np.sqrt(self.scores.variance[self.members]))


class KernelTestResult(NamedTuple):
    q: float
    log_p: float


class BurdenTestResult(NamedTuple):
    beta: float  # for a unit of the weighted sum of the genotypes
    se: float  # such that beta/se gives the p-value
    log_p: float


class MinPTestResult(NamedTuple):
    log_p: float
    effective_tests: float


class PValueResult(NamedTuple):
    log_p: float


def kernel_test(variant_set: WeightedSet) -> KernelTestResult:
    """The variance-component test, as in SKAT and in Tzeng, Lu and Hsu (2014). The linear kernel has Q = Σ w²U²."""
    return KernelTestResult(q=variant_set.kernel.q, log_p=_kernel_log_p(variant_set))


def _kernel_log_p(variant_set: WeightedSet) -> float:
    """log P_KERNEL. By default it is the tail of Σ λχ², over the eigenvalues λ of the weighted scores' covariance."""
    kernel = variant_set.kernel
    method = variant_set.method
    if method.pvalue in PERMUTATION_TAILS:
        return PERMUTATION_TAILS[method.pvalue](kernel.sum_of_squares, kernel.resampled_sums_of_squares)
    if kernel.scores.has_resamples:
        # This is --pvalue resample, from the rank test's perturbations (Dai et al. 2017, section 2.3).
        return permutation_log_p(kernel.sum_of_squares, kernel.resampled_sums_of_squares)

    mixture = kernel.null_distribution
    statistic = kernel.corrected_sum_of_squares(mixture)
    if method.pvalue == "resample":
        # Each name has a stream of its own, so that no row depends on the other sets.
        name_hash = int.from_bytes(hashlib.sha256(variant_set.name.encode()).digest())
        return mixture.resampled_log_p(statistic, method.resamples, np.random.default_rng([method.seed, name_hash]))
    tails = {
        "exact": mixture.exact_log_p,
        "saddlepoint": mixture.saddlepoint_log_p,
        "moments": mixture.moment_matched_log_p,
    }
    return tails[method.pvalue](statistic)


def burden_test(variant_set: WeightedSet) -> BurdenTestResult:
    """The score test of the weighted sum of the genotypes, with an estimate of its effect.

    The estimate starts as the one-step w'U / w'Σw, for the scores' covariance Σ, and `variants.effect_sizes` brings it
    close to a full fit's. It is reported for a unit of the sum with the weights as they were given. The default weights
    are near 25 for a rare variant, so the effect of one rare allele is then about 25 times BETA_BURDEN.
    """
    burden = variant_set.burden
    beta = burden.score / burden.information
    se = burden.variance**0.5 / burden.information
    improved_beta = variant_set.scores.burden_estimate(variant_set.members, variant_set.weights, burden)
    if improved_beta is not None:
        se *= improved_beta / beta
        beta = improved_beta
    return BurdenTestResult(beta=beta / variant_set.weight_scale, se=se / variant_set.weight_scale, log_p=burden.log_p)


def skato_test(variant_set: WeightedSet) -> PValueResult:
    """SKAT-O (Lee, Wu and Lin 2012): the best of several blends of the kernel and burden statistics."""
    kernel = variant_set.kernel
    covariance = kernel.covariance
    if variant_set.scores.is_calibrated and variant_set.burden.variance > 0:
        _widen_along_burden(covariance, kernel, variant_set.burden)
    burden_score = float(kernel.burden_weights @ kernel.weighted_scores)
    log_p = skato_log_p(kernel.corrected_sum_of_squares, burden_score, covariance, kernel.burden_weights)
    if kernel.floor_log_p is not None:
        # Where a few events drive both tests, a blend of the two would count them twice.
        better_test_log_p = float(np.fmin(kernel.floor_log_p, variant_set.burden.log_p))
        log_p = max(log_p, better_test_log_p)
    return PValueResult(log_p)


def _widen_along_burden(covariance: FloatMatrix, kernel: KernelStatistic, burden: BurdenScore) -> None:
    """Raise the covariance of the kernel's scores S in place, until b'S has the burden's calibrated variance.

    Several carriers' events can skew the burden though no variant's score stands out.
    """
    covariance_with_burden = covariance @ kernel.burden_weights
    present_variance = kernel.burden_weights @ covariance_with_burden
    # b'S is a multiple of the burden score, whose greatest weight is 1.
    multiple = np.abs(kernel.factors * kernel.burden_weights).max()
    wanted_variance = burden.variance * multiple**2
    if wanted_variance > present_variance > 0:
        increase = (wanted_variance / present_variance - 1) / present_variance
        covariance += np.outer(covariance_with_burden * increase, covariance_with_burden)


def acat_test(variant_set: WeightedSet) -> PValueResult:
    """ACAT-V (Liu et al. 2019): the Cauchy combination of the variants' p-values, with weights w² MAF (1 − MAF).

    The rarest variants enter as one burden, with their mean weight and frequency.
    """
    log_p = variant_set.variant_log_p
    weights = variant_set.weights
    frequency = variant_set.minor_frequency
    rare = variant_set.scores.copies[variant_set.members] <= _MAX_POOLED_COPIES
    if rare.sum() > 1:
        pooled = variant_set.scores.burden(variant_set.members[rare], weights[rare])
        if pooled.variance > 0:
            log_p = np.append(log_p[~rare], pooled.log_p)
            weights = np.append(weights[~rare], np.abs(weights[rare]).mean())
            frequency = np.append(frequency[~rare], frequency[rare].mean())
    cauchy_weights = (weights / np.abs(weights).max()) ** 2 * frequency * (1 - frequency)
    return PValueResult(cauchy_log_p(log_p, cauchy_weights))


def minp_test(variant_set: WeightedSet) -> MinPTestResult:
    """The least of the variants' p-values, corrected for their effective number. It does not use the weights."""
    least_log_p = float(variant_set.variant_log_p.min())
    covariance = variant_set.scores.covariance(variant_set.members, np.ones(len(variant_set.members)))
    effective_tests = effective_test_count(covariance, least_log_p)
    return MinPTestResult(log_p=sidak_log_p(least_log_p, effective_tests), effective_tests=effective_tests)


@dataclass(frozen=True)
class SetTest:
    """A test, and the columns that the fields of its result go to. The name of the one for `log_p` starts with P_."""

    columns: tuple[str, ...]
    run: Callable[[WeightedSet], KernelTestResult | BurdenTestResult | MinPTestResult | PValueResult]


SET_TESTS = {
    "kernel": SetTest(("Q", "P_KERNEL"), kernel_test),
    "burden": SetTest(("BETA_BURDEN", "SE_BURDEN", "P_BURDEN"), burden_test),
    "skato": SetTest(("P_SKATO",), skato_test),
    "acat": SetTest(("P_ACAT",), acat_test),
    "minp": SetTest(("P_MINP", "K_EFF"), minp_test),
}
