"""How far the corrections for kinship hold for rare variants."""

from functools import cache
from itertools import product

import numpy as np

from survscan.association.variants.variant_results import Tail
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.pedigrees import NUCLEAR, SINGLE, Pedigrees, censor, extended
from tests.verify.tools import Fit, mean_and_error, pack, shares_below, table, with_error

TITLE = "Rare variants in families"
FAMILIES = {
    "4": Pedigrees(((NUCLEAR, 1200),)),
    "37": Pedigrees(((extended(5), 128),)),
    "1 or 37": Pedigrees(((SINGLE, 4356), (extended(5), 12))),
}
CELLS = list(product(FAMILIES, (0.05, 0.5)))
DRAWS, VARIANTS, SET_DRAWS, SETS, SIZE = 40, 20_000, 15, 400, 30
COPIES, IN_SETS = [(5, 10), (15, 40), (100, 300)], (1, 20)
LEVELS, SET_LEVELS = np.array([1e-3, 1e-5]), np.array([1e-2, 1e-3])
METHODS = {  # the model, whether it has the kinship, and the tail
    "Cox without kinship": ("cox", False, Tail.SADDLEPOINT),
    "Cox with kinship": ("cox", True, Tail.SADDLEPOINT),
    "Copula": ("copula", True, Tail.SADDLEPOINT),
    "Copula, normal tail": ("copula", True, Tail.NORMAL),
}
SET_TESTS = ("kernel", "burden", "skato")


@cache
def variants(size, copies):
    """Inherited from founders, and kept if their copies come out in the range."""
    families, rng, rows = FAMILIES[size], np.random.default_rng([9, len(size), *copies]), []
    while sum(map(len, rows)) < VARIANTS:
        genotypes = families.unlinked(rng, np.full(2000, np.sqrt(np.prod(copies)) / (2 * families.people), np.float32))
        found = genotypes.sum(axis=1)
        rows.append(pack(genotypes[(found >= copies[0]) & (found <= copies[1])]))
    return np.vstack(rows)[:VARIANTS]


def one_draw(cell, draw):
    (size, event_rate), rng, sizes = cell, np.random.default_rng([10, CELLS.index(cell), draw]), {}
    families = FAMILIES[size]
    covariate = rng.normal(size=families.people)
    outcomes = censor(rng, families.hazards(rng, 0.5) * np.exp(-0.5 * covariate), 1 - event_rate)
    fitted = cache(lambda model, related: Fit(model, *outcomes, covariate, related and families))
    for name, (model, related, tail) in METHODS.items():
        fit = fitted(model, related)
        test = VariantTester(fit.model, fit.sample, VariantMethod(tail=tail, refit_below=0))
        for copies in COPIES:
            log_p = test(fit.calls(variants(size, copies))).log_p
            sizes[name, copies] = shares_below(np.exp(log_p[~np.isnan(log_p)]), LEVELS) / LEVELS
        if draw < SET_DRAWS and tail == Tail.SADDLEPOINT:
            rows = variants(size, IN_SETS)[rng.permutation(VARIANTS)[: SETS * SIZE]]
            p = fit.test_sets(rows, SIZE, FrequencyWeights.beta(1, 25), "", tests=SET_TESTS)
            sizes |= {(name, x): shares_below(p[f"P_{x.upper()}"], SET_LEVELS) / SET_LEVELS for x in SET_TESTS}
    return sizes


def simulate(pool):
    return {cell: pool.starmap(one_draw, [(cell, draw) for draw in range(DRAWS)]) for cell in CELLS}


def report(results):
    def rows(heading, labels, methods):
        lines = []
        for cell, (key, label) in product(CELLS, labels.items()):
            figures = (mean_and_error([x[name, key] for x in results[cell] if (name, key) in x]) for name in methods)
            lines.append([cell[0], f"{cell[1]:.0%}", label, *("; ".join(map(with_error, *pair)) for pair in figures)])
        return table(["Family size", "Events", heading, *methods], lines)

    return f"""
There are about 4,800 people, with a Gaussian copula of h² = 0.5 and one covariate. They are in nuclear families, or in
pedigrees of three generations, or unrelated but for twelve such pedigrees.
Variants are inherited from the founders, so a rare one sits in a few families.

For `assoc`, a cell is the share of null p-values below 1e-3, and then below 1e-5, over that level. A row has
{VARIANTS:,} variants against each of {DRAWS} draws of the outcomes.

{rows("Copies", {copies: "{} to {}".format(*copies) for copies in COPIES}, list(METHODS))}

With 5% events, one or two events decide the p-value of a rare variant, and it moves in steps. So a valid test is often
conservative there.

For `sets`, the levels are 1e-2 and 1e-3. A row has {SETS} sets against each of {SET_DRAWS} draws, and a set has {SIZE}
variants of {IN_SETS[0]} to {IN_SETS[1]} copies.

{rows("Test", {test: f"`{test}`" for test in SET_TESTS}, list(METHODS)[:3])}
"""
