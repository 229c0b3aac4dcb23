"""The size of the set tests for rare variants."""

import numpy as np

from survscan.association.sets.set_tests import SET_TESTS
from survscan.association.variants.variant_results import Tail
from survscan.choices import Variance
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.verify.tools import fit_null_study, mean_and_error, plant, shares_below, table, with_error

TITLE = "Size of sets, for rare variants"
PEOPLE, SIZE, SETS, DRAWS = 5000, 30, 500, 24
LEVELS = np.array([1e-2, 1e-3])
DESIGNS = [  # the model, the event rate, the most copies, the tail, and the variance
    ("cox", 0.01, 3, Tail.NORMAL, Variance.MODEL),
    ("cox", 0.01, 3, Tail.SADDLEPOINT, Variance.MODEL),
    ("cox", 0.01, 3, Tail.SADDLEPOINT, Variance.ROBUST),
    ("cox", 0.02, 100, Tail.NORMAL, Variance.MODEL),
    ("cox", 0.02, 100, Tail.SADDLEPOINT, Variance.MODEL),
    ("cox", 0.5, 3, Tail.SADDLEPOINT, Variance.MODEL),
    ("cox", 0.5, 100, Tail.SADDLEPOINT, Variance.MODEL),
    ("po", 0.5, 100, Tail.SADDLEPOINT, Variance.MODEL),
]


def one_draw(design, draw):
    model, event_rate, copies, tail, variance = DESIGNS[design]
    rng = np.random.default_rng([3, draw])
    rows = plant(rng, np.exp(rng.uniform(0, np.log(copies + 1), SIZE * SETS)).astype(int), PEOPLE)
    fit, weights = fit_null_study(rng, model, PEOPLE, event_rate), FrequencyWeights.beta(1, 25)
    p = fit.test_sets(rows, SIZE, weights, draw, tests=tuple(SET_TESTS), tail=tail, variance=variance)
    return np.array([shares_below(values, LEVELS) / LEVELS for values in p.values()])


def simulate(pool):
    return [mean_and_error(pool.starmap(one_draw, [(k, draw) for draw in range(DRAWS)])) for k in range(len(DESIGNS))]


def report(results):
    rows = [
        [
            model,
            f"{rate:.0%}",
            f"1 to {copies}",
            tail.name.lower(),
            variance,
            f"{level:g}",
            *map(with_error, mean[:, k], error[:, k]),
        ]
        for k, level in enumerate(LEVELS)
        for (model, rate, copies, tail, variance), (mean, error) in zip(DESIGNS, results, strict=True)
    ]
    return f"""
The same ratio, for {SETS * DRAWS:,} sets of {SIZE} variants in {PEOPLE:,} people, with the default kernel and weights.
Variants' copies are spread evenly on a log scale.

{table(["Model", "Events", "Copies", "Tail", "Variance", "Level", *SET_TESTS, "P"], rows)}

Sets of singletons are the hard case. With 1% events the kernel test, the burden and SKAT-O are up to 1.4 times too
liberal there. `minp` is conservative, and so is the kernel test when events are many.
"""
