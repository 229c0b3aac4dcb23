"""Tail probabilities. They are here, not in scipy, whose import costs more than a small scan."""

import math

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, kernel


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


@helper
def _cumulants(t: float, values: Floats, expected: Floats, sign: float) -> tuple[float, float, float]:
    """K(t) = Σ μ (e^{tg} − 1 − tg) and two derivatives, for g = sign × values."""
    k0 = k1 = k2 = 0.0
    for j in range(len(values)):
        if expected[j] > 0.0:
            g = sign * values[j]
            growth = math.expm1(t * g)
            k0 += expected[j] * (growth - t * g)
            k1 += expected[j] * g * growth
            k2 += expected[j] * g * g * math.exp(t * g)
    return k0, k1, k2


@kernel
def poisson_deviates(score: Floats, values: FloatMatrix, expected: FloatMatrix, out: Floats) -> None:
    """The normal deviate whose tail is that of Σ values (N − expected) beyond `score`, for Poisson counts N.

    Barndorff-Nielsen's r*, positive on either side. Each row of `values` must have both signs, and no score be 0.
    """
    for v in range(len(score)):
        x, sign = abs(score[v]), 1.0 if score[v] > 0 else -1.0
        low, high = 0.0, math.inf
        t = min(x / _cumulants(0.0, values[v], expected[v], sign)[2], 1.0)
        out[v] = math.nan
        for _ in range(500):
            k0, k1, k2 = _cumulants(t, values[v], expected[v], sign)
            step = (x - k1) / k2
            if abs(step) < 1e-11 * t and math.isfinite(k2):
                w = math.sqrt(2.0 * (t * x - k0))
                out[v] = w + math.log(t * math.sqrt(k2) / w) / w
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
