"""Dependence in families by the pairwise likelihood of a Clayton copula (Leclerc 2016, sections 2.5.1 and 2.7)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.models.relatedness import Relatedness

HIGHEST_TAU, _HIGHEST_XI = 0.9, 5.0
_INDEPENDENT = 1e-7  # a θ that stands for 0 in the formulas
_LOST = 1e-12  # a rectangle's share of its corner, below which subtraction has left nothing
_DIFFERENCE, _LONGEST_STEP, _CLOSE = 1e-4, 0.2, 1e-6


def theta_of(tau: float) -> float:
    return max(2 * tau / (1 - tau), _INDEPENDENT)


class PairwiseLikelihood:
    """From two rows of cumulative hazards, between which each person's onset lies. They are equal if it is known.

    A pair is left out if a first one is infinite, as where a curve is 0, or NaN.
    """

    def __init__(self, related: Relatedness, hazards: FloatMatrix, weight: Floats) -> None:
        pairs, (low, high) = np.array([related.first, related.second]), hazards
        useful = np.isfinite(low) & ((low > 0) | np.isfinite(high))  # with no limit at all, θ changes nothing
        pairs = pairs[:, useful[pairs].all(axis=0)]
        low, high = low[pairs].clip(min=1e-12), high[pairs]
        self._informative, self._weight = bool(np.isfinite(high).any()), weight[pairs].prod(axis=0)
        self._weight /= self._weight.sum()
        # The chance of a rectangle is the copula at its near corner, less two corners, plus the far one.
        ranged, self._exact = (low < high) & np.isfinite(high), (low >= high).astype(np.float64)
        self._corners = [(np.arange(len(self._weight)), low)]
        for far in np.array([[[True], [False]], [[False], [True]], [[True], [True]]]):
            which = np.flatnonzero((ranged | ~far).all(axis=0))
            self._corners += [(which, np.where(far, high, low)[:, which])] * bool(ranged.any())

    def estimate_tau(self, start: float) -> float:
        """Kendall's; NaN if no pair has an event."""
        if not self._informative:
            return np.nan
        return float(_maximise(self.log_likelihood, np.array([start]), np.zeros(1), np.array([HIGHEST_TAU]))[0])

    def estimate_xi(self, tau: float) -> float:
        """The second parameter of equation 2.5, which is 1 under Clayton's copula."""
        low, high = np.array([0, 1.0]), np.array([HIGHEST_TAU, _HIGHEST_XI])
        return float(_maximise(self.log_likelihood, np.array([tau, 1]), low, high)[1])

    def log_likelihood(self, at: Floats) -> float:
        """For τ, or for τ and ξ, over the pairs' weight and less a constant."""
        theta, ((_, low), *others) = theta_of(at[0]), self._corners
        form = partial(_clayton, theta) if len(at) == 1 else partial(_general, theta, at[1])
        near, rest = form(low, self._exact), np.ones(len(self._weight))
        for sign, (which, corner) in zip((-1, -1, 1), others, strict=False):
            rest[which] += sign * np.exp(form(corner, self._exact[:, which]) - near[which])
        return float((near + np.log(rest.clip(min=_LOST)) if others else near) @ self._weight)


def _clayton(theta: float, hazard: FloatMatrix, exact: FloatMatrix) -> Floats:
    """The logarithm of the copula, or of its derivative by the onsets that are known."""
    logs = np.log1p(np.expm1(theta * hazard).sum(axis=0))
    known = exact[0] * exact[1] * np.log1p(theta) + theta * (exact * hazard).sum(axis=0)
    return known - (1 / theta + exact[0] + exact[1]) * logs


def _general(theta: float, xi: float, hazard: FloatMatrix, exact: FloatMatrix) -> Floats:
    """The same for (1 + s)^(−1/θ), where x = u^−θ − 1 and s = (x^ξ + y^ξ)^(1/ξ)."""
    log_x = np.log(np.expm1(theta * hazard))
    log_s = log_x.max(axis=0) + np.log1p(np.exp(-xi * np.abs(log_x[0] - log_x[1]))) / xi
    s = np.exp(log_s)
    known = (exact * ((xi - 1) * (log_x - log_s) + theta * hazard)).sum(axis=0)
    known += exact[0] * exact[1] * np.log(theta * (xi - 1) / s + theta * xi + 1)
    return known - (1 / theta + exact[0] + exact[1]) * np.log1p(s)


def _maximise(value: Callable[[Floats], float], start: Floats, low: Floats, high: Floats) -> Floats:
    """Newton's method in a box, by differences that stay inside it."""
    at, best, steps = start, value(start), _DIFFERENCE * np.eye(len(start))
    for _ in range(100):
        near, far = (np.array([value(at + k * step) for step in steps]) for k in (1, 2))
        slope, curvature = (4 * near - far - 3 * best) / (2 * _DIFFERENCE), np.diag(2 * near - far - best)
        for a, b in zip(*np.triu_indices(len(at), 1), strict=True):
            curvature[a, b] = curvature[b, a] = near[a] + near[b] - best - value(at + steps[a] + steps[b])
        free, step = ~((at <= low) & (slope <= 0) | (at >= high) & (slope >= 0)), np.zeros(len(at))
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)] / _DIFFERENCE**2)
        step[free] = vectors @ (slope[free] @ vectors / np.abs(values).clip(min=1e-6))
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)
        while np.abs((trial := (at + step).clip(low, high)) - at).max() > _CLOSE:
            if (reached := value(trial)) > best:
                break
            step /= 2
        else:
            break
        at, best = trial, reached
    return at
