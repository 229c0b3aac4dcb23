"""The tail of Q = Σ (√λ ξ + δ)², for independent standard normal ξ. The largest λ must be 1 and all be positive.

K(t) = Σ [−½ log(1 − 2tλ) + tδ²/(1 − 2tλ)], and P(Q > x) is the integral of e^{K(t) − tx}/(2πi t) up any line between
0 and ½. The line is bent into a hyperbola through the integrand's saddlepoint, where no terms cancel, so the error
is relative. The trapezoid rule then converges geometrically. `offsets` is δ², and is multiplied by `gain`.

The distribution of a sum of squares of independent binomial counts, on a grid.
"""

import cmath
import math

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel

# Within 45° of the vertical no factor of the integrand grows. Half of that leaves the most room on both sides, and
# the rule's error is then about exp(−π²/(4 spacing)).
_LEAN = math.tan(math.pi / 8)
_NEGLIGIBLE = -40.0  # the logarithm of a lower tail that leaves the upper one at 1


@helper
def _slopes(t: float, weights: Floats, offsets: Floats, gain: float) -> tuple[float, float]:
    """K'(t) and K''(t)."""
    k1 = k2 = 0.0
    for j in range(len(weights)):
        inverse = 1.0 / (1.0 - 2.0 * t * weights[j])
        central, shifted = weights[j] * inverse, gain * offsets[j] * inverse * inverse
        k1 += central + shifted
        k2 += central * (2.0 * central + 4.0 * shifted)
    return k1, k2


@helper
def _exponent(t: float, x: float, weights: Floats, offsets: Floats, gain: float) -> float:
    """K(t) − tx."""
    total = -t * x
    for j in range(len(weights)):
        total += t * gain * offsets[j] / (1.0 - 2.0 * t * weights[j]) - 0.5 * math.log1p(-2.0 * t * weights[j])
    return total


@helper
def _saddlepoint(x: float, weights: Floats, offsets: Floats, gain: float, pole: float) -> tuple[float, float]:
    """Where K(t) − tx − pole × log |t| is least, on the side of 0 that x is of the mean, and its curvature there."""
    mean, variance = _slopes(0.0, weights, offsets, gain)
    low, high = (0.0, 0.5) if x >= mean else (-math.inf, 0.0)
    reach = abs(x - mean) / variance + 1.0 / math.sqrt(variance)
    t = reach / (1.0 + 2.0 * reach) if x >= mean else -reach
    for _ in range(200):
        k1, k2 = _slopes(t, weights, offsets, gain)
        slope, curvature = k1 - x - pole / t, k2 + pole / (t * t)
        if slope * slope < 1e-20 * curvature or high - low < 1e-15 * abs(t) or t < -1e40:
            break
        low, high = (t, high) if slope < 0.0 else (low, t)
        t -= slope / curvature
        if not low < t < high:
            t = 0.5 * (low + high)
    return t, curvature


@helper
def _ratio(step: complex, c: float, weights: Floats, offsets: Floats, gain: float) -> complex:
    """K(c + step) − K(c), for a step upwards. One logarithm of a product, whose half turns are counted."""
    product, shifted, turns, scale = 1.0 + 0.0j, 0.0j, 0, 0.0
    for j in range(len(weights)):
        base = 1.0 - 2.0 * c * weights[j]
        factor = 1.0 - step * (2.0 * weights[j] / base)
        turned = product * factor
        turns += (turned.imag > 0.0) & (product.imag <= 0.0)
        product = turned
        size = abs(product.real) + abs(product.imag)
        if not 1e-100 < size < 1e100:
            product, scale = product * (1.0 / size), scale + math.log(size)
        if gain:
            shifted += factor.conjugate() * (offsets[j] / (base * base * (factor.real**2 + factor.imag**2)))
    size = 0.5 * math.log(product.real**2 + product.imag**2) + scale
    return gain * step * shifted - 0.5 * complex(size, math.atan2(product.imag, product.real) - 2.0 * math.pi * turns)


@helper
def _log_tail(x: float, weights: Floats, offsets: Floats, gain: float, spacing: float) -> tuple[float, float]:
    """log P(Q > x), and the density at x over that probability."""
    if x <= 0.0:
        return 0.0, 0.0
    c, curvature = _saddlepoint(x, weights, offsets, gain, 1.0)
    peak, width = _exponent(c, x, weights, offsets, gain), 1.2 / math.sqrt(curvature)
    if c < 0.0 and peak < _NEGLIGIBLE:
        return 0.0, 0.0
    tail, density, negligible = 0.5 / c, 0.5, math.exp(-2.5 / spacing)
    for k in range(1, int(60 / spacing)):
        cosh, sinh = math.cosh(k * spacing), math.sinh(k * spacing)
        step = width * complex(_LEAN * (cosh - 1.0), sinh)
        term = cmath.exp(_ratio(step, c, weights, offsets, gain) - step * x) * complex(cosh, -_LEAN * sinh)
        share = term / (c + step)
        tail, density = tail + share.real, density + term.real
        if abs(share.real) + abs(share.imag) < negligible * abs(tail):
            break
    front = width * spacing / math.pi
    if c > 0.0:
        return peak + math.log(front * tail), density / tail
    below = -front * tail * math.exp(peak)  # left of the pole, the integral is less the lower tail
    return math.log1p(-below), front * density * math.exp(peak) / (1.0 - below)


@kernel
def noncentral_mixture_log_tails(
    x: Floats, weights: Floats, offsets: Floats, gains: Floats, spacing: float, out: Floats
) -> None:
    """out[i] = log P(Q > x[i]), with the gain gains[i]."""
    for i in range(len(x)):
        out[i] = _log_tail(x[i], weights, offsets, gains[i], spacing)[0]


@kernel
def central_mixture_quantile(log_p: float, start: float, weights: Floats, spacing: float) -> float:
    """The x at which a central Q has this tail, by Newton's method from a positive start that is not above it."""
    x, low, high = start, start, math.inf
    for _ in range(100):
        log_tail, hazard = _log_tail(x, weights, weights, 0.0, spacing)
        low, high = (x, high) if log_tail > log_p else (low, x)
        step = (log_tail - log_p) / hazard
        if abs(log_tail - log_p) < 1e-5 * min(1.0, -log_p):
            return x + step
        x = x + step if low < x + step < min(high, 4.0 * x + 4.0) else min(0.5 * (low + high), 2.0 * x + 1.0)
    return x


@kernel
def kuonen_deviate(x: float, weights: Floats) -> float:
    """Kuonen's (1999) saddlepoint approximation for a central Q, as a normal deviate."""
    mean, variance = _slopes(0.0, weights, weights, 0.0)
    if (x - mean) ** 2 < 1e-6 * variance:  # the formula is 0/0 here; this is its limit
        cubes = 0.0
        for j in range(len(weights)):
            cubes += weights[j] ** 3
        return (x - mean + 4.0 * cubes / (3.0 * variance)) / math.sqrt(variance)
    t, curvature = _saddlepoint(x, weights, weights, 0.0, 0.0)
    w = math.copysign(math.sqrt(-2.0 * _exponent(t, x, weights, weights, 0.0)), t)
    return w + math.log(t * math.sqrt(curvature) / w) / w


@helper
def _one_square(size: float, trials: int, chance: float, least: float, out: Floats) -> None:
    """Set out[k] to the chance that size × (N − its mean)² is k; the last place takes all beyond it.

    A value between two places is shared between them, which keeps its mean.
    """
    last, mean = len(out) - 1, trials * chance
    for k in range(len(out)):
        out[k] = 0.0
    probability = math.exp(trials * math.log1p(-chance))
    for count in range(trials + 1):
        if count > mean and probability < least:
            break
        value = min(size * (count - mean) ** 2, last)
        below = min(int(value), last - 1)
        out[below] += probability * (below + 1 - value)
        out[below + 1] += probability * (value - below)
        probability *= (trials - count) / (count + 1) * chance / (1 - chance)


@kernel
def convolve_squared_counts(
    sizes: Floats, trials: Integers, chances: Floats, least: float, scratch: Floats, out: Floats
) -> None:
    """The same for Σ sizes × (N − its mean)². Counts less likely than `least` are left out. scratch: (2 len(out),).

    Nothing is subtracted, so small probabilities keep their digits.
    """
    last = len(out) - 1
    term, before = scratch[: last + 1], scratch[last + 1 :]
    for k in range(last + 1):
        out[k] = 0.0 if k else 1.0
    for j in range(len(sizes)):
        _one_square(sizes[j], trials[j], chances[j], least, term)
        for k in range(last):
            before[k], out[k] = out[k] if out[k] > least else 0.0, 0.0
        passing = 0.0  # the chance that the sum so far was within k of the end
        for k in range(last + 1):
            if term[k] > 0.0:
                out[last] += term[k] * passing
                share, target = term[k], out[k:last]
                for i in range(len(target)):
                    target[i] += share * before[i]
            passing += before[last - 1 - k] if k < last else 0.0
