"""The distribution of a sum of squares of independent binomial counts, on a grid."""

import math

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel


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
def convolve_squares(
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
