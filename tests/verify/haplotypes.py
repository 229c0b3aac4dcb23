"""`haplo` in the design of Zeng et al. (2006), section 3.2, and beyond it."""

from itertools import product

import numpy as np
from scipy import stats

from survscan.association.haplotypes.haplotype_estimates import HaplotypeStatus
from survscan.association.haplotypes.haplotype_tester import HaplotypeMethod, HaplotypeTester, RegionCalls
from survscan.io.results.method_columns import haplotype_log_p
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.phasing import NO_CALL
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate
from survscan.simulation.sampling_designs import SAMPLING_DESIGNS
from tests.haplotype_twin import XRCC1, draw_pairs
from tests.verify.tools import table

TITLE = "Haplotypes"
PEOPLE, RHO, TARGET, MISSING, CONTROLS = 2000, 0.025, "01100", (0.12, 0.06, 0.10, 0.12, 0.06), 2
STUDIES, NULL_STUDIES = 500, 1000
MODELS = {"cox": Transformation(), "po": Transformation(0.0)}
TERMS, EFFECTS = ("haplotype", "haplotype:x", "x"), [(0, 0, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0.5)]
SAMPLING = ("cohort", *SAMPLING_DESIGNS)
SHIFTED = dict(zip(XRCC1, (0.012, 0.158, 0.096, 0.163, 0.012, 0.227, 0.176, 0.148, 0.008), strict=True))
LEVELS = (0.05, 0.01)


def draw(rng, model, effects, second=XRCC1):
    """People with x = 1 have the `second` frequencies."""
    x = rng.random(PEOPLE) < 0.6
    (pairs, genotypes), (others, theirs) = (draw_pairs(rng, each, PEOPLE, RHO) for each in (XRCC1, second))
    copies = (np.where(x, others, pairs) == list(XRCC1).index(TARGET)).sum(axis=0)
    hazard = rng.exponential(size=PEOPLE)
    risk = 0.07 * np.exp(np.dot(effects, [copies, copies * x, x]))
    onset, end = np.sqrt((hazard if model == "cox" else np.expm1(hazard)) / risk), rng.uniform(0, 5, PEOPLE).clip(max=1)
    layout = np.full(PEOPLE, -np.inf), np.zeros(PEOPLE, np.int64), x[:, None] * 1.0, ("x",), "breslow"
    data = SurvivalData(np.minimum(onset, end), onset <= end, *layout)
    calls = np.where(rng.random(genotypes.shape) < MISSING, NO_CALL, np.where(x[:, None], theirs, genotypes))
    return HaplotypeModel(data, MODELS[model]), calls


def fit(rng, model, calls, sampling, methods):
    data = model.data
    chosen = (
        SAMPLING_DESIGNS[sampling](rng, data.time, data.event, CONTROLS)[0] if sampling in SAMPLING_DESIGNS else True
    )
    region = RegionCalls([("0", "1")] * len(MISSING), np.where(chosen, calls.T, NO_CALL))
    modifiers = InteractionCovariate.of(data.design.T, data.terms)
    return [HaplotypeTester(model, x, x.interaction and modifiers, lambda: None)(region) for x in methods]


def estimates(model, effects, number):
    rng = np.random.default_rng([10, len(model), int(10 * sum(effects)), number])
    null, calls = draw(rng, model, effects)
    fits = (fit(rng, null, calls, x, [HaplotypeMethod("each", TARGET, interaction="x")])[0] for x in SAMPLING)
    return [[(row.beta, row.se) for row in rows[:3]] for rows in fits], null.data.event.mean()


def null_tests(number):
    """Each row that tests a haplotype: what it is, and its P."""
    rng = np.random.default_rng([11, number])
    each, joint = fit(rng, *draw(rng, "cox", EFFECTS[0]), "case-cohort", map(HaplotypeMethod, ("each", "joint")))
    found = [("joint", "global", joint[-1].status, haplotype_log_p(joint)[-1])]
    for row, log_p in zip(each, haplotype_log_p(each), strict=True):
        if row.term != "x" and row.haplotype in XRCC1:
            found.append(("common" if XRCC1[row.haplotype] > 0.05 else "rare", row.term, row.status, log_p))
    return found


def stratified(number):
    rng = np.random.default_rng([12, number])
    null, calls = draw(rng, "cox", (0, 0, 1), SHIFTED)
    rows = [fit(rng, null, calls, x, [HaplotypeMethod("each", TARGET)])[0] for x in SAMPLING[:2]]
    return [(x[0].beta, haplotype_log_p(x)[0] < np.log(0.05), bool(x[-1].dependent_covariates)) for x in rows]


def simulate(pool):
    designs = list(product(MODELS, EFFECTS))
    return (
        {design: pool.starmap(estimates, [(*design, k) for k in range(STUDIES)]) for design in designs},
        [row for rows in pool.map(null_tests, range(NULL_STUDIES)) for row in rows],
        np.mean(pool.map(stratified, range(STUDIES)), axis=0),
    )


def report(results):
    fits, tests, confounded = results
    rows, efficiencies, lost = [], [], 0
    for (model, effects), studies in fits.items():
        figures = np.array([found for found, _ in studies])
        finite = np.isfinite(figures).all(axis=(1, 2, 3))
        lost += np.count_nonzero(~finite)
        beta, se = figures[finite].transpose(3, 0, 1, 2)
        ratios = np.median(se[:, :1] ** 2 / se**2, axis=0), beta[:, :1].var(axis=0) / beta.var(axis=0)
        efficiencies.append(ratios)
        columns = [
            ("+.2f", beta.mean(axis=0) - effects),
            (".2f", beta.std(axis=0)),
            (".2f", se.mean(axis=0)),
            (".2f", (np.abs(beta - effects) < stats.norm.isf(0.025) * se).mean(axis=0)),
            (".2f", (np.abs(beta) > stats.norm.isf(0.025) * se).mean(axis=0)),
        ]
        for k, term in enumerate(TERMS):
            cells = [" / ".join(format(x, form) for x in values[:, k]) for form, values in columns]
            rows.append([model, f"`{term}`", effects[k], *cells, " / ".join(f"{x:.2f}" for x in ratios[1][1:, k])])
    by_error, by_spread = np.mean(efficiencies, axis=0)
    efficiency_rows = [
        [SAMPLING[j], *(f"{by_spread[j, k]:.2f} ({by_error[j, k]:.2f})" for k in range(3))] for j in (1, 2)
    ] + [["the paper's", "0.80 to 0.90", "0.80 to 0.90", "over 0.95"]]
    events = [np.mean([rate for _, rate in studies]) for studies in fits.values()]

    size_rows = []
    names = {"common": "from 6%", "rare": "about 1%", "joint": "all jointly"}
    for (kind, name), term, status in product(names.items(), ("haplotype", "global"), HaplotypeStatus):
        log_p = np.array([row[3] for row in tests if row[:3] == (kind, term, status)])
        if len(log_p):
            sizes = ["NA" if np.isnan(log_p).all() else f"{(log_p < np.log(x)).mean():.3f}" for x in LEVELS]
            size_rows.append([name, "Wald" if term == "haplotype" else "ratio", status.name, f"{len(log_p):,}", *sizes])
    confounded_rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in zip(SAMPLING, confounded, strict=False)]
    return f"""
This is the design of Zeng et al., section 3.2: {PEOPLE:,} people, the nine haplotypes of XRCC1 with ρ = {RHO}, an
additive effect of {TARGET}, and a binary x. Of the calls, 6% to 12% are missing. The sampled designs take {CONTROLS}
controls a case, and {min(events):.0%} to {max(events):.0%} of people are cases. Our copy of the paper lacks its
Table 3, so the true effects are ours. Its text reports little bias, accurate errors, and proper size and coverage.

Each cell has the **whole cohort / case-cohort / nested case-control**, from the same {STUDIES} studies, so a share near
0.95 or 0.05 has an error of 0.01. Three rows make one model. Power is the Wald test's at 0.05. Efficiency is the whole
cohort's variance over the design's. Studies with an infinite estimate are left out: {lost} in all.

{table(["Model", "Term", "Truth", "Bias", "Spread", "Mean `SE`", "Coverage", "Power", "Efficiency"], rows)}

With the product in the model, `haplotype` is the effect where x = 0, and rests on some six to ten carriers with an
event. Hence its bias, the infinite estimates, and the few very large errors that raise the mean `SE`. The whole cohort
has them too, so they do not come from sampling.

**Efficiency** over all six models, from the estimates' spread, and in brackets the median from their `SE`.

{table(["Design", *(f"`{term}`" for term in TERMS)], efficiency_rows)}

**Size** with `--compare each` and `joint`, in {NULL_STUDIES:,} case-cohort studies with no haplotype effect. The
likelihood ratio test is a little liberal where a term has only a few cases. So is the joint test, which has such terms.

{table(["Frequency", "Test", "`STATUS`", "Rows", *(f"Size at {x}" for x in LEVELS)], size_rows)}

**A covariate that goes with the haplotype**, as ancestry does. The haplotype has no effect. Its frequency is 6% or 16%
by x, whose log hazard ratio is 1, and the model adjusts for x. A row has {STUDIES} studies.

{table(["Design", "Mean `BETA`", "Size at 0.05", "Share with the warning"], confounded_rows)}
"""
