"""Two readings of the clustered permutation test that Leclerc (2016), section 2.6, sets beside the bootstrap."""

import numpy as np

from survscan.kernels.models.curve_distances import cramer_von_mises_statistics
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.curves.curve_model import CurveModel
from tests.verify.curves import ALPHA, CELLS, EFFECTS, POWER_STUDIES, RESAMPLES, study, study_rng
from tests.verify.tools import mean_and_error, table

TITLE = "Permutation in place of the bootstrap of curves"
SCHEMES = ("Within families", "Between families of one size")
DRAWS = 60
VARIANTS = 50
NO_EFFECT = (0, 1)
CELL = 1  # that of the thesis's comparison of power
SHOWN_EFFECTS = ("γ = 2", "HR 1.2")
MOST_EXCEEDANCES = round(ALPHA * (1 + RESAMPLES)) - 1  # with these or fewer, (1 + exceedances)/(1 + B) ≤ ALPHA


def within_families(rng, family):
    """For each permutation and person, whose outcome they take. People are in the order of their families."""
    return np.argsort(family + rng.random((RESAMPLES, len(family))), axis=1, kind="stable")


def between_families(rng, family):
    """The same, where each family takes the outcomes of a family of its own size."""
    size = np.bincount(family)[family]
    sources = np.empty((RESAMPLES, len(family)), np.int64)
    for members in np.unique(size):
        people = np.flatnonzero(size == members).reshape(-1, members)
        sources[:, people] = [rng.permutation(people) for _ in range(RESAMPLES)]
    return sources


def is_rejected(model, codes, permuted):
    """By the statistic K of `curves`. A weight follows from the outcome, so it moves with it."""
    sizes = np.bincount(codes, minlength=4).astype(np.float64)
    scratch = aligned_empty((model.slot_offsets[-1] + 4,), np.float64)

    def distances(slots, bar):
        out = np.empty(len(slots))
        enough = MOST_EXCEEDANCES + 1
        return out[
            : cramer_von_mises_statistics(
                codes, sizes, slots, model.slot_offsets, model.slot_weights, bar, enough, scratch, out
            )
        ]

    observed = distances(model.slots[None], np.inf)[0]
    return np.count_nonzero(distances(permuted, observed) >= observed) <= MOST_EXCEEDANCES


def rejections(effect, variants, number):
    """The share of variants that each scheme rejects."""
    rng = study_rng(CELL, effect, number)
    data, calls = study(rng, *CELLS[CELL], effect, variants)
    model = CurveModel(data)
    shares = []
    for permute in (within_families, between_families):
        permuted = model.slots[permute(rng, data.cluster)]
        shares.append(np.mean([is_rejected(model, calls.codes(v), permuted) for v in range(variants)]))
    return shares


def simulate(pool):
    def run(count, effect, variants):
        return mean_and_error(pool.starmap(rejections, [(effect, variants, number) for number in range(count)]))

    return [run(DRAWS, NO_EFFECT, VARIANTS), *(run(POWER_STUDIES, EFFECTS[name], 1) for name in SHOWN_EFFECTS)]


def report(results):
    (size, error), *powers = results
    rows = [
        [scheme, f"{size[k]:.3f} ± {error[k]:.3f}", *(f"{power[k]:.2f}" for power, _ in powers)]
        for k, scheme in enumerate(SCHEMES)
    ]
    return f"""
The thesis compares its bootstrap with a "clustered permutation test" of the same statistic, which it does not define.
Here are two readings of it, with {RESAMPLES} permutations of the outcomes, at λ = 1.4 and τ = 1/3. The size at {ALPHA}
is from {VARIANTS} variants against each of {DRAWS} draws. The power is in the same {POWER_STUDIES} studies as
[that of `curves`](#curves-in-ascertained-families).

{table(["Outcomes are permuted", "Size", *(f"Power, {name}" for name in SHOWN_EFFECTS)], rows)}

Both hold their size, since the siblings here are exchangeable. Permuting within families loses much of the power,
and permuting whole families has the power of the bootstrap. The thesis's own version had a size of 0.060 to 0.088 and
less power than the bootstrap, so it is not clear that it is either of these.
"""
