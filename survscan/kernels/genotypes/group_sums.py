"""Sums over the people who share a genotype and a class of risk.

`table` has a row for each place in the genotype file: three quantities to sum, and then the person's class. The rows
of people who are not analysed are 0. A row of `out` is a (classes, levels, SUMS) array, flattened, and starts at 0.
Its five sums are those of the three quantities, and then of the first two times the genotype.
"""

import math

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, Integers, SingleMatrix, Singles, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import count_bits, fma, lane, load_four, load_word, splat_four, store, widen

SUMS_PER_GROUP = 5
ACCUMULATORS_PER_GROUP = 4
DOSAGE_LEVELS = 48  # the last is for missing dosages
VALUE_LEVELS = 129
_LEVELS_A_ROOT = 33.0  # of a dosage, so that 2 is in the last level but one


@kernel
def sum_by_call(
    packed: Bytes,
    starts: Integers,
    flipped: Flags,
    people: Words,
    table: SingleMatrix,
    scratch: Floats,
    out: FloatMatrix,
) -> None:
    """The levels are the four codes. The major homozygotes are skipped, and only the first three sums are taken.

    flipped: (variants,), true where the effect allele is the major one. `people` is the mask of `count_calls`.
    scratch: (classes, 4, COPIES, 4) zeros. People go to its copies in turn, so that no addition waits for the last.
    """
    one = np.uint64(1)
    for v in range(len(starts)):
        major = np.uint64(0) if flipped[v] else ~np.uint64(0)
        copy = 0
        for k in range(len(people)):
            codes = load_word(packed, starts[v] + 8 * k)
            others = codes ^ major
            others = (others | (others >> one)) & people[k]
            while others:
                bit = count_bits(~others & (others - one))
                others &= others - one
                place = 32 * k + (bit >> 1)
                code = np.int64((codes >> np.uint64(bit)) & np.uint64(3))
                own_group = 4 * np.int32(table[np.uint64(place), 3]) + code
                copy = (copy + 1) & (ACCUMULATORS_PER_GROUP - 1)
                cell = 4 * (ACCUMULATORS_PER_GROUP * own_group + copy)
                store(scratch, cell, load_four(scratch, cell) + widen(load_four(table, 4 * place)))
        sums = out[v]
        zero = splat_four(0.0)
        for group in range(len(scratch) // (4 * ACCUMULATORS_PER_GROUP)):
            total = zero
            for at in range(4 * ACCUMULATORS_PER_GROUP * group, 4 * ACCUMULATORS_PER_GROUP * (group + 1), 4):
                total = total + load_four(scratch, at)
                store(scratch, at, zero)
            store(sums, SUMS_PER_GROUP * group, total)


@kernel
def sum_common_by_call(
    packed: Bytes, starts: Integers, flipped: Flags, indicators: Floats, by_byte: Singles, out: FloatMatrix
) -> None:
    """As `sum_by_call`, for one class and its first two quantities, in a time that does not follow the carriers.

    indicators: (256, 4, 4), by byte, code and person: 1 if that person of the byte has the code.
    by_byte: (bytes of a row, 2, 4), the two quantities of the four people who share each byte.
    """
    for v in range(len(starts)):
        row = packed[starts[v] :]
        first_code = 1 if flipped[v] else 0
        first_a = first_b = first_c = second_a = second_b = second_c = splat_four(0.0)
        for byte in range(len(by_byte) // 8):
            first = widen(load_four(by_byte, 8 * byte))
            second = widen(load_four(by_byte, 8 * byte + 4))
            at = 16 * np.int64(row[np.uint64(byte)]) + 4 * first_code
            has_a = load_four(indicators, at)
            has_b = load_four(indicators, at + 4)
            has_c = load_four(indicators, at + 8)
            first_a = fma(has_a, first, first_a)
            first_b = fma(has_b, first, first_b)
            first_c = fma(has_c, first, first_c)
            second_a = fma(has_a, second, second_a)
            second_b = fma(has_b, second, second_b)
            second_c = fma(has_c, second, second_c)
        sums = out[v, SUMS_PER_GROUP * first_code :]
        for k in range(4):
            sums[0] += lane(first_a, k)
            sums[1] += lane(second_a, k)
            sums[SUMS_PER_GROUP] += lane(first_b, k)
            sums[SUMS_PER_GROUP + 1] += lane(second_b, k)
            sums[2 * SUMS_PER_GROUP] += lane(first_c, k)
            sums[2 * SUMS_PER_GROUP + 1] += lane(second_c, k)


@kernel
def sum_by_dosage(rows: Singles, starts: Integers, flipped: Flags, table: SingleMatrix, out: FloatMatrix) -> None:
    """The genotype is the minor allele's dosage, and people in whom it is exactly 0 are skipped.

    Levels are even in its square root, since most of a rare variant's dosages are tiny.
    """
    for v in range(len(starts)):
        row = rows[starts[v] :]
        sums = out[v]
        major = np.float32(2.0 if flipped[v] else 0.0)
        for i in range(len(table)):
            if row[i] != major:
                if row[i] >= 0:
                    dosage = min(float(abs(row[i] - major)), 2.0)
                    level = int(math.sqrt(dosage) * _LEVELS_A_ROOT)
                    _add_person(table, i, DOSAGE_LEVELS, level, dosage, sums)
                else:
                    _add_person(table, i, DOSAGE_LEVELS, DOSAGE_LEVELS - 1, 0.0, sums)


@kernel
def sum_by_value(values: Floats, largest: float, positions: Integers, table: SingleMatrix, out: Floats) -> None:
    """The genotype is any number for each person at `positions`, and is clipped at ± `largest`.

    Levels are even in its square root, on each side of 0.
    """
    middle = VALUE_LEVELS // 2
    levels_a_root = middle / math.sqrt(largest)
    for i in range(len(values)):
        value = values[i] if abs(values[i]) < largest else math.copysign(largest, values[i])  # a NaN too
        level = middle + int(math.copysign(math.sqrt(abs(value)) * levels_a_root, value))
        _add_person(table, positions[i], VALUE_LEVELS, level, value, out)


@helper
def _add_person(table: SingleMatrix, place: int, levels: int, level: int, genotype: float, sums: Floats) -> None:
    person = table[np.uint64(place)]
    cell = sums[np.uint64(SUMS_PER_GROUP * (levels * np.int32(person[3]) + level)) :]
    cell[0] += person[0]
    cell[1] += person[1]
    cell[2] += person[2]
    cell[3] += np.float64(person[0]) * genotype
    cell[4] += np.float64(person[1]) * genotype
