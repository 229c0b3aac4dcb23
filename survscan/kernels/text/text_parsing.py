"""Reading decimal numbers. On a biobank's covariates, Python's float takes longer than the null fit.

A cell is a start and an end in `text`, and a separator follows it. It gives NaN if it is NA or empty, and infinity if
it is a word.
"""

import math

import numpy as np

from survscan.arrays import Bytes, Floats, IntegerMatrix
from survscan.kernels.jit import helper, kernel

_PLUS, _MINUS, _POINT, _ZERO, _A, _N, _E, _CAPITAL_E = b"+-.0ANeE"
_MOST_DIGITS = 40
_POWERS = np.array([float(10**k) for k in range(23)])  # all that a double holds exactly


@kernel
def read_decimals(text: Bytes, spans: IntegerMatrix, out: Floats) -> None:
    """Correctly rounded, as both operands are exact. A number for which they would not be gives infinity."""
    for cell in range(len(spans)):
        whole, power = _read(text, spans[cell, 0], spans[cell, 1])
        if abs(whole) >= 2.0**53 or abs(power) >= len(_POWERS):
            out[cell] = math.inf
        else:
            out[cell] = 0.0 + (whole * _POWERS[int(power)] if power > 0 else whole / _POWERS[int(-power)])


@kernel
def read_scientific(text: Bytes, spans: IntegerMatrix, wholes: Floats, powers: Floats) -> None:
    """As whole × 10^power, which holds 3.2e-412 too."""
    for cell in range(len(spans)):
        wholes[cell], powers[cell] = _read(text, spans[cell, 0], spans[cell, 1])


@helper
def _read(text: Bytes, start: int, end: int) -> tuple[float, float]:
    first = start + (text[start] == _MINUS)
    at, whole = _digits(text, first, 0.0)
    digits, power = at - first, 0.0
    if text[at] == _POINT:
        point = at + 1
        at, whole = _digits(text, point, whole)
        digits, power = digits + at - point, float(point - at)
    valid = 0 < digits <= _MOST_DIGITS
    if text[at] == _E or text[at] == _CAPITAL_E:
        sign = text[at + 1]
        after = at + 1 + (sign in (_MINUS, _PLUS))
        at, exponent = _digits(text, after, 0.0)
        valid, power = valid and 0 < at - after < 10, power + (-exponent if sign == _MINUS else exponent)
    if valid and at == end:
        return -whole if first > start else whole, power
    missing = end == start or (end == start + 2 and text[start] == _N and text[start + 1] == _A)
    return math.nan if missing else math.inf, 0.0


@helper
def _digits(text: Bytes, at: int, value: float) -> tuple[int, float]:
    while _ZERO <= text[np.uint64(at)] <= _ZERO + 9:
        value = 10 * value + (text[np.uint64(at)] - _ZERO)
        at += 1
    return at, value
