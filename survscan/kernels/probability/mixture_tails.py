"""The distributions of sums of squares, which is what the kernel statistics of sets are.

The first part is the tail of a mixture of chi-squares, Q = Σ (√λ ξ + δ)², for independent standard normal ξ. The λ are
the `weights`, which must be positive, with 1 the largest. Each δ² is its `noncentrality` times a common `multiplier`.
A central Q has the multiplier 0, and then any array of the right length serves for the noncentralities.

The cumulant generating function is K(t) = Σ [−½ log(1 − 2tλ) + tδ²/(1 − 2tλ)], and P(Q > x) is the integral of
e^{K(t) − tx}/(2πi t) up any vertical line between 0 and ½. The line is bent into a hyperbola through the integrand's
saddlepoint, where no terms cancel, so the error is relative. The trapezoid rule then converges geometrically, with an
error of about exp(−π²/(4 spacing)).

The second part is the distribution of a sum of squares of independent binomial counts, on a grid.
"""

import cmath
import math
from typing import NamedTuple

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel

# How far the hyperbola's arms lean from the vertical. Within 45° no factor of the integrand grows, and half of that
# leaves the most room on both sides.
_CONTOUR_SLOPE = math.tan(math.pi / 8)
_NEGLIGIBLE_LOG_TAIL = -40.0  # a lower tail with this logarithm leaves the upper one at 1
_MAX_SADDLEPOINT_STEPS = 200
_MAX_QUANTILE_STEPS = 100


class _Mixture(NamedTuple):
    weights: Floats
    noncentralities: Floats
    multiplier: float


@kernel
def noncentral_mixture_log_tails(
    x: Floats, weights: Floats, noncentralities: Floats, multipliers: Floats, spacing: float, out: Floats
) -> None:
    """Set out[i] to log P(Q > x[i]), where Q has the multiplier multipliers[i].

    Args:
        x, multipliers: (points,).
        weights, noncentralities: (terms,), in any order.
        spacing: that of the trapezoid rule.
        out: output, (points,).
    """
    for i in range(len(x)):
        log_tail, _ = _log_tail_and_hazard(x[i], _Mixture(weights, noncentralities, multipliers[i]), spacing)
        out[i] = log_tail


@kernel
def central_mixture_quantile(log_p: float, start: float, weights: Floats, spacing: float) -> float:
    """The x at which log P(Q > x) is `log_p`, for a central Q with these weights, (terms,).

    It is found by Newton's method within a bracket. `start` must be positive, and not above the answer.
    """
    mixture = _Mixture(weights, weights, 0.0)
    x = start
    low = start
    high = math.inf
    for _ in range(_MAX_QUANTILE_STEPS):
        log_tail, hazard = _log_tail_and_hazard(x, mixture, spacing)
        if log_tail > log_p:
            low = x
        else:
            high = x
        step = (log_tail - log_p) / hazard
        if abs(log_tail - log_p) < 1e-5 * min(1.0, -log_p):
            return x + step
        if low < x + step < min(high, 4.0 * x + 4.0):
            x += step
        else:  # bisect, or about double while there is no upper end
            x = min(0.5 * (low + high), 2.0 * x + 1.0)
    return x


@kernel
def kuonen_deviate(x: float, weights: Floats) -> float:
    """Kuonen's (1999) saddlepoint approximation to P(Q > x) for a central Q, as the normal deviate with that tail.

    The deviate is w + log(v/w)/w, where w = ±√(2(tx − K(t))) and v = t√K''(t) at the saddlepoint t.
    """
    mixture = _Mixture(weights, weights, 0.0)
    mean, variance = _cumulant_derivatives(0.0, mixture)
    if (x - mean) ** 2 < 1e-6 * variance:  # the formula is 0/0 at the mean, so take its limit
        cubes = 0.0
        for j in range(len(weights)):
            cubes += weights[j] ** 3
        return (x - mean + 4.0 * cubes / (3.0 * variance)) / math.sqrt(variance)
    t, curvature = _find_saddlepoint(x, mixture, 0.0)
    w = math.copysign(math.sqrt(-2.0 * _exponent(t, x, mixture)), t)
    v = t * math.sqrt(curvature)
    return w + math.log(v / w) / w


@helper
def _log_tail_and_hazard(x: float, mixture: _Mixture, spacing: float) -> tuple[float, float]:
    """log P(Q > x), and the density at x over that probability."""
    if x <= 0.0:
        return 0.0, 0.0
    saddlepoint, curvature = _find_saddlepoint(x, mixture, 1.0)
    log_peak = _exponent(saddlepoint, x, mixture)
    width = 1.2 / math.sqrt(curvature)  # the hyperbola's scale, about that of the integrand's peak
    if saddlepoint < 0.0 and log_peak < _NEGLIGIBLE_LOG_TAIL:
        return 0.0, 0.0

    # The hyperbola is t = saddlepoint + width × (slope × (cosh u − 1) + i sinh u). Its halves are conjugate, so only
    # the real parts for u > 0 are summed, with half of the term at u = 0. Terms are relative to the peak.
    tail_sum = 0.5 / saddlepoint
    density_sum = 0.5
    negligible_share = math.exp(-2.5 / spacing)  # about the rule's own error
    for k in range(1, int(60 / spacing)):
        cosh = math.cosh(k * spacing)
        sinh = math.sinh(k * spacing)
        step = width * complex(_CONTOUR_SLOPE * (cosh - 1.0), sinh)
        direction = complex(cosh, -_CONTOUR_SLOPE * sinh)  # dt/du over (i × width)
        density_term = cmath.exp(_cumulant_difference(step, saddlepoint, mixture) - step * x) * direction
        tail_term = density_term / (saddlepoint + step)
        tail_sum += tail_term.real
        density_sum += density_term.real
        if abs(tail_term.real) + abs(tail_term.imag) < negligible_share * abs(tail_sum):
            break

    factor = width * spacing / math.pi
    if saddlepoint > 0.0:
        return log_peak + math.log(factor * tail_sum), density_sum / tail_sum
    # To the left of the pole at 0, the integral is minus the lower tail.
    lower_tail = -factor * tail_sum * math.exp(log_peak)
    return math.log1p(-lower_tail), factor * density_sum * math.exp(log_peak) / (1.0 - lower_tail)


@helper
def _find_saddlepoint(x: float, mixture: _Mixture, pole_order: float) -> tuple[float, float]:
    """The t at which K(t) − tx − pole_order × log |t| is least, and the second derivative there.

    t is positive if x is above the mean, and otherwise negative. It is found by Newton's method within a bracket.
    """
    mean, variance = _cumulant_derivatives(0.0, mixture)
    first_guess = abs(x - mean) / variance + 1.0 / math.sqrt(variance)
    if x >= mean:
        low = 0.0
        high = 0.5
        t = first_guess / (1.0 + 2.0 * first_guess)
    else:
        low = -math.inf
        high = 0.0
        t = -first_guess
    for _ in range(_MAX_SADDLEPOINT_STEPS):
        k1, k2 = _cumulant_derivatives(t, mixture)
        slope = k1 - x - pole_order / t
        curvature = k2 + pole_order / (t * t)
        if slope * slope < 1e-20 * curvature or high - low < 1e-15 * abs(t) or t < -1e40:
            break
        if slope < 0.0:
            low = t
        else:
            high = t
        t -= slope / curvature
        if not low < t < high:
            t = 0.5 * (low + high)
    return t, curvature


@helper
def _cumulant_derivatives(t: float, mixture: _Mixture) -> tuple[float, float]:
    """K'(t) and K''(t), which are called k1 and k2."""
    weights, noncentralities, multiplier = mixture
    k1 = 0.0
    k2 = 0.0
    for j in range(len(weights)):
        inverse = 1.0 / (1.0 - 2.0 * t * weights[j])
        central = weights[j] * inverse
        noncentral = multiplier * noncentralities[j] * inverse * inverse
        k1 += central + noncentral
        k2 += central * (2.0 * central + 4.0 * noncentral)
    return k1, k2


@helper
def _exponent(t: float, x: float, mixture: _Mixture) -> float:
    """K(t) − tx."""
    weights, noncentralities, multiplier = mixture
    total = -t * x
    for j in range(len(weights)):
        noncentral = t * multiplier * noncentralities[j] / (1.0 - 2.0 * t * weights[j])
        total += noncentral - 0.5 * math.log1p(-2.0 * t * weights[j])
    return total


@helper
def _cumulant_difference(step: complex, t: float, mixture: _Mixture) -> complex:
    """K(t + step) − K(t), for a real t and a step into the upper half of the complex plane.

    The terms' logarithms are taken as one logarithm of their product. Each factor turns the product clockwise by less
    than half a turn, so counting its crossings of the negative real axis gives the right branch.
    """
    weights, noncentralities, multiplier = mixture
    product = 1.0 + 0.0j
    noncentral = 0.0j
    crossings = 0
    log_scale = 0.0  # what has been taken out of the product to keep it in range
    for j in range(len(weights)):
        base = 1.0 - 2.0 * t * weights[j]
        factor = 1.0 - step * (2.0 * weights[j] / base)
        next_product = product * factor
        crossings += (next_product.imag > 0.0) & (product.imag <= 0.0)  # with no branch to mispredict
        product = next_product
        size = abs(product.real) + abs(product.imag)
        if not 1e-100 < size < 1e100:
            product *= 1.0 / size
            log_scale += math.log(size)
        if multiplier:  # this is noncentrality / (base² × factor), with no complex division
            noncentral += factor.conjugate() * (noncentralities[j] / (base * base * (factor.real**2 + factor.imag**2)))
    log_modulus = 0.5 * math.log(product.real**2 + product.imag**2) + log_scale
    angle = math.atan2(product.imag, product.real) - 2.0 * math.pi * crossings
    return multiplier * step * noncentral - 0.5 * complex(log_modulus, angle)


# Sums of squared counts


@kernel
def convolve_squared_counts(
    weights: Floats, trials: Integers, chances: Floats, min_probability: float, scratch: Floats, out: Floats
) -> None:
    """Find the distribution of Σ weights × (N − its mean)², for independent binomial counts N.

    Nothing is subtracted, so small probabilities keep their digits.

    Args:
        weights, trials, chances: (counts,), in any order. The weights are in steps of the grid.
        min_probability: counts and partial sums that are less likely than this are left out.
        scratch: (2 × grid points,).
        out: output, (grid points,), the chance that the sum is 0, 1, 2 and so on. The last point takes all beyond it.
    """
    last = len(out) - 1
    term = scratch[: last + 1]  # the distribution of one count's square
    previous = scratch[last + 1 :]  # that of the sum over the counts before it
    for k in range(last + 1):
        out[k] = 0.0 if k else 1.0
    for j in range(len(weights)):
        _fill_square_distribution(weights[j], trials[j], chances[j], min_probability, term)
        for k in range(last):
            previous[k] = out[k] if out[k] > min_probability else 0.0
            out[k] = 0.0
        near_the_end = 0.0  # the chance that the previous sum was short of the last point, by at most k
        for k in range(last + 1):
            if term[k] > 0.0:
                out[last] += term[k] * near_the_end
                probability = term[k]
                shifted = out[k:last]
                for i in range(len(shifted)):
                    shifted[i] += probability * previous[i]
            near_the_end += previous[last - 1 - k] if k < last else 0.0


@helper
def _fill_square_distribution(weight: float, trials: int, chance: float, min_probability: float, out: Floats) -> None:
    """Set out[k] to the chance that weight × (N − its mean)² is k. The last point takes all beyond it.

    A value between two points is shared between them, which keeps its mean.
    """
    last = len(out) - 1
    mean = trials * chance
    for k in range(len(out)):
        out[k] = 0.0
    probability = math.exp(trials * math.log1p(-chance))
    for count in range(trials + 1):
        if count > mean and probability < min_probability:
            break
        value = min(weight * (count - mean) ** 2, last)
        below = min(int(value), last - 1)
        out[below] += probability * (below + 1 - value)
        out[below + 1] += probability * (value - below)
        probability *= (trials - count) / (count + 1) * chance / (1 - chance)
