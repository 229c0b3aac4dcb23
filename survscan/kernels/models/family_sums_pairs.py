"""Sums over pairs of relatives."""

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import kernel


@kernel
def sum_pairs(values: Floats, rows: Integers, second: Integers, weights: Floats) -> float:
    """Σ weights × the two people's values, where person i is first in the pairs from rows[i] to rows[i + 1]."""
    total = 0.0
    for i in range(len(values)):
        if values[i] != 0.0:
            for k in range(rows[i], rows[i + 1]):
                total += weights[k] * values[i] * values[second[k]]
    return total
