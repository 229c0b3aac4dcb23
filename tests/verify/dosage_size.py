"""The size of the score test and of the set tests, for imputed variants."""

from functools import lru_cache
from itertools import product

import numpy as np

from survscan.association.sets.set_tests import SET_TESTS
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.imputation import haplotype_chances
from tests.verify.tools import fit_null_study, mean_and_error, shares_below, sizes_by_tail, table, with_error

TITLE = "Size with dosages"
PEOPLE, VARIANTS, DRAWS = 5000, 20_000, 8
SIZE, SETS, SET_DRAWS = 20, 500, 5
LEVELS, SET_LEVELS = np.array([1e-3, 1e-4, 1e-5]), np.array([1e-2, 1e-3])
DESIGNS = [*product((10, 100), (0.3, 0.8), (0.01, 0.1, 0.5))]  # the copies, the quality, and the event rate
SET_DESIGNS = [*product((2, 20), (0.3, 0.8), (0.01, 0.5))]


@lru_cache(1)
def variants(copies, quality, count):
    """A thousand variants, and then the same with the people shuffled."""
    rng = np.random.default_rng([1, copies, round(10 * quality)])
    first = haplotype_chances(rng, copies / (2 * PEOPLE), quality, (1000, PEOPLE)).sum(axis=0)
    return np.vstack([first.take(rng.permutation(PEOPLE), axis=1) for _ in range(count // 1000)])


def one_draw(design, draw):
    copies, quality, event_rate = DESIGNS[design]
    fit = fit_null_study(np.random.default_rng([2, design, draw]), "cox", PEOPLE, event_rate)
    return sizes_by_tail(fit.scan(variants(copies, quality, VARIANTS)), LEVELS)


def one_draw_of_sets(design, draw):
    copies, quality, event_rate = SET_DESIGNS[design]
    fit = fit_null_study(np.random.default_rng([3, design, draw]), "cox", PEOPLE, event_rate)
    rows, weights = variants(copies, quality, SIZE * SETS), FrequencyWeights.beta(1, 25)
    p = fit.test_sets(rows, SIZE, weights, draw, tests=tuple(SET_TESTS))
    return np.array([shares_below(values, SET_LEVELS) / SET_LEVELS for values in p.values()])


def simulate(pool):
    return [
        [mean_and_error(pool.starmap(one, [(k, draw) for draw in range(draws)])) for k in range(len(designs))]
        for one, draws, designs in ((one_draw, DRAWS, DESIGNS), (one_draw_of_sets, SET_DRAWS, SET_DESIGNS))
    ]


def report(results):
    first = ["Copies", "INFO", "Events"]
    names = [f"{tail}, {level:.0e}".replace("e-0", "e-") for tail in ("Normal", "Saddlepoint") for level in LEVELS]
    singles = [
        [copies, quality, f"{rate:.0%}", *map(with_error, mean.ravel(), error.ravel())]
        for (copies, quality, rate), (mean, error) in zip(DESIGNS, results[0], strict=True)
    ]
    sets = [
        [copies, quality, f"{rate:.0%}", f"{level:g}", *map(with_error, mean[:, k], error[:, k])]
        for k, level in enumerate(SET_LEVELS)
        for (copies, quality, rate), (mean, error) in zip(SET_DESIGNS, results[1], strict=True)
    ]
    return f"""
The same ratio under `--model cox`, for {PEOPLE:,} people. Each haplotype's chance of the allele comes from a beta
distribution, whose mean gives the expected copies and whose variance gives `INFO`. A row has {VARIANTS:,} variants
against each of {DRAWS} draws of the outcomes.

{table([*first, *names], singles)}

For `sets` with its defaults, a row has {SETS} sets of {SIZE} such variants against each of {SET_DRAWS} draws:

{table([*first, "Level", *SET_TESTS, "P"], sets)}

No ratio of the saddlepoint exceeds 1 by two standard errors, though the counts at the smallest levels are too few
to show a modest excess. The tests are conservative for most designs, and most of all `minp` and, with many events,
the kernel test for the rarest variants.
"""
