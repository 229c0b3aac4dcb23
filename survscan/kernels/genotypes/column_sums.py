"""Genotypes as the columns of a matrix G: decoding them, and summing over them or over their carriers alone.

Column c is the row of genotypes at row_starts[c], coded by `values_by_code`, which is (columns, 4). A call has the
value values_by_code[c, its code]. A dosage's value lies on the line between those of the two homozygotes.
`packed_calls` describes the codes, the positions and the arguments `packed`, `row_starts` and `people_mask`.

The kernels that visit only carriers need hard calls, and the value 0 for one of the homozygotes. Their time follows
the number of carriers, so they suit rare variants.

A "key" is one non-zero element of G as an int64. From the high bits to the low it has the person's entry, which is
their row in the model's tables, then the column, and then the code. Sorting keys therefore puts them in order of entry.
Indices are cast to uint64 to spare numba's test for negative ones.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers, Words
from survscan.kernels.genotypes.packed_calls import (
    NO_CALL,
    NO_COPY,
    PEOPLE_PER_WORD,
    TWO_COPIES,
    code_at,
    differing_codes,
    lowest_set_bit,
)
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import holds_dosages, load_word, prefetch

_CODE_BITS = 2  # of a key
_COLUMN_BITS = 22
_ENTRY_SHIFT = _COLUMN_BITS + _CODE_BITS
_PREFETCH_KEYS = 24  # how far ahead the rows of a table are prefetched
_FLOATS_PER_CACHE_LINE = 8

# The columns of the `factors` of `add_semiseparable_products`.
_SEGMENT = 0
_AS_EARLIER = 1
_AS_LATER = 2


# Whole columns


@helper
def coded_value(genotypes: GenotypeRows, row_start: int, position: int, values: Floats) -> tuple[float, bool]:
    """One person's value in a column, and whether their genotype is missing. `values` has one for each code."""
    if holds_dosages(genotypes):
        dosage = genotypes[np.uint64(row_start + position)]
        is_missing = dosage < 0
        value = values[NO_CALL] if is_missing else values[NO_COPY] + dosage * (values[TWO_COPIES] - values[NO_COPY]) / 2
        return value, is_missing
    code = (np.int64(genotypes[np.uint64(row_start + (position >> 2))]) >> 2 * (position & 3)) & 3
    return values[np.uint64(code)], code == NO_CALL


@kernel
def decode_columns(
    genotypes: GenotypeRows, row_starts: Integers, values_by_code: FloatMatrix, positions: Integers, out: FloatMatrix
) -> None:
    """Set `out`, (people, columns), to G for the people at `positions`, (people,), who may be in any order."""
    for i in range(len(positions)):
        position = positions[i]
        own_values = out[i]
        for c in range(len(row_starts)):
            value, _ = coded_value(genotypes, row_starts[c], position, values_by_code[c])
            own_values[c] = value


@kernel
def sum_columns(genotypes: GenotypeRows, row_starts: Integers, values_by_code: FloatMatrix, out: Floats) -> None:
    """Add every column of G to `out`, (positions,), which is padded to a multiple of four people."""
    for c in range(len(row_starts)):
        start = row_starts[c]
        values = values_by_code[c]
        for byte in range(len(out) // 4):
            for i in range(4):  # unrolled, so that each person's shift within the byte is a constant
                value, _ = coded_value(genotypes, start, 4 * byte + i, values)
                out[4 * byte + i] += value


# Carriers alone


@kernel
def sum_columns_over_carriers(
    packed: Bytes, row_starts: Integers, values_by_code: FloatMatrix, people_mask: Words, scratch: Integers, out: Floats
) -> None:
    """As `sum_columns`, for the people of the mask, by visiting only carriers and people with no call.

    Args:
        scratch: (33 × len(people_mask),).
        out: output, (positions,), which is added to.
    """
    for c in range(len(row_starts)):
        for k in range(_find_carriers(packed[row_starts[c] :], values_by_code[c], people_mask, scratch)):
            position = scratch[k]
            value, _ = coded_value(packed, row_starts[c], position, values_by_code[c])
            out[position] += value


@kernel
def list_carrier_keys(
    packed: Bytes,
    row_starts: Integers,
    values_by_code: FloatMatrix,
    people_mask: Words,
    entries: IntegerMatrix,
    scratch: Integers,
    keys: Integers,
) -> int:
    """Write a key for each entry of each person with a non-zero value, and return how many. They are not sorted.

    Args:
        entries: (entries of a person, positions), each person's entries, with a negative number for none.
        scratch: (33 × len(people_mask),).
        keys: output. It needs one element to spare.
    """
    key_count = 0
    for c in range(len(row_starts)):
        carrier_count = _find_carriers(packed[row_starts[c] :], values_by_code[c], people_mask, scratch)
        for entry_by_position in entries:
            for k in range(carrier_count):
                position = scratch[k]
                code = code_at(packed, row_starts[c], position)
                entry = entry_by_position[np.uint64(position)]
                # A branch here would often be mispredicted. So every key is written, but only the wanted ones are kept.
                keys[np.uint64(key_count)] = (((entry << _COLUMN_BITS) | c) << _CODE_BITS) | code
                key_count += (entry >= 0) & (values_by_code[c, np.uint64(code)] != 0.0)
    return key_count


@helper
def _find_carriers(row: Bytes, values: Floats, people_mask: Words, scratch: Integers) -> int:
    """Find everyone who is not the homozygote of value 0. Their positions start `scratch`, and their count is returned.

    The words that hold any of them are listed first, at the end of `scratch`, with no branch to mispredict.
    """
    common_codes = ~np.uint64(0) if values[NO_COPY] == 0.0 else np.uint64(0)
    words_with_carriers = scratch[PEOPLE_PER_WORD * len(people_mask) :]
    word_count = 0
    for word in range(len(people_mask)):
        codes = load_word(row, 8 * word)
        words_with_carriers[np.uint64(word_count)] = word
        word_count += differing_codes(codes, common_codes, people_mask[word]) != 0

    carrier_count = 0
    for k in range(word_count):
        word = words_with_carriers[k]
        carriers = differing_codes(load_word(row, 8 * word), common_codes, people_mask[np.uint64(word)])
        while carriers:
            scratch[np.uint64(carrier_count)] = PEOPLE_PER_WORD * word + (lowest_set_bit(carriers) >> 1)
            carriers &= carriers - np.uint64(1)  # clears that bit
            carrier_count += 1
    return carrier_count


@kernel
def add_carrier_products(keys: Integers, values_by_code: FloatMatrix, table: FloatMatrix, out: FloatMatrix) -> None:
    """Add G'table to `out`, (columns, quantities). `table` is (entries, quantities), and `keys` are sorted."""
    for k in range(len(keys)):
        quantities, column, value = _read_key(keys, k, values_by_code, table)
        sums = out[column]
        for j in range(len(quantities)):
            sums[j] += value * quantities[j]


@kernel
def add_semiseparable_products(
    keys: Integers,
    values_by_code: FloatMatrix,
    factors: FloatMatrix,
    running_sums: Floats,
    touched_columns: Integers,
    half: FloatMatrix,
) -> None:
    """Add G'MG to half + half', for a symmetric matrix M that is made of two factors for each entry.

    For entries e ≤ f of one segment, M[e, f] is e's factor as the earlier one times f's factor as the later one.
    Between segments M is 0. So one running sum over the earlier entries serves each later one.

    Args:
        keys: sorted.
        factors: (entries, 3): the segment, the factor as the earlier entry, and that as the later one. A segment's
            entries are consecutive. An entry whose first factor is 0 is skipped.
        running_sums: scratch, (columns,), which must start at 0.
        touched_columns: scratch, (columns,).
        half: output, (columns, columns), which is added to.
    """
    segment = -1.0
    # Short segments, such as one person, touch few columns. Those are listed, until there are too many for it to pay.
    touched_count = 0
    most_listed = len(running_sums) // 8
    for k in range(len(keys)):
        own_factors, column, value = _read_key(keys, k, values_by_code, factors)
        as_earlier = own_factors[_AS_EARLIER] * value
        as_later = own_factors[_AS_LATER] * value
        products = half[column]
        if as_earlier == 0.0:
            continue

        if own_factors[_SEGMENT] != segment:
            if touched_count <= most_listed:
                for j in range(touched_count):
                    running_sums[touched_columns[j]] = 0.0
            else:
                for j in range(len(running_sums)):
                    running_sums[j] = 0.0
            segment = own_factors[_SEGMENT]
            touched_count = 0

        if touched_count <= most_listed:
            for j in range(touched_count):
                products[touched_columns[j]] += as_later * running_sums[touched_columns[j]]
            is_new = True
            for j in range(touched_count):
                is_new &= touched_columns[j] != np.int64(column)
            if is_new:
                touched_columns[touched_count] = column
                touched_count += 1
        else:
            for j in range(len(running_sums)):
                products[j] += as_later * running_sums[j]
        products[column] += 0.5 * as_later * as_earlier
        running_sums[column] += as_earlier


@helper
def _read_key(
    keys: Integers, k: int, values_by_code: FloatMatrix, table: FloatMatrix
) -> tuple[Floats, np.uint64, float]:
    """Key k's row of `table`, its column of G, and its value. The row of a later key is prefetched."""
    later_key = keys[np.uint64(min(k + _PREFETCH_KEYS, len(keys) - 1))]
    later_row_start = (later_key >> _ENTRY_SHIFT) * table.shape[1]
    for j in range(0, table.shape[1], _FLOATS_PER_CACHE_LINE):
        prefetch(table, later_row_start + j)
    prefetch(table, later_row_start + table.shape[1] - 1)

    key = keys[np.uint64(k)]
    entry = np.uint64(key >> _ENTRY_SHIFT)
    column = np.uint64((key >> _CODE_BITS) & ((1 << _COLUMN_BITS) - 1))
    code = np.uint64(key & 3)
    return table[entry], column, values_by_code[column, code]
