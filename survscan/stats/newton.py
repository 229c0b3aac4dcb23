"""Newton's method for a likelihood in a linear predictor, which says when an estimate is infinite."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats

MOST_STEPS = 200
MOST_HALVINGS = 30
_SINGULAR, _INVOLVED = 1e13, 1e4  # variance inflation factors. Collinear terms are dropped from 1e11.


@dataclass(frozen=True)
class LikelihoodDerivatives:
    """A log-likelihood and its derivatives by the coefficients."""

    log_likelihood: float
    score: Floats
    information: FloatMatrix


@dataclass(frozen=True)
class NewtonFit:
    beta: Floats
    log_likelihood: float
    infinite: Flags  # the likelihood has levelled off, but these coefficients go on growing


Objective = Callable[[Floats], LikelihoodDerivatives]


def maximise(objective: Objective, design: FloatMatrix, start: Floats, tolerance: float) -> NewtonFit | None:
    """Climb objective(design @ β) until a step would gain less than `tolerance`; None if that never happens."""
    beta, point = start, _evaluate(objective, design @ start)
    for _ in range(MOST_STEPS):
        if point is None:
            break
        covariance = np.linalg.inv(point.information).astype(np.float64)
        step = covariance @ point.score
        done = step @ point.score < tolerance
        beta, point = _advance(objective, design, beta, point, step, tolerance)
        if done and point is not None:
            return NewtonFit(beta, point.log_likelihood, _infinite(covariance.diagonal(), point.information))
    return None


def is_positive_definite(information: FloatMatrix) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(information).sum()))
    except np.linalg.LinAlgError:
        return False


def _infinite(before: Floats, information: FloatMatrix) -> Flags:
    """At a true maximum the last step left the variances as `before`. Towards infinity, each one costs information."""
    variances = np.linalg.inv(information).diagonal()
    # That no longer shows once only rounding is left, as when carriers' risks fall at very different rates.
    inflation = np.abs(variances * information.diagonal())
    return (variances > 1.2 * before) | ((inflation > _INVOLVED) & (inflation > _SINGULAR).any())


def _advance(
    objective: Objective,
    design: FloatMatrix,
    beta: Floats,
    point: LikelihoodDerivatives,
    step: Floats,
    tolerance: float,
) -> tuple[Floats, LikelihoodDerivatives | None]:
    """Take as much of the step as climbs without going far past the top."""
    predictor, change = design @ beta, design @ step
    # A rare allele's first step can be thousands, and land where the likelihood is flat. The limit is by person,
    # so that an outlier neither lifts it for the others nor needs hundreds of steps.
    length = 1 / max(1, (np.abs(change) / (5 + np.abs(predictor))).max())
    slope, rounding = point.score @ step, 1e-12 * (1 + abs(point.log_likelihood))
    for _ in range(MOST_HALVINGS):
        trial = _evaluate(objective, predictor + length * change)
        if (
            trial
            and trial.log_likelihood > point.log_likelihood - rounding
            and trial.score @ step > -slope / 2 - tolerance / 100
        ):
            return beta + length * step, trial
        length /= 2
    return beta, None


def _evaluate(objective: Objective, predictor: Floats) -> LikelihoodDerivatives | None:
    """The point, unless it overflows or its information is singular."""
    try:
        with np.errstate(all="ignore"):
            point = objective(predictor)
            finite = np.isfinite(point.log_likelihood + point.score.sum()) and is_positive_definite(point.information)
    except np.linalg.LinAlgError:
        return None
    return point if finite else None
