"""The size of every single-variant test in the tail, for rare and common variants."""

from functools import cache

import numpy as np

from survscan.association.variants.variant_results import Tail, VariantStatus
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.models.variant_terms import InteractionCovariate
from tests.verify.tools import fit_null_study, mean_and_error, plant, table, with_error

TITLE = "Size of the other tests and codings"
PEOPLE, EVENTS, VARIANTS, DRAWS = 2000, 0.1, 4000, 100
COPIES, LEVELS = (20, 200, 1200), np.array([1e-3, 1e-4])
METHODS = {
    "score": {},
    "score --missing drop": {"missing": "drop"},
    "score --coding recessive": {"coding": Coding.RECESSIVE},
    "score --coding genotypic": {"coding": Coding.GENOTYPIC},
    "score --coding genotypic --tail normal": {"coding": Coding.GENOTYPIC, "tail": Tail.NORMAL},
    "score --interaction x": {"interaction": "x"},
    "score --interaction x --tail normal": {"interaction": "x", "tail": Tail.NORMAL},
    **{test: {"test": test} for test in ("wald", "lrt", "firth", "cox-snell", "robust")},
}
SLOW, SLOW_DRAWS = ("score --missing drop", "score --interaction x"), 16


@cache
def variants(copies):
    """One byte in twenty is four missing calls."""
    rng = np.random.default_rng([1, copies])
    rows = plant(rng, [copies] * VARIANTS, PEOPLE)
    return np.where(rng.random(rows.shape) < 0.05, np.uint8(0x55), rows)


def one_draw(name, copies, draw):
    """The size over all rows, and then over those whose status is OK."""
    fit = fit_null_study(np.random.default_rng([3, copies, draw]), "cox", PEOPLE, EVENTS)
    modifiers = InteractionCovariate.of(fit.model.data.design.T) if "interaction" in METHODS[name] else None
    test = VariantTester(fit.model, fit.sample, VariantMethod(**METHODS[name], refit_below=0), modifiers)
    found = test(fit.calls(variants(copies)))
    below = found.log_p[:, None] < np.log(LEVELS)
    return np.array([below.mean(axis=0), below[found.status == VariantStatus.OK].sum(axis=0) / VARIANTS]) / LEVELS


def simulate(pool, names=tuple(METHODS)):
    def sizes(name, copies):
        draws = range(SLOW_DRAWS if name in SLOW else DRAWS)
        return mean_and_error(pool.starmap(one_draw, [(name, copies, draw) for draw in draws]))

    return {name: [sizes(name, copies) for copies in COPIES] for name in names}


def row(label, by_copies, only_ok=False):
    pairs = (zip(mean[int(only_ok)], error[int(only_ok)], strict=True) for mean, error in by_copies)
    return [label, *(with_error(*pair) for each in pairs for pair in each)]


def report(results):
    header = [f"{copies:,} copies, {level:.0e}".replace("e-0", "e-") for copies in COPIES for level in LEVELS]
    rows = [row(f"`{name}`", by_copies) for name, by_copies in results.items()]
    rows.append(row("`robust`, without the `FEW_EVENTS` rows", results["robust"], only_ok=True))
    return f"""
Each figure is the share of null variants with P below a level, over that level, so 1 is right. A row with no P counts
as above it. There are {PEOPLE:,} people, {EVENTS:.0%} events, one normal covariate x, and 5% missing calls. A cell has
{VARIANTS:,} variants against each of {DRAWS} draws of the outcomes, or {SLOW_DRAWS} where the default tail
needs a fit for each variant.

{table(["`--test`", *header], rows)}

The saddlepoint, the likelihood ratio and Firth's test hold their size; the saddlepoint is conservative where a group
expects few events, most of all for an interaction. The Wald, Cox-Snell and Lin tests hold it for common variants alone.
`FEW_EVENTS` marks the worst rows of Lin's test, but it is still liberal where carriers have some 20 events.
"""
