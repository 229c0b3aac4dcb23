"""Products of hard calls with a model's columns, by table look-up (the method of four Russians).

The four people who share a byte have 81 possible combinations of minor allele counts. A table of their 81 sums serves
a whole block of variants, so nothing is decoded or multiplied. A word is eight bytes, or 32 people, and is worked on
with eight such tables.

A variant's sums are added in the order of the people in the file, whatever its neighbours. Loops count in uint64 to
spare numba's test for negative indices.
"""

from typing import Any

import numpy as np

from survscan.arrays import Bytes, Floats, Integers, Singles, Words
from survscan.kernels.genotypes.packed_calls import LOW_BITS, PEOPLE_PER_WORD, lowest_set_bit
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import broadcast_eight, load_eight, load_word, prefetch, store

LOOKUP_LANES = 8  # the number of columns must be a multiple of this, since they are added as vectors of eight
WORDS_PER_FETCH = 8  # the words that are fetched from a variant's row at a time, which fill a cache line
LOOKUP_TABLE_ENTRIES = 81  # three counts for each of four people

_WORDS_PER_FLUSH = 64  # after so many words, the float32 sums are added to the float64 ones
_PREFETCH_VARIANTS = np.uint64(16)  # how far ahead rows are prefetched
_USUAL_COLUMN_COUNT = 24  # as for 6 to 13 covariates
_LOW_HALF_OF_NIBBLES = np.uint64(0x3333333333333333)
_LOW_HALF_OF_BYTES = np.uint64(0x0F0F0F0F0F0F0F0F)


@kernel
def sum_columns_by_lookup(
    packed: Bytes,
    row_starts: Integers,
    flip_masks: Words,
    for_one_copy: Singles,
    two_copy_factors: Singles,
    out: Floats,
    partial_sums: Singles,
    tables: Singles,
    fetched: Words,
    table_indices: Words,
    variants_with_missing: Words,
) -> None:
    """Sum each column over each variant's carriers, and also over its people with no call.

    People are in the order of the genotype file.

    Args:
        packed, row_starts: the variants' hard calls, and where each row starts, (variants,).
        flip_masks: (variants,), 0 where the effect allele is counted, and all bits set where the other allele is.
        for_one_copy: (people, columns), flattened: what a person adds if they have one copy, or no call. It is padded
            with zeros to a multiple of 32 × WORDS_PER_FETCH people.
        two_copy_factors: (columns,). A person with two copies adds this many times as much.
        out: output, (2, variants, columns), flattened. The sums over carriers are added to its first half, and those
            over missing calls to its second.
        partial_sums: scratch of the same shape, which must start at 0.
        tables: scratch, (8, LOOKUP_TABLE_ENTRIES, columns), flattened.
        fetched: scratch, (WORDS_PER_FETCH, variants), flattened.
        table_indices, variants_with_missing: scratch, (variants,).
    """
    variant_count = len(row_starts)
    column_count = len(two_copy_factors)
    word_count = len(for_one_copy) // (PEOPLE_PER_WORD * column_count)
    for word in range(word_count):
        if word % WORDS_PER_FETCH == 0:
            _fetch_words(packed, row_starts, 8 * word, fetched)
        codes = fetched[word % WORDS_PER_FETCH * variant_count :]  # this word of every variant
        word_start = word * PEOPLE_PER_WORD * column_count  # where its people start in `for_one_copy`

        _find_table_indices(codes, flip_masks, table_indices)
        for byte in range(8):
            byte_start = word_start + 4 * column_count * byte
            _fill_table(for_one_copy, byte_start, two_copy_factors, tables, byte * LOOKUP_TABLE_ENTRIES * column_count)
        if column_count == _USUAL_COLUMN_COUNT:  # given a constant, the compiler unrolls the loop over the columns
            _add_table_entries(tables, _USUAL_COLUMN_COUNT, table_indices, partial_sums)
        else:
            _add_table_entries(tables, column_count, table_indices, partial_sums)

        # To avoid a branch every variant is written, but only those with a missing call are kept.
        found = np.uint64(0)
        for v in range(np.uint64(variant_count)):
            variants_with_missing[found] = v
            found += np.uint64(_missing_bits(codes[v]) != 0)
        for k in range(found):
            variant = variants_with_missing[k]
            sums_start = (variant_count + np.int64(variant)) * column_count
            missing = _missing_bits(codes[variant])
            _add_missing_people(for_one_copy, column_count, word_start, missing, partial_sums, sums_start)

        if word % _WORDS_PER_FLUSH == _WORDS_PER_FLUSH - 1 or word == word_count - 1:
            for k in range(len(partial_sums)):
                out[k] += partial_sums[k]
                partial_sums[k] = 0


@helper
def _fetch_words(packed: Bytes, row_starts: Integers, first_byte: int, fetched: Words) -> None:
    """Copy WORDS_PER_FETCH words of each variant's row, so that the same word of all variants lies together."""
    variant_count = np.uint64(len(row_starts))
    for v in range(variant_count):
        later_variant = min(v + _PREFETCH_VARIANTS, variant_count - np.uint64(1))
        prefetch(packed, row_starts[later_variant] + first_byte + 8 * WORDS_PER_FETCH - 1)
        start = row_starts[v] + first_byte
        for word in range(WORDS_PER_FETCH):
            fetched[np.uint64(word) * variant_count + v] = load_word(packed, start + 8 * word)


@helper
def _find_table_indices(codes: Words, flip_masks: Words, table_indices: Words) -> None:
    """Turn each byte of each variant's word of codes into its index in a table, all eight bytes at once.

    Four people with a, b, c and d copies have the index a + 3b + 9c + 27d. A missing call counts as no copy.
    """
    for v in range(len(table_indices)):
        low = codes[v] & LOW_BITS
        high = (codes[v] >> np.uint64(1)) & LOW_BITS
        heterozygous = high & ~low
        homozygous = LOW_BITS & ~((low ^ flip_masks[v]) | (high ^ flip_masks[v]))  # for the counted allele
        copies = heterozygous + np.uint64(2) * homozygous
        # Each half of a byte goes from a + 4b to a + 3b.
        halves = copies - ((copies >> np.uint64(2)) & _LOW_HALF_OF_NIBBLES)
        # Each byte goes from lower + 16 × upper to lower + 9 × upper.
        upper = (halves >> np.uint64(4)) & _LOW_HALF_OF_BYTES
        table_indices[v] = halves + upper - (upper << np.uint64(3))


@helper
def _fill_table(
    for_one_copy: Singles, byte_start: int, two_copy_factors: Singles, tables: Singles, table_start: int
) -> None:
    """Fill the table of the four people whose rows start at `byte_start`, in the order of `_find_table_indices`."""
    zero = broadcast_eight(np.float32(0))
    column_count = len(two_copy_factors)
    for column in range(0, column_count, LOOKUP_LANES):
        start = byte_start + column
        factors = load_eight(two_copy_factors, column)
        first = load_eight(for_one_copy, start)
        second = load_eight(for_one_copy, start + column_count)
        third = load_eight(for_one_copy, start + 2 * column_count)
        fourth = load_eight(for_one_copy, start + 3 * column_count)
        first_homozygous = first * factors
        second_homozygous = second * factors
        entry = table_start + column
        for from_fourth in (zero, fourth, fourth * factors):
            for from_third in (zero, third, third * factors):
                from_last_two = from_third + from_fourth
                for from_last_three in (from_last_two, from_last_two + second, from_last_two + second_homozygous):
                    store(tables, entry, from_last_three)
                    store(tables, entry + column_count, from_last_three + first)
                    store(tables, entry + 2 * column_count, from_last_three + first_homozygous)
                    entry += 3 * column_count


@helper
def _add_table_entries(tables: Singles, column_count: int, table_indices: Words, sums: Singles) -> None:
    for v in range(len(table_indices)):
        _add_entries_of_word(tables, column_count, table_indices[v], sums, v * column_count)


@helper
def _add_entries_of_word(tables: Singles, column_count: int, indices: Any, sums: Singles, sums_start: int) -> None:
    """Add one entry from each of the eight tables to a variant's sums, in two chains that can run side by side."""
    entry0 = _entry_start(indices, 0, column_count)
    entry1 = _entry_start(indices, 1, column_count)
    entry2 = _entry_start(indices, 2, column_count)
    entry3 = _entry_start(indices, 3, column_count)
    entry4 = _entry_start(indices, 4, column_count)
    entry5 = _entry_start(indices, 5, column_count)
    entry6 = _entry_start(indices, 6, column_count)
    entry7 = _entry_start(indices, 7, column_count)
    for k in range(0, column_count, LOOKUP_LANES):
        first = load_eight(tables, entry0 + k) + load_eight(tables, entry1 + k) + load_eight(tables, entry2 + k)
        second = load_eight(tables, entry3 + k) + load_eight(tables, entry4 + k) + load_eight(tables, entry5 + k)
        total = first + load_eight(tables, entry6 + k) + (second + load_eight(tables, entry7 + k))
        store(sums, sums_start + k, load_eight(sums, sums_start + k) + total)


@helper
def _entry_start(indices: Any, byte: int, column_count: int) -> Any:
    """Where the entry that one byte of `indices` chooses starts in `tables`."""
    index = np.int64((indices >> np.uint64(8 * byte)) & np.uint64(255))
    return (byte * LOOKUP_TABLE_ENTRIES + index) * column_count


@helper
def _missing_bits(codes: Any) -> Any:
    """A word with the low bit set for each person whose code is that of a missing call."""
    return codes & ~(codes >> np.uint64(1)) & LOW_BITS


@helper
def _add_missing_people(
    for_one_copy: Singles, column_count: int, word_start: int, missing: Any, sums: Singles, sums_start: Any
) -> None:
    """Add the row of each person of a word whose bit is set in `missing` to a variant's sums."""
    while missing:
        person_start = word_start + column_count * (lowest_set_bit(missing) >> 1)
        for k in range(0, column_count, LOOKUP_LANES):
            store(sums, sums_start + k, load_eight(sums, sums_start + k) + load_eight(for_one_copy, person_start + k))
        missing &= missing - np.uint64(1)  # clears that bit
