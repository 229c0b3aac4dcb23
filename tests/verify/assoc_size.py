"""The size of the single-variant score test, by allele count and event rate."""

from functools import cache
from itertools import product

import numpy as np

from tests.verify.tools import fit_null_study, mean_and_error, plant, sizes_by_tail, table, with_error

TITLE = "Size of assoc"
PEOPLE, VARIANTS = 5000, 50_000
COPIES = (5, 20, 100, 1000)
LEVELS = np.array([1e-3, 1e-4, 1e-5, 1e-6])
DRAWS, FIVE_COPY_DRAWS = {"cox": 80, "po": 30}, 240
DESIGNS = [*product(["cox"], (0.01, 0.1, 0.5), COPIES), *product(["po"], (0.1, 0.9), COPIES[:3])]


@cache
def variants(copies):
    return plant(np.random.default_rng([1, copies]), [copies] * VARIANTS, PEOPLE)


def one_draw(design, draw):
    model, event_rate, copies = DESIGNS[design]
    fit = fit_null_study(np.random.default_rng([2, design, draw]), model, PEOPLE, event_rate)
    return sizes_by_tail(fit.scan(variants(copies)), LEVELS)


def simulate(pool):
    draws = (FIVE_COPY_DRAWS if (model, copies) == ("cox", 5) else DRAWS[model] for model, _, copies in DESIGNS)
    return [mean_and_error(pool.starmap(one_draw, [(k, draw) for draw in range(n)])) for k, n in enumerate(draws)]


def report(results):
    def rows(model, levels):
        header = [
            "Events",
            "Copies",
            *(f"{tail}, {level:.0e}" for tail in ("Normal", "Saddlepoint") for level in LEVELS[levels]),
        ]
        lines = [
            [f"{rate:.0%}", f"{copies:,}", *map(with_error, mean[:, levels].ravel(), error[:, levels].ravel())]
            for (kind, rate, copies), (mean, error) in zip(DESIGNS, results, strict=True)
            if kind == model
        ]
        return table([name.replace("e-0", "e-") for name in header], lines)

    return f"""
Each figure is the share of null p-values below a level, over that level, so 1 is right. There are {PEOPLE:,} people,
with one covariate and uniform censoring. Under `--model cox`, a row has {VARIANTS:,} variants against each of
{DRAWS["cox"]} draws of the outcomes, or {FIVE_COPY_DRAWS} for five copies. So {DRAWS["cox"] * VARIANTS * 1e-6:.0f} or
{FIVE_COPY_DRAWS * VARIANTS * 1e-6:.0f} p-values are due below 1e-6.

{rows("cox", slice(4))}

Under `--model po`, with outcomes from that model and {DRAWS["po"]} draws:

{rows("po", slice(3))}

No cell of the default tail is above 1 by more than two of its errors. It is conservative for the rarest variants and
with few events, since a count of events moves in whole steps, and since it is the larger of two p-values.
"""
