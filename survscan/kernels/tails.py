"""Tail probabilities. They are here, not in scipy, whose import costs more than a small scan."""

import math

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, kernel

_CHERNOFF = 1 / math.sqrt(2 * math.pi)  # the v at which the tail φ(w)/v is exp(−w²/2)


@kernel
def normal_log_tails(z: Floats, out: Floats) -> None:
    """out = log P(|Z| > |z|)."""
    for i in range(len(z)):
        x = abs(z[i]) / math.sqrt(2.0)
        if x < 0.5:
            out[i] = math.log1p(-math.erf(x))
        elif x < 25.0:
            out[i] = math.log(math.erfc(x))
        else:  # erfc is about to underflow: Abramowitz and Stegun 7.1.23
            y = 0.5 / (x * x)
            series = y * (-1.0 + y * (3.0 + y * (-15.0 + y * (105.0 - 945.0 * y))))
            out[i] = -x * x - math.log(x * math.sqrt(math.pi)) + math.log1p(series)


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
def _cumulants(t: float, values: Floats, expected: Floats, chance: Floats, sign: float) -> tuple[float, float, float]:
    """K(t) and two derivatives, for g = sign × values.

    A Poisson group adds μ(e^{tg} − 1 − tg), and a binomial one (μ/p) log(1 − p + p e^{tg}) − μtg.
    """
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


@kernel
def count_deviates(score: Floats, values: FloatMatrix, expected: FloatMatrix, chance: FloatMatrix, out: Floats) -> None:
    """The normal deviate whose tail is that of Σ values (N − expected) beyond `score`; infinite if it is out of reach.

    The counts N are binomial with these chances, or Poisson where those are 0. The deviate is Barndorff-Nielsen's r*,
    positive on either side. Each row of `values` must have both signs, and no score be 0.
    """
    for v in range(len(score)):
        x, sign = abs(score[v]), 1.0 if score[v] > 0 else -1.0
        low, high = 0.0, math.inf
        t = min(x / _cumulants(0.0, values[v], expected[v], chance[v], sign)[2], 1.0)
        out[v] = math.nan
        for _ in range(500):
            k0, k1, k2 = _cumulants(t, values[v], expected[v], chance[v], sign)
            if k2 == 0.0 and k1 <= x:
                out[v] = math.inf
                break
            step = (x - k1) / k2
            if (abs(step) < 1e-11 * t or abs(x - k1) < 1e-14 * x) and math.isfinite(k2):
                w = math.sqrt(2.0 * (t * x - k0))
                # At the least possible score K'' vanishes and r* with it, but Chernoff's bound still holds.
                out[v] = w + math.log(max(t * math.sqrt(k2), min(w, _CHERNOFF)) / w) / w
                break
            if k1 < x:
                low = t
            else:
                high = t
            # Newton's step crawls down an exponential and overshoots on a plateau: bisect or double there.
            if k1 < 2.0 * x and low < t + step < min(high, 2.0 * t):
                t += step
            else:
                t = min(0.5 * (low + high), 2.0 * t)
