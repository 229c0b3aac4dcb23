"""Searches for a maximum in an interval, in a box and on a sphere, for objectives that lack a second derivative.

They know nothing of the models that use them. Each says why `newton.maximise` cannot do its job.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from survscan.arrays import FloatMatrix, Floats

_INTERVAL_FIRST_GUESS = 0.4
_INTERVAL_TOLERANCE = 1e-6  # in the parameter
_NEAR_UPPER_BOUND = 0.9  # the bound itself is tried only once the maximum is known to be above this

_BOX_MAX_STEPS = 100
_BOX_MAX_STEP_LENGTH = 0.2  # in any one parameter
_BOX_TOLERANCE = 1e-6  # in any one parameter
_BOX_DIFFERENCE = 1e-4  # the spacing of the finite differences
_BOX_MIN_CURVATURE = 1e-6  # keeps the step finite along a flat direction

_SPHERE_MAX_STEP_LENGTH = 0.3  # about radians
# The BFGS update needs the step and the fall in the gradient to point the same way, with at least this cosine.
_MIN_UPDATE_COSINE = 1e-3


class HasDerivative(Protocol):
    """A function of one parameter, evaluated at one point."""

    @property
    def derivative(self) -> float: ...


Evaluation = TypeVar("Evaluation", bound=HasDerivative)


def maximise_on_interval(
    evaluate: Callable[[float], Evaluation], at_zero: Evaluation, upper_bound: float
) -> Evaluation:
    """Maximise a function of a proportion, between 0 and an `upper_bound` that is just under 1.

    `at_zero` is evaluate(0). Returns the evaluation at the maximum. This is the secant method on the derivative, with
    bisection where that leaves the bracket or stalls.

    `newton.maximise` cannot do this: there is no second derivative, and the maximum is often at a bound, where the
    first derivative is not 0.
    """
    if not at_zero.derivative > 0:
        return at_zero
    # The maximum is between `low` and `high`, which is infinite until a negative derivative has been seen.
    low = 0.0
    high = math.inf
    previous = at_zero
    previous_guess = 0.0
    guess = _INTERVAL_FIRST_GUESS
    last_move = math.inf
    move_before_last = math.inf
    while True:
        current = evaluate(guess)
        if current.derivative > 0:
            low = guess
        else:
            high = guess
        curvature = (previous.derivative - current.derivative) / (guess - previous_guess)
        move = current.derivative / curvature if curvature > 0 else math.inf
        if min(abs(move), high - low) < _INTERVAL_TOLERANCE or low == upper_bound:
            return current

        stays_in_bracket = low < guess + move < min(high, upper_bound)
        is_shrinking = abs(move) < move_before_last / 2
        if not (stays_in_bracket and is_shrinking):
            # The function is slow to evaluate at the upper bound, so go there only from close by.
            try_bound = high > 1 and low > _NEAR_UPPER_BOUND
            target = upper_bound if try_bound else (low + min(high, 1)) / 2
            move = target - guess
        previous = current
        previous_guess = guess
        guess = min(guess + move, upper_bound)
        move_before_last = last_move
        last_move = abs(move)


def maximise_in_box(objective: Callable[[Floats], float], start: Floats, lower: Floats, upper: Floats) -> Floats:
    """The parameters, between `lower` and `upper`, that maximise an objective. All arrays are (parameters,).

    This is Newton's method on finite differences. A parameter that presses against its bound is held there, and a
    negative curvature counts by its size, so that every step points uphill.

    `newton.maximise` cannot do this: the objective has no derivatives and need not be concave, and the maximum is often
    at a bound.
    """
    position = start
    value = objective(start)
    for _ in range(_BOX_MAX_STEPS):
        gradient, information = _forward_differences(objective, position, value)
        held = ((position <= lower) & (gradient <= 0)) | ((position >= upper) & (gradient >= 0))
        free = ~held
        eigenvalues, eigenvectors = np.linalg.eigh(information[np.ix_(free, free)])
        curvatures = np.abs(eigenvalues).clip(min=_BOX_MIN_CURVATURE)
        step = np.zeros(len(position))
        step[free] = eigenvectors @ (gradient[free] @ eigenvectors / curvatures)
        step *= _BOX_MAX_STEP_LENGTH / max(np.abs(step).max(), _BOX_MAX_STEP_LENGTH)

        # Halve the step until it gains. The search is over once the step is too short to matter.
        while True:
            trial = (position + step).clip(lower, upper)
            if not np.abs(trial - position).max() > _BOX_TOLERANCE:
                return position
            trial_value = objective(trial)
            if trial_value > value:
                break
            step /= 2
        position = trial
        value = trial_value
    return position


def _forward_differences(
    objective: Callable[[Floats], float], position: Floats, value: float
) -> tuple[Floats, FloatMatrix]:
    """The gradient, and minus the Hessian. The differences go upwards only, so they never cross a lower bound."""
    offsets = _BOX_DIFFERENCE * np.eye(len(position))
    one_step = np.array([objective(position + offset) for offset in offsets])
    two_steps = np.array([objective(position + 2 * offset) for offset in offsets])
    gradient = (4 * one_step - two_steps - 3 * value) / (2 * _BOX_DIFFERENCE)
    second_differences = np.diag(2 * one_step - two_steps - value)
    for i, j in zip(*np.triu_indices(len(position), 1), strict=True):
        mixed = one_step[i] + one_step[j] - value - objective(position + offsets[i] + offsets[j])
        second_differences[i, j] = mixed
        second_differences[j, i] = mixed
    return gradient, second_differences / _BOX_DIFFERENCE**2


# From a unit vector to an objective's gradient there, projected on the sphere's tangent plane.
SphereGradient = Callable[[Floats], Floats]


class SphereMaximum(NamedTuple):
    """Where a search on the unit sphere stopped."""

    direction: Floats  # (dimensions,), of length 1
    converged: bool


def maximise_on_sphere(
    gradient_at: SphereGradient, start: Floats, inverse_curvature: FloatMatrix, max_steps: int, tolerance: float
) -> SphereMaximum:
    """Maximise a function of a unit vector by BFGS, from its gradient alone.

    `inverse_curvature`, (dimensions, dimensions), is a first guess at minus the inverse Hessian. The search has
    converged when the step times the gradient is below `tolerance`. The trapezoid rule tells whether a step gained.

    `newton.maximise` cannot do this: the parameters are constrained to a sphere, and the objective is not concave and
    gives neither its value nor a second derivative.
    """
    position = start
    gradient = gradient_at(position)
    max_length = _SPHERE_MAX_STEP_LENGTH
    for _ in range(max_steps):
        step = tangent_part(inverse_curvature @ gradient, position)
        step *= min(1.0, max_length / max(float(step @ step) ** 0.5, 1e-300))
        if step @ gradient < tolerance:
            return SphereMaximum(position, converged=True)
        trial = unit_vector(position + step)
        trial_gradient = gradient_at(trial)
        move = trial - position
        gained = (gradient + trial_gradient) @ move > 0

        gradient_fall = gradient - trial_gradient
        curvature = move @ gradient_fall
        if curvature > _MIN_UPDATE_COSINE * np.sqrt((move @ move) * (gradient_fall @ gradient_fall)):
            inverse_curvature = _bfgs_update(inverse_curvature, move, gradient_fall, curvature)
        elif gained:
            inverse_curvature = 2 * inverse_curvature

        # The trapezoid rule is blind to a narrow peak, so a step that passes the top must be followed by a shorter one.
        passed_maximum = trial_gradient @ move < -0.1 * gradient @ move
        max_length = float(move @ move) ** 0.5 / 2 if passed_maximum else min(1.5 * max_length, _SPHERE_MAX_STEP_LENGTH)
        if gained:
            position = trial
            gradient = trial_gradient
    return SphereMaximum(position, converged=False)


def inverse_curvature_on_sphere(gradient_at: SphereGradient, position: Floats, spacing: float) -> FloatMatrix:
    """Minus the inverse Hessian at a unit vector, (dimensions, dimensions), from gradients that are `spacing` apart.

    It is made positive definite, with no curvature far below the greatest, because an objective can have plateaus.
    """
    spacing = min(spacing, _SPHERE_MAX_STEP_LENGTH)
    gradient = gradient_at(position)
    tangent_axes = np.eye(len(position)) - np.outer(position, position)
    nearby_gradients = [gradient_at(unit_vector(position + spacing * axis)) for axis in tangent_axes]
    falls = np.array([tangent_part(gradient - nearby, position) for nearby in nearby_gradients])
    eigenvalues, eigenvectors = np.linalg.eigh((falls + falls.T) / (2 * spacing))
    min_curvature = max(0.05 * np.abs(eigenvalues).max(), 1.0)
    return (eigenvectors / np.abs(eigenvalues).clip(min=min_curvature)) @ eigenvectors.T


def tangent_part(vector: Floats, position: Floats) -> Floats:
    """The part of a vector that is at right angles to the unit vector `position`."""
    return vector - position * (position @ vector)


def unit_vector(vector: Floats) -> Floats:
    """The vector, scaled to a length of 1."""
    return vector / np.sqrt(vector @ vector)


def _bfgs_update(inverse: FloatMatrix, move: Floats, gradient_fall: Floats, curvature: Floats) -> FloatMatrix:
    """The inverse curvature, changed so that it takes `gradient_fall` to `move`. `curvature` is their dot product."""
    predicted_move = inverse @ gradient_fall
    scaled_move = move / curvature
    half = np.outer(scaled_move, scaled_move * (curvature + gradient_fall @ predicted_move) / 2 - predicted_move)
    return inverse + half + half.T
