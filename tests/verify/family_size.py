"""Leclerc (2016) under the null: Table G.1, and the size behind Figures 3.1, 3.2 and 5.1 to 5.4."""

from itertools import product

import numpy as np

from tests.verify.family_design import METHODS, PERMUTATIONS, Study, draw_sets
from tests.verify.tools import mean_and_error, shares_below, table, with_error

TITLE = "Heritability and size in families"
DRAWS, SETS = 500, 20
LEVELS = np.array([0.05, 0.005])
GRID = list(product(["Gaussian"], (0, 0.25, 0.5, 0.75), (0, 0.25, 0.5)))
DEPENDENCE = [("Gaussian", 0, 0.5), *product(["Gaussian", "Student", "frailty"], [0.5], [0.5])]
CELLS = list(dict.fromkeys(GRID + DEPENDENCE))
COPULA, COMPARED = list(METHODS)[:5], ["Default, linear", "Published, linear", "Cox with kinship", "Cox without"]
THESIS = [0.03, 0.03, 0.04, *np.repeat([0.25, 0.5, 0.75], 3)]  # the mean heritabilities of Table G.1


def one_draw(cell, draw):
    rng = np.random.default_rng([7, CELLS.index(cell), draw])
    study, sizes = Study(rng, *cell), {}
    wanted = {"rare": COPULA + COMPARED[2:], "common": COMPARED} if cell in DEPENDENCE else {"rare": COPULA}
    for kind, methods in wanted.items():
        genotypes = draw_sets(rng, kind, SETS)
        sizes |= {
            (kind, name): shares_below(study.p_values(name, kind, genotypes), LEVELS) / LEVELS for name in methods
        }
    estimates = study.fit("copula", True, 0).model.estimates
    return (estimates.extra_parameters[0].value, estimates.extra_parameters[0].se, *estimates.beta), sizes


def simulate(pool):
    return {cell: pool.starmap(one_draw, [(cell, draw) for draw in range(DRAWS)]) for cell in CELLS}


def estimates(results):
    rows = []
    for cell, thesis in zip(GRID, THESIS, strict=True):
        draws = np.array([figures for figures, _ in results[cell]])
        mean, error = mean_and_error(draws)
        spread = f"{draws[:, 0].std(ddof=1):.3f}", f"{np.nanmean(draws[:, 1]):.3f}"
        ours = f"{mean[0]:.3f} ± {error[0]:.3f}"
        rows.append([cell[1], f"{cell[2]:.0%}", ours, f"{thesis:.2f}", *spread, *map(with_error, mean[2:], error[2:])])
    return table(["h²", "Censored", "Mean estimate", "Thesis", "Its SD", "Mean SE", "ζ₁", "ζ₂"], rows)


def sizes(results, cell, kind, methods):
    figures = (mean_and_error([by_method[kind, name] for _, by_method in results[cell]]) for name in methods)
    return ["; ".join(map(with_error, *pair)) for pair in figures]


def report(results):
    def name(cell):
        return cell[0] if cell[1] else "none"

    copula = [[name(cell), cell[1], f"{cell[2]:.0%}", *sizes(results, cell, "rare", COPULA)] for cell in CELLS]
    compared = [
        [kind, name(cell), *sizes(results, cell, kind, COMPARED)] for kind in ("rare", "common") for cell in DEPENDENCE
    ]
    return f"""
This is the design of Leclerc (2016), section 3.2.5: 600 people in 120 families of 3, 4 and 8, two covariates whose
coefficients ζ are 1, and Weibull censoring. A set has ten variants, with r² = 0.5 between neighbours where their
frequencies allow it. Rare ones are from 0.1% to 10%, with Beta(1, 25) weights; common ones from 15% to 40%, with flat
weights. A row has {DRAWS} draws of the outcomes, where the thesis has 10,000.

### Estimates (Table G.1)

{estimates(results)}

The thesis has 1.00 or 1.01 for every ζ. At h² = 0 the estimate is cut off at its bound, so its mean is above 0 and the
standard error overstates its spread. Elsewhere it is up to 11% too small, as it takes the margins as known.

### Size

Each cell is the share of null p-values below 0.05, and then below 0.005, over that level, so 1 is right. Each draw
tests {SETS} sets. "Default" is `--model copula`. "Published" adds `--variance uncentred --imputations 50`, and
"permuted" `--pvalue permutation-moments --resamples {PERMUTATIONS}`. The thesis shows QQ plots and no figures. For rare
variants:

{table(["Dependence", "h²", "Censored", *COPULA], copula)}

The published statistic is conservative with its analytic p-value, as it does not centre the genotypes. Its permutation
p-value is liberal where heritability and censoring are both high, which the thesis does not report. One cause is that
completed scores of relatives stay correlated after whitening: that adds 3% to the variance of a score, and permutation
removes it. The default statistic allows for it.

With 50% censoring, and h² = 0.5 where there is dependence, beside `--model cox` with and without `--kinship`:

{table(["Variants", "Dependence", *COMPARED], compared)}

Ignoring kinship gives up to 1.7 times too many p-values below 0.05. For common variants the published statistic has
almost none.
"""
