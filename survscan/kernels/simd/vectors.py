"""Arithmetic on long arrays of float64, in plain loops that the compiler vectorises.

Kernels cannot use numpy's own operations, which allocate. A matrix here has a row for each column of a design, and is
padded with rows of zeros to a multiple of four rows, since loops take four at a time.
"""

import math

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.jit import helper, summing_helper

_CHUNK_LENGTH = 1024  # the elements of each row that `add_outer_products` takes at a time, to keep them in the cache

_LOG2_E = 1 / math.log(2)
# log 2 in two parts. The first ends in zero bits, so that its product with a whole number is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
_ROUNDING_SHIFT = 1.5 * 2.0**52  # adding it rounds to a whole number, which is then in the low bits of the sum
_MAX_EXPONENT = 700.0  # a little short of where e^x overflows
_FLOAT64_EXPONENT_BIAS = 1023
_FLOAT64_MANTISSA_BITS = 52


@helper
def fill(values: Floats, value: float) -> None:
    """values[:] = value."""
    for i in range(len(values)):
        values[i] = value


@helper
def add_multiple(target: Floats, values: Floats, factor: float) -> None:
    """target += factor × values. `values` may be longer than `target`."""
    for i in range(len(target)):
        target[i] += factor * values[i]


@summing_helper
def dot(left: Floats, right: Floats) -> float:
    """Σ left × right. `right` may be longer than `left`."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@summing_helper
def combine_rows(factors: Floats, matrix: FloatMatrix, out: Floats) -> None:
    """out = factors @ matrix. `factors` is padded to a multiple of four, as the matrix's rows are."""
    fill(out, 0.0)
    for j in range(0, len(matrix), 4):
        factor0 = factors[j]
        factor1 = factors[j + 1]
        factor2 = factors[j + 2]
        factor3 = factors[j + 3]
        row0 = matrix[j]
        row1 = matrix[j + 1]
        row2 = matrix[j + 2]
        row3 = matrix[j + 3]
        for i in range(len(out)):
            out[i] += factor0 * row0[i] + factor1 * row1[i] + factor2 * row2[i] + factor3 * row3[i]


@helper
def exponential(x: float) -> float:
    """e^x, good to the last digit or so. Unlike a loop that calls `math.exp`, a loop over this can be vectorised.

    It writes x = power × log 2 + r for a whole power, and takes 2^power times Taylor's series for e^r.
    Below −700 it gives e^−700, and from 700 on infinity.
    """
    clipped = max(x, -_MAX_EXPONENT)
    shifted_power = clipped * _LOG2_E + _ROUNDING_SHIFT
    power = shifted_power - _ROUNDING_SHIFT
    r = (clipped - power * _LOG_2_HIGH) - power * _LOG_2_LOW
    r2 = r * r
    odd_terms = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880 + r2 * (1 / 39916800)))))
    even_terms = 1 + r2 * (
        1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320 + r2 * (1 / 3628800 + r2 * (1 / 479001600)))))
    )
    # 2^power is built by moving the power from the low bits into the exponent of a float64.
    biased_power = np.float64(shifted_power).view(np.int64) + _FLOAT64_EXPONENT_BIAS
    two_to_power = np.int64(biased_power << _FLOAT64_MANTISSA_BITS).view(np.float64)
    return (even_terms + r * odd_terms) * two_to_power if x < _MAX_EXPONENT else math.inf


@helper
def add_outer_products(
    matrix: FloatMatrix, row_count: int, weights: Floats, sign: float, scratch: FloatMatrix, out: FloatMatrix
) -> None:
    """Add sign × Σᵢ weights[i] matrix[j, i] matrix[k, i] to out[j, k], for k ≤ j < row_count.

    It works in blocks of two rows by four, so it also changes some elements outside that triangle.

    Args:
        matrix: (padded rows, length).
        weights: (length,).
        scratch: (2 or more, length).
        out: (padded rows, padded rows).
    """
    for first in range(0, len(weights), _CHUNK_LENGTH):
        chunk_weights = weights[first : first + _CHUNK_LENGTH]
        weighted_upper = scratch[0, : len(chunk_weights)]
        weighted_lower = scratch[1, : len(chunk_weights)]
        for j in range(0, row_count, 2):
            upper_row = matrix[j, first:]
            lower_row = matrix[j + 1, first:]
            for i in range(len(chunk_weights)):
                upper = sign * chunk_weights[i] * upper_row[i]
                lower = sign * chunk_weights[i] * lower_row[i]
                weighted_upper[i] = upper
                weighted_lower[i] = lower
            for k in range(0, j + 1, 4):
                _add_block(matrix, j, k, first, weighted_upper, weighted_lower, out)


@summing_helper
def _add_block(
    matrix: FloatMatrix, out_row: int, out_column: int, first: int, upper: Floats, lower: Floats, out: FloatMatrix
) -> None:
    """Add a block of two rows by four columns to `out`, with its corner at [out_row, out_column].

    The block holds the products of `upper` and `lower` with four rows of the matrix, from their element `first` on.
    """
    row0 = matrix[out_column, first:]
    row1 = matrix[out_column + 1, first:]
    row2 = matrix[out_column + 2, first:]
    row3 = matrix[out_column + 3, first:]
    upper0 = upper1 = upper2 = upper3 = 0.0
    lower0 = lower1 = lower2 = lower3 = 0.0
    for i in range(len(upper)):
        upper0 += upper[i] * row0[i]
        upper1 += upper[i] * row1[i]
        upper2 += upper[i] * row2[i]
        upper3 += upper[i] * row3[i]
        lower0 += lower[i] * row0[i]
        lower1 += lower[i] * row1[i]
        lower2 += lower[i] * row2[i]
        lower3 += lower[i] * row3[i]
    block_columns = ((upper0, lower0), (upper1, lower1), (upper2, lower2), (upper3, lower3))
    for k, (upper_sum, lower_sum) in enumerate(block_columns):
        out[out_row, out_column + k] += upper_sum
        out[out_row + 1, out_column + k] += lower_sum
