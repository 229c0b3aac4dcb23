"""Writing a table's rows as text. Python and pandas take 15 µs a row, longer than the test on it."""

import math

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, IntegerMatrix, Integers
from survscan.kernels.jit import helper, kernel

TEXT, WHOLE, REAL, LOGARITHM = range(4)
MAX_NUMBER_BYTES = 32

_TAB, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _A, _N, _E = b"\t\n+-.0ANe"
_POWERS = np.array([float(f"1e{k}") for k in range(309)])
_LOG10_2, _LOG_10 = math.log10(2), math.log(10)


@kernel
def write_rows(kinds: Integers, cells: FloatMatrix, text: Bytes, spans: IntegerMatrix, out: Bytes) -> int:
    """Write cells[column, row] with tabs and newlines, and return the length. What is not finite is NA.

    A TEXT cell is a row of `spans`, a start and an end in `text`. A LOGARITHM cell is written as its exponential.
    """
    at = 0
    for row in range(cells.shape[1]):
        for column in range(len(kinds)):
            kind, value = kinds[column], cells[column, row]
            if not math.isfinite(value):
                at = _put(out, _put(out, at, _N), _A)
            elif kind == TEXT:
                for i in range(spans[int(value), 0], spans[int(value), 1]):
                    at = _put(out, at, text[np.uint64(i)])
            else:
                if value < 0 and kind != LOGARITHM:
                    at, value = _put(out, at, _MINUS), -value
                if kind == WHOLE or (kind == REAL and value == 0):
                    at = _put_whole(out, at, int(value), 1)
                else:
                    scaled, exponent = _split_logarithm(value) if kind == LOGARITHM else _split(value)
                    at = _put_real(out, at, scaled, exponent)
            at = _put(out, at, _TAB if column < len(kinds) - 1 else _NEWLINE)
    return at


@helper
def _put(out: Bytes, at: int, byte: int) -> int:
    out[np.uint64(at)] = byte
    return at + 1


@helper
def _put_whole(out: Bytes, at: int, value: int, digits: int) -> int:
    """Write at least this many digits."""
    while value >= _POWERS[digits]:
        digits += 1
    rest, ten = np.uint64(value), np.uint64(10)
    for i in range(at + digits - 1, at - 1, -1):
        out[np.uint64(i)] = rest % ten + np.uint64(_ZERO)
        rest //= ten
    return at + digits


@helper
def _split(value: float) -> tuple[float, int]:
    """A positive number as m × 10^(exponent − 5), with m from 10⁵ to 10⁶."""
    if value < 1e-300:
        return _split_logarithm(math.log(value))
    exponent = math.floor((math.frexp(value)[1] - 1) * _LOG10_2)  # right, or one too small
    if _scale(value, exponent) >= 1e6:
        exponent += 1
    return _scale(value, exponent), exponent


@helper
def _scale(value: float, exponent: int) -> float:
    return value * _POWERS[5 - exponent] if exponent <= 5 else value / _POWERS[exponent - 5]


@helper
def _split_logarithm(logarithm: float) -> tuple[float, int]:
    exponent = math.floor(logarithm / _LOG_10)
    return math.exp(logarithm - exponent * _LOG_10) * 1e5, exponent


@helper
def _put_real(out: Bytes, at: int, scaled: float, exponent: int) -> int:
    """As C's %g, at any exponent."""
    digits = int(np.rint(scaled))
    if digits >= 1_000_000:
        digits, exponent = 100_000, exponent + 1
    plain = -4 <= exponent < 6
    before = max(exponent, 0) + 1 if plain else 1  # digits before the point
    end = _put_whole(out, at + 1, digits, 6 - min(exponent, 0) if plain else 6)
    for i in range(at, at + before):
        out[i] = out[i + 1]
    out[at + before] = _POINT
    while out[end - 1] == _ZERO:
        end -= 1
    if out[end - 1] == _POINT:
        end -= 1
    if plain:
        return end
    return _put_whole(out, _put(out, _put(out, end, _E), _MINUS if exponent < 0 else _PLUS), abs(exponent), 2)
