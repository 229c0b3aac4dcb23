"""Where a BGEN record's probabilities start, and those, once decompressed, as dosages of one allele.

One copy is held as two. The `bgen` package does this too, but it holds the interpreter lock, and takes
up to four times as long.
"""

import numpy as np

from survscan.arrays import Bytes, IntegerMatrix, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE
from survscan.kernels.jit import helper, kernel

NO_FAULT, WRONG_HEADER, WRONG_SIZE, POLYPLOID, PROBABILITIES_ABOVE_ONE = range(5)
MISSING_BIT = 128  # the bit of a ploidy that marks a missing genotype
PLOIDY_OFFSET = 8  # where they start
MAX_PROBABILITY_SUM = 1.02  # writers that round each probability by itself pass 1 a little


@kernel
def read_record_headers(content: Bytes, edges: Integers, layout: int, compressed: bool, out: IntegerMatrix) -> None:
    """Set out[:, r] to record r's position, alleles, the start of its data, and their size once inflated, if it tells.

    The start is beyond the record if its header is damaged.
    """
    for r in range(len(edges) - 1):
        record, at, alleles, size = content[edges[r] : edges[r + 1]], 4 * (layout == 1), 2, 0
        for _ in range(3):  # two IDs and the chromosome
            at += 2 + _field(record, at, 2)
        position, at = _field(record, at, 4), at + 4
        if layout == 2:
            alleles, at = _field(record, at, 2), at + 2
        for _ in range(alleles):
            at += 4 + _field(record, at, 4)
        at += 4 * (layout == 2 or compressed)
        if layout == 2 and compressed:
            size, at = _field(record, at, 4), at + 4
        out[0, r], out[1, r], out[2, r], out[3, r] = position, alleles, edges[r] + at, size


@helper
def _field(record: Bytes, at: int, size: int) -> int:
    return _number(record, 8 * at, 8 * size) if at + size <= len(record) else 0


@kernel
def decode_layout_2(
    data: Bytes, edges: Integers, alleles: Integers, allele: Integers, people: int, out: SingleMatrix, faults: Integers
) -> None:
    for r in range(len(faults)):
        faults[r] = _decode(data[edges[r] : edges[r + 1]], alleles[r], allele[r], out[r][:people])


@helper
def _decode(data: Bytes, alleles: int, allele: int, out: Singles) -> int:
    """Any bits, phased or not. The chance of a person's last genotype, or a haplotype's last allele, is implied."""
    people = len(out)
    if len(data) < people + 10:
        return WRONG_SIZE
    ploidy, phased, bits = (
        data[PLOIDY_OFFSET : PLOIDY_OFFSET + people],
        data[people + 8],
        _number(data, 8 * (people + 9), 8),
    )
    if _number(data, 0, 32) != people or _number(data, 32, 16) != alleles or phased > 1 or not 1 <= bits <= 32:
        return WRONG_HEADER
    least, most = np.uint8(63), np.uint8(0)
    for i in range(people):
        least, most = min(least, np.uint8(ploidy[i] & 63)), max(most, np.uint8(ploidy[i] & 63))
    if most > 2:
        return POLYPLOID
    stored = data[people + 10 :]
    if least < 2 or alleles != 2 or 4 * len(stored) != bits * people:
        return _decode_any(stored, bits, phased, alleles, allele, ploidy, out)
    if bits == 8:
        return _decode_pairs(stored, 1, phased, allele, ploidy, out)
    if bits == 16:
        return _decode_pairs(stored, 2, phased, allele, ploidy, out)
    return _decode_any(stored, bits, phased, alleles, allele, ploidy, out)


@helper
def _decode_pairs(stored: Bytes, size: int, phased: int, allele: int, ploidy: Bytes, out: Singles) -> int:
    """Two alleles, diploid people, and numbers of `size` bytes. With a constant size, the loop runs in lanes."""
    whole, twice = np.int32((1 << 8 * size) - 1), np.int32(0 if phased else -1)  # a mask: unphased, `a` is of 2 copies
    both, highest = np.int32(2 * whole), np.int32(0)
    for i in range(len(out)):
        a, b = np.int32(stored[2 * size * i]), np.int32(stored[2 * size * i + size])
        if size == 2:
            a, b = np.int32(a | np.int32(stored[4 * i + 1]) << 8), np.int32(b | np.int32(stored[4 * i + 3]) << 8)
        copies, called = min(np.int32(np.int32(a + b) + (a & twice)), both), ploidy[i] < MISSING_BIT
        dosage = np.float32(np.int32(both - copies) if allele else copies) / np.float32(whole)
        out[i], highest = (
            dosage if called else np.float32(MISSING_DOSAGE),
            max(highest, np.int32(a + b if called else 0)),
        )
    return PROBABILITIES_ABOVE_ONE if highest > MAX_PROBABILITY_SUM * whole and not phased else NO_FAULT


@helper
def _decode_any(stored: Bytes, bits: int, phased: int, alleles: int, allele: int, ploidy: Bytes, out: Singles) -> int:
    whole, at = (1 << bits) - 1, 0
    for i in range(len(out)):
        copies, total = np.int64(ploidy[i] & 63), 0
        pairs = copies == 2 and not phased
        for _ in range(1 if pairs else copies):
            count = (alleles * (alleles + 1) // 2 if pairs else alleles) - 1
            if at + count * bits > 8 * len(stored):
                return WRONG_SIZE
            # Genotypes come in the order 00, 01, 11, 02, 12, 22. A single allele is the `high` of one with no `low`.
            low, high, left = 0 if pairs else -1, 0, whole
            for _ in range(count):
                chance = _number(stored, at, bits)
                total, left, at = total + chance * ((low == allele) + (high == allele)), left - chance, at + bits
                low, high = (-1, high + 1) if not pairs else (low + 1, high) if low < high else (0, high + 1)
            if whole - left > MAX_PROBABILITY_SUM * whole and ploidy[i] < MISSING_BIT:
                return PROBABILITIES_ABOVE_ONE
            total += max(left, 0) * ((low == allele) + (high == allele))
        out[i] = min(total / whole / copies, 1.0) * 2 if 0 < ploidy[i] < MISSING_BIT else MISSING_DOSAGE
    return NO_FAULT if (at + 7) // 8 == len(stored) else WRONG_SIZE


@helper
def _number(data: Bytes, at: int, bits: int) -> int:
    """From bit `at` on, the least significant first."""
    word = np.int64(0)
    for k in range(((at & 7) + bits + 7) >> 3):
        word |= np.int64(data[np.uint64((at >> 3) + k)]) << 8 * k
    return int((word >> (at & 7)) & ((1 << bits) - 1))
