"""The small matrices of one variant's fit: its information, Cholesky's factor of that, and the factor's inverse."""

import math
from typing import Any

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper
from survscan.kernels.simd.vectors import add, dot, fill

# What became of a column: the covariates explain it; they and the variant's earlier columns do; it grows for ever.
FITTED, EXPLAINED_BY_COVARIATES, ALIASED, INFINITE = range(4)
NEGLIGIBLE_VARIANCE_SHARE = (
    1e-9  # a variance is what subtraction leaves of Σ weights g², and this share of that is rounding error
)
COLLINEAR_VARIANCE_SHARE = (
    1e-11  # the share of its variance below which the columns before it leave nothing of a tested one
)


@helper
def factorise(matrices: Any, sizes: Floats, least: float, covariates: int, first: bool, states: Integers) -> float:
    """Cholesky's factor and its inverse, without the columns that add nothing. Returns ½ log det, or NaN.

    Those columns are found at the `first` point, since on the way to infinity any column's information fades.
    """
    information, root, white = matrices
    total = 0.0
    for j in range(len(states)):
        pivot = own = information[j, j]
        for c in range(j):
            root[j, c] = dot(white[c, : c + 1], information[j])
            pivot -= root[j, c] ** 2
            own = pivot if c < covariates else own
        if first:
            limit = max(NEGLIGIBLE_VARIANCE_SHARE * sizes[j], least)
            states[j] = FITTED if pivot > limit else ALIASED if own > limit else EXPLAINED_BY_COVARIATES
        fill(white[j], 0.0)
        if states[j] == FITTED:
            if not pivot > 0.0:
                return math.nan
            white[j, j] = 1.0 / math.sqrt(pivot)
            total += math.log(pivot) / 2
            for c in range(j):
                add(white[j, : c + 1], white[c], -root[j, c] * white[j, j])
    return total


@helper
def newton_step(white: FloatMatrix, score: Floats, free: int, white_score: Floats, step: Floats) -> float:
    """For the first `free` coefficients. Returns step'score."""
    fill(step, 0.0)
    for a in range(free):
        white_score[a] = dot(white[a, : a + 1], score)
        add(step[: a + 1], white[a], white_score[a])
    return dot(step[:free], score)


@helper
def profile(matrices: Any, scores: Floats, white_score: Floats, score: Floats, information: Floats) -> None:
    """The score and information of the last columns, with the covariates profiled out."""
    covariates = len(scores) - len(score)
    whole, root, k = matrices[0], matrices[1], len(score)
    for a in range(k):
        explained = root[covariates + a, :covariates]
        score[a] = scores[covariates + a] - dot(explained, white_score)
        for b in range(a + 1):
            rest = whole[covariates + a, covariates + b] - dot(explained, root[covariates + b])
            information[a * k + b] = information[b * k + a] = rest


@helper
def residual_on_covariates(matrices: Any, covariates: int, column: int, factors: Floats) -> None:
    """The factors on the design that give one column less its regression on the covariates."""
    fill(factors, 0.0)
    for c in range(covariates):
        add(factors[: c + 1], matrices[2][c], -matrices[1][column, c])
    factors[column] = 1.0
