"""A genotype's effect on counts of events, with the null model's fit held as an offset."""

import math

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, kernel

_MOST_STEPS = 60
_CONVERGED = 1e-3  # the last change in any group's log hazard, which leaves an error of about its square
# As in the full fits, an estimate beyond this size with less information than this counts as infinite.
_WILD_BETA = 5.0
_LEAST_INFORMATION = 0.01


@kernel
def fit_with_offset(
    values: FloatMatrix,
    expected: FloatMatrix,
    chance: FloatMatrix,
    residual: Floats,
    score: Floats,
    one_step: Floats,
    beta: Floats,
    information: Floats,
) -> None:
    """Fit a + βg by Newton's method. Set the first step's β, the last one's, and the information about β there.

    A group's events are a Poisson count whose logarithm of the mean moves by a + βg, or a binomial count whose log
    odds do. values (g), expected, chance: (variants, groups), as in `pvalues.saddlepoint.Groups`. residual and score:
    (variants,), the sums over people of events less expected events, and of that times g. An infinite β is NaN.
    """
    for v in range(len(score)):
        one_step[v], beta[v], information[v] = _fit(values[v], expected[v], chance[v], residual[v], score[v])


@helper
def _fit(values: Floats, expected: Floats, chance: Floats, residual: float, score: float) -> tuple[float, float, float]:
    lowest = math.inf
    highest = -math.inf
    for j in range(len(values)):
        if expected[j] > 0.0:
            lowest = min(lowest, values[j])
            highest = max(highest, values[j])
    intercept = beta = 0.0
    one_step = math.nan
    for step in range(_MOST_STEPS if lowest < highest else 0):
        residual_left, score_left = residual, score
        weights = weighted_values = weighted_squares = 0.0
        for j in range(len(values)):
            if expected[j] > 0.0:
                ratio = math.exp(intercept + beta * values[j]) if step else 1.0
                damping = 1.0 / (1.0 + chance[j] * (ratio - 1.0))
                fitted = expected[j] * ratio * damping
                weight = fitted * (1.0 - chance[j]) * damping
                residual_left -= fitted - expected[j]
                score_left -= (fitted - expected[j]) * values[j]
                weights += weight
                weighted_values += weight * values[j]
                weighted_squares += weight * values[j] ** 2
        mean = weighted_values / weights
        information = weighted_squares - mean * weighted_values
        if not information > 0.0 or (information < _LEAST_INFORMATION and abs(beta) > _WILD_BETA):
            break
        beta_step = (score_left - mean * residual_left) / information
        intercept_step = residual_left / weights - mean * beta_step
        if step == 0:
            one_step = beta_step
        change = max(abs(intercept_step + beta_step * lowest), abs(intercept_step + beta_step * highest))
        length = 1.0 / max(1.0, change / (1.5 + 0.25 * step))  # a rare variant's first step can be thousands
        intercept += length * intercept_step
        beta += length * beta_step
        if change < _CONVERGED:
            return one_step, beta, information
    return one_step, math.nan, math.nan
