"""The size and power of the Wald, score, Cox-Snell and Lin tests in the designs of Mendolia et al. (2014)."""

from functools import cache
from itertools import product

import numpy as np
from scipy import optimize

from survscan.association.variants.variant_results import Tail
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from tests.verify.tools import Fit, mean_and_error, pack, table

TITLE = "The four tests of Mendolia et al."
TESTS = {"Wald": "wald", "Score": "score", "Cox-Snell": "cox-snell", "Lin": "robust"}
SIZES, FREQUENCIES = (200, 500, 1000, 2000), (0.2, 0.5)
DRAWS, VARIANTS, STUDIES = 500, 100, 2000
# Their Tables 1 and 2, in thousandths, in the order of TESTS.
TABLE_1 = [(62, 68, 62, 62), (56, 58, 51, 67), (56, 58, 54, 63), (52, 53, 49, 57)]
TABLE_1 += [(51, 51, 52, 58), (50, 50, 48, 54), (54, 54, 53, 59), (50, 51, 49, 52)]
TABLE_2 = {
    1.0: [(224, 228, 207, 343), (560, 562, 545, 723), (882, 882, 874, 948), (995, 995, 995, 999)],
    1.5: [(59, 61, 54, 75), (94, 95, 91, 126), (169, 170, 166, 223), (325, 326, 322, 405)],
    0.5: [(801, 805, 778, 924), (998, 998, 997, 1000), (1000,) * 4, (1000,) * 4],
}
NULL = list(product(SIZES, FREQUENCIES))
PROPORTIONAL = list(product(((0.1, 0.2), (0.2, 0.4)), (500, 2000), FREQUENCIES))
CROSSING = list(product((0.3, 0.2), TABLE_2, SIZES))


def onsets(rng, people, effect, shape):
    z = rng.integers(0, 2, (people, 2)).astype(float)
    return rng.exponential(np.exp(-z.sum(axis=1) / 2 - effect)) ** (1 / shape), z


def draw(rng, people, frequency, beta, other_shape):
    g = rng.binomial(2, frequency, people)
    shape = 1.0 if other_shape is None else np.where(g == 2, 2.0, other_shape)
    return g, *onsets(rng, people, np.append(0, beta)[g], shape)


@cache
def censoring_rate(censored, *design):
    time = draw(np.random.default_rng(0), 200_000, *design)[1]
    return optimize.brentq(lambda rate: np.exp(-rate * time).mean() - (1 - censored), 0.01, 100)


def study(rng, people, *design, censored=0.3):
    (g, onset, z), end = draw(rng, people, *design), rng.exponential(1 / censoring_rate(censored, *design), people)
    return g, Fit("cox", np.minimum(onset, end), onset <= end, z)


def rejections(fit, genotypes, coding):
    """As published: the normal tail, and no genotype group left out. A row with no P is not rejected."""
    methods = (VariantMethod(test, Tail.NORMAL, coding, min_events=0, refit_below=0) for test in TESTS.values())
    calls = fit.calls(pack(genotypes))
    return [(VariantTester(fit.model, fit.sample, x)(calls).log_p < np.log(0.05)).mean() for x in methods]


def size(people, frequency, number):
    rng = np.random.default_rng([1, people, int(10 * frequency), number])
    fit = study(rng, people, frequency, (0, 0), None)[1]
    return rejections(fit, rng.binomial(2, frequency, (VARIANTS, people)), Coding.GENOTYPIC)


def power(beta, people, frequency, number):
    g, fit = study(np.random.default_rng([2, people, int(10 * frequency), number]), people, frequency, beta, None)
    return rejections(fit, g[None], Coding.GENOTYPIC)


def crossing(censored, shape, people, number):
    rng = np.random.default_rng([3, people, int(10 * shape), number])
    g, fit = study(rng, people, 0.5, (0, 0), shape, censored=censored)
    return rejections(fit, 1 * (g[None] == 2), Coding.ADDITIVE)


def simulate(pool):
    work = (size, NULL, DRAWS), (power, PROPORTIONAL, STUDIES), (crossing, CROSSING, STUDIES)
    return [
        [mean_and_error(pool.starmap(one, [(*design, k) for k in range(count)])) for design in designs]
        for one, designs, count in work
    ]


def report(results):
    def rows(labels, found, published):
        for label, (mean, _), theirs in zip(labels, found, published, strict=True):
            yield [*label, *(f"{x:.3f}" + (f" ({theirs[k] / 1000:.3f})" if theirs else "") for k, x in enumerate(mean))]

    sizes, powers, crossings = results
    effects = [(f"{het}, {hom}", n, q) for (het, hom), n, q in PROPORTIONAL]
    crossed = [(f"{censored:.0%}", shape, n) for censored, shape, n in CROSSING]
    published = [row for block in TABLE_2.values() for row in block]
    return f"""
There are two binary covariates and 30% censoring, and tests are at 0.05, with `--tail normal --min-events 0`.
The paper's figures, from 10,000 studies each, are in brackets. Its permuted Cox-Snell test is
[further down](#family-wise-error-and-power).

**Size** (its Table 1), under `--coding genotypic`. A row has {VARIANTS} variants against each of {DRAWS} draws of the
outcomes. Our errors are at most {max(error.max() for _, error in sizes):.4f}, and the paper's about 0.0023.

{table(["People", "Frequency", *TESTS], rows(NULL, sizes, TABLE_1))}

**Power under proportional hazards** (its Figure 1, which gives no numbers), from {STUDIES:,} studies a row.

{table(["Log hazard ratios", "People", "Frequency", *TESTS], rows(effects, powers, [None] * len(effects)))}

**Power when hazards cross** (its Table 2). A quarter of the people have the Weibull shape 2, and the test has one
degree of freedom. Our errors are at most {max(error.max() for _, error in crossings):.3f}.

{table(["Censored", "Shape of the others", "People", *TESTS], rows(crossed, crossings, 2 * published))}

With the 30% censoring that the paper states, every test has more power here than there. The early and late hazard
ratios pull in opposite directions, so power depends on how much of the late follow-up is censored. With 20% the
published table comes back to within 0.05, which suggests that its studies had nearer that much.
"""
