"""Splitting a .bim. In Python or pandas this takes longer than testing the variants of a small cohort."""

from survscan.arrays import Bytes, Flags, IntegerMatrix, Integers
from survscan.kernels.jit import helper, kernel

FIELDS = 6
NOT_DIGITS = -1
_NEWLINE, _SPACE, _ZERO = 10, 32, 48


@kernel
def split_lines(text: Bytes, spans: IntegerMatrix, fields: Integers, positions: Integers, changed: Flags) -> int:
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
            if count < FIELDS:
                spans[v, 2 * count], spans[v, 2 * count + 1] = start, i
            count += 1
        if text[i] == _NEWLINE and count:
            fields[v] = count
            positions[v] = _digits(text[spans[v, 6] : spans[v, 7]]) if count >= FIELDS else NOT_DIGITS
            changed[v] = v == 0 or _differ(text[spans[v, 0] : spans[v, 1]], text[spans[v - 1, 0] : spans[v - 1, 1]])
            v, count = v + 1, 0
        i += 1
    return v


@helper
def _digits(field: Bytes) -> int:
    value = 0
    for i in range(len(field)):
        if i >= 15 or not _ZERO <= field[i] <= _ZERO + 9:
            return NOT_DIGITS
        value = 10 * value + (field[i] - _ZERO)
    return value


@helper
def _differ(a: Bytes, b: Bytes) -> bool:
    differ = len(a) != len(b)
    for i in range(min(len(a), len(b))):
        differ |= a[i] != b[i]
    return differ
