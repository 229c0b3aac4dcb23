"""The Cramér-von Mises statistic of weighted Kaplan-Meier curves, and the samples of its bootstrap (Leclerc 2016).

A slot is a distinct outcome. Slots are in order of time, with the event before the censoring at one time.
"""

import math
from typing import Any

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Indices, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.shuffles import GOLDEN, mixed
from survscan.kernels.simd.lanes import fma, lane, load_four, splat_four, store

_POOLED = 1  # the lane of the missing calls has everyone with a call
_CURVES = np.array([[1.0, 1, 0, 0], [0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]])  # that a call counts in, by code


@kernel
def cramer_von_mises_statistics(
    codes: Bytes,
    sizes: Floats,
    slots: IndexMatrix,
    cells: Integers,
    weights: Floats,
    bar: float,
    wanted: int,
    sums: Floats,
    out: Floats,
) -> int:
    """Set out[b] to K for the outcomes slots[b], until `wanted` of them reach the bar. Returns how many were set.

    codes: each person's call. sizes: the people with each code. K is NaN if it is a sum over no time.
    sums: scratch, with the four codes' events and then their censorings, before the first event and at each event time.
    cells[slot] is the slot's place there.
    """
    for b in range(len(slots)):
        own = slots[b]
        for k in range(len(sums)):
            sums[k] = 0.0
        for i in range(len(codes)):
            slot = np.uint64(own[i])
            at, curves = cells[slot], load_four(_CURVES, 4 * codes[i])
            store(sums, at, fma(curves, splat_four(weights[slot]), load_four(sums, at)))
        out[b] = _distance(sums, sizes, _to_chances(sums, sizes))
        wanted -= out[b] >= bar
        if wanted == 0:
            return b + 1
    return len(slots)


@helper
def _to_chances(sums: Floats, sizes: Floats) -> int:
    """Put each curve's chance of passing a time in place of its events. Returns the last time when all are at risk."""
    at_risk, last = splat_four(1e-300), 0
    for k in range(len(sums) // 8 - 1, 0, -1):
        events = load_four(sums, 8 * k)
        at_risk = at_risk + (events + load_four(sums, 8 * k + 4))
        if last == 0 and _has(at_risk, sizes, 0) and _has(at_risk, sizes, 2) and _has(at_risk, sizes, 3):
            last = k
        store(sums, 8 * k, splat_four(1.0) - events / at_risk)
    return last


@helper
def _has(at_risk: Any, sizes: Floats, code: int) -> bool:
    return lane(at_risk, code) > 1e-300 or sizes[code] == 0


@helper
def _distance(chances: Floats, sizes: Floats, last: int) -> float:
    """Equation 2.3, against the drops of the pooled curve, and with each curve taken just after a drop."""
    curves, pooled, totals = splat_four(1.0), splat_four(1.0), splat_four(0.0)
    for k in range(1, last + 1):
        curves = curves * load_four(chances, 8 * k)
        before, pooled = pooled, splat_four(lane(curves, _POOLED))
        totals = fma((curves - pooled) * (curves - pooled), before - pooled, totals)
    total = sizes[0] * lane(totals, 0) + sizes[2] * lane(totals, 2) + sizes[3] * lane(totals, 3)
    return total if lane(pooled, 0) < 1 else math.nan


@kernel
def draw_bootstrap_outcomes(
    keys: Words,
    people: Integers,
    member: Integers,
    codes: Bytes,
    hazards: FloatMatrix,
    guides: IndexMatrix,
    scales: Floats,
    theta: float,
    censored: Floats,
    sampled: Floats,
    edges: Integers,
    tops: Floats,
    first: int,
    beyond: Floats,
    out: IndexMatrix,
) -> None:
    """Table 2.2: set out[b] to resample first + b. `people` come family by family, and `member` counts within one.

    hazards[code]: −log S after each slot. For an onset in a slot, `sampled` is the chance of entering the study, and
    `censored` that of entering it censored. From edges[p] on, `sampled` is at most tops[p]: drawing under that roof
    gives the same outcomes as the table's plain rejection, in a few tries however unequal the weights.
    guides, scales: those of `build_guide_tables`, for the rows of `hazards` and then `censored`.
    """
    for b in range(len(out)):
        shared = 1.0
        for at in range(len(people)):
            i, j = people[at], member[at]
            state, curve = mixed(keys[i] + np.uint64(first + b + 1) * GOLDEN), hazards[codes[i]]
            guide, scale = guides[codes[i]], scales[codes[i]]
            shared = shared if j else 1.0  # 1 + Σ(U^−θ − 1) over the earlier members, as in appendix B
            rate, total = 1 / theta + j, 0.0
            beyond[0], beyond[len(tops)] = 1.0, 0.0
            for p in range(1, len(tops)):
                beyond[p] = math.exp(-rate * math.log1p(math.expm1(theta * curve[edges[p] - 1]) / shared))
            for p in range(len(tops)):
                total += (beyond[p] - beyond[p + 1]) * tops[p]
            slot, height, exponential, more = 0, math.inf, 0.0, 0.0
            while height >= sampled[slot]:
                state += GOLDEN + GOLDEN
                place, piece = total * _uniform(state), 0
                while piece < len(tops) - 1 and place >= (beyond[piece] - beyond[piece + 1]) * tops[piece]:
                    place -= (beyond[piece] - beyond[piece + 1]) * tops[piece]
                    piece += 1
                exponential = -math.log(max(beyond[piece] - place / tops[piece], 1e-300))
                more = shared * math.expm1(exponential / rate) if j else 0.0
                slot = _first_above(curve, guide, scale, math.log1p(more) / theta if j else exponential)
                height = tops[piece] * _uniform(state - GOLDEN)
            if j == 0 and at + 1 < len(people) and member[at + 1]:
                more = math.expm1(exponential / rate)
            shared = min(shared + more, 1e290)
            out[b, i] = _first_above(censored, guides[4], scales[4], height) if height < censored[slot] else slot


@helper
def _uniform(state: Any) -> float:
    return np.int64(mixed(state) >> np.uint64(11)) * 2.0**-53


def build_guide_tables(rows: FloatMatrix) -> tuple[IndexMatrix, Floats]:
    """For rows that increase: where each of many equal steps in value starts, and the steps in a unit."""
    steps, last = 2 * rows.shape[1], rows.shape[1] - 1
    scales = steps / np.where(np.isfinite(rows), rows, 0).max(axis=1).clip(min=1e-100)
    step_of = np.fmin(rows * scales[:, None], steps - 1).astype(np.int64)
    return np.array([row.searchsorted(np.arange(steps + 1)).clip(max=last) for row in step_of], np.int32), scales


@helper
def _first_above(values: Floats, guide: Indices, scale: float, value: float) -> int:
    """Or else the last. The guide leaves few to choose from, and halving them has no branch to guess."""
    step = np.uint64(min(max(value * scale, 0.0), len(guide) - 2))
    low = np.int64(guide[step])
    size = guide[step + np.uint64(1)] - low + 1
    while size > 1:
        half = size >> 1
        low, size = low + half * (values[np.uint64(low + half - 1)] <= value), size - half
    return int(low)
