"""The null fit of the rank test: smoothed ranks, the covariates' coefficients, and the residuals.

    Y    the trait, which `SurvivalData` holds as its time
    s    the covariate index α'X, measured in bandwidths
    K    the kernel e^(−x²/2)
    V    each person's weight, which is 1 except in a perturbation

A person's smoothed rank is their rank among those with about the same index (Dai et al. 2017, equation 5):

    Rᵢ = Σⱼ Vⱼ sign(Yᵢ − Yⱼ) K(sᵢ − sⱼ)

Their number of neighbours is fᵢ = Σⱼ Vⱼ K(sᵢ − sⱼ), and the residual that the tests use is Rᵢ over the mean of f.

α maximises the rank correlation of Y and s in its smoothed form (equation 4). Only its direction is identified, so it
lies on the unit sphere of the whitened covariates Z. The objective's gradient is Z'(V∘R), with the smoothed ranks that
the test needs anyway. So the search is `maximise_on_sphere`, which uses gradients alone, and not Newton's method.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.kernels.models.rank_sums import smoothed_rank_sums
from survscan.models.survival_data import SurvivalData
from survscan.stats.constrained_searches import (
    inverse_curvature_on_sphere,
    maximise_on_sphere,
    tangent_part,
    unit_vector,
)

# The sums are taken on a grid, with this many points in a bandwidth. Sharing a person between two points widens the
# kernel by 0.3%.
_GRID_POINTS = 8
# K at the points of the grid, out to five bandwidths, with a 0 at each end.
_KERNEL_ON_GRID = np.pad(np.exp(-0.5 * (np.arange(-5 * _GRID_POINTS, 5 * _GRID_POINTS + 1) / _GRID_POINTS) ** 2), 1)
_PRIOR_NEIGHBOURS = 5  # the weight, in people, of the whole study's mean square in a local one

_CLIPPED_SHARE = 0.01  # in each tail of a covariate, so that no outlier sets the scale of the index
_NORMAL_INTERQUARTILE_RANGE = 1.349
# A search stops at a gain below its tolerance. Sampling error is worth a gain of about 1.
_FIT_TOLERANCE = 1e-9
_MAX_FIT_STEPS = 500
_PERTURBATION_TOLERANCE = 1e-4
_MAX_PERTURBATION_STEPS = 50

_PEOPLE_PER_KNOT = 50  # of the spline in the index
_MAX_KNOTS = 12
_MIN_SPLINE_LENGTH = 1e-4  # the share of a spline's length that the covariates must leave, for it to be kept


def order_by_trait(data: SurvivalData) -> Integers:
    """The people in increasing order of the trait, and by family where that is tied."""
    return np.lexsort([data.time] if data.cluster is None else [data.cluster, data.time])


class RankSums(NamedTuple):
    """Each person's sums over their neighbours, (people,)."""

    signed: Floats  # R: the weight of those with a lower trait, less that of those with a higher one
    neighbours: Floats  # f: the weight of all of them


class SmoothedRanks:
    """Computes R and f for any index and weights. All arrays are (people,), in increasing order of `trait`."""

    def __init__(self, trait: Floats) -> None:
        self._tie_starts = np.append(np.flatnonzero(np.diff(trait, prepend=-np.inf)), len(trait))

    def __call__(self, index: Floats, weights: Floats) -> RankSums:
        """The sums for the index s, in bandwidths, and the weights V."""
        positions = _grid_positions(index)
        grid = np.zeros(int(positions.max()) + len(_KERNEL_ON_GRID) + 1)
        signed = np.empty(len(index))
        neighbours = np.empty(len(index))
        smoothed_rank_sums(positions, weights, self._tie_starts, _KERNEL_ON_GRID, grid, signed, neighbours)
        return RankSums(signed, neighbours)

    def variances(self, index: Floats) -> Floats:
        """The variance of each R: f² times the mean of (R/f)² among the neighbours within twice the bandwidth.

        It follows the number of neighbours and, with ties, the share of them who have each value of the trait.
        """
        ones = np.ones(len(index))
        signed, neighbours = self(index, ones)
        squares = (signed / neighbours) ** 2
        nearby_squares = self(index / 2, squares).neighbours
        nearby_people = self(index / 2, ones).neighbours
        prior_squares = _PRIOR_NEIGHBOURS * squares.mean()
        return neighbours**2 * (nearby_squares + prior_squares) / (nearby_people + _PRIOR_NEIGHBOURS)


def _grid_positions(index: Floats) -> Floats:
    """Each person's place on the grid, counted in its points."""
    positions = (index - index.min()) * _GRID_POINTS
    if positions.max() > 4 * len(positions) + 10_000:
        # Outliers would make the grid huge, so close the gaps that the kernel does not reach across.
        order = np.argsort(index)
        gaps = (np.diff(index[order]) * _GRID_POINTS).clip(max=len(_KERNEL_ON_GRID))
        positions[order] = np.append(0, gaps.cumsum())
    return positions


class PerturbedFit(NamedTuple):
    """The fit under one perturbation of the people's weights."""

    coefficients: Floats  # (covariates,)
    weighted_ranks: Floats  # (people,): V∘R*, where R* has the perturbed weights and coefficients


class RankCorrelation:
    """The coefficients α that maximise the smoothed rank correlation. Making one runs the fit.

    `trait`, (people,), and `design`, (people, covariates), are in increasing order of the trait. `bandwidth` is in
    spreads of the index. The spread is the standard deviation, or that which the quartiles imply if it is less.
    """

    def __init__(self, trait: Floats, design: FloatMatrix, bandwidth: float) -> None:
        self._smoothed_ranks = SmoothedRanks(trait)
        clipped = _clip_and_centre(design)
        self._whitening = _whitening_matrix(clipped)
        self._whitened = (design - np.median(design, axis=0)) @ self._whitening  # Z

        centred_ranks = np.searchsorted(trait, trait) + np.searchsorted(trait, trait, "right") - len(trait)
        start = centred_ranks @ clipped @ self._whitening  # least squares on the ranks
        self._direction = unit_vector(start if start.any() else start + 1)
        self._inverse_curvature = np.eye(len(start))
        self._spread = 1.0  # of Z @ direction
        self._bandwidth = bandwidth  # in the units of Z @ direction
        self.converged = True
        if len(start):
            self._fit(bandwidth)

    @property
    def coefficients(self) -> Floats:
        """α, (covariates,), scaled to give the index a spread of 1."""
        return self._coefficients_of(self._direction)

    def perturbed(self, weights: Floats) -> PerturbedFit:
        """Fit again, with each pair of people counted by the product of their `weights`, (people,)."""
        direction = self._direction
        if len(direction) > 1:
            gradient_at = partial(self._gradient, self._bandwidth, weights)
            direction = maximise_on_sphere(
                gradient_at, direction, self._inverse_curvature, _MAX_PERTURBATION_STEPS, _PERTURBATION_TOLERANCE
            ).direction
        return PerturbedFit(self._coefficients_of(direction), self._weighted_ranks(self._bandwidth, weights, direction))

    def _fit(self, bandwidth: float) -> None:
        # A wide kernel has no local maxima to stop at.
        for widening in (4, 2, 1):
            self._search(widening * bandwidth)
        # The spread and the direction depend on each other.
        for _ in range(2):
            self._spread = self._index_spread()
            self._bandwidth = bandwidth * self._spread
            self._search(self._bandwidth)
        if len(self._direction) > 1:
            gradient_at = partial(self._gradient, self._bandwidth, np.ones(len(self._whitened)))
            self._inverse_curvature = inverse_curvature_on_sphere(gradient_at, self._direction, self._bandwidth)

    def _search(self, bandwidth: float) -> None:
        """Move the direction to the maximum for this bandwidth. With one covariate it is just a sign, and stays."""
        if len(self._direction) == 1:
            return
        gradient_at = partial(self._gradient, bandwidth, np.ones(len(self._whitened)))
        inverse_curvature = inverse_curvature_on_sphere(gradient_at, self._direction, self._bandwidth)
        self._direction, self.converged = maximise_on_sphere(
            gradient_at, self._direction, inverse_curvature, _MAX_FIT_STEPS, _FIT_TOLERANCE
        )

    def _index_spread(self) -> float:
        """Of Z @ direction. A skewed index has most people within much less than its standard deviation, which is 1."""
        lower_quartile, upper_quartile = np.quantile(self._whitened @ self._direction, [0.25, 0.75])
        interquartile_range = upper_quartile - lower_quartile
        return min(interquartile_range / _NORMAL_INTERQUARTILE_RANGE, 1.0) if interquartile_range > 1e-6 else 1.0

    def _coefficients_of(self, direction: Floats) -> Floats:
        return self._whitening @ direction / self._spread

    def _weighted_ranks(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        """V∘R, (people,)."""
        return weights * self._smoothed_ranks(self._whitened @ (direction / bandwidth), weights).signed

    def _gradient(self, bandwidth: float, weights: Floats, direction: Floats) -> Floats:
        """The gradient of the smoothed rank correlation, along the sphere."""
        gradient = self._weighted_ranks(bandwidth, weights, direction) @ self._whitened / (bandwidth * len(weights))
        return tangent_part(gradient, direction)


def _clip_and_centre(design: FloatMatrix) -> FloatMatrix:
    """The covariates with their tails clipped, and centred. A rare level's column is left whole."""
    low, high = np.quantile(design, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], axis=0, method="nearest")
    clipped = np.where(low < high, design.clip(low, high), design)
    return clipped - clipped.mean(axis=0)


def _whitening_matrix(centred: FloatMatrix) -> FloatMatrix:
    """The matrix, (covariates, covariates), that makes these columns uncorrelated and of unit variance."""
    scale = centred.std(axis=0)
    correlation = (centred / scale).T @ (centred / scale) / len(centred)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return (eigenvectors / np.sqrt(eigenvalues.clip(min=1e-12))) @ eigenvectors.T / scale[:, None]


@dataclass(frozen=True)
class RankResiduals:
    """The residuals of a rank fit, and what its tests need to know of each person.

    The arrays are (people,), in the order of the data.
    """

    index: Floats  # s, in bandwidths
    residuals: Floats  # R / mean_neighbours
    variances: Floats  # of the residuals, scaled to a mean of 1
    neighbours: Floats  # f / mean_neighbours
    mean_neighbours: float

    @classmethod
    def from_coefficients(cls, data: SurvivalData, coefficients: Floats, bandwidth: float) -> Self:
        """The residuals at α = `coefficients`, (covariates,). Raises FitError if they are all about 0."""
        # Add column by column, so that equal rows of covariates give exactly equal indices.
        index = np.zeros(len(data.time))
        for column, coefficient in zip(data.design.T, coefficients, strict=True):
            index += (column - np.median(column)) * (coefficient / bandwidth)

        order = order_by_trait(data)
        smoothed_ranks = SmoothedRanks(data.time[order])
        signed, neighbours = smoothed_ranks(index[order], np.ones(len(index)))
        if np.abs(signed).max() < 0.1:
            raise FitError(
                f"no two people with about the same covariates differ in {data.endpoint}, which leaves nothing to "
                "test. Look for a covariate that gives the trait away, or raise --bandwidth."
            )
        variances = smoothed_ranks.variances(index[order])
        mean_neighbours = float(neighbours.mean())
        to_data_order = np.argsort(order)
        return cls(
            index=index,
            residuals=signed[to_data_order] / mean_neighbours,
            variances=variances[to_data_order] / variances.mean(),
            neighbours=neighbours[to_data_order] / mean_neighbours,
            mean_neighbours=mean_neighbours,
        )

    def fixed_effects(self, design: FloatMatrix) -> FloatMatrix:
        """An orthonormal basis, (people, columns), of an intercept, the covariates and a linear spline in the index.

        The spline is there because smoothing gives the residuals a bias that follows the index.
        """
        people = len(design)
        centred = design - design.mean(axis=0)
        basis = np.linalg.qr(np.column_stack([np.ones(people), centred / centred.std(axis=0)])).Q
        knot_quantiles = np.linspace(0.01, 0.99, min(people // _PEOPLE_PER_KNOT, _MAX_KNOTS))
        knots = np.unique(np.quantile(self.index, knot_quantiles, method="nearest"))
        if len(knots) < 3:
            return basis
        splines = np.array([np.interp(self.index, knots, at_knots) for at_knots in np.eye(len(knots))]).T
        splines /= np.linalg.norm(splines, axis=0)
        new_directions, lengths, _ = np.linalg.svd(splines - basis @ (basis.T @ splines), full_matrices=False)
        return np.column_stack([basis, new_directions[:, lengths > _MIN_SPLINE_LENGTH]])
