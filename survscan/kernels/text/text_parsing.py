"""Reading decimal numbers. On a biobank's covariates, Python's float takes longer than the null fit.

A cell is a start and an end in `text`, and a separator follows it. It gives NaN if it is NA or empty, and infinity if
it is a word.

Splitting a .bim. In Python or pandas this takes longer than testing the variants of a small cohort.

Questions about cells of text. Each is a start and an end in `text`.
"""

import math

import numpy as np

from survscan.arrays import Bytes, Flags, Floats, IntegerMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.shuffles import GOLDEN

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


BIM_FIELDS = 6
POSITION_NOT_DIGITS = -1
_NEWLINE, _SPACE = 10, 32


@kernel
def split_bim_lines(text: Bytes, spans: IntegerMatrix, fields: Integers, positions: Integers, changed: Flags) -> int:
    """Split lines on white space, and return the number of those that are not blank. `text` ends in a newline.

    For each of them: spans[v], the start and end of its first six fields; fields[v], how many it has;
    positions[v], its fourth, or NOT_DIGITS; changed[v], whether its first differs from the line before.
    """
    v = count = i = 0
    while i < len(text):
        if text[i] > _SPACE:
            start = i
            while text[i] > _SPACE:
                i += 1
            if count < BIM_FIELDS:
                spans[v, 2 * count], spans[v, 2 * count + 1] = start, i
            count += 1
        if text[i] == _NEWLINE and count:
            fields[v] = count
            positions[v] = _position(text[spans[v, 6] : spans[v, 7]]) if count >= BIM_FIELDS else POSITION_NOT_DIGITS
            changed[v] = v == 0 or _differ(text[spans[v, 0] : spans[v, 1]], text[spans[v - 1, 0] : spans[v - 1, 1]])
            v, count = v + 1, 0
        i += 1
    return v


@helper
def _position(field: Bytes) -> int:
    value = 0
    for i in range(len(field)):
        if i >= 15 or not _ZERO <= field[i] <= _ZERO + 9:
            return POSITION_NOT_DIGITS
        value = 10 * value + (field[i] - _ZERO)
    return value


@helper
def _differ(a: Bytes, b: Bytes) -> bool:
    differ = len(a) != len(b)
    for i in range(min(len(a), len(b))):
        differ |= a[i] != b[i]
    return differ


_HALF = np.uint64(32)


@kernel
def hash_cells(text: Bytes, spans: IntegerMatrix, out: Words) -> None:
    """64 bits for each cell. Every step can be undone, so cells that differ in one byte never agree."""
    for cell in range(len(spans)):
        state = GOLDEN
        for i in range(spans[cell, 0], spans[cell, 1]):
            state = (state ^ np.uint64(text[i])) * GOLDEN
            state ^= state >> _HALF
        out[cell] = state


@kernel
def flag_cells_of_allowed_bytes(text: Bytes, spans: IntegerMatrix, allowed: Bytes, out: Bytes) -> None:
    """1 for each cell that is not empty, and has allowed[byte] = 1 throughout."""
    for cell in range(len(spans)):
        out[cell] = spans[cell, 0] < spans[cell, 1]
        for i in range(spans[cell, 0], spans[cell, 1]):
            out[cell] &= allowed[text[i]]
