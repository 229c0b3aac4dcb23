"""The tail of a weighted sum of chi-squares, which is how a kernel statistic is distributed.

The tail of a sum of squared scores, of which some count a few events and the others are normal.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.probability.mixture_tails import (
    central_mixture_quantile,
    convolve_squared_counts,
    kuonen_deviate,
    noncentral_mixture_log_tails,
)
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.stats.normal_tails import upper_log_p

ROUNDING = 1e-12  # an eigenvalue that is this share of the largest may be 0
_SPACING = 0.1  # gives ten digits
_BODY = np.append(np.arange(-3, 4, 0.5), np.geomspace(4, 64, 9))  # standard deviations from the mean
_DRAWS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class ChiSquareMixture:
    """scale × Σ weights χ², each with one degree of freedom. The methods for a tail return log P(Q > x)."""

    weights: Floats  # positive, and the largest is 1
    scale: float

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Floats) -> Self:
        scale = float(eigenvalues.max())
        return cls(eigenvalues[eigenvalues > ROUNDING * scale] / scale, scale)

    @classmethod
    def from_covariance(cls, covariance: FloatMatrix) -> Self:
        """For the sum of squares of normal variables."""
        return cls.from_eigenvalues(np.linalg.eigvalsh(covariance).astype(np.float64, copy=False))

    def exact_log_p(self, x: float) -> float:
        log_p = np.empty(1)
        noncentral_mixture_log_tails(
            np.array([x / self.scale]), self.weights, self.weights, np.zeros(1), _SPACING, log_p
        )
        return float(log_p[0])

    def saddlepoint_log_p(self, x: float) -> float:
        return upper_log_p(kuonen_deviate(x / self.scale, self.weights)) if x > 1e-30 * self.scale else 0.0

    def moment_matched_log_p(self, x: float) -> float:
        """From the chi-square with the same mean, variance and kurtosis (Lee, Wu and Lin 2012)."""
        mean, squares, fourths = (float((self.weights**power).sum()) for power in (1, 2, 4))
        df = squares**2 / fourths
        return chi_square_log_tail(df + (x / self.scale - mean) * math.sqrt(df / squares), df)

    def resampled_log_p(self, x: float, resamples: int, rng: np.random.Generator) -> float:
        beyond, rows = 0, max(1, _DRAWS_AT_ONCE // len(self.weights))
        for first in range(0, resamples, rows):
            draws = rng.standard_normal((min(rows, resamples - first), len(self.weights)))
            beyond += int(np.count_nonzero(np.square(draws, out=draws) @ self.weights >= x / self.scale))
        return math.log((1 + beyond) / (1 + resamples))

    def rough_tails(self, x: Floats) -> Floats:
        """At many points, by interpolation between a few: over the body of the distribution, and far beyond it."""
        body = self.weights.sum() + math.sqrt(2 * self.weights @ self.weights) * _BODY
        nodes = np.union1d(body[body > 0], np.linspace(0, x.max() / self.scale, 12))
        log_p = np.empty(len(nodes))
        noncentral_mixture_log_tails(nodes, self.weights, self.weights, np.zeros(len(nodes)), 3 * _SPACING, log_p)
        return np.interp(x / self.scale, nodes, log_p)

    def quantile(self, log_p: float, at_least: float) -> float:
        """The x with this tail."""
        return self.scale * central_mixture_quantile(log_p, max(at_least / self.scale, 1e-30), self.weights, _SPACING)


# Rounding to the grid widens the sum a little for each term, so more terms get a finer one.
_LEAST_PLACES, _PLACES_A_TERM = 256, 12
_SMALLEST = 1e-150  # of the probabilities that are multiplied, so that no product underflows


@dataclass(frozen=True)
class SquaredBinomialSum:
    """Σ sizes × (N − its mean)², for independent binomial counts N."""

    sizes: Floats
    trials: Integers
    chances: Floats

    def log_tail(self, x: float, others: ChiSquareMixture | None, log_floor: float) -> float:
        """log P(this sum + others ≥ x). A result below `log_floor`, or 1e-140, may be too small."""
        places = _LEAST_PLACES + _PLACES_A_TERM * len(self.sizes)
        least, density = max(1e-3 * math.exp(log_floor) / places, _SMALLEST), np.empty(places + 1)
        convolve_squared_counts(
            self.sizes * (places / x), self.trials, self.chances, least, np.empty(2 * places + 2), density
        )
        tail = density[-1]
        if others:
            tail += density[:-1] @ np.exp(others.rough_tails(np.linspace(x, 0, places + 1)[:-1]))
        return math.log(tail) if tail > 0 else -math.inf
