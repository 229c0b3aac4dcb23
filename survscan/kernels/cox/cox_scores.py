"""The sums behind the Cox score test, in one pass over the people from the latest exit to the earliest.

g is a variant's centred genotype, r the martingale residuals, μ the expected events and w the risks. The score is
U = g'r. The information about the linear predictor is H = diag(μ) − P'P, so that g'Hg = Σ μg² − g'P'Pg, where

    g'P'Pg = Σ over event times of (c₀a² − 2c₁ab + c₂b²)

Here a = Σ wg over the time's risk set, and b = Σ wg over its tied events. The coefficients are cⱼ = Σ fʲ/S² over those
events, where f is an event's Efron fraction and S the total risk of its risk set.
"""

from typing import Any

import numpy as np

from survscan.arrays import Flags, FloatMatrix, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import transpose_rows
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, broadcast, load, multiply_add, to_float64
from survscan.kernels.simd.tiles import (
    TILE_PEOPLE,
    add_column_products,
    add_vector,
    centred_genotypes,
    clear_sums,
    copy_sums_by_variant,
    fill_tile,
    weighted_sum,
)

# The columns of `tie_terms`, by what each multiplies.
_OF_A_SQUARED = 0  # c₀
_OF_A_TIMES_B = 1  # −2c₁
_OF_B_SQUARED = 2  # c₂


@kernel
def cox_score_sums(
    genotypes: GenotypeRows,
    row_starts: Integers,
    minus_mean: Singles,
    out: FloatMatrix,
    panel: GenotypeRows,
    scratch: GenotypeRows,
    tile: Singles,
    sums: FloatMatrix,
    positions: Integers,
    residuals: Singles,
    expected: Singles,
    risk: Singles,
    columns: SingleMatrix,
    first_tied: Integers,
    joined_by_time: Integers,
    tie_terms: FloatMatrix,
    restart: Flags,
    leaver_starts: Integers,
    leaver_positions: Integers,
    leaver_risk: Singles,
) -> None:
    """Find the sums that give each variant's score and its variance.

    People and times are in the order of `RiskSets`: by stratum, from the latest exit to the earliest, and within a time
    with the events last.

    Args:
        genotypes, row_starts: the variants' rows, and where each starts, (variants,).
        minus_mean: each variant's mean genotype, negated, and padded to a multiple of SIMD_WIDTH variants.
        out: output, (variants, columns + 3). A row has g'columns[c] for each c, and then g'r, Σ μg² and g'P'Pg.
        panel, scratch, tile: scratch, a `Workspace`.
        sums: scratch, (columns + 3, SIMD_WIDTH).
        positions: (people,), each person's position in the genotype file.
        residuals, expected, risk: (people,), r, μ and w.
        columns: (columns, people), whose products with g give the covariates' share of the variance.
        first_tied: (times,), the first person whose event needs Efron's correction, or joined_by_time[t] if none does.
        joined_by_time: (times,), how many people have joined the risk sets by each time.
        tie_terms: (times, 3), c₀, −2c₁ and c₂.
        restart: (times + 1,), true where nobody stays in the risk set from the time before.
        leaver_starts: (times + 1,). The leavers from leaver_starts[t] up to the next leave just before time t.
        leaver_positions, leaver_risk: (leavers,), their positions in the genotype file, and their risks.
    """
    score_row = len(columns)
    squares_row = score_row + 1
    risk_set_row = score_row + 2
    zero = broadcast(0.0)
    for first_variant in range(0, len(row_starts), SIMD_WIDTH):
        transpose_rows(genotypes, row_starts[first_variant : first_variant + SIMD_WIDTH], panel, scratch)
        centring = load(minus_mean, first_variant)
        clear_sums(sums)
        at_risk_sum = zero  # a
        tied_sum = zero  # b
        t = 0
        for first in range(0, len(positions), TILE_PEOPLE):
            stop = min(first + TILE_PEOPLE, len(positions))
            score, squares = fill_tile(tile, panel, positions, first, stop, centring, residuals, expected)
            add_vector(sums[score_row], score)
            add_vector(sums[squares_row], squares)
            add_column_products(tile, columns, first, stop, sums, panel, positions)

            # The tile's people join the risk set in runs. A run ends where tied events start, or at the end of a time.
            risk_set_term = zero
            person = first
            while person < stop:
                among_tied = person >= first_tied[t]
                run_stop = min(stop, joined_by_time[t] if among_tied else first_tied[t])
                run_sum = weighted_sum(tile, risk, person, run_stop)
                at_risk_sum = at_risk_sum + run_sum
                person = run_stop
                if among_tied:
                    tied_sum = tied_sum + run_sum
                if person < joined_by_time[t]:
                    continue

                # Everyone at risk at time t has joined, so that time's term can be added.
                at_risk_sum = _remove_leavers(
                    at_risk_sum, panel, leaver_positions, leaver_risk, leaver_starts[t], leaver_starts[t + 1], centring
                )
                factor_of_a = at_risk_sum * broadcast(tie_terms[t, _OF_A_SQUARED])
                risk_set_term = multiply_add(factor_of_a, at_risk_sum, risk_set_term)
                if among_tied:
                    factor_of_b = multiply_add(
                        at_risk_sum,
                        broadcast(tie_terms[t, _OF_A_TIMES_B]),
                        tied_sum * broadcast(tie_terms[t, _OF_B_SQUARED]),
                    )
                    risk_set_term = multiply_add(factor_of_b, tied_sum, risk_set_term)
                    tied_sum = zero
                t += 1
                if restart[t]:
                    at_risk_sum = zero
            add_vector(sums[risk_set_row], risk_set_term)
        copy_sums_by_variant(sums, out[first_variant : first_variant + SIMD_WIDTH])


@helper
def _remove_leavers(
    at_risk_sum: Any, panel: GenotypeRows, positions: Integers, risk: Singles, first: int, stop: int, centring: Any
) -> Any:
    """Subtract from Σ wg the leavers from `first` up to `stop`, who had not yet entered the study at this time."""
    for i in range(np.uint64(first), np.uint64(stop)):
        at_risk_sum = at_risk_sum - to_float64(centred_genotypes(panel, positions, i, centring) * broadcast(risk[i]))
    return at_risk_sum
