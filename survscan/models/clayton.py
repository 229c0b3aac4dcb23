"""Dependence in families by the pairwise likelihood of a Clayton copula (Leclerc 2016, sections 2.5.1 and 2.7)."""

from collections.abc import Callable

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.relatedness import Relatedness

HIGHEST_TAU, _HIGHEST_XI = 0.9, 5.0
_INDEPENDENT = 1e-7  # a θ that stands for 0 in the formulas
_DIFFERENCE, _LONGEST_STEP, _CLOSE = 1e-4, 0.2, 1e-6


def theta_of(tau: float) -> float:
    return max(2 * tau / (1 - tau), _INDEPENDENT)


class Pairs:
    """From each person's cumulative hazard. A pair is left out if one is infinite, as where a curve is 0, or NaN."""

    def __init__(self, related: Relatedness, hazard: Floats, event: Flags, weight: Floats) -> None:
        pairs = np.array([related.first, related.second])
        pairs = pairs[:, (np.isfinite(hazard) & (hazard > 0))[pairs].all(axis=0)]  # with a 0, θ changes nothing
        self._hazard, self._event = hazard[pairs], event[pairs].astype(np.float64)
        self._weight = weight[pairs].prod(axis=0)
        self._weight /= self._weight.sum()
        self._events, self._both = self._event.sum(axis=0), self._event.prod(axis=0) * self._weight
        self._at_events = float((self._event * self._hazard).sum(axis=0) @ self._weight)

    def tau(self, start: float) -> float:
        """Kendall's; NaN if no pair has an event."""
        if not self._events.any():
            return np.nan
        return float(_maximise(self._clayton, np.array([start]), np.zeros(1), np.array([HIGHEST_TAU]))[0])

    def xi(self, tau: float) -> float:
        """The second parameter of equation 2.5, which is 1 under Clayton's copula."""
        low, high = np.array([0, 1.0]), np.array([HIGHEST_TAU, _HIGHEST_XI])
        return float(_maximise(self._general, np.array([tau, 1]), low, high)[1])

    def _clayton(self, at: Floats) -> float:
        theta = theta_of(at[0])
        logs = np.log1p(np.expm1(theta * self._hazard).sum(axis=0))
        pairs = (1 / theta + self._events) * logs @ self._weight
        return float(self._both.sum() * np.log1p(theta) + theta * self._at_events - pairs)

    def _general(self, at: Floats) -> float:
        """With x = u^−θ − 1 and s = (x^ξ + y^ξ)^(1/ξ), the copula is (1 + s)^(−1/θ)."""
        theta, xi = theta_of(at[0]), at[1]
        log_x: FloatMatrix = np.log(np.expm1(theta * self._hazard))
        log_s = log_x.max(axis=0) + np.log1p(np.exp(-xi * np.abs(log_x[0] - log_x[1]))) / xi
        s = np.exp(log_s)
        pairs = (xi - 1) * (self._event * (log_x - log_s)).sum(axis=0) - (1 / theta + self._events) * np.log1p(s)
        both = np.log(theta * (xi - 1) / s + theta * xi + 1)
        return float(pairs @ self._weight + both @ self._both + theta * self._at_events)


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
