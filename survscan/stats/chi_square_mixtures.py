"""The null distribution of a kernel statistic Q, which is a sum of squared scores.

If the scores are normal, Q is distributed as Σ λχ² over the eigenvalues λ of their covariance, with one degree of
freedom for each χ². That is `ChiSquareMixture`. The score of a very rare variant counts a few events, and is far from
normal. `SquaredBinomialSum` is the part of Q that such scores make up.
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

NEGLIGIBLE_EIGENVALUE_SHARE = 1e-12  # an eigenvalue that is this share of the largest may be a rounded 0
_NEGLIGIBLE_Q = 1e-30  # in units of the largest eigenvalue
_EXACT_SPACING = 0.1  # of the trapezoid rule that inverts the moment generating function; it gives ten digits
_ROUGH_SPACING = 3 * _EXACT_SPACING  # for tails that are only interpolated
# The nodes of that interpolation in the body of the distribution, in standard deviations from the mean.
_BODY_NODES = np.append(np.arange(-3, 4, 0.5), np.geomspace(4, 64, 9))
_EVEN_NODES = 12  # further ones, evenly spaced up to the greatest value that is asked for
_DRAWS_AT_ONCE = 1 << 18  # normal deviates, to bound the memory of resampling

# Squared counts are convolved on a grid. Rounding to it widens the sum a little for each term, so more terms get a
# finer one.
_BASE_GRID_STEPS = 256
_GRID_STEPS_PER_TERM = 12
_SMALLEST_PROBABILITY = 1e-150  # of those that are multiplied, so that no product underflows


@dataclass(frozen=True)
class ChiSquareMixture:
    """The distribution of Q = scale × Σ weights χ². The methods that end in `log_p` return log P(Q > x).

    weights: (terms,), the positive eigenvalues over the largest.
    scale: the largest eigenvalue.
    """

    weights: Floats
    scale: float

    @classmethod
    def from_eigenvalues(cls, eigenvalues: Floats) -> Self:
        """Σ λχ², without the eigenvalues that are 0 apart from rounding."""
        scale = float(eigenvalues.max())
        return cls(eigenvalues[eigenvalues > NEGLIGIBLE_EIGENVALUE_SHARE * scale] / scale, scale)

    @classmethod
    def from_covariance(cls, covariance: FloatMatrix) -> Self:
        """The distribution of the sum of squares of normal variables with a mean of 0 and this covariance."""
        return cls.from_eigenvalues(np.linalg.eigvalsh(covariance).astype(np.float64, copy=False))

    def exact_log_p(self, x: float) -> float:
        """By numerical inversion of the moment generating function. The error is relative, however small P is."""
        return float(self._log_tails(np.array([x / self.scale]), _EXACT_SPACING)[0])

    def saddlepoint_log_p(self, x: float) -> float:
        """By Kuonen's (1999) saddlepoint approximation."""
        if x > _NEGLIGIBLE_Q * self.scale:
            return upper_log_p(kuonen_deviate(x / self.scale, self.weights))
        return 0.0

    def moment_matched_log_p(self, x: float) -> float:
        """From the chi-square with the same mean, variance and kurtosis (Lee, Wu and Lin 2012)."""
        mean = float(self.weights.sum())
        squares = float((self.weights**2).sum())
        fourth_powers = float((self.weights**4).sum())
        df = squares**2 / fourth_powers
        return chi_square_log_tail(df + (x / self.scale - mean) * math.sqrt(df / squares), df)

    def resampled_log_p(self, x: float, resamples: int, rng: np.random.Generator) -> float:
        """From random draws of Q, as (1 + exceedances)/(1 + resamples)."""
        exceedances = 0
        at_once = max(1, _DRAWS_AT_ONCE // len(self.weights))
        for first in range(0, resamples, at_once):
            draws = rng.standard_normal((min(at_once, resamples - first), len(self.weights)))
            np.square(draws, out=draws)
            exceedances += int(np.count_nonzero(draws @ self.weights >= x / self.scale))
        return math.log((1 + exceedances) / (1 + resamples))

    def interpolated_log_p(self, x: Floats) -> Floats:
        """Roughly, at many points, from a few nodes over the body of the distribution and far beyond it."""
        mean = self.weights.sum()
        deviation = math.sqrt(2 * self.weights @ self.weights)
        body = mean + deviation * _BODY_NODES
        nodes = np.union1d(body[body > 0], np.linspace(0, x.max() / self.scale, _EVEN_NODES))
        return np.interp(x / self.scale, nodes, self._log_tails(nodes, _ROUGH_SPACING))

    def quantile(self, log_p: float, at_least: float) -> float:
        """The x at which log P(Q > x) is `log_p`. The search starts from `at_least`, which must not be above it."""
        start = max(at_least / self.scale, _NEGLIGIBLE_Q)
        return self.scale * central_mixture_quantile(log_p, start, self.weights, _EXACT_SPACING)

    def _log_tails(self, scaled_x: Floats, spacing: float) -> Floats:
        """log P(Q/scale > scaled_x)."""
        log_p = np.empty(len(scaled_x))
        # With gains of 0 the kernel's mixture is central, and any array can stand in for its offsets.
        gains = np.zeros(len(scaled_x))
        noncentral_mixture_log_tails(scaled_x, self.weights, self.weights, gains, spacing, log_p)
        return log_p


@dataclass(frozen=True)
class SquaredBinomialSum:
    """The distribution of Σ sizes × (N − its mean)², for independent counts N ~ binomial(trials, chances).

    All the fields are (terms,).
    """

    sizes: Floats
    trials: Integers
    chances: Floats

    def log_tail(self, x: float, others: ChiSquareMixture | None, log_floor: float) -> float:
        """log P(this sum + others ≥ x), where `others` is the independent part of Q that is normal, if there is one.

        Unlikely counts are left out, so a result below `log_floor`, or below 1e-140, may be too small.
        """
        steps = _BASE_GRID_STEPS + _GRID_STEPS_PER_TERM * len(self.sizes)
        negligible = max(1e-3 * math.exp(log_floor) / steps, _SMALLEST_PROBABILITY)
        # The grid runs from 0 to x, and its last point takes all that is beyond x.
        probabilities = np.empty(steps + 1)
        scratch = np.empty(2 * len(probabilities))
        convolve_squared_counts(self.sizes * (steps / x), self.trials, self.chances, negligible, scratch, probabilities)
        tail = probabilities[-1]
        if others:
            shortfalls = np.linspace(x, 0, steps + 1)[:-1]
            tail += probabilities[:-1] @ np.exp(others.interpolated_log_p(shortfalls))
        return math.log(tail) if tail > 0 else -math.inf
