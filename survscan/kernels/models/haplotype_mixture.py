"""A person's likelihood as a mixture over cells, with its first two derivatives by Louis's (1982) identity.

A cell is the pairs of haplotypes that fit one pattern of calls and are of one kind, which means of one effect. A person
has a run of rows, which are their episodes. A row's `hazard` is its cumulative hazard with no haplotype effect, before
the transformation Q(x) = ((1 + scale × x)^power − 1) / (power × scale).

The parameters are the terms, each times every modifier, and then those of the frequencies.
"""

import math

from survscan.arrays import Flags, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.jit import helper, kernel

_NEGLIGIBLE = 1e-30


@helper
def _outcome(x: float, event: float, power: float, scale: float) -> tuple[float, float, float]:
    """Δ log Q'(x) − Q(x), and two derivatives."""
    if power == 1.0:
        return -x, -1.0, 0.0
    log_base, bend = math.log1p(scale * x), scale / (1.0 + scale * x)
    cumulative = (math.expm1(power * log_base) / power if power else log_base) / scale
    rate, fall = math.exp((power - 1.0) * log_base), (power - 1.0) * bend
    return event * (power - 1.0) * log_base - cumulative, event * fall - rate, -fall * (event * bend + rate)


@helper
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@kernel
def mixture_log_likelihood(
    first_row: Integers,
    event: Flags,
    hazard: Floats,
    modifiers: FloatMatrix,
    power: float,
    scale: float,
    pattern: Integers,
    first_cell: Integers,
    kind: Integers,
    log_chance: Floats,
    terms: IntegerMatrix,
    values: FloatMatrix,
    effects: FloatMatrix,
    first_entry: Integers,
    parameter: Integers,
    entry: Floats,
    by_cell: FloatMatrix,
    by_modifier: FloatMatrix,
    scores: FloatMatrix,
    slope: Floats,
    curvature: Floats,
    cross: FloatMatrix,
    cell_sums: FloatMatrix,
    kind_sums: FloatMatrix,
) -> float:
    """The log-likelihood, less the events' logarithms of the baseline and covariates. All outputs must start at 0.

    modifiers: (rows, m), the first all 1. terms, values: (kinds, 2), its nonzero terms. effects: (kinds, m).
    first_entry, parameter, entry: each cell's derivatives of `log_chance`, as a sparse matrix.
    by_cell: (cells of a pattern, 3 + rows of a person), and by_modifier: (2, m), are scratch.
    scores: (people, parameters). slope: by each row's hazard; curvature: each person's square of those, end to end.
    cross: (rows, parameters), by a hazard and a parameter.
    cell_sums: (cells, m + 1), of the posterior times the score of each effect, and times 1.
    kind_sums: (kinds, m²), of the posterior times the effects' second derivatives and products of scores.
    """
    total, square, width = 0.0, 0, modifiers.shape[1]
    exposure, score = by_modifier[0], by_modifier[1]
    for i in range(len(pattern)):
        row, rows, died = first_row[i], first_row[i + 1] - first_row[i], 1.0 if event[i] else 0.0
        low, cells = first_cell[pattern[i]], first_cell[pattern[i] + 1] - first_cell[pattern[i]]
        greatest, chance = -math.inf, 0.0
        for c in range(cells):
            x = predictor = 0.0
            for r in range(rows):
                predictor = _dot(effects[kind[low + c]], modifiers[row + r])
                by_cell[c, 3 + r] = math.exp(predictor)
                x += by_cell[c, 3 + r] * hazard[row + r]
            value, by_cell[c, 1], by_cell[c, 2] = _outcome(x, died, power, scale)
            by_cell[c, 0] = value + died * predictor + log_chance[low + c]
            greatest = max(greatest, by_cell[c, 0])
        for c in range(cells):
            by_cell[c, 0] = math.exp(by_cell[c, 0] - greatest)
            chance += by_cell[c, 0]
        total += greatest + math.log(chance)

        for c in range(cells):
            posterior, first, second, cell = by_cell[c, 0] / chance, by_cell[c, 1], by_cell[c, 2], low + c
            if posterior < _NEGLIGIBLE:
                continue
            own = kind[cell]
            cell_sums[cell, width] += posterior
            for a in range(width):
                exposure[a] = 0.0
                for r in range(rows):
                    exposure[a] += by_cell[c, 3 + r] * hazard[row + r] * modifiers[row + r, a]
                score[a] = died * modifiers[row + rows - 1, a] + first * exposure[a]
                cell_sums[cell, a] += posterior * score[a]
                for side in range(2):
                    scores[i, terms[own, side] * width + a] += posterior * values[own, side] * score[a]
            for a in range(width):
                for b in range(width):
                    both = score[a] * score[b] + second * exposure[a] * exposure[b]
                    for r in range(row, row + rows):
                        both += first * by_cell[c, 3 + r - row] * hazard[r] * modifiers[r, a] * modifiers[r, b]
                    kind_sums[own, a * width + b] += posterior * both
            for e in range(first_entry[cell], first_entry[cell + 1]):
                scores[i, parameter[e]] += posterior * entry[e]
            for r in range(rows):
                risk = posterior * by_cell[c, 3 + r]
                slope[row + r] += risk * first
                for s in range(rows):
                    curvature[square + r * rows + s] += risk * by_cell[c, 3 + s] * (second + first * first)
                for a in range(width):
                    both = risk * (first * (score[a] + modifiers[row + r, a]) + second * exposure[a])
                    for side in range(2):
                        cross[row + r, terms[own, side] * width + a] += values[own, side] * both
                for e in range(first_entry[cell], first_entry[cell + 1]):
                    cross[row + r, parameter[e]] += risk * first * entry[e]

        for r in range(rows):
            for s in range(rows):
                curvature[square + r * rows + s] -= slope[row + r] * slope[row + s]
            for j in range(scores.shape[1]):
                cross[row + r, j] -= slope[row + r] * scores[i, j]
        square += rows * rows
    return total


@kernel
def add_hazard_curvature_product(first_row: Integers, curvature: Floats, values: FloatMatrix, out: FloatMatrix) -> None:
    """Add each person's square of `curvature`, times their rows of `values`, to `out`."""
    place = 0
    for i in range(len(first_row) - 1):
        for r in range(first_row[i], first_row[i + 1]):
            for s in range(first_row[i], first_row[i + 1]):
                for j in range(values.shape[1]):
                    out[r, j] += curvature[place] * values[s, j]
                place += 1
