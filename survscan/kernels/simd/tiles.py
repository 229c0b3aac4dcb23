"""Products of centred genotypes g with a model's columns, for SIMD_WIDTH variants and TILE_PEOPLE people at a time.

These are the steps that `cox_score_sums` and `family_score_sums` share, and the memory that they work in.

    panel      the genotypes of SIMD_WIDTH variants, stored person by person, as `transpose_rows` leaves them
    positions  (people,), each person's position in the genotype file, in the order in which the model visits them
    tile       (TILE_PEOPLE, SIMD_WIDTH), flattened: the centred genotypes of consecutive people, as float32

A tile stays in the first-level cache. Sums within it are in float32, with a variant in each lane. The tiles' sums are
added in float64, in the order of the people, so a variant's result does not depend on its neighbours.
Loops count in uint64 to spare numba's test for negative indices.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import TRANSPOSED_BYTES
from survscan.kernels.jit import helper
from survscan.kernels.simd.lanes import (
    SIMD_WIDTH,
    broadcast,
    holds_dosages,
    load,
    load_calls_plus,
    load_dosages_plus,
    multiply_add,
    prefetch,
    store,
    to_float64,
)

TILE_PEOPLE = 64  # a power of 2, so that a mask gives a person's row of the tile
_CACHE_LINE_BYTES = 64
_DOSAGES_PER_CACHE_LINE = _CACHE_LINE_BYTES // 4
_FIRST_LEVEL_CACHE_BYTES = 32 << 10


class Workspace(NamedTuple):
    """The scratch memory of a pass over blocks of variants. Each thread needs its own."""

    panel: GenotypeRows
    scratch: GenotypeRows  # for `transpose_rows`
    tile: Singles  # one or more tiles, end to end


def allocate_workspace(row_bytes: int, tiles: int, dtype: Any) -> Workspace:
    """Allocate room for this many tiles, and for variants whose rows have `row_bytes` bytes of this dtype."""
    bytes_per_run = TRANSPOSED_BYTES * SIMD_WIDTH
    runs = math.ceil(row_bytes / TRANSPOSED_BYTES)
    return Workspace(
        panel=aligned_empty((runs * bytes_per_run,), np.uint8).view(dtype),
        scratch=aligned_empty((2 * bytes_per_run,), np.uint8).view(dtype),
        tile=aligned_empty((tiles * TILE_PEOPLE * SIMD_WIDTH,), np.float32),
    )


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Any:
    """As `np.empty`, but the array starts on a cache line. A vector that straddles two lines costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE_BYTES, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[skip : skip + size].view(dtype).reshape(shape)


@helper
def _fits_in_cache(panel: GenotypeRows) -> bool:
    """Whether a cohort is so small that prefetching only takes time."""
    return len(panel) * panel.itemsize <= _FIRST_LEVEL_CACHE_BYTES


@helper
def _prefetch_genotypes(panel: GenotypeRows, positions: Integers, person: Any) -> None:
    """Start to fetch one person's genotypes, or the last person's if `person` is beyond them."""
    position = positions[np.uint64(min(person, len(positions) - 1))]
    if holds_dosages(panel):
        for lane in range(0, SIMD_WIDTH, _DOSAGES_PER_CACHE_LINE):
            prefetch(panel, position * SIMD_WIDTH + lane)
    else:
        prefetch(panel, (position >> 2) * SIMD_WIDTH)


@helper
def centred_genotypes(panel: GenotypeRows, positions: Integers, person: Any, minus_mean: Any) -> Any:
    """One person's genotypes less each variant's mean, as a float32 vector. A missing genotype gives 0.

    `minus_mean` is the vector of the negated means.
    """
    if not _fits_in_cache(panel):
        _prefetch_genotypes(panel, positions, person + TILE_PEOPLE)
    position = positions[person]
    if holds_dosages(panel):
        return load_dosages_plus(panel, position * SIMD_WIDTH, minus_mean)
    # Four people share a byte, with two bits each.
    return load_calls_plus(panel, (position >> 2) * SIMD_WIDTH, 2 * (position & 3), minus_mean)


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
    """Decode the people from `first` up to `stop` into the tile.

    Returns their Σ residuals × g and Σ weights × g², as float64 vectors. `residuals` and `weights` are (people,).
    """
    score = broadcast(np.float32(0))
    squares = broadcast(np.float32(0))
    for i in range(np.uint64(first), np.uint64(stop)):
        g = centred_genotypes(panel, positions, i, minus_mean)
        store(tile, (i - first) * SIMD_WIDTH, g)
        score = multiply_add(g, broadcast(residuals[i]), score)
        squares = multiply_add(g * g, broadcast(weights[i]), squares)
    return to_float64(score), to_float64(squares)


@helper
def weighted_sum(tile: Singles, weights: Singles, first: int, stop: int) -> Any:
    """Σ weights × g over the people from `first` up to `stop`, who must be in the tile, as a float64 vector."""
    total = broadcast(np.float32(0))
    for i in range(np.uint64(first), np.uint64(stop)):
        tile_row = i & np.uint64(TILE_PEOPLE - 1)
        total = multiply_add(load(tile, tile_row * SIMD_WIDTH), broadcast(weights[i]), total)
    return to_float64(total)


@helper
def add_column_products(
    tile: Singles,
    columns: SingleMatrix,
    first: int,
    stop: int,
    sums: FloatMatrix,
    panel: GenotypeRows,
    positions: Integers,
) -> None:
    """Add Σ g × columns[c] over the tile's people, who run from `first` up to `stop`, to sums[c].

    `columns` is (columns, people), and `sums` has a row of SIMD_WIDTH for each. Four columns are taken at a time, so
    that each load of g serves four sums.

    Memory is idle meanwhile. So the loop prefetches the next tile's share of the columns, and the genotypes of the tile
    after that. Those are spread evenly over the passes, by a counter in 256ths of a person.
    """
    column_count = len(columns)
    prefetch_counter = (first + 2 * TILE_PEOPLE) << 8
    prefetch_step = 256 // max(column_count // 4, 1)
    for c in range(0, column_count - 3, 4):
        column0 = columns[c]
        column1 = columns[c + 1]
        column2 = columns[c + 2]
        column3 = columns[c + 3]
        sum0 = sum1 = sum2 = sum3 = broadcast(np.float32(0))
        for i in range(np.uint64(first), np.uint64(stop)):
            g = load(tile, (i - first) * SIMD_WIDTH)
            if not _fits_in_cache(panel):
                prefetch(column0, (i & 3) * len(column0) + i + TILE_PEOPLE)  # each of the four columns in turn
                _prefetch_genotypes(panel, positions, prefetch_counter >> 8)
                prefetch_counter += prefetch_step
            sum0 = multiply_add(g, broadcast(column0[i]), sum0)
            sum1 = multiply_add(g, broadcast(column1[i]), sum1)
            sum2 = multiply_add(g, broadcast(column2[i]), sum2)
            sum3 = multiply_add(g, broadcast(column3[i]), sum3)
        add_vector(sums[c], to_float64(sum0))
        add_vector(sums[c + 1], to_float64(sum1))
        add_vector(sums[c + 2], to_float64(sum2))
        add_vector(sums[c + 3], to_float64(sum3))
    for c in range(column_count - column_count % 4, column_count):
        add_vector(sums[c], weighted_sum(tile, columns[c], first, stop))


@helper
def add_vector(sums: Floats, vector: Any) -> None:
    """Add a float64 vector to `sums`, which is (SIMD_WIDTH,)."""
    store(sums, 0, load(sums, 0) + vector)


@helper
def clear_sums(sums: FloatMatrix) -> None:
    """Set `sums`, which is (sums, SIMD_WIDTH), to 0."""
    for row in range(len(sums)):
        for lane in range(SIMD_WIDTH):
            sums[row, lane] = 0.0


@helper
def copy_sums_by_variant(sums: FloatMatrix, out: FloatMatrix) -> None:
    """Transpose `sums`, (sums, SIMD_WIDTH), into `out`, (variants, sums), which may have fewer variants than lanes."""
    for variant in range(len(out)):
        for row in range(len(sums)):
            out[variant, row] = sums[row, variant]
