"""The size of the methods of Tzeng, Lu and Hsu (2014) with the default tail, in the design of their Table 3."""

import numpy as np

from tests.verify.simreg_design import CELL_NAMES, CELLS
from tests.verify.simreg_size import GENES, LEVELS, SCALES, one_draw
from tests.verify.tools import mean_and_error, table, with_error

TITLE = "Size of SimReg and its comparators, with the default tail"
RECIPES = ("flat+", "PH+")
DRAWS = 25


def simulate(pool):
    """For each method, the share of genes below each level: by cell, draw and level."""
    jobs = [("cox", number, draw, RECIPES) for number in range(len(CELLS)) for draw in range(DRAWS)]
    found = pool.starmap(one_draw, jobs, 1)
    methods = [method for method in found[0] if method != "censored"]
    return {method: np.reshape([one[method] for one in found], (len(CELLS), DRAWS, -1)) for method in methods}


def report(results):
    def at_level(k):
        rows = []
        for method, shares in results.items():
            scaled = shares[..., k] * SCALES[k]
            rows.append([method, *(with_error(*mean_and_error(draws)) for draws in (*scaled, scaled.ravel()))])
        return table([f"Below {LEVELS[k]:g}, in {SCALES[k]:,}", *CELL_NAMES, "All"], rows)

    tables = "\n\n".join(at_level(k) for k in range(len(LEVELS)))
    return f"""
This is [the same design](#size-of-simreg-and-its-comparators), with outcomes from proportional hazards, and with
`--tail saddlepoint` in place of the published normal tail. Every figure should be 5. A cell has {GENES} genes against
each of {DRAWS} draws of the outcomes.

{tables}
"""
