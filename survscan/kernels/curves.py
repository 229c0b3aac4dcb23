"""The Cramér-von Mises statistic of weighted Kaplan-Meier curves, and the samples of its bootstrap (Leclerc 2016).

A slot is a distinct outcome. Slots are in order of time, with the event before the censoring at one time.
"""

import math
from typing import Any

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.shuffles import GOLDEN, mixed


@kernel
def curve_distances(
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
            sums[np.uint64(cells[slot] + codes[i])] += weights[slot]
        out[b] = _distance(sums, sizes, _to_chances(sums, sizes))
        wanted -= out[b] >= bar
        if wanted == 0:
            return b + 1
    return len(slots)


@helper
def _to_chances(sums: Floats, sizes: Floats) -> int:
    """Put each code's chance of passing a time in place of its events, and the pooled one in that of the missing calls.

    Returns the last time at which every group is at risk.
    """
    a = b = c = 0.0
    last = 0
    for k in range(len(sums) // 8 - 1, 0, -1):
        row = sums[8 * k :]
        a, b, c = a + (row[0] + row[4]), b + (row[2] + row[6]), c + (row[3] + row[7])
        if last == 0 and (a > 0 or sizes[0] == 0) and (b > 0 or sizes[2] == 0) and (c > 0 or sizes[3] == 0):
            last = k
        row[1] = 1 - (row[0] + row[2] + row[3]) / (a + b + c)
        row[0], row[2], row[3] = 1 - row[0] / (a + 1e-300), 1 - row[2] / (b + 1e-300), 1 - row[3] / (c + 1e-300)
    return last


@helper
def _distance(chances: Floats, sizes: Floats, last: int) -> float:
    """Equation 2.3, against the drops of the pooled curve, and with each curve taken just after a drop."""
    a = b = c = pooled = 1.0
    total = 0.0
    for k in range(1, last + 1):
        row, before = chances[8 * k :], pooled
        a, pooled, b, c = a * row[0], pooled * row[1], b * row[2], c * row[3]
        apart = sizes[0] * (a - pooled) ** 2 + sizes[2] * (b - pooled) ** 2 + sizes[3] * (c - pooled) ** 2
        total += apart * (before - pooled)
    return total if pooled < 1 else math.nan


@kernel
def draw_slots(
    keys: Words,
    people: Integers,
    member: Integers,
    codes: Bytes,
    hazards: FloatMatrix,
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
    """
    for b in range(len(out)):
        shared = 1.0
        for at in range(len(people)):
            i, j = people[at], member[at]
            state, curve = mixed(keys[i] + np.uint64(first + b + 1) * GOLDEN), hazards[codes[i]]
            shared = shared if j else 1.0  # 1 + Σ(U^−θ − 1) over the earlier members, as in appendix B
            rate, total = 1 / theta + j, 0.0
            beyond[0], beyond[len(tops)] = 1.0, 0.0
            for p in range(1, len(tops)):
                beyond[p] = math.exp(-rate * math.log1p(math.expm1(theta * curve[edges[p] - 1]) / shared))
            for p in range(len(tops)):
                total += (beyond[p] - beyond[p + 1]) * tops[p]
            slot, height, more = 0, math.inf, 0.0
            while height >= sampled[slot]:
                state += GOLDEN + GOLDEN
                place, piece = total * _uniform(state), 0
                while piece < len(tops) - 1 and place >= (beyond[piece] - beyond[piece + 1]) * tops[piece]:
                    place -= (beyond[piece] - beyond[piece + 1]) * tops[piece]
                    piece += 1
                exponential = -math.log(max(beyond[piece] - place / tops[piece], 1e-300))
                more = shared * math.expm1(exponential / rate)
                slot = _first_above(curve, math.log1p(more) / theta if j else exponential)
                height = tops[piece] * _uniform(state - GOLDEN)
            shared = min(shared + more, 1e290)
            out[b, i] = _first_above(censored, height) if height < censored[slot] else slot


@helper
def _uniform(state: Any) -> float:
    return np.int64(mixed(state) >> np.uint64(11)) * 2.0**-53


@helper
def _first_above(values: Floats, value: float) -> int:
    """Or else the last. It halves the range with no branch to guess."""
    low, size = 0, len(values)
    while size > 1:
        half = size >> 1
        low, size = low + half * (values[np.uint64(low + half - 1)] <= value), size - half
    return low
