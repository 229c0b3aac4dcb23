"""The project's optimiser: Newton's method, with step halving, for a log-likelihood in a linear predictor η = Xβ.

X is the design, of shape (people, coefficients). The score is the gradient by β, and the information is minus the
Hessian. The fit also says which estimates are infinite, as when no carrier of an allele has the event.

`maximise` needs coefficients without constraints, the value with two exact derivatives, and a dense information matrix
that is positive definite at every point that it accepts. Use it for any new fit that has those. These are the other
optimisers, each with its reason:

`stats.constrained_searches.maximise_on_interval`, for the copula's heritability
    The maximum is often at a bound, and expectation propagation gives no second derivative.
`stats.constrained_searches.maximise_in_box`, for the parameters of the Clayton copula
    The maximum is often at a bound, only values are computed, and the pairwise likelihood need not be concave.
`stats.constrained_searches.maximise_on_sphere`, for the rank model's coefficients
    Only their direction is identified. The rank correlation is not concave, and only its gradient is computed.
`models.haplotypes.trust_region`, for haplotype effects
    The likelihood is a mixture, so its information can be indefinite or singular. The inbreeding coefficient has a
    bound, and the baseline has a parameter for each event, which is too many for a dense matrix.
`models.haplotypes.phasing`, for haplotype frequencies (EM)
    Most candidates have their maximum at a frequency of 0, and are dropped during the search. There can be too many
    of them for an information matrix.
`models.proportional_odds`, for the baseline odds
    There is a parameter for each event time, and they must stay in increasing order. Their information is
    tridiagonal, so a step takes linear time, where a dense inverse would take cubic time.
`kernels.cox.cox_fits` and `kernels.cox.poisson_fits`, for the fits of each variant
    The reason is speed and not mathematics. They are compiled, and cannot call an objective that is written in Python.
`models.copula.copula_scores`, for the logistic regression that predicts the scores' variances
    There is no mathematical obstacle. It stops one step sooner than `maximise` would, so a change to `maximise` would
    move the last digits of the copula's tables.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats

MAX_HALVINGS = 30  # of one step, which leave about 1e-9 of its length
_MAX_STEPS = 200
# In one step, a person's linear predictor may change by this much plus its own size.
_MAX_PREDICTOR_CHANGE = 5
# A variance that the last step multiplied by more than this belongs to an estimate on its way to infinity.
_DIVERGING_VARIANCE_RATIO = 1.2
# The variance inflation factor beyond which the information is singular. Collinear terms are dropped from 1e11.
_SINGULAR_INFLATION = 1e13
# The variance inflation factor beyond which a coefficient has a part in that singularity.
_INVOLVED_INFLATION = 1e4


@dataclass(frozen=True)
class LikelihoodDerivatives:
    """A log-likelihood at one point, and its derivatives by the coefficients."""

    log_likelihood: float
    score: Floats  # (coefficients,)
    information: FloatMatrix  # (coefficients, coefficients)


@dataclass(frozen=True)
class NewtonFit:
    """Where Newton's method converged."""

    beta: Floats  # (coefficients,)
    log_likelihood: float
    infinite: Flags  # (coefficients,): the likelihood has levelled off, but these coefficients go on growing


# From the linear predictor, (people,), to the log-likelihood and its derivatives by the coefficients.
Objective = Callable[[Floats], LikelihoodDerivatives]


def maximise(objective: Objective, design: FloatMatrix, start: Floats, tolerance: float) -> NewtonFit | None:
    """Maximise objective(design @ β) over β, from β = `start`. Returns None if that does not converge.

    `design` is (people, coefficients). With the score U and the information I, the last step is the first one for which
    U'I⁻¹U, twice the gain that it promises, is below `tolerance`.
    """
    beta = start
    point = _evaluate(objective, design @ start)
    for _ in range(_MAX_STEPS):
        if point is None:
            break
        covariance = np.linalg.inv(point.information).astype(np.float64)
        step = covariance @ point.score
        converged = step @ point.score < tolerance
        beta, point = _step_with_halving(objective, design, beta, point, step, tolerance)
        if converged and point is not None:
            infinite = _infinite_estimates(covariance.diagonal(), point.information)
            return NewtonFit(beta, point.log_likelihood, infinite)
    return None


def is_positive_definite(information: FloatMatrix) -> bool:
    """Whether a symmetric matrix has a finite Cholesky factor."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(information).sum()))
    except np.linalg.LinAlgError:
        return False


def _evaluate(objective: Objective, predictor: Floats) -> LikelihoodDerivatives | None:
    """The objective at a linear predictor, or None if it overflows or its information is singular."""
    try:
        with np.errstate(all="ignore"):
            point = objective(predictor)
            usable = np.isfinite(point.log_likelihood + point.score.sum()) and is_positive_definite(point.information)
    except np.linalg.LinAlgError:
        return None
    return point if usable else None


def _step_with_halving(
    objective: Objective,
    design: FloatMatrix,
    beta: Floats,
    point: LikelihoodDerivatives,
    step: Floats,
    tolerance: float,
) -> tuple[Floats, LikelihoodDerivatives | None]:
    """Halve the step until it raises the likelihood without going far past the maximum.

    Returns the new coefficients and the objective there, which is None if no part of the step would do.
    """
    predictor = design @ beta
    predictor_change = design @ step
    # A rare allele's first step can be thousands, and land where the likelihood is flat. The limit is by person,
    # so that an outlier neither lifts it for the others nor needs hundreds of steps.
    fraction = 1 / max(1, (np.abs(predictor_change) / (_MAX_PREDICTOR_CHANGE + np.abs(predictor))).max())
    rounding_error = 1e-12 * (1 + abs(point.log_likelihood))
    min_log_likelihood = point.log_likelihood - rounding_error
    # Past the maximum, the slope along the step is negative. It may be half as steep as it was at the start.
    initial_slope = point.score @ step
    min_slope = -initial_slope / 2 - tolerance / 100
    for _ in range(MAX_HALVINGS):
        trial = _evaluate(objective, predictor + fraction * predictor_change)
        if trial and trial.log_likelihood > min_log_likelihood and trial.score @ step > min_slope:
            return beta + fraction * step, trial
        fraction /= 2
    return beta, None


def _infinite_estimates(previous_variances: Floats, information: FloatMatrix) -> Flags:
    """Which estimates are infinite, from their variances before the last step and the information after it.

    At a true maximum, the last step leaves the variances as they were. Towards infinity, each step loses information.
    """
    variances = np.linalg.inv(information).diagonal()
    still_growing = variances > _DIVERGING_VARIANCE_RATIO * previous_variances
    # That does not show once only rounding error is left, as when carriers' risks fall at very different rates.
    inflation = np.abs(variances * information.diagonal())
    singular = (inflation > _SINGULAR_INFLATION).any()
    return still_growing | ((inflation > _INVOLVED_INFLATION) & singular)
