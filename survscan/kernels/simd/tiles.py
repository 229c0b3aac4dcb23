"""Products of genotypes with a model's columns, for WIDTH variants and up to TILE people at a time.

A tile holds centred genotypes as float32, a row a person, and stays in the first-level cache. Its sums are added
in float64, in the order of the people, so a variant's result does not depend on its neighbours.
Loops count in uint64 to spare numba's test for negative indices.

The scratch memory of a sweep over packed rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import RUN
from survscan.kernels.jit import helper
from survscan.kernels.simd.lanes import (
    SIMD_WIDTH,
    fma,
    holds_dosages,
    load,
    prefetch,
    shifted_calls,
    shifted_dosages,
    splat,
    store,
    widen,
)

TILE_PEOPLE = 64
_CACHED_BYTES = 32 << 10


@helper
def _in_cache(panel: GenotypeRows) -> bool:
    """Whether a cohort is so small that fetching ahead only takes time."""
    return len(panel) * panel.itemsize <= _CACHED_BYTES


@helper
def _fetch_calls(panel: GenotypeRows, positions: Integers, i: Any) -> None:
    position = positions[np.uint64(min(i, len(positions) - 1))]
    if holds_dosages(panel):
        for line in range(0, SIMD_WIDTH, 16):
            prefetch(panel, position * SIMD_WIDTH + line)
    else:
        prefetch(panel, (position >> 2) * SIMD_WIDTH)


@helper
def centred_genotypes(panel: GenotypeRows, positions: Integers, i: Any, minus_mean: Any) -> Any:
    """The calls of the person at positions[i] in the file, less each variant's mean; 0 where missing."""
    if not _in_cache(panel):
        _fetch_calls(panel, positions, i + TILE_PEOPLE)
    if holds_dosages(panel):
        return shifted_dosages(panel, positions[i] * SIMD_WIDTH, minus_mean)
    return shifted_calls(panel, (positions[i] >> 2) * SIMD_WIDTH, 2 * (positions[i] & 3), minus_mean)


@helper
def fill_tile(
    tile: Singles,
    panel: GenotypeRows,
    positions: Integers,
    first: int,
    stop: int,
    minus_mean: Any,
    residuals: Singles,
    weights: Singles,
) -> tuple[Any, Any]:
    """Decode the people from `first` to `stop` into the tile, and return their Σ residual g and Σ weight g²."""
    score = squares = splat(np.float32(0))
    for i in range(np.uint64(first), np.uint64(stop)):
        g = centred_genotypes(panel, positions, i, minus_mean)
        store(tile, (i - first) * SIMD_WIDTH, g)
        score, squares = fma(g, splat(residuals[i]), score), fma(g * g, splat(weights[i]), squares)
    return widen(score), widen(squares)


@helper
def weighted_sum(tile: Singles, weights: Singles, first: int, stop: int) -> Any:
    """Σ weight g over some of the tile's people."""
    total = splat(np.float32(0))
    for i in range(np.uint64(first), np.uint64(stop)):
        total = fma(load(tile, (i & np.uint64(TILE_PEOPLE - 1)) * SIMD_WIDTH), splat(weights[i]), total)
    return widen(total)


@helper
def add_products(
    tile: Singles,
    columns: SingleMatrix,
    first: int,
    stop: int,
    sums: FloatMatrix,
    panel: GenotypeRows,
    positions: Integers,
) -> None:
    """Add Σ g columns[c] over the tile's people to sums[c].

    Memory is idle meanwhile, so fetch the next tile's columns, and at an even pace the calls of the tile after it.
    """
    count = len(columns)
    ahead, pace = (first + 2 * TILE_PEOPLE) << 8, 256 // max(count // 4, 1)  # in 256ths of a person
    for c in range(0, count - 3, 4):
        x0, x1, x2, x3 = columns[c], columns[c + 1], columns[c + 2], columns[c + 3]
        s0 = s1 = s2 = s3 = splat(np.float32(0))
        for i in range(np.uint64(first), np.uint64(stop)):
            g = load(tile, (i - first) * SIMD_WIDTH)
            if not _in_cache(panel):
                prefetch(x0, (i & 3) * len(x0) + i + TILE_PEOPLE)
                _fetch_calls(panel, positions, ahead >> 8)
                ahead += pace
            s0, s1 = fma(g, splat(x0[i]), s0), fma(g, splat(x1[i]), s1)
            s2, s3 = fma(g, splat(x2[i]), s2), fma(g, splat(x3[i]), s3)
        add_to(sums[c], widen(s0))
        add_to(sums[c + 1], widen(s1))
        add_to(sums[c + 2], widen(s2))
        add_to(sums[c + 3], widen(s3))
    for c in range(count - count % 4, count):
        add_to(sums[c], weighted_sum(tile, columns[c], first, stop))


@helper
def add_to(sums: Floats, part: Any) -> None:
    """sums += part."""
    store(sums, 0, load(sums, 0) + part)


@helper
def clear(sums: FloatMatrix) -> None:
    for c in range(len(sums)):
        for v in range(SIMD_WIDTH):
            sums[c, v] = 0.0


@helper
def copy_out(sums: FloatMatrix, out: FloatMatrix) -> None:
    """Give each variant's lane its row of `out`."""
    for v in range(len(out)):
        for c in range(len(sums)):
            out[v, c] = sums[c, v]


CACHE_LINE = 64


class Workspace(NamedTuple):
    """The `panel` and `scratch` of `transpose`, and the `tile` of `fill_tile`. One thread uses one."""

    panel: GenotypeRows
    scratch: GenotypeRows
    tile: Singles


def allocate_workspace(row_bytes: int, tiles: int, dtype: Any) -> Workspace:
    """Room for rows of this length and type, and for this many tiles."""
    panel, scratch = (aligned_empty((runs * RUN * SIMD_WIDTH,), np.uint8) for runs in (math.ceil(row_bytes / RUN), 2))
    return Workspace(
        panel.view(dtype), scratch.view(dtype), aligned_empty((tiles * TILE_PEOPLE * SIMD_WIDTH,), np.float32)
    )


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty array that starts on a cache line: a vector that straddles two costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)
