"""The size of the rank test, in the design of Dai et al. (2017), section 3."""

from itertools import product

import numpy as np

from tests.verify.rank_design import (
    FAMILIES,
    METHODS,
    PEOPLE,
    PERTURBATIONS,
    SHARED,
    TRAITS,
    WEIGHTS,
    Study,
    by_weights,
    study_rng,
)
from tests.verify.tools import mean_and_error, table

TITLE = "The rank test"
LEVELS = np.array([0.05, 0.01, 0.001])
COLUMNS = (*METHODS[:2], "`--pvalue resample`", *METHODS[2:])
DRAWS = 120
SETS = 50
DEPENDENT_STUDIES = {"continuous": 750, "binary": 2500, "ordinal": 750}


def rejections(trait, dependent, sets, number):
    """The share of sets that are rejected, by weights, column of the table and level."""
    study = Study(study_rng(trait, dependent, 0, number), trait, dependent, sets=sets)
    p = np.insert(study.p_values(), 2, study.resampled_p_values(), axis=1)[..., None]
    shares = np.where(np.isnan(p), np.nan, p < LEVELS).mean(axis=2)
    shares[:, 2, LEVELS < 1 / (1 + PERTURBATIONS)] = np.nan  # below the least resampled P
    return shares


def simulate(pool):
    """For each trait and kind of covariates, the means and errors of `rejections`."""

    def run(count, *design):
        return mean_and_error(pool.starmap(rejections, [(*design, k) for k in range(count)]))

    independent = {(trait, "independent"): run(DRAWS, trait, False, SETS) for trait in TRAITS}
    return independent | {(trait, "dependent"): run(DEPENDENT_STUDIES[trait], trait, True, 1) for trait in TRAITS}


def report(sizes):
    def errors(studies):
        return " and ".join(f"{((1 - level) / level / studies) ** 0.5:.2f}" for level in LEVELS[:2])

    rows = [
        [trait, covariates, f"{level:g}", *(by_weights(x / level) for x in mean[..., k].T)]
        for ((trait, covariates), (mean, _)), (k, level) in product(sizes.items(), enumerate(LEVELS))
        if covariates == "independent" or level > 0.001
    ]
    binary = DEPENDENT_STUDIES["binary"]
    others = DEPENDENT_STUDIES["continuous"]
    return f"""
This is the design of Dai et al., section 3: {PEOPLE:,} of the siblings and cousins in {FAMILIES} families of six, 14
linked variants, and four covariates. The trait is exponential or binary. The paper simulates no ordinal one; ours is
the exponential one, cut at its 50th, 80th and 95th percentiles. The paper leaves out the variances of the shared
genetic and household effects, which are {SHARED} each here, and we draw our own haplotypes in place of those of
*ASAH1*. There are {PERTURBATIONS} perturbations, by `--cluster`. `--tail normal` is the paper's statistic, and
`--pvalue resample` is the same with its P straight from the perturbations. LME-SKAT is
the kernel test on a linear mixed model with the kinship, and GEE-SKAT that on estimating equations with working
independence. Each cell has {" / ".join(WEIGHTS)} weights.

**Size, over the nominal level.** Where the covariates are independent of the genotypes, a row has {SETS} sets against
each of {DRAWS} draws of the trait, so errors are about 0.06, 0.13 and 0.4 at the three levels. Where they are
dependent, it has {binary:,} studies for the binary trait, with errors of {errors(binary)}, and {others:,} for the
others, with errors of {errors(others)}.

{table(["Trait", "Covariates", "Level", *COLUMNS], rows)}

As in the paper, the rank test holds its size for the skewed trait, where both comparators are liberal once covariates
go with the genotypes. In that dependent design the default holds its size for the binary trait too: its greatest
figure, with weights at 0.01, is within two errors of 1. The published statistic is about 1.2 times liberal there at
0.05, with flat weights. The P straight from the perturbations holds its size, and is conservative with independent
covariates. The paper has GEE-SKAT far too liberal for the binary trait, and here it is not.
"""
