"""Reading BGEN records: where each one's probabilities start, and those, once decompressed, as dosages of one allele.

A haploid person's one copy is held as two. The `bgen` package does this work too, but it holds the interpreter lock,
and takes up to four times as long.

The decompressed data of a layout 2 record have the number of people (4 bytes) and of alleles (2), the least and the
greatest ploidy (1 each), a ploidy for each person (1 each), whether they are phased (1), and the bits of a probability
(1). The probabilities follow, as whole numbers for which all bits set means 1.
"""

from typing import Any

import numpy as np

from survscan.arrays import Bytes, IntegerMatrix, Integers, SingleMatrix, Singles
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE
from survscan.kernels.jit import helper, kernel

# What can be wrong with a record.
NO_FAULT = 0
WRONG_HEADER = 1  # its data do not have the people or the alleles of its header, or have an impossible setting
WRONG_SIZE = 2
POLYPLOID = 3
PROBABILITIES_ABOVE_ONE = 4

PLOIDY_OFFSET = 8  # the byte of a record's data at which the ploidies start
MISSING_BIT = 128  # the bit of a ploidy byte that marks a missing genotype
MAX_PROBABILITY_SUM = 1.02  # writers that round each probability by itself pass 1 a little
_PLOIDY_BITS = 63  # the bits of that byte that hold the ploidy
_FIXED_BYTES = 10  # of the data, apart from the ploidies and the probabilities

# The rows of the output of `read_record_headers`.
_POSITION = 0
_ALLELE_COUNT = 1
_DATA_START = 2
_DECOMPRESSED_SIZE = 3


@kernel
def read_record_headers(
    content: Bytes, record_starts: Integers, layout: int, compressed: bool, out: IntegerMatrix
) -> None:
    """Read the header of each record.

    Args:
        content: consecutive records, as the file has them.
        record_starts: (records + 1,), where each starts in `content`, and then where the last ends.
        layout: the file's layout, 1 or 2.
        out: output, (4, records): the base-pair position, the number of alleles, where the data start in `content`,
            and their size once decompressed, or 0 if the header does not tell. If a header is damaged, the start is
            beyond its record.
    """
    for r in range(len(record_starts) - 1):
        record = content[record_starts[r] : record_starts[r + 1]]
        cursor = 4 if layout == 1 else 0  # layout 1 starts with the number of people
        for _ in range(3):  # two IDs and the chromosome, each after its length
            cursor += 2 + _read_field(record, cursor, 2)
        position = _read_field(record, cursor, 4)
        cursor += 4
        allele_count = 2
        if layout == 2:
            allele_count = _read_field(record, cursor, 2)
            cursor += 2
        for _ in range(allele_count):
            cursor += 4 + _read_field(record, cursor, 4)
        if layout == 2 or compressed:
            cursor += 4  # the length of the data as they are stored
        decompressed_size = 0
        if layout == 2 and compressed:
            decompressed_size = _read_field(record, cursor, 4)
            cursor += 4
        out[_POSITION, r] = position
        out[_ALLELE_COUNT, r] = allele_count
        out[_DATA_START, r] = record_starts[r] + cursor
        out[_DECOMPRESSED_SIZE, r] = decompressed_size


@kernel
def decode_layout_2(
    data: Bytes,
    data_starts: Integers,
    allele_counts: Integers,
    counted_alleles: Integers,
    people: int,
    out: SingleMatrix,
    faults: Integers,
) -> None:
    """Turn the probabilities of layout 2 records into dosages, with the people in the order of the file.

    Args:
        data: the records' decompressed data, end to end.
        data_starts: (records + 1,), where each record's data start, and then where the last end.
        allele_counts: (records,), from the headers.
        counted_alleles: (records,), the allele whose dosage is wanted, counting from 0.
        out: output, (records, people or more), with MISSING_DOSAGE for a missing genotype.
        faults: output, (records,). A row of `out` is valid only where this is NO_FAULT.
    """
    for r in range(len(faults)):
        record_data = data[data_starts[r] : data_starts[r + 1]]
        faults[r] = _decode_record(record_data, allele_counts[r], counted_alleles[r], out[r][:people])


@helper
def _decode_record(data: Bytes, allele_count: int, counted_allele: int, out: Singles) -> int:
    """Check one record's data, decode them in the quickest way that suits them, and return the fault."""
    people = len(out)
    if len(data) < people + _FIXED_BYTES:
        return WRONG_SIZE
    ploidy = data[PLOIDY_OFFSET : PLOIDY_OFFSET + people]
    phased = data[PLOIDY_OFFSET + people]
    bits = _read_bits(data, 8 * (PLOIDY_OFFSET + people + 1), 8)
    if _read_bits(data, 0, 32) != people or _read_bits(data, 32, 16) != allele_count:
        return WRONG_HEADER
    if phased > 1 or not 1 <= bits <= 32:
        return WRONG_HEADER

    # The casts keep this loop in bytes, so that a vector holds many people.
    least_ploidy = np.uint8(_PLOIDY_BITS)
    greatest_ploidy = np.uint8(0)
    for i in range(people):
        own_ploidy = np.uint8(ploidy[i] & _PLOIDY_BITS)
        least_ploidy = min(least_ploidy, own_ploidy)
        greatest_ploidy = max(greatest_ploidy, own_ploidy)
    if greatest_ploidy > 2:
        return POLYPLOID

    stored = data[people + _FIXED_BYTES :]
    if least_ploidy < 2 or allele_count != 2 or 4 * len(stored) != bits * people:
        return _decode_general(stored, bits, phased, allele_count, counted_allele, ploidy, out)
    if bits == 8:
        return _decode_diploid_biallelic(stored, 1, phased, counted_allele, ploidy, out)
    if bits == 16:
        return _decode_diploid_biallelic(stored, 2, phased, counted_allele, ploidy, out)
    return _decode_general(stored, bits, phased, allele_count, counted_allele, ploidy, out)


@helper
def _decode_diploid_biallelic(
    stored: Bytes, value_bytes: int, phased: int, counted_allele: int, ploidy: Bytes, out: Singles
) -> int:
    """Decode the usual case, in which each person has two probabilities of one or two bytes. Returns the fault.

    If phased, they are each haplotype's chance of allele 0. If not, they are the chances of its two copies and of one.
    The loop is vectorised because `value_bytes` is a constant where this is inlined. The casts keep it in 32 bits,
    which numba would otherwise widen to 64.
    """
    one_copy = np.int32((1 << 8 * value_bytes) - 1)  # the stored value of a probability of 1
    count_first_twice = np.int32(0 if phased else -1)  # a mask, with all bits set if unphased
    two_copies = np.int32(2 * one_copy)
    greatest_sum = np.int32(0)
    for i in range(len(out)):
        first = np.int32(stored[2 * value_bytes * i])
        second = np.int32(stored[2 * value_bytes * i + value_bytes])
        if value_bytes == 2:
            first = np.int32(first | np.int32(stored[4 * i + 1]) << 8)
            second = np.int32(second | np.int32(stored[4 * i + 3]) << 8)
        of_allele_0 = min(np.int32(np.int32(first + second) + (first & count_first_twice)), two_copies)
        is_called = ploidy[i] < MISSING_BIT
        of_counted_allele = np.int32(two_copies - of_allele_0) if counted_allele else of_allele_0
        dosage = np.float32(of_counted_allele) / np.float32(one_copy)
        dosage_or_missing = dosage if is_called else np.float32(MISSING_DOSAGE)
        greatest_sum = max(greatest_sum, np.int32(first + second if is_called else 0))
        out[i] = dosage_or_missing
    # With two return statements in place of this one, the compiler unrolls the loop less, which costs a tenth in speed.
    return PROBABILITIES_ABOVE_ONE if greatest_sum > MAX_PROBABILITY_SUM * one_copy and not phased else NO_FAULT


@helper
def _decode_general(
    stored: Bytes, bits: int, phased: int, allele_count: int, counted_allele: int, ploidy: Bytes, out: Singles
) -> int:
    """Decode any number of bits and of alleles, phased or not, for a ploidy of up to 2. Returns the fault.

    An unphased diploid person has one distribution, over genotypes. Anyone else has one over alleles for each
    haplotype. The last probability of a distribution is not stored, but implied.
    """
    certain = (1 << bits) - 1  # the stored value of a probability of 1
    cursor = 0  # in bits
    for i in range(len(out)):
        own_ploidy = np.int64(ploidy[i] & _PLOIDY_BITS)
        expected_copies = 0  # times `certain`
        over_genotypes = own_ploidy == 2 and not phased
        for _ in range(1 if over_genotypes else own_ploidy):
            outcome_count = allele_count * (allele_count + 1) // 2 if over_genotypes else allele_count
            stored_count = outcome_count - 1
            if cursor + stored_count * bits > 8 * len(stored):
                return WRONG_SIZE
            # Genotypes come in the order 00, 01, 11, 02, 12, 22. A haplotype is a high allele with −1 for the low.
            low_allele = 0 if over_genotypes else -1
            high_allele = 0
            remaining = certain
            for _ in range(stored_count):
                probability = _read_bits(stored, cursor, bits)
                expected_copies += probability * _copies_of(counted_allele, low_allele, high_allele)
                remaining -= probability
                cursor += bits
                if not over_genotypes:
                    high_allele += 1
                elif low_allele < high_allele:
                    low_allele += 1
                else:
                    low_allele = 0
                    high_allele += 1
            if certain - remaining > MAX_PROBABILITY_SUM * certain and ploidy[i] < MISSING_BIT:
                return PROBABILITIES_ABOVE_ONE
            expected_copies += max(remaining, 0) * _copies_of(counted_allele, low_allele, high_allele)
        if 0 < ploidy[i] < MISSING_BIT:
            out[i] = min(expected_copies / certain / own_ploidy, 1.0) * 2
        else:
            out[i] = MISSING_DOSAGE
    return NO_FAULT if (cursor + 7) // 8 == len(stored) else WRONG_SIZE


@helper
def _copies_of(allele: int, low_allele: int, high_allele: int) -> Any:
    """How many of a genotype's two alleles are this one."""
    return np.int64(low_allele == allele) + np.int64(high_allele == allele)


@helper
def _read_field(record: Bytes, start: int, size: int) -> int:
    """The unsigned number in `size` bytes from `start`, or 0 if they reach beyond the record."""
    return _read_bits(record, 8 * start, 8 * size) if start + size <= len(record) else 0


@helper
def _read_bits(data: Bytes, first_bit: int, bits: int) -> int:
    """The unsigned number in up to 32 bits from `first_bit` on, the least significant first."""
    skipped_bits = first_bit & 7
    word = np.int64(0)
    for k in range((skipped_bits + bits + 7) >> 3):
        word |= np.int64(data[np.uint64((first_bit >> 3) + k)]) << 8 * k
    return int((word >> skipped_bits) & ((1 << bits) - 1))
