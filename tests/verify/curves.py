"""Kendall's tau, and the power of `curves`, in the design of Leclerc (2016), section 2.6."""

from functools import cache
from itertools import product

import numpy as np
from scipy import optimize, stats

from survscan.association.curve_test import CurveBootstrap, CurveMethod, CurveTester
from survscan.association.permutation.random_draws import person_keys
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.io.tables.incidence import IncidenceBand
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.models.cox.cox_model import CoxModel
from survscan.models.curves.curve_model import CurveModel
from survscan.models.survival_data import SurvivalData
from survscan.study.phenotypes.ascertainment import ascertainment_weights
from tests.curves_twin import draw_families
from tests.verify.tools import pack, table

TITLE = "Curves in ascertained families"
FAMILIES, FREQUENCY, RESAMPLES, CHECKS, ALPHA = 2000, 0.2, 199, 100, 0.05
STARTS, SAMPLED = np.array([0, 35, 40, 45, 50]), np.array([1, 1, 0.5, 0.5, 0.5])
TAU_STUDIES, CHECKED_STUDIES, POWER_STUDIES = 1000, 200, 200
CELLS = list(product((1.4, 1.8), (0.2, 1 / 3)))
# Its Table 2.3.
TAUS = [(0.2067, 0.0383, 0.0395, 94.7), (0.3429, 0.0326, 0.033, 93.9), (0.2073, 0.0275, 0.0278, 93.2)]
TAUS += [(0.3454, 0.0232, 0.0237, 92.3)]
TESTS = ("`curves`", "Cox, per allele", "Cox, separate")
EFFECTS = {f"γ = {x}": (x, 1) for x in (0.5, 1, 1.5, 2)} | {f"HR {x}": (0, x) for x in (1.1, 1.15, 1.2)}


def onsets(u, copies, crossing, ratio):
    return 50 * (-np.log(u) / ratio**copies) ** (1 / (8 + crossing * (copies - 1.0)))


def chance(time, event):
    return SAMPLED[STARTS.searchsorted(time, "right") - 1] / (2 - event)


@cache
def bands(*effect):
    """From 100,000 people, as in the thesis."""
    rng, count = np.random.default_rng(0), 100_000
    onset, end = onsets(rng.random(count), rng.binomial(2, FREQUENCY, count), *effect), 50 * rng.weibull(8, count)
    time, spans = np.minimum(onset, end), list(zip(STARTS, [*STARTS[1:], 200], strict=True))
    rates = (((a <= time) & (time < b) & (onset < end)).sum() / (time.clip(a, b) - a).sum() for a, b in spans)
    return [IncidenceBand(*span, rate, "") for span, rate in zip(spans, rates, strict=True)]


def study(rng, siblings, tau, effect, variants=1, thinned=False):
    """The first variant has the effect. If `thinned`, whole families are drawn, and then each member is sampled."""
    sizes = stats.poisson.ppf(rng.uniform(np.exp(-siblings), 1, FAMILIES * (1 + thinned)), siblings).astype(int)
    family = np.arange(len(sizes)).repeat(sizes)
    parents = (rng.random((variants, len(sizes), 2, 2)) < FREQUENCY)[:, family]
    copies = np.where(rng.random(parents.shape[:3]) < 0.5, parents[..., 0], parents[..., 1]).sum(axis=2)
    margins = lambda u, people: onsets(u, copies[0, people], *effect), lambda count: 50 * rng.weibull(8, count)
    time, event = draw_families(rng, family, 2 * tau / (1 - tau), *margins, (lambda *_: 1) if thinned else chance)
    kept = np.flatnonzero(rng.random(len(time)) < (chance(time, event) if thinned else 1))
    kept = kept[: len(kept) // 4 * 4]
    time, event, people = time[kept], event[kept], len(kept)
    layout = np.full(people, -np.inf), np.zeros(people, np.int64), np.empty((people, 0)), (), "breslow"
    cluster, weight = (
        np.unique(family[kept], return_inverse=True)[1],
        ascertainment_weights(bands(*effect), time, event),
    )
    packed, sample = (
        np.append(pack(copies[:, kept]), np.zeros(END_PADDING, np.uint8)),
        AnalysedPeople(np.arange(people), people, event),
    )
    calls = HardCalls.from_rows(packed, np.arange(variants) * (people // 4), sample)
    return SurvivalData(time, event, *layout, weight=weight, cluster=cluster), calls


def keys(data, seed):
    return person_keys(list(map(str, range(len(data.time)))), seed)


def kendall(cell, thinned, number):
    data, calls = study(np.random.default_rng([11, cell, number]), *CELLS[cell], (3, 1), thinned=thinned)
    model, codes = CurveModel(data), calls.codes(0)
    tau = model.pairwise_likelihood(codes, model.slots).estimate_tau(model.tau)
    if number >= CHECKED_STUDIES or thinned:
        return tau, np.nan
    draws = CurveBootstrap(model, tau, keys(data, number), CHECKS, codes=codes)
    return tau, np.std(
        [model.pairwise_likelihood(codes, slots).estimate_tau(tau) for _, chunk in draws for slots in chunk], ddof=1
    )


def kendall_by_mean_size(cell, number):
    mean, tau = CELLS[cell]
    siblings = optimize.brentq(lambda x: x / -np.expm1(-x) - mean, 0.01, mean)
    data, calls = study(np.random.default_rng([13, cell, number]), siblings, tau, (3, 1))
    model = CurveModel(data)
    return model.pairwise_likelihood(calls.codes(0), model.slots).estimate_tau(model.tau)


def study_rng(cell, effect, number):
    return np.random.default_rng([12, cell, *(round(100 * x) for x in effect), number])


def rejections(cell, effect, variants, thinned, number):
    rng = study_rng(cell, effect, number)
    data, calls = study(rng, *CELLS[cell], effect, variants, thinned)
    cox, found = CoxModel.fit(data), [CurveTester(CurveModel(data), CurveMethod(RESAMPLES), keys(data, number))(calls)]
    for coding in (Coding.ADDITIVE, Coding.GENOTYPIC):
        found.append(VariantTester(cox, calls.sample, VariantMethod("wald", coding=coding))(calls))
    return [(np.exp(x.log_p) < ALPHA + 1e-9).mean() for x in found]


def simulate(pool):
    def run(one, count, *design):
        return np.array(pool.starmap(one, [(*design, k) for k in range(count)]))

    rows = [*((cell, False) for cell in range(len(CELLS))), (1, True)]
    taus = [run(kendall, TAU_STUDIES, *row) for row in rows]
    powers = [run(rejections, POWER_STUDIES, 1, x, 1, False).mean(axis=0) for x in EFFECTS.values()]
    return taus, powers, [run(kendall_by_mean_size, TAU_STUDIES, cell) for cell in range(len(CELLS))]


def report(results):
    (*taus, thinned), powers, smaller = results
    tau_rows = []
    for (siblings, truth), found, theirs in zip(CELLS, taus, TAUS, strict=True):
        (tau, _), (checked, se) = found.T, found[:CHECKED_STUDIES].T
        ours = tau.mean(), tau.std(ddof=1), se.mean(), 100 * (np.abs(checked - truth) < 1.96 * se).mean()
        cells = (f"{x:.{k}f} ({y:.{k}f})" for x, y, k in zip(ours, theirs, (3, 3, 3, 1), strict=True))
        tau_rows.append([siblings, f"{truth:.2f}", *cells])
    tau_rows.append(["1.4, thinned", "0.33", f"{thinned[:, 0].mean():.3f}", f"{thinned[:, 0].std(ddof=1):.3f}", "", ""])
    for (mean, truth), tau, theirs in zip(CELLS, smaller, TAUS, strict=True):
        cells = f"{tau.mean():.3f} ({theirs[0]:.3f})", f"{tau.std(ddof=1):.3f} ({theirs[1]:.3f})"
        tau_rows.append([f"mean size {mean}", f"{truth:.2f}", *cells, "", ""])
    power_rows = [[name, *(f"{x:.2f}" for x in found)] for name, found in zip(TESTS, np.transpose(powers), strict=True)]
    return f"""
This is the design of Leclerc, section 2.6: {FAMILIES:,} sibships whose sizes are Poisson(λ), but not 0, a
frequency of {FREQUENCY}, Weibull onsets of shape 8 + γ(copies − 1), and cases under 40 sampled four times as often as
the censored over 40. Each sibling is drawn until sampled, as in its Table 2.1. In the rows marked thinned, twice as
many sibships are drawn whole, and then each member is sampled or not. The thesis's figures are in brackets.

**Kendall's tau** at γ = 3 (its Table 2.3), from {TAU_STUDIES:,} studies a row. The last two columns are from
{CHECKED_STUDIES} of them, with {CHECKS} resamples each, so the coverage has an error of about 1.7.

{table(["λ", "τ", "Mean", "SD", "Mean `TAU_SE`", "Coverage, %"], tau_rows)}

The thesis's standard deviations come back only if λ is the mean size of a sibship, as in the last four rows. Its way of
sampling biases τ upwards, here more than there, and that costs coverage although `TAU_SE` is right. A sibling who is
drawn again given the others is not sampled by a chance of their own, so the weights do not undo it. The thinned row,
where each is, has no bias.

**Power** at λ = 1.4 and τ = 1/3, with crossing curves (its Figure 2.2) and with proportional hazards. A cell has
{POWER_STUDIES} studies, so errors are up to {0.5 / POWER_STUDIES**0.5:.3f}.

{table(["Test", *EFFECTS], power_rows)}

As in the thesis, `curves` is the strongest where curves cross widely. Under proportional hazards it is the weakest.
"""
