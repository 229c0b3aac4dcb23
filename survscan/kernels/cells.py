"""Reading the cells of a result table. Each is a start and an end in `text`, and a tab or a newline follows it."""

import math

import numpy as np

from survscan.arrays import Bytes, Floats, IntegerMatrix, Words
from survscan.kernels.jit import helper, kernel

_PLUS, _MINUS, _POINT, _ZERO, _A, _N, _E, _CAPITAL_E = b"+-.0ANeE"
_MOST_DIGITS = 40
_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


@kernel
def read_scientific(text: Bytes, spans: IntegerMatrix, wholes: Floats, powers: Floats) -> None:
    """Read each cell as whole × 10^power, which holds 3.2e-412 too.

    `wholes` is NaN for NA or nothing, and infinite for a word.
    """
    for cell in range(len(spans)):
        start, end = spans[cell, 0], spans[cell, 1]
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
            wholes[cell], powers[cell] = -whole if first > start else whole, power
        else:
            missing = end == start or (end == start + 2 and text[start] == _N and text[start + 1] == _A)
            wholes[cell], powers[cell] = math.nan if missing else math.inf, 0.0


@helper
def _digits(text: Bytes, at: int, value: float) -> tuple[int, float]:
    while _ZERO <= text[at] <= _ZERO + 9:
        value = 10 * value + (text[at] - _ZERO)
        at += 1
    return at, value


@kernel
def hash_cells(text: Bytes, spans: IntegerMatrix, out: Words) -> None:
    """64 bits for each cell. Every step can be undone, so cells that differ in one byte never agree."""
    for cell in range(len(spans)):
        state = _ODD
        for i in range(spans[cell, 0], spans[cell, 1]):
            state = (state ^ np.uint64(text[i])) * _ODD
            state ^= state >> _HALF
        out[cell] = state


@kernel
def all_among(text: Bytes, spans: IntegerMatrix, allowed: Bytes, out: Bytes) -> None:
    """1 for each cell that is not empty, and has allowed[byte] = 1 throughout."""
    for cell in range(len(spans)):
        out[cell] = spans[cell, 0] < spans[cell, 1]
        for i in range(spans[cell, 0], spans[cell, 1]):
            out[cell] &= allowed[text[i]]
