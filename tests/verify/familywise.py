"""The family-wise error rate and power of `permute`, in the design of Mendolia et al. (2014), section 3.2."""

from functools import cache
from itertools import product

import numpy as np
from scipy import optimize, stats

from survscan.association.permutation.random_draws import person_keys
from survscan.association.permutation.resampling import LIN_TEST, ResamplingTester
from survscan.association.variants.variant_results import Tail
from survscan.association.variants.variant_tester import VariantMethod
from survscan.choices import Coding
from survscan.stats.permutation_p_values import WestfallYoungAdjustment, familywise_threshold_log_p, observed_thresholds
from tests.verify.tools import Fit, mean_and_error, pack, table
from tests.verify.variant_tests import NULL, onsets, study

TITLE = "Family-wise error and power"
PEOPLE, POOL, VARIANTS, BLOCK, RESAMPLES, ALPHA = 1000, 2492, 1046, 20, 1000, 0.05
NULL_STUDIES, POWER_STUDIES, DRAWS = 1200, 400, 300
TESTS, LINKAGE = {"Cox-Snell": "cox-snell", "Lin": LIN_TEST}, {"independent": 0.0, "linked": 0.98}
# Its Table 3, its error rates, its Table 4, and the last column of its Table 1.
CAUSAL, FREQUENCIES = np.arange(5) * 200 + 10, (0.08, 0.38, 0.08, 0.44, 0.40)
EFFECTS = np.log([2, 2, 1.5, 1.5, 1 / 1.5])
ERROR_RATES = {"Cox-Snell": "0.06", "Lin": "0.09"}
POWERS = {
    ("Cox-Snell", 5): (0.91, 1, 0.10, 0.14, 0.22),
    ("Cox-Snell", 10): (0.94, 1, 0.16, 0.22, 0.29),
    ("Lin", 5): (0.96, 1, 0.20, 0.31, 0.44),
    ("Lin", 10): (0.96, 1, 0.22, 0.30, 0.44),
}
EMPIRICAL_SIZES = (0.049, 0.052, 0.050, 0.050, 0.049, 0.050, 0.052, 0.050)


def permute(fit, genotypes, test, seed, resamples, coding=Coding.GENOTYPIC, min_events=5):
    """Rows of P, P_EMPIRICAL, P_FWER and P_STEPDOWN, and then the threshold."""
    method = VariantMethod(test, Tail.NORMAL, coding, min_events=min_events, refit_below=0)
    keys = person_keys(list(map(str, range(fit.sample.size))), seed)
    tester, calls = ResamplingTester(fit.model, fit.sample, method, keys, resamples), fit.calls(pack(genotypes))
    log_p = tester(calls).log_p
    found, tested = tester.resample(calls, log_p / -np.log(10)), ~np.isnan(log_p)
    bars, adjusted = observed_thresholds(log_p[tested] / -np.log(10)), np.full((2, len(log_p)), np.nan)
    adjusted[:, tested] = WestfallYoungAdjustment(found.exceedance_ranges, resamples, bars)(bars)
    threshold = np.exp(familywise_threshold_log_p(found.exceedance_ranges.greatest_strengths(resamples), ALPHA))
    return np.vstack([np.exp(log_p), found.empirical_p, adjusted]), threshold


def passed(p):
    """By Bonferroni's rule, in a single step, and by stepping down."""
    return np.array([p[0] * np.isfinite(p[0]).sum(), p[2], p[3]]) <= ALPHA


@cache
def pool_of(linkage):
    """Blocks of variants with like frequencies, whose latent normals are a Markov chain on each haplotype."""
    rng, link = np.random.default_rng(7), LINKAGE[linkage]
    frequency = rng.uniform(0.05, 0.5, VARIANTS // BLOCK + 1)
    frequency[CAUSAL // BLOCK] = FREQUENCIES
    frequency = (frequency.repeat(BLOCK)[:VARIANTS] * rng.uniform(0.85, 1.15, VARIANTS)).clip(0.05, 0.5)
    frequency[CAUSAL], latent = FREQUENCIES, rng.normal(size=(VARIANTS, 2, POOL))
    for v in np.flatnonzero(np.arange(VARIANTS) % BLOCK):
        latent[v] = link * latent[v - 1] + np.sqrt(1 - link**2) * latent[v]
    return (latent < stats.norm.ppf(frequency)[:, None, None]).sum(axis=1, dtype=np.uint8)


@cache
def censoring_rate(linkage, causal):
    effect = np.tile(causal * EFFECTS @ (pool_of(linkage)[CAUSAL] > 0), 50)
    time = onsets(np.random.default_rng(0), len(effect), effect, 1)[0]
    return optimize.brentq(lambda rate: np.exp(-rate * time).mean() - 0.7, 0.01, 100)


def draw(linkage, causal, number):
    rng = np.random.default_rng([4, causal, len(linkage), number])
    genotypes = np.ascontiguousarray(pool_of(linkage)[:, rng.integers(0, POOL, PEOPLE)])
    onset, z = onsets(rng, PEOPLE, causal * EFFECTS @ (genotypes[CAUSAL] > 0), 1)
    end = rng.exponential(1 / censoring_rate(linkage, causal), PEOPLE)
    return Fit("cox", np.minimum(onset, end), onset <= end, z), genotypes


def errors(linkage, number):
    found = (permute(*draw(linkage, 0, number), test, number, RESAMPLES) for test in TESTS.values())
    return [[*passed(p).any(axis=1), np.log(ALPHA / threshold)] for p, threshold in found]


def power(linkage, number):
    fit, genotypes = draw(linkage, 1, number)
    found = (permute(fit, genotypes, TESTS[test], number, RESAMPLES, min_events=least)[0] for test, least in POWERS)
    return [passed(p)[:, CAUSAL] for p in found]


def empirical_size(people, frequency, number):
    rng = np.random.default_rng([5, people, int(10 * frequency), number])
    fit, genotypes = study(rng, people, frequency, (0, 0), None)[1], rng.binomial(2, frequency, (100, people))
    return (permute(fit, genotypes, "cox-snell", number, 999, min_events=0)[0][1] <= ALPHA).mean()


def simulate(pool):
    linkages = [(name,) for name in LINKAGE]
    work = (errors, linkages, NULL_STUDIES), (power, linkages, POWER_STUDIES), (empirical_size, NULL, DRAWS)
    return [
        [mean_and_error(pool.starmap(one, [(*design, k) for k in range(count)])) for design in designs]
        for one, designs, count in work
    ]


def report(results):
    rates, powers, sizes = results
    error_rows = [
        [
            linkage,
            test,
            f"{mean[k, 0]:.3f}",
            f"{mean[k, 1]:.3f} ± {error[k, 1]:.3f}",
            ERROR_RATES[test],
            f"{np.exp(mean[k, 3]):,.0f}",
        ]
        for (linkage, (mean, error)), (k, test) in product(zip(LINKAGE, rates, strict=True), enumerate(TESTS))
    ]
    power_rows = []
    for k, ((test, least), theirs) in enumerate(POWERS.items()):
        for linkage, (mean, _) in zip(LINKAGE, powers, strict=True):
            power_rows.append([test, least, linkage, *(f"{x:.2f} ({y:.2f})" for y, x, _ in mean[k].T)])
        power_rows.append([test, least, "the paper's", *(f"{x:.2f}" for x in theirs)])
    gain = max((mean[:, 2] - mean[:, 1]).max() for mean, _ in powers)
    effects = [f"{x:.0%}, HR {np.exp(y):.2g}" for x, y in zip(FREQUENCIES, EFFECTS, strict=True)]
    size_rows = [
        [*design, f"{mean:.3f} ± {error:.3f}", f"{theirs:.3f}"]
        for design, (mean, error), theirs in zip(NULL, sizes, EMPIRICAL_SIZES, strict=True)
    ]
    return f"""
This is the design of Mendolia et al., section 3.2: {PEOPLE:,} people drawn from a pool of {POOL:,}, {VARIANTS:,}
variants with frequencies from 5%, two binary covariates, 30% censoring, and `--coding genotypic`. There are
{RESAMPLES:,} resamples, where the paper gave Lin's method 10,000. Its genotypes are from the MHC and are not public.
Our linked ones come in blocks of {BLOCK}, whose neighbours have a latent correlation of {LINKAGE["linked"]}.

**The chance of any false discovery** at {ALPHA}, from {NULL_STUDIES:,} studies a row. Bonferroni's rule takes the
same test's `P`. `N_EFFECTIVE` is a geometric mean.

{table(["Variants", "Test", "Bonferroni", "`permute`", "The paper's", "`N_EFFECTIVE`"], error_rows)}

Permutation holds the level, and Lin's method is about twice too liberal, as in the paper. Rare homozygotes make the
genotypic tests' normal tail too small. That is why Bonferroni's rule fails, and why `N_EFFECTIVE` can be far above the
number of variants. So in the next table only the Cox-Snell test's `P_FWER` has its power at the stated level.

**Power** of `P_FWER` for five variants with dominant effects (its Table 4), with Bonferroni's in brackets. A row has
{POWER_STUDIES} studies, so errors are up to {0.5 / POWER_STUDIES**0.5:.3f}. `P_STEPDOWN` adds at most {gain:.3f}.

{table(["Test", "`--min-events`", "Variants", *effects], power_rows)}

**The size of `P_EMPIRICAL`** under the Cox-Snell test (the last column of its Table 1), with `--min-events 0`. A
row has 100 variants against each of {DRAWS} draws of the outcomes.

{table(["People", "Frequency", "Size at 0.05", "The paper's"], size_rows)}
"""
