"""Hard calls in PLINK's packed form: a row of bytes a variant, four people a byte, the first in the low bits.

The codes 0, 1, 2, 3 mean two copies of the effect allele, a missing call, one copy and none.
`starts` locates rows in `packed`, which must go on for SLACK bytes after the last row: we read whole vectors.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import SIMD_WIDTH, count_bits, holds_dosages, interleave, load_word, prefetch

END_PADDING = 64
RUN = 64  # the bytes of each row that are transposed at a time


@kernel
def count_calls(packed: Bytes, starts: Integers, people: Words, events: Words, counts: IntegerMatrix) -> None:
    """Set counts[v] to the homozygotes, heterozygotes, missing calls, and missing calls among events.

    The masks `people` and `events` hold the low bit of each member's pair, so padding bits never count.
    """
    for v in range(len(starts)):
        start = starts[v]
        homozygous = heterozygous = missing = missing_events = 0
        for k in range(len(people)):
            low = load_word(packed, start + 8 * k)
            high = low >> np.uint64(1)
            homozygous += count_bits(~low & ~high & people[k])
            heterozygous += count_bits(~low & high & people[k])
            missing += count_bits(low & ~high & people[k])
            missing_events += count_bits(low & ~high & events[k])
        counts[v, 0], counts[v, 1], counts[v, 2], counts[v, 3] = homozygous, heterozygous, missing, missing_events


@kernel
def sum_by_code(packed: Bytes, starts: Integers, values: Floats, sums: FloatMatrix) -> None:
    """Add values[i] to sums[v, 4 * (i % 16) + code of person i]. `values` is padded to a multiple of 16.

    Sixteen sets of sums, so that an addition need not wait for the one before it.
    """
    for v in range(len(starts)):
        row = sums[v]
        for k in range(len(values) // 16):
            word, part = load_word(packed, starts[v] + 4 * k), values[16 * k : 16 * k + 16]
            for i in range(16):
                row[np.uint64(4 * i) + ((word >> np.uint64(2 * i)) & np.uint64(3))] += part[i]


@kernel
def recode_calls(packed: Bytes, starts: Integers, codes: IntegerMatrix, words: int, out: Words) -> None:
    """Fill `out` with rows of this many words, in which the code c of row v has become codes[v, c]."""
    pairs = np.uint64(0x5555555555555555)
    for v in range(len(starts)):
        a, b, c, d = np.uint64(codes[v, 0]), np.uint64(codes[v, 1]), np.uint64(codes[v, 2]), np.uint64(codes[v, 3])
        start, row = starts[v], out[v * words : (v + 1) * words]
        for k in range(words):
            word = load_word(packed, start + 8 * k)
            low, high = word & pairs, (word >> np.uint64(1)) & pairs
            row[k] = a * (pairs ^ (low | high)) + b * (low & ~high) + c * (high & ~low) + d * (low & high)


@kernel
def reorder_people(packed: Bytes, row_bytes: int, rows: int, places: Integers, out: Bytes) -> None:
    """Fill `out`, which is zero, with rows whose person i is at places[i] in `packed`, or missing if that is −1."""
    out_bytes = (len(places) + 3) // 4
    for v in range(rows):
        for i in range(len(places)):
            place = places[i]
            code = 1 if place < 0 else (packed[v * row_bytes + (place >> 2)] >> (2 * (place & 3))) & 3
            out[v * out_bytes + (i >> 2)] |= code << (2 * (i & 3))


@helper
def transpose(packed: GenotypeRows, starts: Integers, panel: GenotypeRows, scratch: GenotypeRows) -> None:
    """Turn up to WIDTH rows on their side: element b of row v goes to panel[b * WIDTH + v].

    A person's calls then lie together, so people can be visited in any order. Codes become allele counts,
    with 3 for missing. `panel` holds a multiple of RUN bytes a row, and `scratch` 2 * WIDTH * RUN bytes.
    """
    step = RUN // 4 if holds_dosages(packed) else RUN
    size, last = SIMD_WIDTH * step, len(starts) - 1
    quarter, rows = size // 4, SIMD_WIDTH // 4
    for run in range(len(panel) // size):
        # Each four-way shuffle moves two bits of the index from the row to the column.
        at = run * step
        for v in range(rows):
            a, b = starts[min(v, last)], starts[min(v + rows, last)]
            c, d = starts[min(v + 2 * rows, last)], starts[min(v + 3 * rows, last)]
            interleave(scratch, 4 * v * step, packed, a + at, b + at, c + at, d + at)
            for row in (a, b, c, d):  # too many streams for the processor to follow by itself
                prefetch(packed, row + at + 3 * step)
        source = 0
        if SIMD_WIDTH == 64:
            source = size
            for i in range(0, quarter, step):
                interleave(scratch, size + 4 * i, scratch, i, i + quarter, i + 2 * quarter, i + 3 * quarter)
        for i in range(0, quarter, step):
            j = source + i
            interleave(panel, run * size + 4 * i, scratch, j, j + quarter, j + 2 * quarter, j + 3 * quarter)
        done = panel[run * size : (run + 1) * size]
        for i in range(0 if holds_dosages(packed) else size):
            byte = np.uint8(done[i])
            done[i] = byte ^ 0xAA ^ ((byte >> 1) & 0x55)
