"""The size of the single-variant score test, by allele count and event rate."""

from functools import cache
from itertools import product

import numpy as np
from scipy import stats

from survscan.association.variants import VariantMethod, VariantTester
from tests.verify.tools import fit_null_study, mean_and_error, plant, shares_below, table, with_error

TITLE = "Size of assoc"
PEOPLE, VARIANTS = 5000, 50_000
COPIES = (5, 20, 100, 1000)
LEVELS = np.array([1e-3, 1e-4, 1e-5, 1e-6])
DRAWS = {"cox": 200, "po": 40}
DESIGNS = [*product(["cox"], (0.01, 0.1, 0.5), COPIES), *product(["po"], (0.1, 0.9), COPIES[:3])]


@cache
def variants(copies):
    return plant(np.random.default_rng([1, copies]), [copies] * VARIANTS, PEOPLE)


def one_draw(design, draw):
    model, event_rate, copies = DESIGNS[design]
    fit = fit_null_study(np.random.default_rng([2, design, draw]), model, PEOPLE, event_rate)
    test, rows = VariantTester(fit.model, fit.sample, VariantMethod(refit_below=0)), variants(copies)
    results = [test(fit.calls(rows[first : first + 2048])) for first in range(0, VARIANTS, 2048)]
    chisq, log_p = (np.concatenate([getattr(part, name) for part in results]) for name in ("chisq", "log_p"))
    tested = ~np.isnan(chisq)  # the others' carriers all left before the first event
    normal = (chisq[tested, None] > stats.chi2.isf(LEVELS, 1)).mean(axis=0)
    return normal / LEVELS, shares_below(np.exp(log_p[tested]), LEVELS) / LEVELS


def simulate(pool):
    return [
        mean_and_error(pool.starmap(one_draw, [(k, draw) for draw in range(DRAWS[design[0]])]))
        for k, design in enumerate(DESIGNS)
    ]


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
{DRAWS["cox"]} draws of the outcomes, so {DRAWS["cox"] * VARIANTS * 1e-6:.0f} p-values are due below 1e-6.

{rows("cox", slice(4))}

Under `--model po`, with outcomes from that model and {DRAWS["po"]} draws:

{rows("po", slice(3))}

The saddlepoint is conservative where carriers expect few events, as a count of events moves in whole steps. It is
still somewhat liberal for five copies with many events.
"""
