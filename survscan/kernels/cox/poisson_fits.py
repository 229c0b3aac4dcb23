"""A genotype's effect on counts of events, with the null model's fit held as an offset.

People are in groups that share a genotype g. A group's events are a Poisson count whose log mean moves from its null
value by a + βg, or a binomial count whose log odds do.
"""

import math

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, kernel

_MAX_STEPS = 60
_CONVERGED_CHANGE = 1e-3  # the last change in any group's log hazard, which leaves an error of about its square
# As in the full fits, an estimate beyond this size with less information than this counts as infinite.
_DIVERGING_BETA = 5.0
_DIVERGING_INFORMATION = 0.01


@kernel
def fit_with_offset(
    genotype: FloatMatrix,
    expected: FloatMatrix,
    chance: FloatMatrix,
    residual_sum: Floats,
    score: Floats,
    one_step: Floats,
    beta: Floats,
    information: Floats,
) -> None:
    """Fit a + βg for each variant by Newton's method. The groups may be in any order.

    Args:
        genotype: (variants, groups), g.
        expected: (variants, groups), the events that the null model expects. A group with none is ignored.
        chance: (variants, groups), the null chance of an event in a binomial count, or 0 for a Poisson count.
        residual_sum: (variants,), the sum over people of the martingale residuals r.
        score: (variants,), the sum over people of rg.
        one_step: output, (variants,), the β of the first step, before it is shortened.
        beta: output, (variants,), the estimate. It is NaN if that is infinite.
        information: output, (variants,), about β with the intercept profiled out. It is NaN where `beta` is.
    """
    for v in range(len(score)):
        one_step[v], beta[v], information[v] = _fit_variant(
            genotype[v], expected[v], chance[v], residual_sum[v], score[v]
        )


@helper
def _fit_variant(
    genotype: Floats, expected: Floats, chance: Floats, null_residual_sum: float, null_score: float
) -> tuple[float, float, float]:
    """One variant's one-step estimate, its β, and the information about β."""
    lowest = math.inf
    highest = -math.inf
    for j in range(len(genotype)):
        if expected[j] > 0.0:
            lowest = min(lowest, genotype[j])
            highest = max(highest, genotype[j])
    if not lowest < highest:
        return math.nan, math.nan, math.nan

    intercept = 0.0
    beta = 0.0
    one_step = math.nan
    for step in range(_MAX_STEPS):
        residual_sum = null_residual_sum
        score = null_score
        total_variance = 0.0
        weighted_genotypes = 0.0
        weighted_squares = 0.0
        for j in range(len(genotype)):
            if expected[j] > 0.0:
                ratio = math.exp(intercept + beta * genotype[j]) if step else 1.0  # of hazards, or of odds
                damping = 1.0 / (1.0 + chance[j] * (ratio - 1.0))  # 1 for a Poisson count
                fitted = expected[j] * ratio * damping
                variance = fitted * (1.0 - chance[j]) * damping
                residual_sum -= fitted - expected[j]
                score -= (fitted - expected[j]) * genotype[j]
                total_variance += variance
                weighted_genotypes += variance * genotype[j]
                weighted_squares += variance * genotype[j] ** 2
        mean_genotype = weighted_genotypes / total_variance
        information = weighted_squares - mean_genotype * weighted_genotypes
        if not information > 0.0 or (information < _DIVERGING_INFORMATION and abs(beta) > _DIVERGING_BETA):
            break

        beta_step = (score - mean_genotype * residual_sum) / information
        intercept_step = residual_sum / total_variance - mean_genotype * beta_step
        if step == 0:
            one_step = beta_step
        change = max(abs(intercept_step + beta_step * lowest), abs(intercept_step + beta_step * highest))
        allowed_change = 1.5 + 0.25 * step  # a rare variant's first step can be in the thousands
        step_length = 1.0 / max(1.0, change / allowed_change)
        intercept += step_length * intercept_step
        beta += step_length * beta_step
        if change < _CONVERGED_CHANGE:
            return one_step, beta, information
    return one_step, math.nan, math.nan
