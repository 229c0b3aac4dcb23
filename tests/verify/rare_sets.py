"""The size of the set tests for rare variants."""

import numpy as np

from survscan.association.results import Tail
from survscan.association.set_tests import TESTS
from survscan.study.weights import FrequencyWeights
from tests.verify.tools import fit_null_study, mean_and_error, plant, shares_below, table, with_error

TITLE = "Size of sets, for rare variants"
PEOPLE, SIZE, SETS, DRAWS = 5000, 30, 500, 40
LEVELS = np.array([1e-2, 1e-3])
DESIGNS = [  # the model, the event rate, the most copies, the tail, and whether the variance is robust
    ("cox", 0.01, 3, Tail.NORMAL, False),
    ("cox", 0.01, 3, Tail.SADDLEPOINT, False),
    ("cox", 0.01, 3, Tail.SADDLEPOINT, True),
    ("cox", 0.02, 100, Tail.NORMAL, False),
    ("cox", 0.02, 100, Tail.SADDLEPOINT, False),
    ("cox", 0.5, 3, Tail.SADDLEPOINT, False),
    ("cox", 0.5, 100, Tail.SADDLEPOINT, False),
    ("po", 0.5, 100, Tail.SADDLEPOINT, False),
]


def one_draw(design, draw):
    model, event_rate, copies, tail, robust = DESIGNS[design]
    rng = np.random.default_rng([3, draw])
    rows = plant(rng, np.exp(rng.uniform(0, np.log(copies + 1), SIZE * SETS)).astype(int), PEOPLE)
    fit, weights = fit_null_study(rng, model, PEOPLE, event_rate), FrequencyWeights.beta(1, 25)
    p = fit.test_sets(rows, SIZE, weights, draw, tests=tuple(TESTS), tail=tail, robust=robust)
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
            "robust" if robust else "model",
            f"{level:g}",
            *map(with_error, mean[:, k], error[:, k]),
        ]
        for k, level in enumerate(LEVELS)
        for (model, rate, copies, tail, robust), (mean, error) in zip(DESIGNS, results, strict=True)
    ]
    return f"""
The same ratio, for {SETS * DRAWS:,} sets of {SIZE} variants in {PEOPLE:,} people, with the default kernel and weights.
Variants' copies are spread evenly on a log scale.

{table(["Model", "Events", "Copies", "Tail", "Variance", "Level", *TESTS, "P"], rows)}

Sets of singletons remain the hard case: `minp` is up to 2.6 times too liberal there, and with many events the kernel
test is very conservative.
"""
