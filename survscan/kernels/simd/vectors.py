"""Arithmetic on long vectors of float64, in loops that the compiler runs in lanes."""

import math

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, summing

_TILE = 1024
_LOG2_E, _LOG_2_HIGH, _LOG_2_LOW = 1 / math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which is then the low bits


@helper
def fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@helper
def add(target: Floats, values: Floats, factor: float) -> None:
    for i in range(len(target)):
        target[i] += factor * values[i]


@summing
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@summing
def combine(factors: Floats, matrix: FloatMatrix, out: Floats) -> None:
    """out = factors @ matrix, where `factors` is padded as the rows are."""
    fill(out, 0.0)
    for a in range(0, len(matrix), 4):
        f0, f1, f2, f3 = factors[a], factors[a + 1], factors[a + 2], factors[a + 3]
        x0, x1, x2, x3 = matrix[a], matrix[a + 1], matrix[a + 2], matrix[a + 3]
        for i in range(len(out)):
            out[i] += f0 * x0[i] + f1 * x1[i] + f2 * x2[i] + f3 * x3[i]


@helper
def exponential(x: float) -> float:
    """Good to the last digit or so. Unlike a call of math.exp, a loop over it runs in lanes."""
    shifted = max(x, -700.0) * _LOG2_E + _ROUNDER
    power = shifted - _ROUNDER
    r = (max(x, -700.0) - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    r2 = r * r
    odd = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800)))))
    even = 1 + r2 * (
        1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
    )
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return (even + r * odd) * scale if x < 700.0 else math.inf


@summing
def _add_block(matrix: FloatMatrix, a: int, b: int, first: int, u: Floats, v: Floats, out: FloatMatrix) -> None:
    """Add the products of u and v with four rows from b, over the entries from `first`, to rows a and a + 1."""
    x0, x1, x2, x3 = matrix[b, first:], matrix[b + 1, first:], matrix[b + 2, first:], matrix[b + 3, first:]
    s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
    for i in range(len(u)):
        s0, s1, s2, s3 = s0 + u[i] * x0[i], s1 + u[i] * x1[i], s2 + u[i] * x2[i], s3 + u[i] * x3[i]
        t0, t1, t2, t3 = t0 + v[i] * x0[i], t1 + v[i] * x1[i], t2 + v[i] * x2[i], t3 + v[i] * x3[i]
    for k, (s, t) in enumerate(((s0, t0), (s1, t1), (s2, t2), (s3, t3))):
        out[a, b + k] += s
        out[a + 1, b + k] += t


@helper
def add_products(
    matrix: FloatMatrix, count: int, weights: Floats, sign: float, spare: FloatMatrix, out: FloatMatrix
) -> None:
    """Add sign × Σ weights x x' to the lower triangle, for the first `count` rows."""
    for first in range(0, len(weights), _TILE):
        w = weights[first : first + _TILE]
        u, v = spare[0, : len(w)], spare[1, : len(w)]
        for a in range(0, count, 2):
            x, y = matrix[a, first:], matrix[a + 1, first:]
            for i in range(len(w)):
                u[i], v[i] = sign * w[i] * x[i], sign * w[i] * y[i]
            for b in range(0, a + 1, 4):
                _add_block(matrix, a, b, first, u, v, out)
