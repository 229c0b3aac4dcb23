"""Whether the held-out tests of `predict` hold their size, and what they find."""

from itertools import product

import numpy as np

from survscan.association.risk_prediction import PredictionStatus, RiskPredictor
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData
from tests.pedigrees import NUCLEAR, SINGLE, Pedigrees, censor
from tests.verify.tools import draw_onsets, shares_below, table

TITLE = "Risk prediction"
STUDIES, VARIANTS, LEVELS, HERITABILITY = 2000, 10, np.array([0.05, 0.01]), 0.9
FREQUENCIES = {"common": (0.15, 0.4), "rare": (0.001, 0.01)}
SHAPES = {"unrelated": SINGLE, "families": NUCLEAR, "families, `--cluster`": NUCLEAR}
# The people, their number, the model, the share with an event, the variants, and the spread of the set's effect
DESIGNS = [
    *product(["unrelated"], (600, 3000), ["cox"], (0.1, 0.5), FREQUENCIES, [0.0]),
    *product(["unrelated"], [600], ["po"], [0.5], FREQUENCIES, [0.0]),
    *product(list(SHAPES)[1:], [1200], ["cox"], [0.5], ["common"], [0.0]),
    *product(["unrelated"], (600, 3000), ["cox"], [0.5], ["common"], [0.3]),
]


def one_study(design, number):
    """P, C and STATUS with no covariate; then P_GAIN, C_GAIN and STATUS with one."""
    shape, people, model, event_rate, kind, effect = DESIGNS[design]
    rng, size = np.random.default_rng([design, number]), len(SHAPES[shape])
    pedigrees, family = Pedigrees(((SHAPES[shape], people // size),)), np.arange(people) // size
    genotypes = pedigrees.linked(rng, rng.uniform(*FREQUENCIES[kind], (1, VARIANTS)), 0.5).T.astype(float)
    covariate, burden, training = rng.normal(size=people), genotypes.sum(axis=1), family % 3 > 0
    risk = 0.5 * covariate + effect * burden / burden.std()
    onset = pedigrees.hazards(rng, HERITABILITY) * np.exp(-risk) if size > 1 else draw_onsets(rng, model, risk)
    outcome = (*censor(rng, onset / np.median(onset), 1 - event_rate), np.full(people, -np.inf), 0 * family)
    ties, cluster = "breslow" if model == "po" else "efron", family if "cluster" in shape else None

    def predict(design, terms):
        data = SurvivalData(*outcome, design, terms, ties, cluster=cluster)
        predictor = RiskPredictor(MODELS[model], data, training, 0.95)
        return predictor.base_risks, predictor(genotypes - genotypes[training].mean(axis=0))

    (_, alone), (base, added) = predict(np.empty((people, 0)), ()), predict(covariate[:, None], ("x",))
    found = np.array([[np.nan, np.nan, alone.status], [np.nan, np.nan, added.status]])
    if alone.risks:
        found[0, :2] = np.exp(alone.risks.groups.log_p), alone.risks.concordance.value
    if added.risks:
        gain = added.risks.concordance - base.concordance
        found[1, :2] = np.exp(gain.log_p), gain.value
    return found


def simulate(pool):
    return [np.array(pool.starmap(one_study, [(k, n) for n in range(STUDIES)])) for k in range(len(DESIGNS))]


def shares(p):
    return " / ".join(f"{x:.3f}" for x in shares_below(p, LEVELS)) + f" ({len(p):,})" if len(p) >= 100 else ""


def rates(results, run, names):
    rows = []
    for (shape, people, model, event_rate, kind, effect), result in zip(DESIGNS, results, strict=True):
        p, value, status = result[:, run].T
        parts = (p[~np.isnan(p) & ((status == PredictionStatus.OK) == ok)] for ok in (True, False))
        design = f"{people:,} {shape}", f"`{model}`", f"{event_rate:.0%}", kind, f"{effect:g}"
        rows.append([*design, *map(shares, parts), f"{np.nanmean(value):.3f}"])
    last = f"`{names[0]}`, if `OK`", "... if not", f"Mean `{names[1]}`"
    return table(["People", "Model", "Events", "Variants", "Effect", *last], rows)


def report(results):
    return f"""
A row has {STUDIES:,} studies, with a third of the people held out. The set has {VARIANTS} linked variants, of frequency
15% to 40% or 0.1% to 1%. Its effect is the log hazard ratio for a standard deviation of its count of alleles. A normal
covariate has the coefficient 0.5, and families of four a heritability of {HERITABILITY}. A cell has the shares of
p-values below 0.05 and 0.01, and in brackets the studies with that `STATUS`; it is empty for under 100.

**The log-rank test**, in a run without the covariate. With no effect, `C` should be 0.5. The test is liberal
where a group is only a few carriers, which `STATUS` shows, and in families without `--cluster`, of which the log warns.

{rates(results, 0, ("P", "C"))}

**The gain** over the covariate. A set of no use does a little harm, so this test is mostly conservative.

{rates(results, 1, ("P_GAIN", "C_GAIN"))}
"""
