"""Dependence in families, by the pairwise likelihood of a Clayton copula (Leclerc 2016, sections 2.5.1 and 2.7).

With H a person's cumulative hazard at their onset, u = e^−H is uniform. Two relatives have the joint distribution

    C(u₁, u₂) = (1 + s)^(−1/θ),    s = (x₁^ξ + x₂^ξ)^(1/ξ),    x = u^−θ − 1

That is equation 2.5. Clayton's copula has ξ = 1, and its Kendall's τ is θ/(θ + 2). A greater ξ serves to check its fit.

Only the likelihood's values are computed, it need not be concave, and τ and ξ are often at their lower bounds. So the
search is `maximise_in_box`, and not `stats.newton`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.models.relatedness import Relatedness
from survscan.stats.constrained_searches import maximise_in_box

MAX_TAU = 0.9
_MAX_XI = 5.0
_INDEPENDENCE_THETA = 1e-7  # stands for θ = 0, which the formulas would divide by
_MIN_HAZARD = 1e-12  # stands for H = 0, at which log x would be infinite
_MIN_RECTANGLE_SHARE = 1e-12  # of C at its near corner; below this, subtraction has left no digits

# A rectangle's chance is C at its near corner, less C at two corners, plus C at the far one. For each of those three,
# this has its sign, and whether the first and the second person are at the far end of their range.
_FAR_CORNERS = ((-1, (True, False)), (-1, (False, True)), (1, (True, True)))


def theta_from_tau(tau: float) -> float:
    """Clayton's θ for Kendall's τ. It is never quite 0."""
    return max(2 * tau / (1 - tau), _INDEPENDENCE_THETA)


class _Corner(NamedTuple):
    """One corner of the rectangles in which pairs of onsets lie."""

    sign: int
    pairs: Integers  # those whose rectangle has this corner
    hazards: FloatMatrix  # (2, those pairs)


class PairwiseLikelihood:
    """The weighted log-likelihood of the copula, summed over pairs of relatives.

    `hazards`, (2, people), has the two cumulative hazards between which each person's onset lies. They are equal if it
    is known, and the second is infinite if it is censored. A pair is left out if a first one is infinite, as where a
    curve is 0, or NaN. A pair counts by the product of its people's `weight`, (people,).
    """

    def __init__(self, related: Relatedness, hazards: FloatMatrix, weight: Floats) -> None:
        low, high = hazards
        useful = np.isfinite(low) & ((low > 0) | np.isfinite(high))  # with no limit at all, θ changes nothing
        pairs = np.array([related.first, related.second])
        pairs = pairs[:, useful[pairs].all(axis=0)]
        # From here on, arrays are (2, pairs).
        low = low[pairs].clip(min=_MIN_HAZARD)
        high = high[pairs]
        self._has_event = bool(np.isfinite(high).any())
        self._weight = weight[pairs].prod(axis=0)
        self._weight /= self._weight.sum()
        self._known = (low >= high).astype(np.float64)
        self._near_hazards = low

        self._far_corners: list[_Corner] = []
        in_finite_range = (low < high) & np.isfinite(high)
        if in_finite_range.any():
            for sign, ends in _FAR_CORNERS:
                at_far_end = np.array(ends)[:, None]
                with_corner = np.flatnonzero((in_finite_range | ~at_far_end).all(axis=0))
                self._far_corners.append(_Corner(sign, with_corner, np.where(at_far_end, high, low)[:, with_corner]))

    def estimate_tau(self, start: float) -> float:
        """Kendall's τ under Clayton's copula, searched for from `start`. It is NaN if no pair has an event."""
        if not self._has_event:
            return np.nan
        (tau,) = maximise_in_box(self.log_likelihood, np.array([start]), lower=np.zeros(1), upper=np.array([MAX_TAU]))
        return float(tau)

    def estimate_xi(self, tau: float) -> float:
        """The ξ of equation 2.5, fitted together with θ. The search starts from Clayton's copula with this τ."""
        _, xi = maximise_in_box(
            self.log_likelihood, np.array([tau, 1]), lower=np.array([0, 1.0]), upper=np.array([MAX_TAU, _MAX_XI])
        )
        return float(xi)

    def log_likelihood(self, parameters: Floats) -> float:
        """At [τ] or at [τ, ξ]. It is divided by the pairs' total weight, and lacks a constant."""
        theta = theta_from_tau(parameters[0])
        if len(parameters) == 1:
            log_copula = partial(_log_clayton, theta)
        else:
            log_copula = partial(_log_two_parameter_copula, theta, parameters[1])
        at_near_corner = log_copula(self._near_hazards, self._known)
        if not self._far_corners:
            return float(at_near_corner @ self._weight)
        rectangle_share = np.ones(len(self._weight))
        for sign, pairs, hazards in self._far_corners:
            rectangle_share[pairs] += sign * np.exp(log_copula(hazards, self._known[:, pairs]) - at_near_corner[pairs])
        return float((at_near_corner + np.log(rectangle_share.clip(min=_MIN_RECTANGLE_SHARE))) @ self._weight)


def _log_clayton(theta: float, hazards: FloatMatrix, known: FloatMatrix) -> Floats:
    """For each pair, the logarithm of Clayton's copula, or of its derivative by the onsets that are known.

    Both arrays are (2, pairs). `known` is 1 for a known onset, and otherwise 0.
    """
    log_base = np.log1p(np.expm1(theta * hazards).sum(axis=0))  # log(1 + s)
    from_derivatives = known[0] * known[1] * np.log1p(theta) + theta * (known * hazards).sum(axis=0)
    return from_derivatives - (1 / theta + known[0] + known[1]) * log_base


def _log_two_parameter_copula(theta: float, xi: float, hazards: FloatMatrix, known: FloatMatrix) -> Floats:
    """The same as `_log_clayton`, for any ξ."""
    log_x = np.log(np.expm1(theta * hazards))
    log_s = log_x.max(axis=0) + np.log1p(np.exp(-xi * np.abs(log_x[0] - log_x[1]))) / xi
    s = np.exp(log_s)
    from_derivatives = (known * ((xi - 1) * (log_x - log_s) + theta * hazards)).sum(axis=0)
    from_derivatives += known[0] * known[1] * np.log(theta * (xi - 1) / s + theta * xi + 1)
    return from_derivatives - (1 / theta + known[0] + known[1]) * np.log1p(s)
