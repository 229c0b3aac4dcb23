"""How near the default estimates come to full fits, and what a meta-analysis of them gives."""

from itertools import product

import numpy as np

from survscan.association.sets.set_tester import ScoredBatch, SetTester
from survscan.association.sets.set_tests import SetMethod
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from tests.imputation import haplotype_chances
from tests.verify.tools import Fit, draw_onsets, follow, pack, table

TITLE = "Effect sizes"
VARIANTS, CAUSAL, DRAWS, SET_SIZE = 300, 15, 20, 10
DESIGNS = {  # the people, the share of events, and the settings of `assoc`
    "20,000 people, 3% events": (20_000, 0.03, {}),
    "2,000 people, 40% events": (2000, 0.4, {}),
    "300 people, 20% events": (300, 0.2, {}),
    "300 people, 90% events": (300, 0.9, {}),
    "dosages": (1000, 0.2, {}),
    "`--coding dominant`": (1000, 0.2, {"coding": Coding.DOMINANT}),
    "`--coding recessive`": (1000, 0.2, {"coding": Coding.RECESSIVE}),
    "`--coding genotypic`": (1000, 0.2, {"coding": Coding.GENOTYPIC}),
    "10% of calls missing": (1000, 0.2, {}),
    "10% of calls missing, `--missing drop`": (1000, 0.2, {"missing": "drop"}),
    "three visit times": (1000, 0.4, {}),
    "strata of 2": (1000, 0.4, {}),
    "strata of 10": (1000, 0.4, {}),
    "`--model po`": (400, 0.4, {}),
    "`BETA_BURDEN`, 2,000 people, 10% events": (2000, 0.1, {}),
    "`BETA_BURDEN`, 300 people, 90% events": (300, 0.9, {}),
}

RATIO, STUDIES, STUDY_PEOPLE, POOLINGS = 5, 10, 4000, 100
POOLED = list(product((0.02, 0.3), (10, 40, 160)))  # the share of events, and the carriers in each study
METHODS = {
    "Default": {"refit_below": 1e-5},
    "`--test wald`": {"test": "wald"},
    "`--test firth`": {"test": "firth"},
    "One-step": {"tail": Tail.NORMAL},
}


def draw_study(rng, name):
    """Frequencies are even on a log scale, from 5 copies to a half. Some variants go with a covariate."""
    people, event_rate, _ = DESIGNS[name]
    frequency = np.geomspace(2.5 / people, 0.5, VARIANTS)
    genotypes = rng.binomial(2, frequency[:, None], (VARIANTS, people)).astype(np.uint8)
    if name == "dosages":
        chances = (haplotype_chances(rng, f, rng.choice([0.4, 0.9]), (1, people)) for f in frequency)
        genotypes = np.vstack([each.sum(axis=0) for each in chances])
    covariates = rng.normal(size=(people, 3))
    covariates[:, 1] += 2 * genotypes[VARIANTS // 2 :: VARIANTS // 8].sum(axis=0)
    effects = rng.choice([-1, 1, 1], VARIANTS) * np.minimum(2, 4 / np.sqrt(2 * frequency * people * event_rate))
    causal = rng.choice(VARIANTS, CAUSAL, replace=False)
    model = "po" if "--model po" in name else "cox"
    onset = draw_onsets(rng, model, 0.7 * covariates[:, 0] + effects[causal] @ genotypes[causal])
    time, event = follow(rng, onset, event_rate)
    if "visit" in name:
        visit = np.ceil(3 * onset / np.quantile(onset, event_rate))
        time, event = np.minimum(visit, 3), visit <= 3
    stratum = np.arange(people) // int(name.split()[-1]) if "strata" in name else None
    return Fit(model, time, event, covariates, stratum=stratum), genotypes


def burden_estimates(rng, fit, genotypes):
    """By default, in one step, and from a null model with the weighted sum as a covariate, with its SE."""
    calls, weights, data = fit.calls(pack(genotypes)), rng.uniform(1, 25, VARIANTS), fit.model.data
    minor = np.where(calls.effect_is_major[:, None], 2 - genotypes, genotypes)
    methods = (SetMethod(("burden",), False, Coding.ADDITIVE, tail, Variance.MODEL, "exact", 1, 1) for tail in Tail)
    normal, default = (ScoredBatch(SetTester(fit.model, fit.sample, x), calls, weights) for x in methods)
    rows = []
    for members in np.arange(VARIANTS).reshape(-1, SET_SIZE):
        members = members[default.scores.informative[members]]
        covariates = np.column_stack([data.design, weights[members] @ minor[members]])
        full = Fit("cox", data.time, data.event, covariates).model.estimates
        rows.append(
            [*(batch.test("", members).column_values[0] for batch in (default, normal)), full.beta[-1], full.se[-1]]
        )
    return np.array(rows).T


def one_draw(name, draw):
    """The gaps of the default and the one-step estimate from the full fit, in its standard errors."""
    rng = np.random.default_rng([17, list(DESIGNS).index(name), draw])
    fit, genotypes = draw_study(rng, name)
    if "BURDEN" in name:
        *quick, beta, se = burden_estimates(rng, fit, genotypes)
    else:
        genotypes[::2] = 2 - genotypes[::2]
        rows = genotypes if name == "dosages" else pack(genotypes)
        if "missing" in name:
            rows = np.where(rng.random(rows.shape) < 0.1, np.uint8(0x55), rows)
        settings = DESIGNS[name][2]
        full = fit.scan(rows, **settings, test="wald")
        quick, beta, se = [fit.scan(rows, **settings, tail=tail).beta for tail in reversed(Tail)], full.beta, full.se
    return (np.abs(quick - beta) / se)[:, ~np.isnan(beta)]


def one_pooling(number, draw):
    """For each method, the inverse-variance estimate and its standard error, from the studies that have one."""
    (event_rate, carriers), rng = POOLED[number], np.random.default_rng([18, number, draw])
    g, studies = (np.arange(STUDY_PEOPLE) < carriers).astype(np.uint8), []
    for _ in range(STUDIES):
        covariate = rng.normal(size=STUDY_PEOPLE)
        onset = draw_onsets(rng, "cox", 0.5 * covariate + np.log(RATIO) * g)
        fit = Fit("cox", *follow(rng, onset, event_rate), covariate)
        results = (fit.scan(pack(g[None]), **settings) for settings in METHODS.values())
        studies.append([(found.beta[0, 0], found.se[0, 0]) for found in results])
    beta, se = np.array(studies).transpose(2, 0, 1)
    weight = np.nansum(se**-2.0, axis=0)
    return np.nansum(beta / se**2, axis=0) / weight, weight**-0.5


def simulate(pool):
    gaps = [np.hstack(pool.starmap(one_draw, [(name, draw) for draw in range(DRAWS)], 1)) for name in DESIGNS]
    pooled = [pool.starmap(one_pooling, [(k, draw) for draw in range(POOLINGS)]) for k in range(len(POOLED))]
    return gaps, np.array(pooled)


def report(results):
    gaps, pooled = results
    gap_rows = [
        [
            name,
            f"{len(default):,}",
            f"{np.quantile(default, 0.99):.2f}",
            f"{default.max():.2f}",
            f"{one_step.max():.1f}",
        ]
        for name, (default, one_step) in zip(DESIGNS, gaps, strict=True)
    ]
    pooled_rows = []
    for (event_rate, carriers), draws in zip(POOLED, pooled, strict=True):
        beta, se = draws.transpose(1, 2, 0)
        covered = (np.abs(beta - np.log(RATIO)) < 1.96 * se).mean(axis=1)
        cells = (f"{np.exp(np.median(x)):,.2f} ({share:.0%})" for x, share in zip(beta, covered, strict=True))
        pooled_rows.append([f"{event_rate:.0%}", carriers, *cells])
    return f"""
### Beside the full fit

The table gives the gap between [the default estimate](methods.md#effect-sizes) and that of a full fit, in the full
fit's standard errors, wherever that is finite. `--refit-below` is 0. A row has {DRAWS} studies of {VARIANTS} variants,
from 5 copies to a frequency of a half. In each, {CAUSAL} variants have effects, with hazard ratios up to 7, and a
covariate goes with five. Studies have 1,000 people unless the row says otherwise, or 400 under `po`. A burden has
{SET_SIZE} variants with unequal weights.

{table(["Design", "Estimates", "99th percentile", "Largest gap", "Largest for the one-step"], gap_rows)}

### Meta-analysis

A variant has a true hazard ratio of {RATIO} in each of {STUDIES} studies of {STUDY_PEOPLE:,} people, whose `BETA` and
`SE` are pooled by inverse variance, as in METAL. A cell has the median pooled hazard ratio of {POOLINGS} such
meta-analyses, and in brackets the share whose 95% interval holds the truth. The Wald test has no estimate from a study
in which no carrier had the event. "One-step" is `--tail normal --refit-below 0`.

{table(["Events", "Carriers in a study", *METHODS], pooled_rows)}

The default recovers the hazard ratio to within about 5%, once a study's carriers have a few events between them. With
about one event in each study, it is a quarter too high, though its interval still holds the truth. The cause is that a
study with more events by chance has both a higher estimate and a greater weight. Full fits have that bias too.
"""
