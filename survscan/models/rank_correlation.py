"""The covariates' coefficients, by maximum rank correlation in its smoothed form (Dai et al. 2017, equation 4).

Only their direction is identified, so they lie on the unit sphere of whitened covariates. The objective's gradient is
Z'(V∘R), with the smoothed ranks R that the test needs anyway, so the search uses gradients alone.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.models.smoothed_ranks import SmoothedRanks

_TRIMMED = 0.01  # in each tail of a covariate, lest an outlier set the scale of the index
_LONGEST_STEP = 0.3
# The most steps, and the gain at which to stop. Sampling error is worth a gain of about 1.
_FIT, _PERTURBED = (300, 1e-12), (50, 1e-4)


class RankCorrelation:
    """People are in increasing order of the trait. The index has a standard deviation of 1, without its outliers."""

    def __init__(self, ranks: Floats, design: FloatMatrix, bandwidth: float) -> None:
        self._sums, self._bandwidth, ones = SmoothedRanks(ranks), bandwidth, np.ones(len(ranks))
        trimmed = _trimmed(design)
        self._whiten = _whitening(trimmed)
        self._white = (design - np.median(design, axis=0)) @ self._whiten
        places = np.searchsorted(ranks, ranks) + np.searchsorted(ranks, ranks, "right") - len(ranks)
        start = places @ trimmed @ self._whiten  # least squares on the ranks
        self._direction, self._inverse = _unit(start if start.any() else start + 1), np.eye(len(start))
        if len(start) > 1:
            for wider in (4, 2, 1):  # a wide kernel has no local maxima to stop at
                slope = partial(self._slope, wider * bandwidth, ones)
                first = _inverse_curvature(slope, self._direction, bandwidth)
                self._direction = _climb(slope, self._direction, first, *_FIT)
            self._inverse = _inverse_curvature(slope, self._direction, bandwidth)

    @property
    def coefficients(self) -> Floats:
        return self._whiten @ self._direction

    def perturbed(self, weights: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the weighted smoothed ranks, when each pair of people counts by its weights' product."""
        direction = self._direction
        if len(direction) > 1:
            direction = _climb(partial(self._slope, self._bandwidth, weights), direction, self._inverse, *_PERTURBED)
        return self._whiten @ direction, self._ranks(self._bandwidth, weights, direction)

    def _ranks(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        return weights * self._sums(self._white @ (direction / bandwidth), weights)[0]

    def _slope(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        slope = self._ranks(bandwidth, weights, direction) @ self._white / (bandwidth * len(weights))
        return _tangent(slope, direction)


def _climb(slope: Callable[[Floats], Floats], at: Floats, inverse: FloatMatrix, steps: int, least: float) -> Floats:
    """BFGS on the sphere. The trapezoid rule tells whether a step gained."""
    here = slope(at)
    for _ in range(steps):
        step = _tangent(inverse @ here, at)
        if step @ here < least:
            break
        trial = _unit(at + step * min(1.0, _LONGEST_STEP / float(step @ step) ** 0.5))
        there = slope(trial)
        moved, change = trial - at, here - there
        if (curvature := moved @ change) > 1e-3 * np.sqrt((moved @ moved) * (change @ change)):
            pulled, along = inverse @ change, moved / curvature
            half = np.outer(along, along * (curvature + change @ pulled) / 2 - pulled)
            inverse = inverse + half + half.T
        else:
            inverse = inverse * (2 if (here + there) @ moved > 0 else 0.25)
        if (here + there) @ moved > 0:
            at, here = trial, there
    return at


def _inverse_curvature(slope: Callable[[Floats], Floats], at: Floats, step: float) -> FloatMatrix:
    """By differences, and made positive: with categorical covariates the objective has plateaus."""
    step, here = min(step, _LONGEST_STEP), slope(at)
    rows = np.array([_tangent(here - slope(_unit(at + step * x)), at) for x in np.eye(len(at)) - np.outer(at, at)])
    values, vectors = np.linalg.eigh((rows + rows.T) / (2 * step))
    return (vectors / np.abs(values).clip(min=max(0.05 * np.abs(values).max(), 1.0))) @ vectors.T


def _tangent(vector: Floats, at: Floats) -> Floats:
    return vector - at * (at @ vector)


def _unit(vector: Floats) -> Floats:
    return vector / np.sqrt(vector @ vector)


def _trimmed(design: FloatMatrix) -> FloatMatrix:
    """Centred. A rare level's column is left whole."""
    low, high = np.quantile(design, [_TRIMMED, 1 - _TRIMMED], axis=0, method="nearest")
    trimmed = np.where(low < high, design.clip(low, high), design)
    return trimmed - trimmed.mean(axis=0)


def _whitening(centred: FloatMatrix) -> FloatMatrix:
    scale = centred.std(axis=0)
    values, vectors = np.linalg.eigh((centred / scale).T @ (centred / scale) / len(centred))
    return (vectors / np.sqrt(values.clip(min=1e-12))) @ vectors.T / scale[:, None]
