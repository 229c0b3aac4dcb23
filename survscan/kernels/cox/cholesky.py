"""The linear algebra of one variant's Cox fit: Cholesky's factor of the information, and what is solved with it.

I = X'HX is the information about the coefficients of the design X, whose columns are the covariates and then the
variant's own. L is its Cholesky factor, so that I = LL'. A column that adds nothing to those before it is left out.
"""

import math
from typing import NamedTuple

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper
from survscan.kernels.simd.vectors import add_multiple, dot, fill

# The states of a column in a fit.
FITTED = 0
EXPLAINED_BY_COVARIATES = 1  # it has no variance left after the covariates
ALIASED = 2  # it has none left after the covariates and the variant's earlier columns
INFINITE = 3  # its coefficient grows without limit

# A variance is what subtraction leaves of Σ μg², and this share of that sum is rounding error.
NEGLIGIBLE_VARIANCE_SHARE = 1e-9
# A tested column is collinear with the columns before it if they leave less than this share of its variance.
COLLINEAR_VARIANCE_SHARE = 1e-11


class InformationMatrices(NamedTuple):
    """Each is (padded columns, padded columns), and only its lower triangle is used."""

    information: FloatMatrix  # I
    factor: FloatMatrix  # L, without its diagonal
    inverse_factor: FloatMatrix  # L⁻¹, with a row of zeros for a column that is left out


@helper
def factorise_information(
    matrices: InformationMatrices,
    sums_of_squares: Floats,
    min_variance: float,
    covariate_count: int,
    find_states: bool,
    states: Integers,
) -> float:
    """Set L and L⁻¹ from I, for the FITTED columns. Returns ½ log det I, or NaN if I is not positive definite.

    Args:
        sums_of_squares: (columns,), Σ μx² for each column x, against which its variance is judged.
        min_variance: a variance below this is no information, whatever the sum of squares.
        find_states: whether to decide which columns to leave out. Do so only at the first point of a fit, since any
            column's information fades on the way to an infinite estimate.
        states: (columns,). An output with `find_states`, and otherwise an input.
    """
    information, factor, inverse_factor = matrices
    half_log_determinant = 0.0
    for j in range(len(states)):
        pivot = information[j, j]  # becomes the variance that all earlier columns leave
        left_by_covariates = pivot
        for k in range(j):
            factor[j, k] = dot(inverse_factor[k, : k + 1], information[j])
            pivot -= factor[j, k] ** 2
            if k < covariate_count:
                left_by_covariates = pivot
        if find_states:
            negligible = max(NEGLIGIBLE_VARIANCE_SHARE * sums_of_squares[j], min_variance)
            if pivot > negligible:
                states[j] = FITTED
            elif left_by_covariates > negligible:
                states[j] = ALIASED
            else:
                states[j] = EXPLAINED_BY_COVARIATES
        fill(inverse_factor[j], 0.0)
        if states[j] == FITTED:
            if not pivot > 0.0:
                return math.nan
            inverse_factor[j, j] = 1.0 / math.sqrt(pivot)
            half_log_determinant += math.log(pivot) / 2
            for k in range(j):
                add_multiple(inverse_factor[j, : k + 1], inverse_factor[k], -factor[j, k] * inverse_factor[j, j])
    return half_log_determinant


@helper
def newton_step(
    inverse_factor: FloatMatrix, score: Floats, free_count: int, whitened_score: Floats, step: Floats
) -> float:
    """Find Newton's step I⁻¹ score for the first `free_count` coefficients, with the others held still.

    The outputs are `step` and `whitened_score`, which is L⁻¹ score. Both are (padded columns,).
    Returns step'score, which is twice the gain in log-likelihood that the step promises.
    """
    fill(step, 0.0)
    for j in range(free_count):
        whitened_score[j] = dot(inverse_factor[j, : j + 1], score)
        add_multiple(step[: j + 1], inverse_factor[j], whitened_score[j])
    return dot(step[:free_count], score)


@helper
def profile_out_covariates(
    matrices: InformationMatrices, score: Floats, whitened_score: Floats, own_score: Floats, own_information: Floats
) -> None:
    """Find the score and information of the variant's own columns, with the covariates profiled out.

    Args:
        score: (columns,).
        whitened_score: L⁻¹ score, as `newton_step` leaves it.
        own_score: output, (own columns,).
        own_information: output, (own columns, own columns), flattened.
    """
    own_count = len(own_score)
    covariate_count = len(score) - own_count
    for j in range(own_count):
        on_covariates = matrices.factor[covariate_count + j, :covariate_count]
        own_score[j] = score[covariate_count + j] - dot(on_covariates, whitened_score)
        for k in range(j + 1):
            unadjusted = matrices.information[covariate_count + j, covariate_count + k]
            adjusted = unadjusted - dot(on_covariates, matrices.factor[covariate_count + k])
            own_information[j * own_count + k] = adjusted
            own_information[k * own_count + j] = adjusted


@helper
def adjusting_contrast(matrices: InformationMatrices, covariate_count: int, column: int, contrast: Floats) -> None:
    """Set `contrast`, (padded columns,), so that X contrast is one column less its regression on the covariates."""
    fill(contrast, 0.0)
    for k in range(covariate_count):
        add_multiple(contrast[: k + 1], matrices.inverse_factor[k], -matrices.factor[column, k])
    contrast[column] = 1.0
