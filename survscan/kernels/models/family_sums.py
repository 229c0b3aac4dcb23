"""The sums behind a score test with a block-diagonal precision matrix, in one pass over the families.

Sums over pairs of relatives.
"""

import numpy as np

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import transpose
from survscan.kernels.jit import kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, fma, load, splat, widen
from survscan.kernels.simd.tiles import TILE_PEOPLE, add_products, add_to, clear, copy_out, fill_tile


@kernel
def family_score_sums(
    packed: GenotypeRows,
    starts: Integers,
    minus_mean: Singles,
    out: FloatMatrix,
    panel: GenotypeRows,
    scratch: GenotypeRows,
    ring: Singles,
    sums: FloatMatrix,
    positions: Integers,
    residuals: Singles,
    diagonal: Singles,
    columns: SingleMatrix,
    rows: Integers,
    lower: Singles,
) -> None:
    """Set out[v] to g'columns[c] for each c, then g'residuals, Σ diagonal g² and Σ lower gᵢgⱼ, with g centred.

    A family's members are next to each other. lower[rows[i] : rows[i + 1]] pairs person i with as many of those just
    before. `ring` keeps the latest tiles: a power of two of them, which reach back over any family.
    The other arguments are as for `cox_sums`.
    """
    count, mask = len(columns), np.uint64(len(ring) // SIMD_WIDTH - 1)
    zero = splat(np.float32(0))
    for group in range(0, len(starts), SIMD_WIDTH):
        transpose(packed, starts[group : group + SIMD_WIDTH], panel, scratch)
        centre = load(minus_mean, group)
        clear(sums)
        for first in range(0, len(positions), TILE_PEOPLE):
            stop, tile = (
                min(first + TILE_PEOPLE, len(positions)),
                ring[(np.uint64(first) & mask) * np.uint64(SIMD_WIDTH) :],
            )
            score, squares = fill_tile(tile, panel, positions, first, stop, centre, residuals, diagonal)
            add_to(sums[count], score)
            add_to(sums[count + 1], squares)
            add_products(tile, columns, first, stop, sums, panel, positions)
            pairs = zero
            for i in range(np.uint64(first), np.uint64(stop)):
                end, part = np.uint64(rows[i + np.uint64(1)]), zero
                for k in range(np.uint64(rows[i]), end):
                    part = fma(load(ring, ((i + k - end) & mask) * np.uint64(SIMD_WIDTH)), splat(lower[k]), part)
                pairs = fma(load(ring, (i & mask) * np.uint64(SIMD_WIDTH)), part, pairs)
            add_to(sums[count + 2], widen(pairs))
        copy_out(sums, out[group : group + SIMD_WIDTH])


@kernel
def sum_over_related_pairs(values: Floats, rows: Integers, second: Integers, weights: Floats) -> float:
    """Σ weights × the two people's values, where person i is first in the pairs from rows[i] to rows[i + 1]."""
    total = 0.0
    for i in range(len(values)):
        if values[i] != 0.0:
            for k in range(rows[i], rows[i + 1]):
                total += weights[k] * values[i] * values[second[k]]
    return total
