"""KING-robust kinship (Manichaikul et al. 2010, between families), by counting bits.

With g a person's allele counts and het their number of heterozygous calls, the estimate for people i and j is

    1/2 − Σ(gᵢ − gⱼ)² / (4 min(hetᵢ, hetⱼ))

over the variants that both have a call for. The sum is called their distance here.

Genotypes are held as "person bits", of shape (people, 2, words), flattened. A person has two rows of words, with a bit
for each variant in each. The first says whether the call is homozygous. The second is the high bit of its PLINK code,
which tells the two homozygotes apart, and a heterozygote (1) from a missing call (0).
"""

from typing import NamedTuple

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Integers, Words
from survscan.kernels.genotypes.packed_calls import LOW_BITS, PEOPLE_PER_WORD
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import count_bits, load_word

_ALL_MISSING = LOW_BITS  # a word of packed calls in which nobody has one
_VARIANTS_PER_WORD = 64
_SEGMENT_WORDS = 256  # the words of each row that are compared at a time
_CACHED_PEOPLE = 4  # so many people's segments stay in the first-level cache while all the others go by


class _CallBits(NamedTuple):
    """One person's two rows, or a segment of them."""

    homozygous: Words
    high: Words


@kernel
def fill_person_bits(packed: Bytes, row_starts: Integers, word_count: int, scratch: Words, person_bits: Words) -> None:
    """Turn packed calls into person bits, with the people in the order of the genotype file.

    Args:
        packed, row_starts: the hard calls of up to 64 × word_count variants, and where each row starts, (variants,).
        scratch: (64,).
        person_bits: output, (people, 2, word_count), flattened, for a multiple of 32 people. Bits beyond the last
            variant are those of missing calls.
    """
    for group in range(len(person_bits) // (2 * PEOPLE_PER_WORD * word_count)):
        for word in range(word_count):
            # The codes of 32 people for 64 variants are a square matrix of bits.
            for k in range(_VARIANTS_PER_WORD):
                variant = _VARIANTS_PER_WORD * word + k
                if variant < len(row_starts):
                    scratch[k] = load_word(packed, row_starts[variant] + 8 * group)
                else:
                    scratch[k] = _ALL_MISSING
            _transpose_bits(scratch)
            for i in range(PEOPLE_PER_WORD):
                target = 2 * word_count * (PEOPLE_PER_WORD * group + i) + word
                low = scratch[2 * i]
                high = scratch[2 * i + 1]
                person_bits[target] = ~(low ^ high)
                person_bits[target + word_count] = high


@helper
def _transpose_bits(square: Words) -> None:
    """Transpose a 64 × 64 matrix of bits: swap its off-diagonal blocks, then those of each block, and so on."""
    mask = np.uint64(0xFFFFFFFF)
    for size in (32, 16, 8, 4, 2, 1):
        for block in range(0, 64, 2 * size):
            for k in range(block, block + size):
                differences = ((square[k] >> np.uint64(size)) ^ square[k + size]) & mask
                square[k] ^= differences << np.uint64(size)
                square[k + size] ^= differences
        mask ^= mask << np.uint64(size // 2)


@kernel
def king_robust(
    row_bits: Words,
    row_hets: Integers,
    column_bits: Words,
    column_hets: Integers,
    min_kinship: float,
    kinship: FloatMatrix,
) -> None:
    """Estimate the kinship of each of some people, the rows, with each of some others, the columns.

    Args:
        row_bits, column_bits: their person bits, for the same variants in the same order.
        row_hets, column_hets: (rows,) and (columns,), the counts of all of each person's heterozygous calls.
        kinship: output, (rows, columns). It is NaN where either person has no heterozygous call among the variants
            that both have a call for, and may be NaN where it is below `min_kinship`.
    """
    word_count = len(row_bits) // (2 * len(row_hets))
    _fill_distances(row_bits, column_bits, word_count, kinship)
    for i in range(len(row_hets)):
        for j in range(len(column_hets)):
            distance = kinship[i, j]
            hets = min(row_hets[i], column_hets[j])
            kinship[i, j] = np.nan
            # Allowing for the other person's missing calls can only lower the estimate, so most pairs need no recount.
            if hets and 0.5 - distance / (4 * hets) >= min_kinship:
                one = _segment_of(row_bits, i, word_count, 0, word_count)
                other = _segment_of(column_bits, j, word_count, 0, word_count)
                hets = min(_hets_where_other_is_called(one, other), _hets_where_other_is_called(other, one))
                if hets:
                    kinship[i, j] = 0.5 - distance / (4 * hets)


@helper
def _fill_distances(row_bits: Words, column_bits: Words, word_count: int, distances: FloatMatrix) -> None:
    """Find every pair's distance, in blocks of variants and of people that fit the cache."""
    row_count, column_count = distances.shape
    for i in range(row_count):
        for j in range(column_count):
            distances[i, j] = 0.0
    for start in range(0, word_count, _SEGMENT_WORDS):
        stop = min(start + _SEGMENT_WORDS, word_count)
        for first_row in range(0, row_count, _CACHED_PEOPLE):
            for j in range(column_count):
                other = _segment_of(column_bits, j, word_count, start, stop)
                for i in range(first_row, min(first_row + _CACHED_PEOPLE, row_count)):
                    distances[i, j] += _distance(_segment_of(row_bits, i, word_count, start, stop), other)


@helper
def _segment_of(person_bits: Words, person: int, word_count: int, start: int, stop: int) -> _CallBits:
    first_row = 2 * word_count * person
    second_row = first_row + word_count
    return _CallBits(
        homozygous=person_bits[first_row + start : first_row + stop],
        high=person_bits[second_row + start : second_row + stop],
    )


@helper
def _distance(one: _CallBits, other: _CallBits) -> int:
    """Σ(gᵢ − gⱼ)², to which a heterozygote and a homozygote add 1, and opposite homozygotes 4."""
    one_apart = 0
    two_apart = 0
    for k in range(len(one.homozygous)):
        only_other_heterozygous = one.homozygous[k] & ~other.homozygous[k] & other.high[k]
        only_one_heterozygous = other.homozygous[k] & ~one.homozygous[k] & one.high[k]
        one_apart += count_bits(only_other_heterozygous | only_one_heterozygous)
        two_apart += count_bits(one.homozygous[k] & other.homozygous[k] & (one.high[k] ^ other.high[k]))
    return one_apart + 4 * two_apart


@helper
def _hets_where_other_is_called(one: _CallBits, other: _CallBits) -> int:
    hets = 0
    for k in range(len(one.homozygous)):
        hets += count_bits(~one.homozygous[k] & one.high[k] & (other.homozygous[k] | other.high[k]))
    return hets
