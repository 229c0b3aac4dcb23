"""The rank test of single variants, with awkward covariates, traits and families."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from survscan.association.variants.variant_results import Tail
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from tests.pedigrees import NUCLEAR, SINGLE, Pedigrees, extended
from tests.verify.tools import RankFit, mean_and_error, pack, table, with_error

TITLE = "Where the rank test holds"
FAMILIES = {"single": ((SINGLE, 1000),), "nuclear": ((NUCLEAR, 250),), "large": ((extended(4), 40),)}
COMMON, RARE, DRAWS, PERTURBATIONS, SITES = 1000, 10_000, 25, 400, 5
LEVELS = {"common": (0.05, 1e-3), "rare": (1e-3, 1e-5)}


@dataclass(frozen=True)
class Design:
    covariates: str = "usual"
    cuts: tuple = ()  # the quantiles at which the trait is cut
    families: str = "nuclear"
    given: str = "cluster"


DESIGNS = {
    "A skewed trait": Design(),
    "... in unrelated people": Design(families="single"),
    "... with no covariate": Design("none"),
    "... with one, that explains 95% of it": Design("strong"),
    "... with 20 that explain nothing": Design("idle"),
    "... with only sites and sex": Design("categorical"),
    "... with an outlier in a covariate": Design("outlier"),
    "... with a lognormal one, whose σ is 2": Design("skewed"),
    "... in families of 26, by `--cluster`": Design(families="large"),
    "... in families of 26, by `--kinship`": Design(families="large", given="kinship"),
    "... in families that are not given": Design(given="nothing"),
    "Four grades": Design(cuts=(0.5, 0.8, 0.95)),
    "Binary, 50%": Design(cuts=(0.5,)),
    "... with only sites and sex, binary": Design("categorical", (0.5,)),
    "Binary, 5%": Design(cuts=(0.95,)),
    "... in unrelated people, binary": Design(cuts=(0.95,), families="single"),
    "... in families of 26, by `--kinship`, binary": Design(cuts=(0.95,), families="large", given="kinship"),
}


@cache
def population(families, structured):
    """Common variants have frequencies that differ between sites by up to 0.3."""
    pedigrees, rng = Pedigrees(FAMILIES[families]), np.random.default_rng(9)
    family = np.arange(len(pedigrees.members[0])).repeat(pedigrees.members[0].shape[1])
    frequency = (
        rng.uniform(0.05, 0.3, COMMON) + structured * rng.uniform(0, 0.3, COMMON) * (family % SITES / 4)[:, None]
    )
    common = pedigrees.inherit(rng, (rng.random((2, *frequency.shape)) < frequency)[..., None])
    rare = pedigrees.unlinked(rng, rng.uniform(0.001, 0.01, RARE))
    return pedigrees, family, pack(common), pack(rare[rare.any(axis=1)])


def sizes(name, number):
    design, rng = DESIGNS[name], np.random.default_rng([9, list(DESIGNS).index(name), number])
    pedigrees, family, *variants = population(design.families, design.covariates not in ("none", "idle"))
    people, site = len(family), family % SITES
    sex, age = rng.integers(0, 2, people), rng.normal(size=people)
    covariates, effect = {
        "none": (np.empty((people, 0)), 0),
        "idle": (rng.normal(size=(people, 20)), 0),
        "strong": (site + age, 3.2 * (site + age)),
        "skewed": (np.column_stack([site, np.exp(2 * age)]), 0.5 * site + np.exp(2 * age)),
        "categorical": (np.column_stack([site[:, None] == np.arange(1, SITES), sex]), 0.5 * site + sex),
    }.get(design.covariates, (np.column_stack([site, sex, age]), 0.5 * site + sex + age))
    if design.covariates == "outlier":
        covariates[0, 2] = 1e6
    trait = effect - np.log(pedigrees.hazards(rng, 0.6))
    trait = np.searchsorted(np.quantile(trait, design.cuts), trait) if design.cuts else trait
    families = np.arange(people) if design.given == "nothing" else family, design.given == "kinship" and pedigrees
    fit = RankFit(trait, covariates, *families, perturbations=PERTURBATIONS, seed=number)
    found = []
    for rows, levels in zip(variants, LEVELS.values(), strict=True):
        for tail in reversed(Tail):
            p = np.exp(VariantTester(fit.model, fit.sample, VariantMethod(tail=tail))(fit.calls(rows)).log_p)
            found += [(p < level).mean() / level for level in levels]
    return found


def simulate(pool):
    return [mean_and_error(pool.starmap(sizes, [(name, k) for k in range(DRAWS)])) for name in DESIGNS]


def report(results):
    rows = [
        [name.removesuffix(", binary"), *(f"{with_error(mean[k], error[k])} ({mean[k + 2]:.3g})" for k in (0, 1, 4, 5))]
        for name, (mean, error) in zip(DESIGNS, results, strict=True)
    ]
    header = [f"{kind.title()}, at {level:g}" for kind, levels in LEVELS.items() for level in levels]
    return f"""
The table gives the size of `assoc` over its nominal level, with that of `--tail normal` in brackets. There are about
1,000 people, in nuclear families unless it says otherwise, and the trait has a heritability of 0.6. The covariates are
sex, a normal one, and the number of one of {SITES} sites. Sites differ in the trait, and by up to 0.3 in the
frequencies of the common variants, unless the covariates leave them out. Rare variants have 1 to about 30 copies. A row
has {COMMON:,} common and some {RARE:,} rare variants against each of {DRAWS} draws of the trait, with {PERTURBATIONS:,}
perturbations.

{table(["Design", *header], rows)}

In these designs the default holds its size if the families are given. It is conservative for rare variants, most of all
in large families. The published statistic is liberal with few families or a rare trait.
"""
