"""The size and power of the rank test, in the design of Dai et al. (2017), section 3."""

from itertools import product

import numpy as np

from tests.verify.rank_design import FAMILIES, METHODS, PEOPLE, PERTURBATIONS, SHARED, TRAITS, WEIGHTS, Study
from tests.verify.tools import mean_and_error, table

TITLE = "The rank test"
LEVELS, EFFECTS = np.array([0.05, 0.01, 0.001]), (0.01, 0.02, 0.03, 0.04, 0.05, 0.1)
DRAWS, SETS, DEPENDENT_STUDIES, POWER_STUDIES = 120, 50, 1000, 200


def rejections(trait, dependent, effect, sets, number):
    """By weights, method and level."""
    rng = np.random.default_rng([8, TRAITS.index(trait), dependent, round(100 * effect), number])
    p = Study(rng, trait, dependent, effect, sets).p_values()[..., None]
    return np.where(np.isnan(p), np.nan, p < LEVELS).mean(axis=2)


def simulate(pool):
    def run(count, *design):
        return mean_and_error(pool.starmap(rejections, [(*design, k) for k in range(count)]))[0]

    sizes = [[run(DRAWS, x, False, 0, SETS), run(DEPENDENT_STUDIES, x, True, 0, 1)] for x in TRAITS]
    return np.array(sizes), np.array([[run(POWER_STUDIES, x, False, tau, 1) for tau in EFFECTS] for x in TRAITS])


def report(results):
    def cell(values, digits):
        return "" if np.isnan(values).any() else " / ".join(f"{x:.{digits}f}" for x in values)

    sizes, powers = results
    size_rows = [
        [
            trait,
            ("independent", "dependent")[d],
            f"{LEVELS[k]:g}",
            *(cell(x / LEVELS[k], 2) for x in sizes[t, d, ..., k].T),
        ]
        for d, (t, trait), k in product(range(2), enumerate(TRAITS), range(3))
        if k < 3 - d
    ]
    power_rows = [
        [trait, method, *(cell(x, 2) for x in powers[t, :, :, m, 0])]
        for (t, trait), (m, method) in product(enumerate(TRAITS), enumerate(METHODS))
        if not np.isnan(powers[t, :, :, m]).any()
    ]
    return f"""
This is the design of Dai et al., section 3: {PEOPLE:,} of the siblings and cousins in {FAMILIES} families of six, 14
linked variants, and four covariates. The trait is exponential or binary. The paper simulates no ordinal one; ours is
the exponential one, cut at its 50th, 80th and 95th percentiles. The paper leaves out the variances of the shared
genetic and household effects, which are {SHARED} each here, and we draw our own haplotypes in place of those of
*ASAH1*. There are {PERTURBATIONS} perturbations, by `--cluster`. `--tail normal` is the paper's statistic. LME-SKAT is
the kernel test on a linear mixed model with the kinship, and GEE-SKAT that on estimating equations with working
independence. Each cell has {" / ".join(WEIGHTS)} weights.

**Size, over the nominal level.** Where the covariates are independent of the genotypes, a row has {SETS} sets against
each of {DRAWS} draws of the trait, so errors are about 0.06, 0.13 and 0.4 at the three levels. Where they are
dependent, it has {DEPENDENT_STUDIES:,} studies, with errors of 0.14 and 0.3.

{table(["Trait", "Covariates", "Level", *METHODS], size_rows)}

As in the paper, the rank test holds its size for the skewed trait, where both comparators are liberal once covariates
go with the genotypes. Two findings differ for that dependent design with a binary trait. The paper has GEE-SKAT far too
liberal, and here it is only a little so. And the rank test is a little liberal too, most of all with weights.

**Power** at 0.05, where each variant has the effect τ|log10 MAF|. A cell has {POWER_STUDIES} studies, so errors are up
to {0.5 / POWER_STUDIES**0.5:.2f}.

{table(["Trait", "Test", *(f"τ = {x}" for x in EFFECTS)], power_rows)}

The paper's results are figures, which our copy lacks. Its text has the rank test far stronger for the skewed trait, and
like GEE-SKAT for the binary one. The first holds here. For binary and ordinal traits, the comparators are up
to 0.13 stronger.
"""
