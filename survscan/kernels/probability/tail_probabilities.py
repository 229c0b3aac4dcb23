"""Tail probabilities. They are here, not in scipy, whose import costs more than a small scan."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, kernel

Cumulants = tuple[float, float, float]

_CHERNOFF = 1 / math.sqrt(2 * math.pi)  # the v at which the tail φ(w)/v is exp(−w²/2)
_STEPS = 128  # of a table of cumulants, from 0 to infinity
_HALF_WAY = 2.0  # the argument that half of them reach


def cumulant_table_nodes() -> Floats:
    """Where a cumulant generating function is tabulated: closely near 0, and as far as ± 254."""
    steps = np.arange(1 - _STEPS, _STEPS)
    return _HALF_WAY * steps / (_STEPS - np.abs(steps))


@helper
def two_sided(z: float) -> float:
    x = abs(z) / math.sqrt(2.0)
    if x < 0.5:
        return math.log1p(-math.erf(x))
    if x < 25.0:
        return math.log(math.erfc(x))
    y = 0.5 / (x * x)  # erfc is about to underflow: Abramowitz and Stegun 7.1.23
    series = y * (-1.0 + y * (3.0 + y * (-15.0 + y * (105.0 - 945.0 * y))))
    return -x * x - math.log(x * math.sqrt(math.pi)) + math.log1p(series)


@kernel
def normal_log_tails(z: Floats, out: Floats) -> None:
    """out = log P(|Z| > |z|)."""
    for i in range(len(z)):
        out[i] = two_sided(z[i])


@kernel
def normal_deviates(log_p: Floats, out: Floats) -> None:
    """Solve log P(Z > out) = log_p, by Halley's method from Abramowitz and Stegun 26.2.23."""
    for i in range(len(log_p)):
        upper = log_p[i] < -math.log(2.0)
        wanted = log_p[i] if upper else math.log(-math.expm1(log_p[i]))
        z = t = math.sqrt(-2.0 * wanted)
        if t < math.inf:
            z -= (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
            z = abs(z)
            tail = two_sided(z) - math.log(2.0)
            hazard, excess = _CHERNOFF * math.exp(-z * z / 2 - tail), tail - wanted
            z += excess / (hazard + excess * (hazard - z) / 2)  # leaves an error below 1e-10
        out[i] = z if upper else -z


@kernel
def chi_square_log_tail(x: float, df: float) -> float:
    """log P(χ² > x), by the series and the continued fraction of Abramowitz and Stegun 6.5.29 and 6.5.31."""
    if x <= 0.0:
        return 0.0
    a, y = df / 2, x / 2
    front = a * math.log(y) - y - math.lgamma(a)
    depth = 100 + int(12 * math.sqrt(a))
    rest = 0.0
    if y < a + 1:
        for k in range(depth, 0, -1):
            rest = (1 + rest) * y / (a + k)
        return math.log1p(-math.exp(front) * (1 + rest) / a)
    for k in range(depth, 0, -1):
        rest = k * (k - a) / (y + 2 * k + 1 - a - rest)
    return front - math.log(y + 1 - a - rest)


@helper
def _of_counts(t: float, sign: float, values: Floats, counts: tuple[Floats, Floats]) -> Cumulants:
    """K(t) and two derivatives, for g = sign × values.

    A Poisson group adds μ(e^{tg} − 1 − tg), and a binomial one (μ/p) log(1 − p + p e^{tg}) − μtg.
    """
    expected, chance = counts
    k0 = k1 = k2 = 0.0
    for j in range(len(values)):
        mu, p, g = expected[j], chance[j], sign * values[j]
        if mu > 0.0 and p == 0.0:
            growth = math.expm1(t * g)
            k0 += mu * (growth - t * g)
            k1 += mu * g * growth
            k2 += mu * g * g * math.exp(t * g)
        elif mu > 0.0:
            trials = mu / p
            if g > 0.0:  # count failures, so that nothing overflows
                p, g = 1.0 - p, -g
            growth = math.expm1(t * g)
            k0 += trials * (math.log1p(p * growth) - p * t * g)
            k1 += trials * p * (1.0 - p) * g * growth / (1.0 + p * growth)
            k2 += trials * p * (1.0 - p) * g * g * math.exp(t * g) / (1.0 + p * growth) ** 2
    return k0, k1, k2


@helper
def _of_draws(
    t: float, sign: float, values: Floats, draws: tuple[Floats, Integers, FloatMatrix, FloatMatrix, Floats]
) -> Cumulants:
    """The same, where a group adds people × [log Σ shares e^{tg points} + noise (tg)²/2]."""
    people, kinds, all_points, all_shares, noises = draws
    k0 = k1 = k2 = 0.0
    for j in range(len(values)):
        if people[j] > 0.0:
            g, points, shares, noise = sign * values[j], all_points[kinds[j]], all_shares[kinds[j]], noises[kinds[j]]
            s = t * g
            top = max(s * points[0], s * points[-1], 1.0) - 1.0  # taken out, so that nothing overflows
            m0 = m1 = m2 = 0.0
            for b in range(len(points)):
                if shares[b] == 0.0:
                    break
                growth = shares[b] * math.expm1(s * points[b] - top)
                m0, m1, m2 = m0 + growth, m1 + growth * points[b], m2 + (shares[b] + growth) * points[b] ** 2
            mean = m1 / (1.0 + m0)
            k0 += people[j] * (top + math.log1p(m0) + noise * s * s / 2)
            k1 += people[j] * g * (mean + noise * s)
            k2 += people[j] * g * g * (m2 / (1.0 + m0) - mean * mean + noise)
    return k0, k1, k2


@helper
def _from_table(table: Floats, s: float) -> Cumulants:
    """K(s) and two derivatives, from their values at `cumulant_table_nodes`, with K' as a cubic between two nodes.

    table: (nodes, 3), flattened. The cubic starts from the node nearer to 0, so that a tiny s keeps its digits.
    """
    side = 1 if s > 0.0 else -1
    position = _STEPS * abs(s) / (_HALF_WAY + abs(s))
    steps = int(position) if position < _STEPS - 1 else _STEPS - 1  # even a NaN stays within the table
    near = 3 * (_STEPS - 1 + side * steps)
    start = side * _HALF_WAY * steps / (_STEPS - steps)
    d, k0, k1, k2 = s - start, table[near], table[near + 1], table[near + 2]
    k3 = k4 = 0.0
    if steps < _STEPS - 1:
        far = near + 3 * side
        per_width = 1.0 / (side * _HALF_WAY * (steps + 1) / (_STEPS - steps - 1) - start)
        slope = (table[far + 1] - k1) * per_width
        k3 = (3.0 * slope - 2.0 * k2 - table[far + 2]) * per_width
        k4 = (k2 + table[far + 2] - 2.0 * slope) * per_width**2
    value = k0 + d * (k1 + d * (k2 / 2 + d * (k3 / 3 + d * k4 / 4)))
    return value, k1 + d * (k2 + d * (k3 + d * k4)), max(k2 + d * (2 * k3 + 3 * d * k4), 1e-12 * k2)


@helper
def _of_like_risk(t: float, sign: float, values: Floats, draws: tuple[Floats, FloatMatrix, FloatMatrix]) -> Cumulants:
    """The same, where a group adds people × K(tg) from its class's table, and an outlier r adds log E e^{tr(g − ḡ)}."""
    people, tables, outliers = draws
    levels = len(values) // len(tables)
    k0 = k1 = k2 = 0.0
    for risk_class in range(len(tables)):
        first = risk_class * levels
        total = mean = 0.0
        for j in range(first, first + levels):
            if people[j] > 0.0:
                g = sign * values[j]
                c0, c1, c2 = _from_table(tables[risk_class], t * g)
                k0, k1, k2 = k0 + people[j] * c0, k1 + people[j] * g * c1, k2 + people[j] * g * g * c2
                total, mean = total + people[j], mean + people[j] * values[j]
        for residual in outliers[risk_class]:
            if residual == 0.0:
                break
            m0 = m1 = m2 = top = 0.0
            for j in range(first, first + levels):  # the greatest exponent is taken out, so that nothing overflows
                if people[j] > 0.0:
                    top = max(top, t * sign * residual * (values[j] - mean / total) - 1.0)
            for j in range(first, first + levels):
                if people[j] > 0.0:
                    term = sign * residual * (values[j] - mean / total)
                    weight = people[j] / total * math.exp(t * term - top)
                    m0, m1, m2 = m0 + weight, m1 + weight * term, m2 + weight * term * term
            k0, k1, k2 = k0 + top + math.log(m0), k1 + m1 / m0, k2 + max(m2 / m0 - (m1 / m0) ** 2, 0.0)
    return k0, k1, k2


def _solver(cumulants: Callable[[float, float, Floats, Any], Cumulants]) -> Callable[[float, Floats, Any], float]:
    """Barndorff-Nielsen's r* for a score that is not 0: positive on either side, and infinite out of reach."""

    def deviate(score: float, values: Floats, rest: Any) -> float:
        x, sign = abs(score), 1.0 if score > 0 else -1.0
        low, high = 0.0, math.inf
        t = min(x / cumulants(0.0, sign, values, rest)[2], 1.0)
        for _ in range(500):
            k0, k1, k2 = cumulants(t, sign, values, rest)
            if k2 == 0.0 and k1 <= x:
                return math.inf
            step = (x - k1) / k2
            if (abs(step) < 1e-11 * t or abs(x - k1) < 1e-14 * x) and math.isfinite(k2):
                w = math.sqrt(2.0 * (t * x - k0))
                # At the least possible score K'' vanishes and r* with it, but Chernoff's bound still holds.
                return w + math.log(max(t * math.sqrt(k2), min(w, _CHERNOFF)) / w) / w
            if k1 < x:
                low = t
            else:
                high = t
            if high - low < 1e-11 * t:  # rounding error in K' is all that is left
                x = k1
            # Newton's step crawls down an exponential and overshoots on a plateau: bisect or double there.
            elif k1 < 2.0 * x and low < t + step < min(high, 2.0 * t):
                t += step
            else:
                t = min(0.5 * (low + high), 2.0 * t)
        return math.nan

    return helper(deviate)


_count_deviate = _solver(_of_counts)
_draw_deviate = _solver(_of_draws)
_like_risk_deviate = _solver(_of_like_risk)


@kernel
def event_count_deviates(
    score: Floats, values: FloatMatrix, expected: FloatMatrix, chance: FloatMatrix, out: Floats
) -> None:
    """The normal deviate whose tail is that of Σ values (N − expected) beyond `score`.

    The counts N are binomial with these chances, or Poisson where those are 0. Each row of `values` has both signs.
    """
    for v in range(len(score)):
        out[v] = _count_deviate(score[v], values[v], (expected[v], chance[v]))


@kernel
def drawn_residual_deviates(
    score: Floats,
    values: FloatMatrix,
    people: FloatMatrix,
    kinds: Integers,
    points: FloatMatrix,
    shares: FloatMatrix,
    noises: Floats,
    out: Floats,
) -> None:
    """The same for Σ values × residuals, with each person's drawn from increasing points of mean 0, plus noise.

    The group j has the row kinds[j] of those. A short row repeats its last point, with shares of 0.
    """
    for v in range(len(score)):
        out[v] = _draw_deviate(score[v], values[v], (people[v], kinds, points, shares, noises))


@kernel
def like_risk_deviates(
    score: Floats, values: FloatMatrix, people: FloatMatrix, tables: FloatMatrix, outliers: FloatMatrix, out: Floats
) -> None:
    """The same, with each person's residual drawn from those of their class of risk, whose mean is 0.

    values, people: (variants, classes × levels). tables: (classes, nodes × 3), the cumulant generating function of a
    class's residuals and two derivatives, at `cumulant_table_nodes`. outliers: (classes, any), padded with 0: the residuals
    that are left out of the tables, so that none is drawn twice.
    """
    for v in range(len(score)):
        out[v] = _like_risk_deviate(score[v], values[v], (people[v], tables, outliers))
