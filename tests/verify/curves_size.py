"""The size of `curves`, in the design of Leclerc (2016), section 2.6."""

import numpy as np

from tests.verify.curves import ALPHA, CELLS, RESAMPLES, TESTS, rejections
from tests.verify.tools import mean_and_error, table

TITLE = "Size of curves"
DRAWS = 110
VARIANTS = 40
NO_EFFECT = (0, 1)
# Its Table 2.4, without the clustered permutation test.
PUBLISHED = [(0.033, 0.056, 0.072), (0.047, 0.053, 0.062), (0.041, 0.064, 0.067), (0.036, 0.061, 0.061)]
THINNED_CELL = 1


def simulate(pool):
    """The share of variants that are rejected, by row of the table, draw and test."""
    rows = [*((cell, False) for cell in range(len(CELLS))), (THINNED_CELL, True)]
    jobs = [(cell, NO_EFFECT, VARIANTS, thinned, draw) for cell, thinned in rows for draw in range(DRAWS)]
    return np.reshape(pool.starmap(rejections, jobs), (len(rows), DRAWS, len(TESTS)))


def report(shares):
    def cells(draws):
        return [f"{mean:.3f} ± {error:.3f}" for mean, error in zip(*mean_and_error(draws), strict=True)]

    rows = []
    for (siblings, tau), draws, published in zip(CELLS, shares[:-1], PUBLISHED, strict=True):
        compared = (f"{ours} ({theirs})" for ours, theirs in zip(cells(draws), published, strict=True))
        rows.append([siblings, f"{tau:.2f}", *compared])
    siblings, tau = CELLS[THINNED_CELL]
    rows.append([f"{siblings}, thinned", f"{tau:.2f}", *cells(shares[-1])])
    rows.append(["All rows", "", *cells(shares.reshape(-1, len(TESTS)))])
    return f"""
This is the size at {ALPHA} in [the same design](#curves-in-ascertained-families), beside the Wald tests of
`assoc --incidence --cluster`. The thesis's Table 2.4 is in brackets. A row has {VARIANTS} variants against each of
{DRAWS} draws, with up to {RESAMPLES} resamples.

{table(["λ", "τ", *TESTS], rows)}

The thesis finds its test a little conservative. Here it is at the level or just above it, like the Cox test per allele.
Over all rows its excess is about two errors, and the thinned row, where the weights are exact, has none.
"""
