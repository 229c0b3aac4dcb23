"""Censored normal scores in families, by expectation propagation (Minka 2001).

Each pair of bounds on q is replaced by a noisy observation. With that observation's precision τ, a person's weight is
w = τ/(1 + τ), which is 1 for a known score. With S = diag(√w) and N = Γ − I, the observations' precision matrix is

    A = (Γ + diag(1/τ))⁻¹ = S (I + SNS)⁻¹ S

and the second form holds for any w from 0 to 1. All people are updated at once, so the work is matrix inverses.
"""

import math
from dataclasses import dataclass

import numpy as np

from survscan.arrays import FloatArray
from survscan.errors import FitError
from survscan.models.copula.censored_scores_bounds import Truncated

_TOLERANCE = 1e-8
_LEAST_WEIGHT = 1e-12
_MOST_SWEEPS = 2000


@dataclass(frozen=True)
class Completed:
    """Of one stack of families, at one heritability."""

    scores: FloatArray  # E[q | data]
    residuals: FloatArray  # Γ⁻¹ scores
    information: FloatArray  # A, the observed information about the scores' means
    log_likelihood: float  # of the known scores and the bounds (Leclerc 2016, appendix E)


class Completion:
    """Families of one size. Each call starts from the observations that the last one ended with."""

    def __init__(self, correlation: FloatArray, low: FloatArray, high: FloatArray) -> None:
        self.shared, self._censored = correlation - np.eye(correlation.shape[1]), low < high
        self._bounds = low[self._censored], high[self._censored]
        self._weight, self._observed = np.ones_like(low), low.copy()
        alone = _Tilted(*self._bounds, np.zeros(1), np.ones(1))
        self._weight[self._censored], self._observed[self._censored] = alone.weight, alone.observed

    def __call__(self, heritability: float) -> Completed:
        shared, censored = heritability * self.shared, self._censored
        step, before = 1.0, math.inf
        for _ in range(_MOST_SWEEPS):
            root = np.sqrt(self._weight)
            scaled = shared * root[:, :, None]
            system = scaled * root[:, None] + np.eye(root.shape[1])
            inverse = np.linalg.inv(system)
            residuals = root * np.einsum("fij,fj->fi", inverse, root * self._observed)
            scores = residuals + np.einsum("fij,fj->fi", shared, residuals)
            # Each censored score given the relatives alone. This form has no cancellation as a weight goes to 0.
            own = inverse.diagonal(axis1=1, axis2=2)[censored]
            variance = 1 + np.einsum("fij,fij->fj", scaled, inverse)[censored] / (own * root[censored])
            mean = scores[censored] - variance * residuals[censored]
            tilted = _Tilted(*self._bounds, mean, variance)

            weight, observed = self._weight[censored], self._observed[censored]
            moves = tilted.weight - weight, tilted.weight * tilted.observed - weight * observed
            change = max(np.abs(move).max(initial=0) for move in moves)
            if change < _TOLERANCE:
                sites = tilted.log_chance + ((observed - mean) ** 2 * weight * own - np.log(own)) / 2
                normal = np.vdot(self._observed, residuals) + np.linalg.slogdet(system)[1].sum()
                value = sites.sum() - (normal + np.count_nonzero(~censored) * math.log(2 * math.pi)) / 2
                return Completed(scores, residuals, inverse * root[:, :, None] * root[:, None], float(value))
            # Close relatives who all move at once overshoot.
            step, before = max(step / 2, 0.02) if change > 0.8 * before * (1 + (1 - step) / 4) else step, change
            self._weight[censored] = weight + step * moves[0]
            self._observed[censored] = (weight * observed + step * moves[1]) / self._weight[censored]
        raise FitError(
            f"the censored scores in families of {shared.shape[1]} do not settle at the heritability "
            f"{heritability:.3g}. Look for duplicated people, or use --model cox."
        )


class _Tilted:
    """The observation that gives a normal variable the mean and variance that it has between bounds."""

    def __init__(self, low: FloatArray, high: FloatArray, mean: FloatArray, variance: FloatArray) -> None:
        spread = np.sqrt(variance)
        truncated = Truncated((low - mean) / spread, (high - mean) / spread)
        (shift, lost), self.log_chance = truncated.moments(), truncated.log_chance
        self.weight = np.maximum(lost / (variance * (1 - lost) + lost), _LEAST_WEIGHT)
        self.observed = mean + spread * shift / lost
