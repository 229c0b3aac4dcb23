"""The sums behind the Cox score test, in one pass over the people from the latest exit to the earliest."""

from typing import Any

import numpy as np

from survscan.arrays import Flags, FloatMatrix, GenotypeRows, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.packed_calls import transpose
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, fma, load, splat, widen
from survscan.kernels.simd.tiles import (
    TILE_PEOPLE,
    add_products,
    add_to,
    centred_genotypes,
    clear,
    copy_out,
    fill_tile,
    weighted_sum,
)


@kernel
def cox_score_sums(
    packed: GenotypeRows,
    starts: Integers,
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
    joined: Integers,
    ties: FloatMatrix,
    restart: Flags,
    left: Integers,
    leaver_positions: Integers,
    leaver_risk: Singles,
) -> None:
    """Set out[v] to g'columns[c] for each c, then g'r, Σ μg² and Σ_times (c₀a² − 2c₁ab + c₂b²), with g centred.

    People and times are in the order of `RiskSets`, whose `joined`, `restart` and `left` these are.
    positions, residuals (r), expected (μ), risk (w): (people,). columns: (count, people).
    panel, scratch, tile: a `Workspace`. sums: (count + 3, WIDTH), scratch.
    first_tied[t]: where the events that need Efron's correction start, or joined[t]. ties[t]: c₀, −2c₁, c₂.
    minus_mean: one a variant, padded to a multiple of WIDTH.
    """
    count = len(columns)
    zero = splat(0.0)
    for group in range(0, len(starts), SIMD_WIDTH):
        transpose(packed, starts[group : group + SIMD_WIDTH], panel, scratch)
        centre = load(minus_mean, group)
        clear(sums)
        a = b = zero  # Σ wg over the risk set, and over its tied events
        t = 0
        for first in range(0, len(positions), TILE_PEOPLE):
            stop = min(first + TILE_PEOPLE, len(positions))
            score, squares = fill_tile(tile, panel, positions, first, stop, centre, residuals, expected)
            add_to(sums[count], score)
            add_to(sums[count + 1], squares)
            add_products(tile, columns, first, stop, sums, panel, positions)
            term, i = zero, first
            while i < stop:
                tied = i >= first_tied[t]
                end = min(stop, joined[t] if tied else first_tied[t])
                part = weighted_sum(tile, risk, i, end)
                a, i = a + part, end
                if tied:
                    b = b + part
                if i < joined[t]:
                    continue
                a = _remove(a, panel, leaver_positions, leaver_risk, left[t], left[t + 1], centre)
                term = fma(a * splat(ties[t, 0]), a, term)
                if tied:
                    term = fma(fma(a, splat(ties[t, 1]), b * splat(ties[t, 2])), b, term)
                    b = zero
                t += 1
                if restart[t]:
                    a = zero
            add_to(sums[count + 2], term)
        copy_out(sums, out[group : group + SIMD_WIDTH])


@helper
def _remove(a: Any, panel: GenotypeRows, positions: Integers, risk: Singles, first: int, stop: int, centre: Any) -> Any:
    """Take people who had not yet entered the study out of a = Σ wg."""
    for i in range(np.uint64(first), np.uint64(stop)):
        a = a - widen(centred_genotypes(panel, positions, i, centre) * splat(risk[i]))
    return a
