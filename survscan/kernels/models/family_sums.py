"""Sums over pairs of relatives.

With relatives, the variance of a score g'r has the quadratic form g'Wg, where g is a variant's centred genotype, r the
residuals, and W a symmetric matrix with a block for each family.
"""

import numpy as np

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import transpose_rows
from survscan.kernels.jit import kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, broadcast, load, multiply_add, to_float64
from survscan.kernels.simd.tiles import (
    TILE_PEOPLE,
    add_column_products,
    add_vector,
    clear_sums,
    copy_sums_by_variant,
    fill_tile,
)


@kernel
def family_score_sums(
    genotypes: GenotypeRows,
    row_starts: Integers,
    minus_mean: Singles,
    out: FloatMatrix,
    panel: GenotypeRows,
    scratch: GenotypeRows,
    recent_tiles: Singles,
    sums: FloatMatrix,
    positions: Integers,
    residuals: Singles,
    diagonal: Singles,
    columns: SingleMatrix,
    pair_starts: Integers,
    pair_weights: Singles,
) -> None:
    """Find the sums that give each variant's score and its variance, in one pass over the families.

    A family's members must be next to each other.

    Args:
        genotypes, row_starts: the variants' rows, and where each starts, (variants,).
        minus_mean: each variant's mean genotype, negated, and padded to a multiple of SIMD_WIDTH variants.
        out: output, (variants, columns + 3). A row has g'columns[c] for each c, and then g'r, Σ diagonal × g², and the
            sum over pairs of pair_weights × gᵢgⱼ.
        panel, scratch, recent_tiles: scratch, a `Workspace`. Its tiles are used as a ring buffer, so their number must
            be a power of 2, and enough to reach back over any family.
        sums: scratch, (columns + 3, SIMD_WIDTH).
        positions: (people,), each person's position in the genotype file.
        residuals, diagonal: (people,), r and the diagonal of W.
        columns: (columns, people), whose products with g give the covariates' share of the variance.
        pair_starts: (people + 1,), where each person's pairs start in `pair_weights`.
        pair_weights: (pairs,). A person with n pairs is paired with the n people just before them, in their order.
    """
    score_row = len(columns)
    squares_row = score_row + 1
    pairs_row = score_row + 2
    # A mask takes a person's number to their row of the ring. Indices are uint64 to spare the test for negative ones.
    ring_mask = np.uint64(len(recent_tiles) // SIMD_WIDTH - 1)
    row_length = np.uint64(SIMD_WIDTH)
    zero = broadcast(np.float32(0))
    for first_variant in range(0, len(row_starts), SIMD_WIDTH):
        transpose_rows(genotypes, row_starts[first_variant : first_variant + SIMD_WIDTH], panel, scratch)
        centring = load(minus_mean, first_variant)
        clear_sums(sums)
        for first in range(0, len(positions), TILE_PEOPLE):
            stop = min(first + TILE_PEOPLE, len(positions))
            tile = recent_tiles[(np.uint64(first) & ring_mask) * row_length :]
            score, squares = fill_tile(tile, panel, positions, first, stop, centring, residuals, diagonal)
            add_vector(sums[score_row], score)
            add_vector(sums[squares_row], squares)
            add_column_products(tile, columns, first, stop, sums, panel, positions)

            over_pairs = zero
            for i in range(np.uint64(first), np.uint64(stop)):
                pairs_end = np.uint64(pair_starts[i + np.uint64(1)])
                over_relatives = zero
                for pair in range(np.uint64(pair_starts[i]), pairs_end):
                    relative = i + pair - pairs_end
                    relative_g = load(recent_tiles, (relative & ring_mask) * row_length)
                    over_relatives = multiply_add(relative_g, broadcast(pair_weights[pair]), over_relatives)
                own_g = load(recent_tiles, (i & ring_mask) * row_length)
                over_pairs = multiply_add(own_g, over_relatives, over_pairs)
            add_vector(sums[pairs_row], to_float64(over_pairs))
        copy_sums_by_variant(sums, out[first_variant : first_variant + SIMD_WIDTH])


@kernel
def sum_over_related_pairs(values: Floats, pair_starts: Integers, second: Integers, pair_weights: Floats) -> float:
    """The sum over pairs of their weight times both people's values. It is quick when most values are 0.

    Args:
        values: (people,).
        pair_starts: (people + 1,). Pairs are sorted by their first person, whose pairs start here.
        second, pair_weights: (pairs,), each pair's second person and its weight.
    """
    total = 0.0
    for i in range(len(values)):
        if values[i] != 0.0:
            for pair in range(pair_starts[i], pair_starts[i + 1]):
                total += pair_weights[pair] * values[i] * values[second[pair]]
    return total
