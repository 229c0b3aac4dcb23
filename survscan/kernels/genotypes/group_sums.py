"""Sums over the groups of people who share a class of risk and a level of genotype.

The levels of hard calls are their four codes. Dosages and other values are put in bins. The kernels take:

    person_table  (positions, 4), in the order of the genotype file: three quantities to sum, and then the person's
                  class. The rows of people who are not analysed are 0.
    flipped       (variants,), true where the effect allele is the major one
    out           the output, which must start at 0. For each variant it has a (classes, levels, SUMS_PER_GROUP) array,
                  flattened.

`packed_calls` and `dosage_rows` describe the arguments that hold genotypes. Indices are cast to uint64 to spare numba's
test for negative ones.
"""

import math

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, Integers, SingleMatrix, Singles, Words
from survscan.kernels.genotypes.packed_calls import PEOPLE_PER_WORD, differing_codes, lowest_set_bit
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import broadcast_four, get_lane, load_four, load_word, multiply_add, store, to_float64

# The three quantities are both the first columns of `person_table`, and the first sums of a group.
_FIRST = 0
_SECOND = 1
_THIRD = 2
_CLASS = 3  # the last column of `person_table`
_FIRST_TIMES_GENOTYPE = 3  # the other sums of a group
_SECOND_TIMES_GENOTYPE = 4
SUMS_PER_GROUP = 5

# People go to a group's accumulators in turn, so that no addition waits for the one before it. A power of 2.
ACCUMULATORS_PER_GROUP = 4
DOSAGE_LEVELS = 48  # the last is for missing dosages
VALUE_LEVELS = 129  # one for 0, and 64 on each side
_LEVELS_PER_ROOT_DOSAGE = 33.0  # so that a dosage of 2 is in the last level but one


@kernel
def sum_by_call(
    packed: Bytes,
    row_starts: Integers,
    flipped: Flags,
    people_mask: Words,
    person_table: SingleMatrix,
    accumulators: Floats,
    out: FloatMatrix,
) -> None:
    """Sum the three quantities by class and code, in time that follows the carriers. Major homozygotes are skipped.

    A person's whole row of the table is added as one vector. So a group's fourth sum is that of the classes, and means
    nothing, and its fifth is left alone.

    Args:
        accumulators: scratch, (classes, 4 codes, ACCUMULATORS_PER_GROUP, 4), flattened. It must start at 0.
        out: output, (variants, classes × 4 × SUMS_PER_GROUP).
    """
    group_size = 4 * ACCUMULATORS_PER_GROUP  # in `accumulators`
    for v in range(len(row_starts)):
        major_codes = np.uint64(0) if flipped[v] else ~np.uint64(0)
        turn = 0
        for word in range(len(people_mask)):
            codes = load_word(packed, row_starts[v] + 8 * word)
            remaining = differing_codes(codes, major_codes, people_mask[word])
            while remaining:
                bit = lowest_set_bit(remaining)
                remaining &= remaining - np.uint64(1)  # clears that bit
                position = PEOPLE_PER_WORD * word + (bit >> 1)
                code = np.int64((codes >> np.uint64(bit)) & np.uint64(3))
                own_group = 4 * np.int32(person_table[np.uint64(position), _CLASS]) + code
                turn = (turn + 1) & (ACCUMULATORS_PER_GROUP - 1)
                slot = 4 * (ACCUMULATORS_PER_GROUP * own_group + turn)
                updated = load_four(accumulators, slot) + to_float64(load_four(person_table, 4 * position))
                store(accumulators, slot, updated)

        # Add up each group's accumulators, and clear them for the next variant.
        sums = out[v]
        zero = broadcast_four(0.0)
        for group in range(len(accumulators) // group_size):
            total = zero
            for start in range(group_size * group, group_size * (group + 1), 4):
                total = total + load_four(accumulators, start)
                store(accumulators, start, zero)
            store(sums, SUMS_PER_GROUP * group, total)


@kernel
def sum_common_by_call(
    packed: Bytes, row_starts: Integers, flipped: Flags, indicators: Floats, by_byte: Singles, out: FloatMatrix
) -> None:
    """As `sum_by_call`, for one class and the first two quantities, in a time that does not depend on the carriers.

    The four people of a byte are the lanes of a vector. The three codes that are summed are consecutive, and are called
    low, middle and high here.

    Args:
        indicators: (256 bytes, 4 codes, 4 people), flattened: 1 if that person of the byte has the code, and else 0.
        by_byte: (bytes of a row, 2 quantities, 4 people), flattened.
        out: output, (variants, 4 × SUMS_PER_GROUP).
    """
    for v in range(len(row_starts)):
        row = packed[row_starts[v] :]
        low_code = 1 if flipped[v] else 0  # the major homozygotes have the code 0 if flipped, and otherwise 3
        first_low = first_middle = first_high = broadcast_four(0.0)
        second_low = second_middle = second_high = broadcast_four(0.0)
        for byte in range(len(by_byte) // 8):
            first = to_float64(load_four(by_byte, 8 * byte))
            second = to_float64(load_four(by_byte, 8 * byte + 4))
            start = 16 * np.int64(row[np.uint64(byte)]) + 4 * low_code
            has_low = load_four(indicators, start)
            has_middle = load_four(indicators, start + 4)
            has_high = load_four(indicators, start + 8)
            first_low = multiply_add(has_low, first, first_low)
            first_middle = multiply_add(has_middle, first, first_middle)
            first_high = multiply_add(has_high, first, first_high)
            second_low = multiply_add(has_low, second, second_low)
            second_middle = multiply_add(has_middle, second, second_middle)
            second_high = multiply_add(has_high, second, second_high)
        sums = out[v, SUMS_PER_GROUP * low_code :]
        for lane in range(4):
            sums[_FIRST] += get_lane(first_low, lane)
            sums[_SECOND] += get_lane(second_low, lane)
            sums[SUMS_PER_GROUP + _FIRST] += get_lane(first_middle, lane)
            sums[SUMS_PER_GROUP + _SECOND] += get_lane(second_middle, lane)
            sums[2 * SUMS_PER_GROUP + _FIRST] += get_lane(first_high, lane)
            sums[2 * SUMS_PER_GROUP + _SECOND] += get_lane(second_high, lane)


@kernel
def sum_by_dosage(
    dosages: Singles, row_starts: Integers, flipped: Flags, person_table: SingleMatrix, out: FloatMatrix
) -> None:
    """Take all five sums by class and by the minor allele's dosage. People in whom that is exactly 0 are skipped.

    Levels are evenly spaced in its square root, since most of a rare variant's dosages are tiny.

    Args:
        out: output, (variants, classes × DOSAGE_LEVELS × SUMS_PER_GROUP).
    """
    for v in range(len(row_starts)):
        row = dosages[row_starts[v] :]
        sums = out[v]
        major_homozygote = np.float32(2.0 if flipped[v] else 0.0)
        for i in range(len(person_table)):
            if row[i] != major_homozygote:
                if row[i] >= 0:
                    minor_dosage = min(float(abs(row[i] - major_homozygote)), 2.0)
                    level = int(math.sqrt(minor_dosage) * _LEVELS_PER_ROOT_DOSAGE)
                    _add_person(person_table, i, DOSAGE_LEVELS, level, minor_dosage, sums)
                else:
                    _add_person(person_table, i, DOSAGE_LEVELS, DOSAGE_LEVELS - 1, 0.0, sums)


@kernel
def sum_by_value(values: Floats, limit: float, positions: Integers, person_table: SingleMatrix, out: Floats) -> None:
    """Take all five sums for one column of any values, which are clipped at ± `limit`.

    Levels are evenly spaced in the value's square root, on each side of 0.

    Args:
        values, positions: (people,), in any order: each person's value, and their row of `person_table`.
        out: output, (classes × VALUE_LEVELS × SUMS_PER_GROUP,).
    """
    middle_level = VALUE_LEVELS // 2
    levels_per_root = middle_level / math.sqrt(limit)
    for i in range(len(values)):
        value = values[i] if abs(values[i]) < limit else math.copysign(limit, values[i])  # a NaN is clipped too
        level = middle_level + int(math.copysign(math.sqrt(abs(value)) * levels_per_root, value))
        _add_person(person_table, positions[i], VALUE_LEVELS, level, value, out)


@helper
def _add_person(
    person_table: SingleMatrix, position: int, level_count: int, level: int, genotype: float, sums: Floats
) -> None:
    """Add one person to the five sums of their class and level."""
    person = person_table[np.uint64(position)]
    group = sums[np.uint64(SUMS_PER_GROUP * (level_count * np.int32(person[_CLASS]) + level)) :]
    group[_FIRST] += person[_FIRST]
    group[_SECOND] += person[_SECOND]
    group[_THIRD] += person[_THIRD]
    group[_FIRST_TIMES_GENOTYPE] += np.float64(person[_FIRST]) * genotype
    group[_SECOND_TIMES_GENOTYPE] += np.float64(person[_SECOND]) * genotype
