"""Parsing text as bytes: decimal numbers, hashes and checks of cells, and the lines of a .bim file.

These are kernels because Python's `float` takes longer on a biobank's covariates than the null fit does, and splitting
a .bim in Python or pandas takes longer than testing the variants of a small cohort.

Cells are given by `text` and by `spans`, which is (cells, 2): each one's start and end in `text`, in any order. For the
kernels that read numbers, a separator must follow each cell.
"""

import math

import numpy as np

from survscan.arrays import Bytes, Flags, Floats, IntegerMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.shuffles import GOLDEN_GAMMA

_NEWLINE = ord("\n")
_SPACE = ord(" ")  # any byte up to this one counts as white space
_PLUS = ord("+")
_MINUS = ord("-")
_POINT = ord(".")
_ZERO = ord("0")
_NINE = ord("9")
_CAPITAL_A = ord("A")
_CAPITAL_E = ord("E")
_CAPITAL_N = ord("N")
_SMALL_E = ord("e")

# The columns of `spans`.
_START = 0
_END = 1

_MAX_DIGITS = 40  # of a number, apart from its exponent
_MAX_EXPONENT_DIGITS = 9
_EXACT_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that a double holds exactly
_EXACT_WHOLE_LIMIT = 2.0**53  # a double holds every whole number below this

BIM_FIELDS = 6
POSITION_NOT_DIGITS = -1  # stands for a base-pair position that is not a plain run of digits
_MAX_POSITION_DIGITS = 15

# The columns of `field_spans` for a .bim's first field and its fourth.
_CHROMOSOME_START = 0
_CHROMOSOME_END = 1
_POSITION_START = 6
_POSITION_END = 7


# Decimal numbers


@kernel
def read_decimals(text: Bytes, spans: IntegerMatrix, out: Floats) -> None:
    """Read each cell as a number into `out`, (cells,). It is NaN for NA or an empty cell, and infinity for a word.

    A number is the product or quotient of its digits and a power of ten. It is correctly rounded, since both of those
    are exact. A number for which they would not be gives infinity too, and is left to the caller.
    """
    for cell in range(len(spans)):
        digits, power = _read_number(text, spans[cell, _START], spans[cell, _END])
        if abs(digits) >= _EXACT_WHOLE_LIMIT or abs(power) >= len(_EXACT_POWERS_OF_TEN):
            out[cell] = math.inf
        elif power > 0:
            out[cell] = 0.0 + digits * _EXACT_POWERS_OF_TEN[int(power)]  # adding 0 turns −0 into 0
        else:
            out[cell] = 0.0 + digits / _EXACT_POWERS_OF_TEN[int(-power)]


@kernel
def read_scientific(text: Bytes, spans: IntegerMatrix, digits: Floats, powers: Floats) -> None:
    """Read each cell as digits × 10^power, a form that can hold 3.2e-412 too.

    The outputs `digits` and `powers` are (cells,). The digits are NaN for NA or an empty cell, and infinity for a word.
    """
    for cell in range(len(spans)):
        digits[cell], powers[cell] = _read_number(text, spans[cell, _START], spans[cell, _END])


@helper
def _read_number(text: Bytes, start: int, end: int) -> tuple[float, float]:
    """One cell's digits, as a signed whole number, and its power of ten, as `read_scientific` gives them."""
    first_digit = start + (text[start] == _MINUS)  # with no branch, since signs cannot be predicted
    cursor, digits = _append_digits(text, first_digit, 0.0)
    digit_count = cursor - first_digit
    power = 0.0
    if text[cursor] == _POINT:
        first_decimal = cursor + 1
        cursor, digits = _append_digits(text, first_decimal, digits)
        digit_count += cursor - first_decimal
        power = float(first_decimal - cursor)
    is_valid = 0 < digit_count <= _MAX_DIGITS

    if text[cursor] == _SMALL_E or text[cursor] == _CAPITAL_E:
        sign = text[cursor + 1]
        exponent_start = cursor + 2 if sign in (_MINUS, _PLUS) else cursor + 1
        cursor, exponent = _append_digits(text, exponent_start, 0.0)
        is_valid = is_valid and 0 < cursor - exponent_start <= _MAX_EXPONENT_DIGITS
        power += -exponent if sign == _MINUS else exponent

    if is_valid and cursor == end:
        is_negative = first_digit > start
        return (-digits if is_negative else digits), power
    is_missing = end == start or (end == start + 2 and text[start] == _CAPITAL_N and text[start + 1] == _CAPITAL_A)
    return (math.nan if is_missing else math.inf), 0.0


@helper
def _append_digits(text: Bytes, cursor: int, value: float) -> tuple[int, float]:
    """Append the run of digits at `cursor` to a whole number. Returns the cursor after them, and the new number."""
    while _ZERO <= text[np.uint64(cursor)] <= _NINE:  # unsigned, to spare numba's test for a negative index
        value = 10 * value + (text[np.uint64(cursor)] - _ZERO)
        cursor += 1
    return cursor, value


# Hashes and checks of cells


@kernel
def hash_cells(text: Bytes, spans: IntegerMatrix, out: Words) -> None:
    """Set `out`, (cells,), to a 64-bit hash of each cell.

    Every step can be undone, so cells that differ in just one byte never agree.
    """
    for cell in range(len(spans)):
        state = GOLDEN_GAMMA
        for i in range(spans[cell, _START], spans[cell, _END]):
            state = (state ^ np.uint64(text[i])) * GOLDEN_GAMMA
            state ^= state >> np.uint64(32)
        out[cell] = state


@kernel
def flag_cells_of_allowed_bytes(text: Bytes, spans: IntegerMatrix, allowed: Bytes, out: Bytes) -> None:
    """Set `out`, (cells,), to 1 for each cell that is not empty and has only allowed bytes, and otherwise to 0.

    `allowed` is (256,), with 1 for each byte that is allowed and 0 for the others.
    """
    for cell in range(len(spans)):
        out[cell] = spans[cell, _START] < spans[cell, _END]
        for i in range(spans[cell, _START], spans[cell, _END]):
            out[cell] &= allowed[text[i]]


# The lines of a .bim file


@kernel
def split_bim_lines(
    text: Bytes, field_spans: IntegerMatrix, field_counts: Integers, positions: Integers, new_chromosome: Flags
) -> int:
    """Split lines on white space, and return the number of those that are not blank. Each output has a row for each.

    Args:
        text: whole lines. It must end in a newline.
        field_spans: output, (lines, 2 × BIM_FIELDS), the start and the end of each of the first six fields.
        field_counts: output, (lines,).
        positions: output, (lines,), the base-pair position, or POSITION_NOT_DIGITS.
        new_chromosome: output, (lines,), whether the chromosome differs from the line before. It is true for the first.
    """
    line = 0
    field_count = 0
    cursor = 0
    while cursor < len(text):
        if text[cursor] > _SPACE:
            start = cursor
            while text[cursor] > _SPACE:
                cursor += 1
            if field_count < BIM_FIELDS:
                field_spans[line, 2 * field_count + _START] = start
                field_spans[line, 2 * field_count + _END] = cursor
            field_count += 1
        if text[cursor] == _NEWLINE and field_count:
            field_counts[line] = field_count
            if field_count >= BIM_FIELDS:
                positions[line] = _read_position(
                    text[field_spans[line, _POSITION_START] : field_spans[line, _POSITION_END]]
                )
            else:
                positions[line] = POSITION_NOT_DIGITS
            new_chromosome[line] = line == 0 or _texts_differ(
                text[field_spans[line, _CHROMOSOME_START] : field_spans[line, _CHROMOSOME_END]],
                text[field_spans[line - 1, _CHROMOSOME_START] : field_spans[line - 1, _CHROMOSOME_END]],
            )
            line += 1
            field_count = 0
        cursor += 1
    return line


@helper
def _read_position(field: Bytes) -> int:
    position = 0
    for i in range(len(field)):
        if i >= _MAX_POSITION_DIGITS or not _ZERO <= field[i] <= _NINE:
            return POSITION_NOT_DIGITS
        position = 10 * position + (field[i] - _ZERO)
    return position


@helper
def _texts_differ(one: Bytes, other: Bytes) -> bool:
    differ = len(one) != len(other)
    for i in range(min(len(one), len(other))):
        differ |= one[i] != other[i]
    return differ
