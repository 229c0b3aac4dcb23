"""The size of the default tests on real outcomes and under wrong models, and what that safety costs in power."""

import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

from survscan.association.variants.variant_results import Tail
from survscan.study.sets.variant_weights import FrequencyWeights
from tests import twin
from tests.pedigrees import NUCLEAR, Pedigrees, censor
from tests.verify.tools import (
    Fit,
    draw_onsets,
    follow,
    mean_and_error,
    pack,
    quarter_frequency,
    scatter,
    size,
    sizes_by_tail,
    table,
    with_error,
)

TITLE = "Real outcomes and wrong models"
EXPORT = Path(__file__).parents[1] / "reference" / "real_outcomes.R"
STUDIES = {
    "veteran": "Veterans' Administration lung cancer trial (Kalbfleisch and Prentice 1980)",
    "lung": "North Central Cancer Treatment Group (Loprinzi et al. 1994)",
    "pbc": "Mayo Clinic trial in primary biliary cholangitis (Therneau and Grambsch 2000)",
    "colon": "deaths in a trial of adjuvant chemotherapy (Laurie et al. 1989)",
    "mgus2": "deaths after monoclonal gammopathy (Kyle et al. 2002)",
    "rotterdam": "recurrences in the Rotterdam tumour bank (Royston and Altman 2013)",
    "flchain": "deaths in a study of serum free light chain (Dispenzieri et al. 2012)",
}
REAL_BATCHES, REAL_VARIANTS, WINDOW, WINDOWS = 10, 50_000, 20, 300
COMMON_LEVELS, RARE_LEVELS, SET_LEVELS = np.array([0.05, 1e-4]), np.array([1e-2, 1e-4]), np.array([0.05])

PEOPLE, EVENTS, DRAWS, VARIANTS, SETS = 2000, 0.3, 20, 20_000, 100
WRONG = {  # the model that is fitted, and what is true
    "right": ("cox", "the model is right"),
    "omitted": ("cox", "a strong covariate is omitted"),
    "curved": ("cox", "the covariate's effect is quadratic"),
    "fading": ("cox", "its effect ends halfway through the events"),
    "outliers": ("cox", "the five at highest risk never have the event"),
    "odds": ("cox", "the odds are proportional"),
    "visits": ("cox", "events are seen at three visits"),
    "pairs": ("cox", "strata are pairs"),
    "hazards": ("po", "the hazards are proportional"),
    "curved odds": ("po", "the covariate's effect is quadratic"),
}

FAMILIES, SITES, FAMILY_DRAWS = Pedigrees(((NUCLEAR, 800),)), 40, 20
FAMILY_LEVELS = np.array([0.05, 1e-3])
FAMILY_DESIGNS = ("nothing", "sites as a covariate", "sites as strata", "families as strata")

POWER_PEOPLE, POWER_DRAWS = 10_000, 100
EFFECTS = [  # the share of events, the carriers, their hazard ratio, and the true model
    (0.05, 10, 8, "right"),
    (0.05, 30, 6, "right"),
    (0.05, 500, 0.3, "right"),
    (0.05, 5000, 1.6, "right"),
    (0.4, 10, 8, "right"),
    (0.4, 30, 6, "right"),
    (0.4, 60, 0.3, "right"),
    (0.4, 5000, 1.2, "right"),
    (0.9, 10, 8, "right"),
    (0.9, 30, 0.3, "right"),
    (0.9, 5000, 2, "right"),
    (0.3, 30, 6, "omitted"),
    (0.3, 30, 6, "visits"),
    (0.3, 30, 6, "pairs"),
]


def real_outcomes():
    """Columns of times, events and covariates, by study."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["Rscript", EXPORT, folder], check=True)
        return {name: np.loadtxt(Path(folder) / f"{name}.tsv") for name in STUDIES}


def kernel_size(fit, rows, sets, tail=Tail.SADDLEPOINT):
    p = fit.test_sets(rows[: sets * WINDOW], WINDOW, FrequencyWeights(), "", tests=("kernel",), tail=tail)["P"]
    return size(np.log(p), SET_LEVELS)


def one_real_batch(people, batch):
    rng = np.random.default_rng([11, len(people), batch])
    fit = Fit("cox", people[:, 0].copy(), people[:, 1] == 1, people[:, 2:].copy())
    common = quarter_frequency(rng, REAL_VARIANTS, len(people))
    rare = scatter(rng, REAL_VARIANTS, 10, len(people), len(people))
    return {
        "factor": fit.model.variance_factor.overall,
        "common": sizes_by_tail(fit.scan(common), COMMON_LEVELS)[::-1],
        "rare": sizes_by_tail(fit.scan(rare), RARE_LEVELS)[::-1],
        "common windows": np.array([kernel_size(fit, common, WINDOWS, tail) for tail in reversed(Tail)]),
        "rare windows": np.array([kernel_size(fit, rare, WINDOWS, tail) for tail in reversed(Tail)]),
    }


def fit_study(rng, truth, covariate, event_rate, effect=0.0):
    """The covariate has the coefficient 1, and `effect` is added to the log hazard."""
    people, predictor, stratum = len(covariate), covariate + effect, None
    if truth == "omitted":
        predictor = predictor + 1.5 * rng.normal(size=people)
    if truth.startswith("curved"):
        predictor = predictor - 0.3 * covariate**2
    onset = draw_onsets(rng, "po" if truth.endswith("odds") else "cox", predictor)
    if truth == "fading":
        halfway = np.quantile(onset, event_rate / 2)
        onset = np.where(onset < halfway, onset, halfway + rng.exponential(size=people))
    time, event = follow(rng, onset, event_rate)
    if truth == "outliers":
        survivors = np.argsort(covariate)[-5:]
        time[survivors], event[survivors] = time.max(), False
    if truth == "visits":
        visit = np.ceil(3 * onset / np.quantile(onset, event_rate))
        time, event = np.minimum(visit, 3), visit <= 3
    if truth == "pairs":
        stratum = np.arange(people) // 2
    return Fit(WRONG[truth][0], time, event, covariate, stratum=stratum)


@cache
def covariate_and_its_variants():
    rng = np.random.default_rng(12)
    covariate = rng.normal(size=PEOPLE)
    frequency = (0.3 + 0.08 * covariate).clip(0, 1).astype(np.float32)
    alleles = (rng.random((2, VARIANTS // 10, PEOPLE), np.float32) < frequency for _ in range(10))
    return covariate, np.vstack([pack(each.sum(axis=0, dtype=np.uint8)) for each in alleles])


def one_wrong_draw(truth, draw):
    rng = np.random.default_rng([13, list(WRONG).index(truth), draw])
    covariate, with_covariate = covariate_and_its_variants()
    fit = fit_study(rng, truth, covariate, EVENTS)
    at_high_risk = np.argsort(covariate)[-PEOPLE // 20 :]
    variants = {
        "Common": (quarter_frequency(rng, VARIANTS, PEOPLE), COMMON_LEVELS),
        "Common, with the covariate": (with_covariate, COMMON_LEVELS),
        "10 copies": (scatter(rng, VARIANTS, 10, PEOPLE, PEOPLE), RARE_LEVELS),
        "10 copies at high risk": (scatter(rng, VARIANTS, 10, at_high_risk, PEOPLE), RARE_LEVELS),
    }
    sizes = {kind: size(fit.scan(rows).log_p, levels) for kind, (rows, levels) in variants.items()}
    windows = np.append(*(kernel_size(fit, variants[kind][0], SETS) for kind in ("Common", "10 copies")))
    return {"factor": fit.model.variance_factor.overall, **sizes, "Windows, common; of 10 copies": windows}


class Siblings:
    """The children of `FAMILIES`, as `Fit` takes a pedigree."""

    members = FAMILIES.members[0][:, 2:].ravel()
    family = np.arange(len(members)) // 2
    pairs = np.arange(0, len(members), 2), np.arange(1, len(members), 2), np.full(len(members) // 2, 0.5)


@cache
def inherited():
    rng = np.random.default_rng(14)
    return pack(FAMILIES.unlinked(rng, rng.uniform(0.1, 0.4, VARIANTS).astype(np.float32))[:, Siblings.members])


def one_family_draw(design, draw):
    rng = np.random.default_rng([15, draw])
    outcomes = censor(rng, FAMILIES.hazards(rng, 0.6)[Siblings.members], 0.5)
    site = Siblings.family % SITES
    covariates = (site[:, None] == np.arange(1, SITES)) * 1.0 if "covariate" in design else np.zeros((len(site), 0))
    stratum = {"sites as strata": site, "families as strata": Siblings.family}.get(design)
    fits = (Fit("cox", *outcomes, covariates, kinship, stratum) for kinship in (Siblings, None))
    return np.array([[fit.model.kinship_factor, *size(fit.scan(inherited()).log_p, FAMILY_LEVELS)] for fit in fits])


def one_power_draw(number, draw):
    """−log10 P by default, and by the Poisson saddlepoint alone."""
    event_rate, carriers, ratio, truth = EFFECTS[number]
    rng = np.random.default_rng([16, number, draw])
    g = (np.arange(POWER_PEOPLE) < carriers)[rng.permutation(POWER_PEOPLE)].astype(np.uint8)
    fit = fit_study(rng, truth, rng.normal(size=POWER_PEOPLE), event_rate, np.log(ratio) * g)
    found = fit.scan(pack(g[None]))
    z = np.sign(found.beta[0, 0]) * found.chisq[0] ** 0.5
    with np.errstate(all="ignore"):
        alone = twin.saddlepoint_log_p(z, g, fit.model.expected_events) if abs(z) > 2 else stats.chi2.logsf(z**2, 1)
    return np.array([found.log_p[0], alone]) / -np.log(10)


def simulate(pool):
    def draws(one, designs, count):
        return [pool.starmap(one, [(design, draw) for draw in range(count)], 1) for design in designs]

    studies = real_outcomes()
    return {
        "people": [(len(people), int(people[:, 1].sum())) for people in studies.values()],
        "real": draws(one_real_batch, studies.values(), REAL_BATCHES),
        "wrong": draws(one_wrong_draw, WRONG, DRAWS),
        "families": draws(one_family_draw, FAMILY_DESIGNS, FAMILY_DRAWS),
        "power": draws(one_power_draw, range(len(EFFECTS)), POWER_DRAWS),
    }


def real_table(results):
    rows = []
    for name, counts, batches in zip(STUDIES, results["people"], results["real"], strict=True):
        cells = [f"`{name}`", "{:,} ({:,})".format(*counts), f"{batches[0]['factor']:.2f}"]
        for kind in ("common", "rare", "common windows", "rare windows"):
            default, normal = np.mean([batch[kind] for batch in batches], axis=0)
            cells += [f"{ours:.2f} ({plain:.1f})" for ours, plain in zip(default, normal, strict=True)]
        rows.append(cells)
    singles = ["Common, 0.05", "Common, 1e-4", "10 copies, 0.01", "10 copies, 1e-4"]
    return table(["Study", "People (events)", "Factor", *singles, "Common windows", "Rare windows"], rows)


def wrong_table(results):
    kinds, rows = list(results["wrong"][0][0])[1:], []
    for (model, truth), draws in zip(WRONG.values(), results["wrong"], strict=True):
        sizes = (mean_and_error([draw[kind] for draw in draws]) for kind in kinds)
        factor = np.mean([draw["factor"] for draw in draws])
        rows.append([f"`{model}`", truth, f"{factor:.2f}", *("; ".join(map(with_error, *pair)) for pair in sizes)])
    return table(["Model", "In truth", "Factor", *kinds], rows)


def family_table(results):
    rows = []
    for design, draws in zip(FAMILY_DESIGNS, results["families"], strict=True):
        mean, error = mean_and_error(draws)
        rows.append([design, f"{mean[0, 0]:.2f}", *map(with_error, mean[:, 1:].ravel(), error[:, 1:].ravel())])
    header = [f"{which} `--kinship`, {level}" for which in ("With", "Without") for level in ("0.05", "1e-3")]
    return table(["The design holds", "Kinship's factor", *header], rows)


def power_table(results):
    rows = []
    for (event_rate, carriers, ratio, truth), draws in zip(EFFECTS, results["power"], strict=True):
        default, alone = np.nanmean(draws, axis=0)
        figures = f"{alone:.1f}", f"{default:.1f}", f"{default / alone - 1:+.1%}"
        rows.append([WRONG[truth][1], f"{event_rate:.0%}", f"{carriers:,}", ratio, *figures])
    return table(["In truth", "Events", "Carriers", "Hazard ratio", "Poisson tail", "Default", "Change"], rows)


def report(results):
    credits = "\n".join(f"- `{name}`: {source}" for name, source in STUDIES.items())
    return f"""
Each figure is the type I error over its nominal level, so 1 is right. "Factor" is
[the variance factor](methods.md#the-variance-factor) in the log. Windows have {WINDOW} variants with flat weights, and
take the kernel test at 0.05.

### Real outcomes

The outcomes and covariates are those of seven studies in Terry Therneau's R package survival. `make verify` exports
them with `tests/reference/real_outcomes.R`, which names the covariates, so this section needs R.

{credits}

Genotypes are drawn apart from them: {REAL_BATCHES * REAL_VARIANTS:,} variants with a frequency of 25%, as many with 10
copies, and {REAL_BATCHES * WINDOWS:,} windows of each kind. So errors are about 0.01 at 0.05 and 0.01, 0.14 at 1e-4,
and 0.08 for windows. The figure for `--tail normal` is in brackets.

{real_table(results)}

### Wrong models

There are {PEOPLE:,} people with {EVENTS:.0%} events, and a normal covariate with the coefficient 1. A cell has
{VARIANTS:,} variants, or {SETS} windows, against each of {DRAWS} draws of the outcomes. Common variants are tested at
0.05 and 1e-4, and those of 10 copies at 0.01 and 1e-4. A variant "with the covariate" has a frequency of 30% that rises
by 8 points for each unit of it. Carriers "at high risk" are all among the 5% of people with its highest values.

{wrong_table(results)}

### Kinship, with a design that holds the families

There are {len(Siblings.members) // 2} pairs of siblings at {SITES} sites, with a heritability of 0.6 and 50% events.
A row has {VARIANTS:,} common inherited variants against each of {FAMILY_DRAWS} draws of the outcomes.

{family_table(results)}

### What it costs in power

The table gives the mean −log10 P of a true effect in {POWER_DRAWS} studies of {POWER_PEOPLE:,} people, by default and
by a Poisson saddlepoint tail that trusts the Cox model.

{power_table(results)}
"""
