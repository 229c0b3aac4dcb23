"""The Cox-Snell test under many permutations, one in each lane.

Only the people outside a variant's largest group are visited, so rare variants cost little. Sums are in float32 within
a tile of people, and in a fixed order, so a variant's result does not depend on its neighbours.
"""

import math
from typing import Any

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Integers, Shorts, Singles
from survscan.kernels.cox.cholesky import COLLINEAR_VARIANCE_SHARE
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.tail_probabilities import two_sided
from survscan.kernels.simd.lanes import SIMD_WIDTH, load, splat, store, widen

PERMUTATION_TILE_PEOPLE = 512  # people, whose outcomes in every lane stay in the second-level cache
NEGLIGIBLE_GENOTYPE_VARIANCE = 1e-12


@kernel
def list_genotype_groups(
    packed: Bytes, starts: Integers, positions: Integers, largest: Integers, members: Shorts, bounds: Integers
) -> None:
    """List people by tile, variant and code, but for the code largest[v]. `members` needs one place to spare."""
    at = k = bounds[0] = 0
    for first in range(0, len(positions), PERMUTATION_TILE_PEOPLE):
        tile = positions[first : first + PERMUTATION_TILE_PEOPLE]
        for v in range(len(starts)):
            row = packed[starts[v] :]
            for code in range(4):
                for i in range(0 if code == largest[v] else len(tile)):
                    members[at] = i
                    at += ((row[tile[i] >> 2] >> (2 * (tile[i] & 3))) & 3) == code
                k += 1
                bounds[k] = at


@kernel
def permuted_cox_snell_log_p(
    members: Shorts,
    bounds: Integers,
    largest: Integers,
    layouts: FloatMatrix,
    min_events: int,
    drop: bool,
    outcomes: Singles,
    totals: Floats,
    sources: IndexMatrix,
    tile: Singles,
    sums: Floats,
    out: FloatMatrix,
) -> None:
    """Set out[b, v] for the permutation that gives person i the outcome of person sources[b, i].

    layouts[v]: four figures, one a code, for each of: the people, the two columns' values, which codes are in one
    group with the codes 0, 2 and 3, and which were kept as observed.
    outcomes: each person's event and expected events, whose sums are `totals`.
    tile: (TILE × 2 WIDTH,), sums: (variants × 4 × 2 WIDTH,), scratch.
    """
    for start in range(0, len(sources), SIMD_WIDTH):
        lanes = sources[start : start + SIMD_WIDTH]
        for k in range(len(sums)):
            sums[k] = 0.0
        for first in range(0, sources.shape[1], PERMUTATION_TILE_PEOPLE):
            _fill(tile, outcomes, lanes, first)
            _add_groups(tile, members, bounds[first // PERMUTATION_TILE_PEOPLE * 4 * len(largest) :], sums)
        for v in range(len(largest)):
            own = sums[8 * SIMD_WIDTH * v : 8 * SIMD_WIDTH * (v + 1)]
            for j in range(2):
                rest = splat(totals[j])
                for code in range(4):
                    rest = rest - load(own, (2 * code + j) * SIMD_WIDTH)
                store(own, (2 * largest[v] + j) * SIMD_WIDTH, rest)
            for lane in range(len(lanes)):
                observed, expected = _four(own, lane, 2 * SIMD_WIDTH), _four(own, SIMD_WIDTH + lane, 2 * SIMD_WIDTH)
                kept = _kept(observed, layouts[v], min_events, drop)
                for _ in range(2):  # if its own groups leave no test, take those that were observed
                    out[start + lane, v] = log_p = _log_p(observed, expected, layouts[v], kept)
                    if not math.isnan(log_p):
                        break
                    kept = _four(layouts[v], 24, 1)


@helper
def _fill(tile: Singles, outcomes: Singles, lanes: IndexMatrix, first: int) -> None:
    for i in range(min(PERMUTATION_TILE_PEOPLE, lanes.shape[1] - first)):
        row = tile[2 * SIMD_WIDTH * i :]
        for lane in range(len(lanes)):
            at = np.uint64(2 * lanes[lane, np.uint64(first + i)])
            row[lane], row[SIMD_WIDTH + lane] = outcomes[at], outcomes[at + np.uint64(1)]


@helper
def _add_groups(tile: Singles, members: Shorts, bounds: Integers, sums: Floats) -> None:
    for group in range(len(sums) // (2 * SIMD_WIDTH)):
        if bounds[group] == bounds[group + 1]:
            continue
        observed = expected = splat(np.float32(0))
        for k in range(np.uint64(bounds[group]), np.uint64(bounds[group + 1])):
            row = 2 * SIMD_WIDTH * np.int64(members[k])
            observed, expected = observed + load(tile, row), expected + load(tile, row + SIMD_WIDTH)
        at = 2 * SIMD_WIDTH * group
        store(sums, at, load(sums, at) + widen(observed))
        store(sums, at + SIMD_WIDTH, load(sums, at + SIMD_WIDTH) + widen(expected))


@helper
def _kept(observed: Any, layout: Floats, min_events: int, drop: bool) -> Any:
    return (
        1.0 * (_dot(_four(layout, 12, 1), observed) >= min_events),
        1.0 * (not drop),
        1.0 * (_dot(_four(layout, 16, 1), observed) >= min_events),
        1.0 * (_dot(_four(layout, 20, 1), observed) >= min_events),
    )


@helper
def _log_p(observed: Any, expected: Any, layout: Floats, kept: Any) -> float:
    """The steps of `association.cox_snell`, with the columns taken in turn."""
    people = (layout[0] * kept[0], 0.0, layout[2] * kept[2], layout[3] * kept[3])
    events, scale = _dot(kept, observed), 1.0 / _dot(kept, expected)
    observed, shares = _times(observed, kept), _times(_times(expected, kept), (scale, scale, scale, scale))
    x, y = _centred(_four(layout, 4, 1), people, shares), _centred(_four(layout, 8, 1), people, shares)
    xx, xy, yy = _dot(_times(x, x), shares), _dot(_times(x, y), shares), _dot(_times(y, y), shares)
    chisq, df, rest, score = 0.0, 0, yy, _dot(y, observed)
    if xx > NEGLIGIBLE_GENOTYPE_VARIANCE:
        first = _dot(x, observed)
        chisq, df, rest, score = first**2 / xx, 1, yy - xy / xx * xy, score - xy / xx * first
    if yy > NEGLIGIBLE_GENOTYPE_VARIANCE and rest > COLLINEAR_VARIANCE_SHARE * yy:
        chisq, df = chisq + score**2 / rest, df + 1
    if df == 0 or events == 0.0:
        return math.nan
    return two_sided(math.sqrt(chisq / events)) if df == 1 else chisq / events / -2


@helper
def _centred(values: Any, people: Any, shares: Any) -> Any:
    """A missing call has the mean of the groups that stay."""
    missing = _dot(values, people) / max(people[0] + people[2] + people[3], 1.0)
    mean = _dot((values[0], missing, values[2], values[3]), shares)
    return values[0] - mean, missing - mean, values[2] - mean, values[3] - mean


@helper
def _four(values: Floats, first: int, step: int) -> Any:
    at, by = np.uint64(first), np.uint64(step)
    return values[at], values[at + by], values[at + by + by], values[at + by + by + by]


@helper
def _times(a: Any, b: Any) -> Any:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2], a[3] * b[3]


@helper
def _dot(a: Any, b: Any) -> float:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])
