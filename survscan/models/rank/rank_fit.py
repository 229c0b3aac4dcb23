"""The covariates' coefficients, by maximum rank correlation in its smoothed form (Dai et al. 2017, equation 4).

Only their direction is identified, so they lie on the unit sphere of whitened covariates. The objective's gradient is
Z'(V∘R), with the smoothed ranks R that the test needs anyway, so the search uses gradients alone.

Each person's rank among those with about the same covariate index (Dai et al. 2017, equation 5).

The residuals of a rank fit, and what its tests need to know of each person.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.kernels.models.rank_sums import smoothed_rank_sums
from survscan.models.survival_data import SurvivalData

_STEPS = 8  # of the grid, in a bandwidth. Sharing a person between two points widens the kernel by 0.3%.
_SHAPE = np.pad(np.exp(-0.5 * (np.arange(-5 * _STEPS, 5 * _STEPS + 1) / _STEPS) ** 2), 1)
_NEIGHBOURS = 5  # the weight, in people, of the whole study's mean square in a local one


class SmoothedRanks:
    """People are in increasing order of the trait. An index is in bandwidths, and the kernel is e^(−x²/2)."""

    def __init__(self, ranks: Floats) -> None:
        self._ties = np.append(np.flatnonzero(np.diff(ranks, prepend=-np.inf)), len(ranks))

    def __call__(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The weight of each person's neighbours below less that of those above, and the weight of all of them."""
        places, (signed, total) = _places(index), np.empty((2, len(index)))
        smoothed_rank_sums(
            places, weights, self._ties, _SHAPE, np.zeros(int(places.max()) + len(_SHAPE) + 1), signed, total
        )
        return signed, total

    def variances(self, index: Floats) -> Floats:
        """Of the signed sums. They follow the number of neighbours, and with ties the share who have each value."""
        ones = np.ones(len(index))
        signed, total = self(index, ones)
        squares = (signed / total) ** 2
        near, people = (self(index / 2, weights)[1] for weights in (squares, ones))
        return total**2 * (near + _NEIGHBOURS * squares.mean()) / (people + _NEIGHBOURS)


def _places(index: Floats) -> Floats:
    places = (index - index.min()) * _STEPS
    if places.max() > 4 * len(places) + 10_000:  # outliers: close the gaps that the kernel does not reach across
        order = np.argsort(index)
        places[order] = np.append(0, (np.diff(index[order]) * _STEPS).clip(max=len(_SHAPE)).cumsum())
    return places


_TRIMMED = 0.01  # in each tail of a covariate, lest an outlier set the scale of the index
_NORMAL_RANGE = 1.349  # between the quartiles
_LONGEST_STEP = 0.3
# The most steps, and the gain at which to stop. Sampling error is worth a gain of about 1.
_FIT, _PERTURBED = (500, 1e-9), (50, 1e-4)


class RankCorrelation:
    """People are in increasing order of the trait. The coefficients give the index a spread of 1."""

    def __init__(self, ranks: Floats, design: FloatMatrix, bandwidth: float) -> None:
        self._sums, self._bandwidth, ones = SmoothedRanks(ranks), bandwidth, np.ones(len(ranks))
        trimmed = _trimmed(design)
        self._whiten = _whitening(trimmed)
        self._white = (design - np.median(design, axis=0)) @ self._whiten
        places = np.searchsorted(ranks, ranks) + np.searchsorted(ranks, ranks, "right") - len(ranks)
        start = places @ trimmed @ self._whiten  # least squares on the ranks
        self._direction, self._inverse = _unit(start if start.any() else start + 1), np.eye(len(start))
        self._spread, self.converged = 1.0, True
        # A wide kernel has no local maxima to stop at. The spread and the direction depend on each other.
        for wider, narrow in ((4, False), (2, False), (1, False), (1, True), (1, True)) if len(start) else ():
            if narrow:
                self._narrow(bandwidth)
            if len(start) > 1:
                slope = partial(self._slope, wider * self._bandwidth, ones)
                first = _inverse_curvature(slope, self._direction, self._bandwidth)
                self._direction, self.converged = _climb(slope, self._direction, first, *_FIT)
        if len(start) > 1:
            self._inverse = _inverse_curvature(slope, self._direction, self._bandwidth)

    def _narrow(self, bandwidth: float) -> None:
        """A skewed index has most people within much less than its standard deviation."""
        low, high = np.quantile(self._white @ self._direction, [0.25, 0.75])
        self._spread = min((high - low) / _NORMAL_RANGE, 1.0) if high - low > 1e-6 else 1.0
        self._bandwidth = bandwidth * self._spread

    @property
    def coefficients(self) -> Floats:
        return self._whiten @ self._direction / self._spread

    def perturbed(self, weights: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the weighted smoothed ranks, when each pair of people counts by its weights' product."""
        direction = self._direction
        if len(direction) > 1:
            direction = _climb(partial(self._slope, self._bandwidth, weights), direction, self._inverse, *_PERTURBED)[0]
        return self._whiten @ direction / self._spread, self._ranks(self._bandwidth, weights, direction)

    def _ranks(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        return weights * self._sums(self._white @ (direction / bandwidth), weights)[0]

    def _slope(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        slope = self._ranks(bandwidth, weights, direction) @ self._white / (bandwidth * len(weights))
        return _tangent(slope, direction)


def _climb(
    slope: Callable[[Floats], Floats], at: Floats, inverse: FloatMatrix, steps: int, least: float
) -> tuple[Floats, bool]:
    """BFGS on the sphere, and whether it reached the top. The trapezoid rule tells whether a step gained."""
    here, longest = slope(at), _LONGEST_STEP
    for _ in range(steps):
        step = _tangent(inverse @ here, at)
        step *= min(1.0, longest / max(float(step @ step) ** 0.5, 1e-300))
        if step @ here < least:
            return at, True
        trial = _unit(at + step)
        there = slope(trial)
        moved, change = trial - at, here - there
        if (curvature := moved @ change) > 1e-3 * np.sqrt((moved @ moved) * (change @ change)):
            pulled, along = inverse @ change, moved / curvature
            half = np.outer(along, along * (curvature + change @ pulled) / 2 - pulled)
            inverse = inverse + half + half.T
        elif (here + there) @ moved > 0:
            inverse = 2 * inverse
        # The rule is blind to a narrow peak, so a step that passes the top must be followed by a shorter one.
        passed = there @ moved < -0.1 * here @ moved
        longest = float(moved @ moved) ** 0.5 / 2 if passed else min(1.5 * longest, _LONGEST_STEP)
        if (here + there) @ moved > 0:
            at, here = trial, there
    return at, False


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


_PEOPLE_A_KNOT, _MOST_KNOTS = 50, 12
_NEW = 1e-4  # the share of a spline's length that the covariates must leave


def by_trait(data: SurvivalData) -> Integers:
    return np.lexsort([data.time] if data.cluster is None else [data.cluster, data.time])


@dataclass(frozen=True)
class Smoothed:
    """In the order of the data."""

    index: Floats  # in bandwidths
    residuals: Floats
    variances: Floats  # theirs, with a mean of 1
    neighbours: Floats
    unit: float  # the mean number of neighbours, which is that of the residuals too

    @classmethod
    def of(cls, data: SurvivalData, coefficients: Floats, bandwidth: float) -> Self:
        order, index = by_trait(data), np.zeros(len(data.time))
        for column, coefficient in zip(data.design.T, coefficients, strict=True):  # so that equal rows stay equal
            index += (column - np.median(column)) * (coefficient / bandwidth)
        sums, back = SmoothedRanks(data.time[order]), np.argsort(order)
        signed, total = sums(index[order], np.ones(len(index)))
        if np.abs(signed).max() < 0.1:
            raise FitError(
                f"no two people with about the same covariates differ in {data.endpoint}, which leaves nothing to "
                "test. Look for a covariate that gives the trait away, or raise --bandwidth."
            )
        variances, unit = sums.variances(index[order]), float(total.mean())
        return cls(index, signed[back] / unit, variances[back] / variances.mean(), total[back] / unit, unit)

    def fixed_effects(self, design: FloatMatrix) -> FloatMatrix:
        """An orthonormal basis of the covariates and of a spline in the index, which smoothing's bias follows."""
        centred, people = design - design.mean(axis=0), len(design)
        basis = np.linalg.qr(np.column_stack([np.ones(people), centred / centred.std(axis=0)]))[0]
        places = np.linspace(0.01, 0.99, min(people // _PEOPLE_A_KNOT, _MOST_KNOTS))
        knots = np.unique(np.quantile(self.index, places, method="nearest"))
        if len(knots) < 3:
            return basis
        hats = np.array([np.interp(self.index, knots, row) for row in np.eye(len(knots))]).T
        hats /= np.linalg.norm(hats, axis=0)
        vectors, lengths, _ = np.linalg.svd(hats - basis @ (basis.T @ hats), full_matrices=False)
        return np.column_stack([basis, vectors[:, lengths > _NEW]])
