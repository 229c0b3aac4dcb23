"""Writing a table's rows as text. Python and pandas take 15 µs a row, which is longer than the test on it.

Real numbers get six significant digits, as with C's %g. A function that writes takes the output and a cursor in it, and
returns the cursor after what it wrote. Indices are cast to uint64 to spare numba's test for negative ones.
"""

import math

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, IntegerMatrix, Integers
from survscan.kernels.jit import helper, kernel

# The kinds of column.
TEXT = 0  # a cell is the number of a row of `spans`
WHOLE = 1
REAL = 2
LOGARITHM = 3  # a cell is written as its exponential, which may be beyond the range of a double

MAX_NUMBER_BYTES = 32  # enough for any number, with its separator

_TAB = ord("\t")
_NEWLINE = ord("\n")
_PLUS = ord("+")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_CAPITAL_A = ord("A")
_CAPITAL_N = ord("N")
_SMALL_E = ord("e")

_POWERS_OF_TEN = np.array([float(f"1e{k}") for k in range(309)])  # all that a double can hold, correctly rounded
_LOG10_2 = math.log10(2)
_LOG_10 = math.log(10)


@kernel
def write_rows(kinds: Integers, cells: FloatMatrix, text: Bytes, spans: IntegerMatrix, out: Bytes) -> int:
    """Write a table with tabs and newlines, and return the number of bytes. A cell that is not finite is NA.

    Args:
        kinds: (columns,), the kind of each column.
        cells: (columns, rows).
        text, spans: the bytes of the TEXT cells, and each one's start and end in them, (text cells, 2).
        out: output, with room for the text of every cell and MAX_NUMBER_BYTES more for each.
    """
    cursor = 0
    for row in range(cells.shape[1]):
        for column in range(len(kinds)):
            kind = kinds[column]
            value = cells[column, row]
            if not math.isfinite(value):
                cursor = _write_byte(out, cursor, _CAPITAL_N)
                cursor = _write_byte(out, cursor, _CAPITAL_A)
            elif kind == TEXT:
                for i in range(spans[int(value), 0], spans[int(value), 1]):
                    cursor = _write_byte(out, cursor, text[np.uint64(i)])
            else:
                cursor = _write_number(out, cursor, kind, value)
            cursor = _write_byte(out, cursor, _TAB if column < len(kinds) - 1 else _NEWLINE)
    return cursor


@helper
def _write_byte(out: Bytes, cursor: int, byte: int) -> int:
    out[np.uint64(cursor)] = byte
    return cursor + 1


@helper
def _write_number(out: Bytes, cursor: int, kind: int, value: float) -> int:
    """Write a finite cell of any kind but TEXT."""
    if value < 0 and kind != LOGARITHM:
        cursor = _write_byte(out, cursor, _MINUS)
        value = -value
    if kind == WHOLE or (kind == REAL and value == 0):
        return _write_whole(out, cursor, int(value), 1)
    mantissa, exponent = _split_exponential(value) if kind == LOGARITHM else _split_number(value)
    return _write_real(out, cursor, mantissa, exponent)


@helper
def _write_whole(out: Bytes, cursor: int, value: int, min_digits: int) -> int:
    """Write a whole number that is not negative, with leading zeros up to `min_digits`."""
    digit_count = min_digits
    while value >= _POWERS_OF_TEN[digit_count]:
        digit_count += 1
    remaining = np.uint64(value)  # unsigned division needs no correction for the sign
    ten = np.uint64(10)
    for i in range(cursor + digit_count - 1, cursor - 1, -1):
        out[np.uint64(i)] = remaining % ten + np.uint64(_ZERO)
        remaining //= ten
    return cursor + digit_count


@helper
def _write_real(out: Bytes, cursor: int, mantissa: float, exponent: int) -> int:
    """Write mantissa × 10^(exponent − 5), for a mantissa from 10⁵ to 10⁶, as C's %g does, but at any exponent."""
    six_digits = int(np.rint(mantissa))
    if six_digits >= 1_000_000:
        six_digits = 100_000
        exponent += 1
    is_plain = -4 <= exponent < 6  # or else in scientific notation
    digits_before_point = max(exponent, 0) + 1 if is_plain else 1
    digit_count = 6 - min(exponent, 0) if is_plain else 6  # with the leading zeros of a number below 1

    # Write the digits one byte late, and then move those before the point back to make room for it.
    end = _write_whole(out, cursor + 1, six_digits, digit_count)
    for i in range(cursor, cursor + digits_before_point):
        out[i] = out[i + 1]
    out[cursor + digits_before_point] = _POINT
    while out[end - 1] == _ZERO:
        end -= 1
    if out[end - 1] == _POINT:
        end -= 1
    if is_plain:
        return end
    end = _write_byte(out, end, _SMALL_E)
    end = _write_byte(out, end, _MINUS if exponent < 0 else _PLUS)
    return _write_whole(out, end, abs(exponent), 2)


@helper
def _split_number(value: float) -> tuple[float, int]:
    """The mantissa and the exponent of a positive number, as `_write_real` takes them."""
    if value < 1e-300:  # the power of ten that would scale it may overflow
        return _split_exponential(math.log(value))
    _, binary_exponent = math.frexp(value)
    exponent = math.floor((binary_exponent - 1) * _LOG10_2)  # right, or one too small
    if _mantissa(value, exponent) >= 1e6:
        exponent += 1
    return _mantissa(value, exponent), exponent


@helper
def _mantissa(value: float, exponent: int) -> float:
    """value × 10^(5 − exponent)."""
    if exponent <= 5:
        return value * _POWERS_OF_TEN[5 - exponent]
    return value / _POWERS_OF_TEN[exponent - 5]


@helper
def _split_exponential(logarithm: float) -> tuple[float, int]:
    """As `_split_number`, for the number with this natural logarithm."""
    exponent = math.floor(logarithm / _LOG_10)
    return math.exp(logarithm - exponent * _LOG_10) * 1e5, exponent
