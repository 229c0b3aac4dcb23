"""Hard calls in PLINK's packed form, and the kernels that count, recode and rearrange them.

A variant is a row of bytes. Four people share a byte, with two bits each and the first person in the lowest. Those two
bits are the person's "code". A "word" is eight bytes as a uint64, and a person's "position" is their number in the
genotype file. People are in that order unless a kernel says otherwise.

Kernels here and elsewhere take these arguments:

    packed       the rows. The array must go on for END_PADDING bytes after the last one.
    row_starts   (variants,), where each variant's row starts in `packed`
    people_mask  (words of a row,), with the low bit of the code set for each person who is analysed. The padding at
                 the end of a row therefore never counts.
"""

from typing import Any

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, count_bits, holds_dosages, interleave, load_word, prefetch

# The codes, by the copies of the effect allele that they stand for.
TWO_COPIES = 0
NO_CALL = 1
ONE_COPY = 2
NO_COPY = 3

PEOPLE_PER_WORD = 32
LOW_BITS = np.uint64(0x5555555555555555)  # the low bit of every code in a word
END_PADDING = 64  # kernels read whole vectors, which can reach this far beyond the end of a row
TRANSPOSED_BYTES = 64  # the bytes of each row that `transpose_rows` takes at a time, as `interleave` needs

# The columns of the output of `count_calls`.
_HOMOZYGOUS = 0  # for the effect allele
_HETEROZYGOUS = 1
_MISSING = 2
_MISSING_AMONG_EVENTS = 3


@helper
def code_at(packed: Bytes, row_start: int, position: int) -> Any:
    """The code of the person at this position, in the row that starts at `row_start`."""
    return (packed[row_start + (position >> 2)] >> (2 * (position & 3))) & 3


@helper
def lowest_set_bit(word: Any) -> int:
    """The number of the lowest bit that is set in a uint64. Half of it is the number of that person in the word."""
    return count_bits(~word & (word - np.uint64(1)))


@helper
def differing_codes(word: Any, common_codes: Any, people_mask: Any) -> Any:
    """A word with the low bit set for each person of the mask whose code is not as in `common_codes`."""
    differences = word ^ common_codes
    return (differences | (differences >> np.uint64(1))) & people_mask


@kernel
def count_calls(
    packed: Bytes, row_starts: Integers, people_mask: Words, events_mask: Words, counts: IntegerMatrix
) -> None:
    """Count each variant's calls.

    Args:
        events_mask: as `people_mask`, for the people who had the event.
        counts: output, (variants, 4): the effect allele's homozygotes, the heterozygotes, the missing calls, and the
            missing calls among people with the event.
    """
    for v in range(len(row_starts)):
        start = row_starts[v]
        homozygous = 0
        heterozygous = 0
        missing = 0
        missing_among_events = 0
        for k in range(len(people_mask)):
            low = load_word(packed, start + 8 * k)
            high = low >> np.uint64(1)  # the masks keep only the low bit of each code, in both words
            homozygous += count_bits(~low & ~high & people_mask[k])
            heterozygous += count_bits(~low & high & people_mask[k])
            missing += count_bits(low & ~high & people_mask[k])
            missing_among_events += count_bits(low & ~high & events_mask[k])
        counts[v, _HOMOZYGOUS] = homozygous
        counts[v, _HETEROZYGOUS] = heterozygous
        counts[v, _MISSING] = missing
        counts[v, _MISSING_AMONG_EVENTS] = missing_among_events


@kernel
def sum_by_code(packed: Bytes, row_starts: Integers, values: Floats, sums: FloatMatrix) -> None:
    """For each variant, sum a value over the people with each code.

    There are sixteen sets of sums, so that an addition need not wait for the one before it. The caller adds them up.

    Args:
        values: (positions,), padded to a multiple of 16.
        sums: output, (variants, 16 × 4). values[i] is added to sums[v, 4 × (i mod 16) + the code of person i].
    """
    for v in range(len(row_starts)):
        own_sums = sums[v]
        for k in range(len(values) // 16):
            codes = load_word(packed, row_starts[v] + 4 * k)
            sixteen_values = values[16 * k : 16 * k + 16]
            for i in range(16):
                code = (codes >> np.uint64(2 * i)) & np.uint64(3)
                own_sums[np.uint64(4 * i) + code] += sixteen_values[i]


@kernel
def recode_calls(packed: Bytes, row_starts: Integers, new_codes: IntegerMatrix, row_words: int, out: Words) -> None:
    """Copy the rows, with the code c of variant v changed to new_codes[v, c].

    Args:
        new_codes: (variants, 4).
        out: output, (variants, row_words), flattened.
    """
    for v in range(len(row_starts)):
        for_two_copies = np.uint64(new_codes[v, TWO_COPIES])
        for_no_call = np.uint64(new_codes[v, NO_CALL])
        for_one_copy = np.uint64(new_codes[v, ONE_COPY])
        for_no_copy = np.uint64(new_codes[v, NO_COPY])
        start = row_starts[v]
        new_row = out[v * row_words : (v + 1) * row_words]
        for k in range(row_words):
            word = load_word(packed, start + 8 * k)
            low = word & LOW_BITS
            high = (word >> np.uint64(1)) & LOW_BITS
            # Each bracket has a 1 for the people with one old code, so a product writes the new code for all of them.
            new_row[k] = (
                for_two_copies * (LOW_BITS ^ (low | high))
                + for_no_call * (low & ~high)
                + for_one_copy * (high & ~low)
                + for_no_copy * (low & high)
            )


@kernel
def reorder_people(packed: Bytes, row_bytes: int, variant_count: int, old_positions: Integers, out: Bytes) -> None:
    """Copy the rows, with the people in a new order.

    Args:
        packed: (variant_count, row_bytes), flattened.
        old_positions: (new people,), each one's position in `packed`, or −1 to give them missing calls.
        out: output, (variant_count, ⌈new people / 4⌉), flattened. It must start at 0.
    """
    new_row_bytes = (len(old_positions) + 3) // 4
    for v in range(variant_count):
        for i in range(len(old_positions)):
            position = old_positions[i]
            code = NO_CALL if position < 0 else code_at(packed, v * row_bytes, position)
            out[v * new_row_bytes + (i >> 2)] |= code << (2 * (i & 3))


@helper
def transpose_rows(genotypes: GenotypeRows, row_starts: Integers, panel: GenotypeRows, scratch: GenotypeRows) -> None:
    """Transpose up to SIMD_WIDTH rows of calls or dosages: element k of row v goes to panel[k × SIMD_WIDTH + v].

    A person's genotypes then lie together, so people can be visited in any order. Spare lanes repeat the last row.
    Codes become counts of the effect allele, with 3 for a missing call.

    Args:
        panel: output, with a multiple of TRANSPOSED_BYTES for each of SIMD_WIDTH rows.
        scratch: 2 × SIMD_WIDTH × TRANSPOSED_BYTES bytes.
    """
    run_length = TRANSPOSED_BYTES // 4 if holds_dosages(genotypes) else TRANSPOSED_BYTES  # in elements
    block_size = SIMD_WIDTH * run_length  # a block is one run of every row
    last_row = len(row_starts) - 1
    quarter_block = block_size // 4
    quarter_rows = SIMD_WIDTH // 4
    for block in range(len(panel) // block_size):
        # Each pass of four-way interleaving moves two bits of an element's index from the row to the column. So 16 rows
        # take two passes, and 64 take three.
        run_start = block * run_length
        for v in range(quarter_rows):
            row0 = row_starts[min(v, last_row)]
            row1 = row_starts[min(v + quarter_rows, last_row)]
            row2 = row_starts[min(v + 2 * quarter_rows, last_row)]
            row3 = row_starts[min(v + 3 * quarter_rows, last_row)]
            target = 4 * v * run_length
            interleave(
                scratch, target, genotypes, row0 + run_start, row1 + run_start, row2 + run_start, row3 + run_start
            )
            for row in (row0, row1, row2, row3):  # too many streams for the processor to follow by itself
                prefetch(genotypes, row + run_start + 3 * run_length)
        source = 0
        if SIMD_WIDTH == 64:
            _interleave_quarters(scratch, block_size, scratch, 0, quarter_block, run_length)
            source = block_size
        _interleave_quarters(panel, block * block_size, scratch, source, quarter_block, run_length)

        if not holds_dosages(genotypes):
            transposed = panel[block * block_size : (block + 1) * block_size]
            for i in range(block_size):
                # Flip each code's high bit, and flip its low bit if the high one was set: 0, 1, 2, 3 become 2, 3, 1, 0.
                byte = np.uint8(transposed[i])
                transposed[i] = byte ^ 0xAA ^ ((byte >> 1) & 0x55)


@helper
def _interleave_quarters(
    target: GenotypeRows, target_start: int, source: GenotypeRows, source_start: int, quarter: int, run_length: int
) -> None:
    """Interleave the four quarters of a block, each of `quarter` elements."""
    for i in range(0, quarter, run_length):
        first = source_start + i
        interleave(
            target, target_start + 4 * i, source, first, first + quarter, first + 2 * quarter, first + 3 * quarter
        )
