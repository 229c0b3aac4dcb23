"""Sums over rows of dosages, and their conversion to hard calls.

A row has a float32 for each person, in the order of the genotype file: from 0 to 2, or negative where it is missing.
The kernels take these arguments:

    dosages     the rows. The array must go on for END_PADDING numbers after the last one.
    row_starts  (variants,), where each variant's row starts in `dosages`
    membership  (positions,), 1 for a person who is analysed, 3 if they also had the event, and 0 for the others and
                for the padding

Conditions are joined by `&`, and people who do not count add 0, since a loop with a branch would not be vectorised.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, Integers, Singles
from survscan.kernels.genotypes.packed_calls import NO_CALL, NO_COPY, ONE_COPY, TWO_COPIES
from survscan.kernels.jit import helper, kernel, summing_helper

MISSING_DOSAGE = -9.0

# The columns of the output of `sum_dosages`.
_TOTAL = 0
_SQUARES_ABOUT_MEAN = 1
_MISSING = 2
_MISSING_AMONG_EVENTS = 3

# The columns of the output of `sum_dosage_powers`.
_SQUARES = 0
_CUBES = 1
_FOURTH_POWERS = 2
_CAPPED_SQUARES = 3
_CAPPED_FOURTH_POWERS = 4


@kernel
def sum_dosages(dosages: Singles, row_starts: Integers, membership: Bytes, sums: FloatMatrix) -> None:
    """Summarise each variant's dosages.

    Args:
        sums: output, (variants, 4): their total, their sum of squares about the mean, how many are missing, and how
            many are missing among people with the event.
    """
    people = 0
    for i in range(len(membership)):
        people += membership[i] != 0
    for v in range(len(row_starts)):
        row = dosages[row_starts[v] :]
        # Deviations are from one person's own dosage, so their squares are exactly 0 if and only if all are alike.
        first = 0
        while first < len(membership) - 1 and (membership[first] == 0 or row[first] < 0):
            first += 1
        origin = np.float64(row[first]) if membership[first] and row[first] >= 0 else 0.0
        total, squares, called = _sum_deviations(row, membership, origin)
        sums[v, _TOTAL] = total + origin * called
        sums[v, _SQUARES_ABOUT_MEAN] = squares - total**2 / max(called, 1)
        sums[v, _MISSING] = people - called
        sums[v, _MISSING_AMONG_EVENTS] = _count_missing_among_events(row, membership) if called < people else 0


@summing_helper
def _sum_deviations(row: Singles, membership: Bytes, origin: float) -> tuple[float, float, float]:
    """The sum of the dosages less `origin`, the sum of the squares of those, and their number."""
    total = 0.0
    squares = 0.0
    called = 0.0
    for i in range(len(membership)):
        if (membership[i] != 0) & (row[i] >= 0):
            deviation = row[i] - origin
            counted = 1.0
        else:
            deviation = 0.0
            counted = 0.0
        total += deviation
        squares += deviation * deviation
        called += counted
    return total, squares, called


@helper
def _count_missing_among_events(row: Singles, membership: Bytes) -> np.int32:
    count = np.int32(0)  # in 32 bits, so that a vector holds as many counts as dosages
    for i in range(len(membership)):
        count = np.int32(count + ((membership[i] > 1) & (row[i] < 0)))
    return count


@kernel
def sum_dosage_powers(
    dosages: Singles, row_starts: Integers, values_by_code: FloatMatrix, membership: Bytes, sums: FloatMatrix
) -> None:
    """Sum the powers of each column's coded dosages g, over the people who have one.

    Args:
        values_by_code: (columns, 4), as `column_sums` describes it.
        sums: output, (columns, 5): Σg², Σg³, Σg⁴, Σm² and Σm⁴, where m = min(g, 1).
    """
    for c in range(len(row_starts)):
        _sum_powers(dosages[row_starts[c] :], values_by_code[c], membership, sums[c])


@summing_helper
def _sum_powers(row: Singles, values: Floats, membership: Bytes, out: Floats) -> None:
    intercept = values[NO_COPY]
    per_copy = (values[TWO_COPIES] - values[NO_COPY]) / 2
    squares = 0.0
    cubes = 0.0
    fourth_powers = 0.0
    capped_squares = 0.0
    capped_fourth_powers = 0.0
    for i in range(len(membership)):
        g = intercept + per_copy * row[i] if (membership[i] != 0) & (row[i] >= 0) else 0.0
        capped_square = g * g if g < 1.0 else 1.0
        squares += g**2
        cubes += g**3
        fourth_powers += g**4
        capped_squares += capped_square
        capped_fourth_powers += capped_square * capped_square
    out[_SQUARES] = squares
    out[_CUBES] = cubes
    out[_FOURTH_POWERS] = fourth_powers
    out[_CAPPED_SQUARES] = capped_squares
    out[_CAPPED_FOURTH_POWERS] = capped_fourth_powers


@kernel
def sum_by_nearby_code(dosages: Singles, row_starts: Integers, values: Floats, sums: FloatMatrix) -> None:
    """For each variant, share each person's value between the calls on either side of their dosage.

    A call gets the value times nearness², where nearness falls from 1 at that call to 0 at the next. The code of a
    missing call gets the whole value of each person with no dosage.

    Args:
        values: (positions,), with 0 for people who are not analysed.
        sums: output, (variants, 4), by code.
    """
    for v in range(len(row_starts)):
        _sum_row_by_nearby_code(dosages[row_starts[v] :], values, sums[v])


@summing_helper
def _sum_row_by_nearby_code(row: Singles, values: Floats, out: Floats) -> None:
    two_copies = 0.0
    no_call = 0.0
    one_copy = 0.0
    no_copy = 0.0
    for i in range(len(values)):
        if (values[i] != 0) & (row[i] >= 0):
            above_one = row[i] - 1.0
            called_value = values[i]
        else:
            above_one = 0.0
            called_value = 0.0
        two_copies += called_value * max(above_one, 0.0) ** 2
        no_copy += called_value * min(above_one, 0.0) ** 2
        one_copy += called_value * (1 - abs(above_one)) ** 2
        no_call += values[i] - called_value
    out[TWO_COPIES] = two_copies
    out[NO_CALL] = no_call
    out[ONE_COPY] = one_copy
    out[NO_COPY] = no_copy


@kernel
def pack_nearest_calls(dosages: Singles, row_starts: Integers, threshold: float, row_bytes: int, packed: Bytes) -> None:
    """Round dosages to hard calls. A call is missing if it would be further than `threshold` from its dosage.

    Args:
        packed: output, (variants, row_bytes), flattened, in the form that `packed_calls` describes.
    """
    max_distance = np.float32(threshold + 1e-6)  # 0.9 in float32 is not quite within 0.1 of 1
    for v in range(len(row_starts)):
        row = dosages[row_starts[v] :]
        packed_row = packed[v * row_bytes :]
        for byte in range(row_bytes):
            packed_row[byte] = (
                _nearest_code(row[4 * byte], max_distance)
                | _nearest_code(row[4 * byte + 1], max_distance) << 2
                | _nearest_code(row[4 * byte + 2], max_distance) << 4
                | _nearest_code(row[4 * byte + 3], max_distance) << 6
            )


@helper
def _nearest_code(dosage: np.float32, max_distance: np.float32) -> np.uint8:
    copies = np.rint(dosage)
    if copies == 0:
        code = np.uint8(NO_COPY)
    elif copies == 1:
        code = np.uint8(ONE_COPY)
    else:
        code = np.uint8(TWO_COPIES)
    return code if (dosage >= 0) & (abs(dosage - copies) <= max_distance) else np.uint8(NO_CALL)
