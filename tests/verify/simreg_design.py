"""The simulation of Tzeng, Lu and Hsu (2014, section 5), on a made-up gene with the figures that they give for TCN2."""

import numpy as np

from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.study.sets.variant_weights import FrequencyWeights
from tests.verify.tools import Fit, draw_onsets, pack

CENSORING = {"15%": 6.7, "40%": 2.0, "90%": 0.2}  # their labels, and the end of uniform censoring
CODINGS = (Coding.ADDITIVE, Coding.DOMINANT, Coding.RECESSIVE)
CELLS = [(coding, censoring) for coding in CODINGS for censoring in CENSORING]
CELL_NAMES = [f"{coding.name[:3].title()}. {censoring}" for coding, censoring in CELLS]
CAUSAL = {"R": 0, "U": 1, "C": 2}
# Each variant's frequency, its block of linkage, and the chance that a haplotype follows the block there.
_VARIANTS = [
    *[(0.036, 1, 0.1), (0.132, 1, 0.12), (0.419, 0, 1.0)],
    *[(q, 0, 0.77) for q in (0.33, 0.37, 0.4, 0.43, 0.45, 0.48)],
    *[(q, 1, 0.75) for q in (0.03, 0.07, 0.12, 0.18, 0.24, 0.3)],
]
SIZE = len(_VARIANTS)


def _pool():
    """Variants by 969 people, from whom each study draws with replacement."""
    rng, haplotypes = np.random.default_rng(3), 2 * 969
    blocks, rows = rng.random((2, haplotypes)), []
    for frequency, block, follows in _VARIANTS:
        numbers = np.where(rng.random(haplotypes) < follows, blocks[block], rng.random(haplotypes))
        rows.append(numbers < np.quantile(numbers, frequency))
    return np.reshape(rows, (SIZE, 969, 2)).sum(axis=2)


POOL = _pool()

_SIMREG = FrequencyWeights(-0.75), {"tests": ("kernel",), "ibs": True, "variance": Variance.ROBUST}
_FLAT = FrequencyWeights(), {"tests": ("kernel", "minp")}
RECIPES = {  # the model, the weights and settings, further settings, and the name of each column's method
    "flat": ("cox", *_FLAT, {"tail": Tail.NORMAL}, {"P_MINP": "minP", "P_KERNEL": "Global"}),
    "resampled": ("cox", *_SIMREG, {"tail": Tail.NORMAL, "pvalue": "resample"}, {"P": "SimReg-PH, resampled"}),
    "PH": ("cox", *_SIMREG, {"tail": Tail.NORMAL}, {"P": "SimReg-PH"}),
    "PO": ("po", *_SIMREG, {"tail": Tail.NORMAL}, {"P": "SimReg-PO"}),
    "flat+": ("cox", *_FLAT, {}, {"P_MINP": "minP", "P_KERNEL": "Global"}),
    "PH+": ("cox", *_SIMREG, {}, {"P": "SimReg-PH"}),
}


def draw_genes(rng, cell, count):
    coding, censoring = cell
    people = 1000 if coding == Coding.RECESSIVE or censoring == "90%" else 500
    return np.vstack([POOL[:, rng.integers(0, POOL.shape[1], people)] for _ in range(count)])


def draw_outcomes(rng, cell, truth, effect):
    covariate = rng.normal(size=len(effect))
    onset, censor = draw_onsets(rng, truth, covariate + effect), rng.uniform(0, CENSORING[cell[1]], len(effect))
    return np.minimum(onset, censor), onset <= censor, covariate


def analyse(outcomes, genes, size, cell, recipes, names):
    """Each method's p-values, for runs of `size` rows."""
    fits, rows, p = {model: Fit(model, *outcomes) for model in {RECIPES[name][0] for name in recipes}}, pack(genes), {}
    for model, weights, settings, further, methods in map(RECIPES.get, recipes):
        found = fits[model].test_sets(rows, size, weights, names, coding=cell[0], **settings, **further)
        p |= {method: found[column] for column, method in methods.items()}
    return p


def describe_gene():
    squares = np.corrcoef(POOL) ** 2
    ours = (
        f"{name} {POOL[k].mean() / 2:.3f} and {(squares[k].sum() - 1) / (SIZE - 1):.3f}" for name, k in CAUSAL.items()
    )
    return "; ".join(ours)
