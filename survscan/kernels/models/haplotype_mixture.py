"""The haplotype model's likelihood, as a mixture over unknown phase, with two derivatives by Louis's (1982) identity.

A "pattern" is one combination of calls. Pairs of haplotypes are of one "kind" if they have the same effect. A "cell" is
the pairs that fit one pattern and are of one kind. A person's likelihood is a sum, over the cells of their pattern, of
the cell's chance times the likelihood of their outcome in it.

A person has a run of rows, which are their episodes in order of time. A row's "hazard" is its cumulative hazard with no
haplotype effect. In a cell it is multiplied by a hazard ratio, and x is the sum of those products over the person's
rows. Their cumulative hazard is then the transformation

    Q(x) = ((1 + scale × x)^power − 1) / (power × scale)

With δ the event indicator, the outcome's log-likelihood has the term ℓ(x) = δ log Q'(x) − Q(x).

A kind's log hazard ratio in a row is the sum over "modifiers" of its effect times the modifier. The first modifier is
1, and the others are covariates that interact with the haplotypes. The parameters are the coefficients of each
haplotype term times each modifier, and then those of the frequencies.

By Louis's identity, a person's score is the posterior mean of the cells' scores. Their second derivative is the
posterior mean of (second derivative + product of scores), less the product of the mean scores.
"""

import math
from typing import NamedTuple

from survscan.arrays import Flags, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.jit import helper, kernel

_NEGLIGIBLE_POSTERIOR = 1e-30  # a less likely cell adds nothing to the derivatives

# The columns of `by_cell`, which has a row for each of one person's cells.
_LIKELIHOOD = 0  # the cell's chance times the outcome's likelihood, over the greatest of those
_FIRST_DERIVATIVE = 1  # ℓ'(x)
_SECOND_DERIVATIVE = 2  # ℓ''(x)
_HAZARD_RATIOS = 3  # from here on, one for each of the person's rows

# The rows of `by_modifier`, which are derivatives by one cell's effects.
_X_GRADIENT = 0  # of x
_EFFECT_SCORE = 1  # of the outcome's log-likelihood


class _Person(NamedTuple):
    """One person's outcome."""

    event: float  # δ
    first_row: int
    row_count: int


@kernel
def mixture_log_likelihood(
    row_starts: Integers,
    event: Flags,
    hazard: Floats,
    modifiers: FloatMatrix,
    power: float,
    scale: float,
    pattern: Integers,
    cell_starts: Integers,
    kind_of_cell: Integers,
    log_chance: Floats,
    kind_terms: IntegerMatrix,
    kind_values: FloatMatrix,
    effects: FloatMatrix,
    entry_starts: Integers,
    entry_parameter: Integers,
    entry_value: Floats,
    by_cell: FloatMatrix,
    by_modifier: FloatMatrix,
    scores: FloatMatrix,
    hazard_slope: Floats,
    hazard_curvature: Floats,
    cross_derivatives: FloatMatrix,
    cell_sums: FloatMatrix,
    kind_sums: FloatMatrix,
) -> float:
    """Find the log-likelihood, which is returned, and the sums that make up its derivatives.

    It leaves out each event's logarithm of the baseline hazard and of the covariates' risk. Rows must be in order of
    person, and cells in order of pattern. All outputs must start at 0.

    Args:
        row_starts: (people + 1,), each person's first row.
        event: (people,).
        hazard: (rows,).
        modifiers: (rows, modifiers).
        power, scale: those of Q.
        pattern: (people,).
        cell_starts: (patterns + 1,), each pattern's first cell.
        kind_of_cell, log_chance: (cells,).
        kind_terms, kind_values: (kinds, 2), the two haplotype terms that can be non-zero in a kind, and their values.
        effects: (kinds, modifiers).
        entry_starts, entry_parameter, entry_value: the derivatives of `log_chance`, as a sparse matrix by rows. The
            first is (cells + 1,), and the others are (entries,).
        by_cell: scratch, (the most cells of a pattern, 3 + the most rows of a person).
        by_modifier: scratch, (2, modifiers).
        scores: output, (people, parameters), each person's first derivatives.
        hazard_slope: output, (rows,), the first derivative by each row's hazard.
        hazard_curvature: output, the second derivatives by two hazards: a square matrix for each person, end to end.
        cross_derivatives: output, (rows, parameters), the second derivatives by a hazard and a parameter.
        cell_sums: output, (cells, modifiers + 1): the sums over people of the posterior times the score of each
            effect, and then of the posterior itself.
        kind_sums: output, (kinds, modifiers²): the sums of the posterior times (second derivative + product of scores),
            by two effects.
    """
    log_likelihood = 0.0
    square_start = 0  # of the person's matrix in `hazard_curvature`
    modifier_count = modifiers.shape[1]
    x_gradient = by_modifier[_X_GRADIENT]
    effect_score = by_modifier[_EFFECT_SCORE]
    for i in range(len(pattern)):
        first_row = row_starts[i]
        row_count = row_starts[i + 1] - first_row
        person = _Person(event=1.0 if event[i] else 0.0, first_row=first_row, row_count=row_count)
        first_cell = cell_starts[pattern[i]]
        cell_count = cell_starts[pattern[i] + 1] - first_cell

        # The likelihood in each cell. The greatest logarithm is taken out, so that their sum does not underflow.
        log_greatest = -math.inf
        for c in range(cell_count):
            cell = first_cell + c
            of_outcome = _evaluate_cell(
                person, effects[kind_of_cell[cell]], hazard, modifiers, power, scale, by_cell[c]
            )
            by_cell[c, _LIKELIHOOD] = of_outcome + log_chance[cell]
            log_greatest = max(log_greatest, by_cell[c, _LIKELIHOOD])
        likelihood = 0.0
        for c in range(cell_count):
            by_cell[c, _LIKELIHOOD] = math.exp(by_cell[c, _LIKELIHOOD] - log_greatest)
            likelihood += by_cell[c, _LIKELIHOOD]
        log_likelihood += log_greatest + math.log(likelihood)

        # The posterior means.
        for c in range(cell_count):
            posterior = by_cell[c, _LIKELIHOOD] / likelihood
            first_derivative = by_cell[c, _FIRST_DERIVATIVE]
            second_derivative = by_cell[c, _SECOND_DERIVATIVE]
            cell = first_cell + c
            if posterior < _NEGLIGIBLE_POSTERIOR:
                continue
            kind = kind_of_cell[cell]
            cell_sums[cell, modifier_count] += posterior

            # By one effect, or one parameter of the frequencies.
            for m in range(modifier_count):
                x_gradient[m] = 0.0
                for r in range(row_count):
                    row = first_row + r
                    x_gradient[m] += by_cell[c, _HAZARD_RATIOS + r] * hazard[row] * modifiers[row, m]
                at_exit = modifiers[first_row + row_count - 1, m]
                effect_score[m] = person.event * at_exit + first_derivative * x_gradient[m]
                cell_sums[cell, m] += posterior * effect_score[m]
                for side in range(2):
                    parameter = kind_terms[kind, side] * modifier_count + m
                    scores[i, parameter] += posterior * kind_values[kind, side] * effect_score[m]
            for entry in range(entry_starts[cell], entry_starts[cell + 1]):
                scores[i, entry_parameter[entry]] += posterior * entry_value[entry]

            # By two effects.
            for m in range(modifier_count):
                for n in range(modifier_count):
                    by_effects = effect_score[m] * effect_score[n] + second_derivative * x_gradient[m] * x_gradient[n]
                    for r in range(row_count):
                        row = first_row + r
                        row_term = first_derivative * by_cell[c, _HAZARD_RATIOS + r] * hazard[row]
                        by_effects += row_term * modifiers[row, m] * modifiers[row, n]
                    kind_sums[kind, m * modifier_count + n] += posterior * by_effects

            # By one row's hazard: alone, with another row's, with an effect, and with a parameter of the frequencies.
            by_x_twice = second_derivative + first_derivative * first_derivative
            for r in range(row_count):
                row = first_row + r
                weighted_ratio = posterior * by_cell[c, _HAZARD_RATIOS + r]
                hazard_slope[row] += weighted_ratio * first_derivative
                for s in range(row_count):
                    other_ratio = by_cell[c, _HAZARD_RATIOS + s]
                    hazard_curvature[square_start + r * row_count + s] += weighted_ratio * other_ratio * by_x_twice
                for m in range(modifier_count):
                    with_effect = weighted_ratio * (
                        first_derivative * (effect_score[m] + modifiers[row, m]) + second_derivative * x_gradient[m]
                    )
                    for side in range(2):
                        parameter = kind_terms[kind, side] * modifier_count + m
                        cross_derivatives[row, parameter] += kind_values[kind, side] * with_effect
                for entry in range(entry_starts[cell], entry_starts[cell + 1]):
                    with_frequency = weighted_ratio * first_derivative * entry_value[entry]
                    cross_derivatives[row, entry_parameter[entry]] += with_frequency

        _subtract_score_products(person, scores[i], hazard_slope, square_start, hazard_curvature, cross_derivatives)
        square_start += row_count * row_count
    return log_likelihood


@helper
def _evaluate_cell(
    person: _Person, effects: Floats, hazard: Floats, modifiers: FloatMatrix, power: float, scale: float, out: Floats
) -> float:
    """The log-likelihood of a person's outcome under one kind's effects.

    It also sets the derivatives and the hazard ratios in `out`, which is the cell's row of `by_cell`.
    """
    x = 0.0
    log_ratio = 0.0
    for r in range(person.row_count):
        row = person.first_row + r
        log_ratio = _dot_in_order(effects, modifiers[row])
        out[_HAZARD_RATIOS + r] = math.exp(log_ratio)
        x += out[_HAZARD_RATIOS + r] * hazard[row]
    value, first_derivative, second_derivative = _transformed_term(x, person.event, power, scale)
    out[_FIRST_DERIVATIVE] = first_derivative
    out[_SECOND_DERIVATIVE] = second_derivative
    return value + person.event * log_ratio  # an event is in the last row


@helper
def _transformed_term(x: float, event: float, power: float, scale: float) -> tuple[float, float, float]:
    """ℓ(x), ℓ'(x) and ℓ''(x). A power of 1 is proportional hazards, and a power of 0 gives Q its logarithmic limit."""
    if power == 1.0:
        return -x, -1.0, 0.0
    log_base = math.log1p(scale * x)
    log_base_slope = scale / (1.0 + scale * x)
    cumulative = (math.expm1(power * log_base) / power if power else log_base) / scale  # Q(x)
    rate = math.exp((power - 1.0) * log_base)  # Q'(x)
    log_rate_slope = (power - 1.0) * log_base_slope
    return (
        event * (power - 1.0) * log_base - cumulative,
        event * log_rate_slope - rate,
        -log_rate_slope * (event * log_base_slope + rate),
    )


@helper
def _subtract_score_products(
    person: _Person,
    scores: Floats,
    hazard_slope: Floats,
    square_start: int,
    hazard_curvature: Floats,
    cross_derivatives: FloatMatrix,
) -> None:
    """Finish Louis's identity for the derivatives by a person's hazards. The caller does so for two parameters."""
    for r in range(person.row_count):
        row = person.first_row + r
        for s in range(person.row_count):
            product = hazard_slope[row] * hazard_slope[person.first_row + s]
            hazard_curvature[square_start + r * person.row_count + s] -= product
        for parameter in range(len(scores)):
            cross_derivatives[row, parameter] -= hazard_slope[row] * scores[parameter]


@helper
def _dot_in_order(left: Floats, right: Floats) -> float:
    """Σ left × right, for short arrays. Unlike `vectors.dot`, it never reorders the sum."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@kernel
def add_hazard_curvature_product(
    row_starts: Integers, hazard_curvature: Floats, values: FloatMatrix, out: FloatMatrix
) -> None:
    """Add each person's square matrix of `hazard_curvature`, times their rows of `values`, to their rows of `out`.

    The first two arguments are those of `mixture_log_likelihood`. `values` and the output `out` are (rows, columns).
    """
    element = 0
    for i in range(len(row_starts) - 1):
        for row in range(row_starts[i], row_starts[i + 1]):
            for other_row in range(row_starts[i], row_starts[i + 1]):
                for j in range(values.shape[1]):
                    out[row, j] += hazard_curvature[element] * values[other_row, j]
                element += 1
