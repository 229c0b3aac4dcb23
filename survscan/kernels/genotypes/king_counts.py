"""KING-robust kinship (Manichaikul et al. 2010, between families), by counting bits.

A person is a row of two planes of equal length, with a bit a variant in each: first whether the call is homozygous,
then the high bit of its PLINK code. That bit tells the two homozygotes apart, and a heterozygote from a missing call.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import count_bits, load_word

_ALL_MISSING = 0x5555555555555555
_SEGMENT = 256  # words of each plane that are compared at a time
_NEAR = 4  # people whose segments stay in the first cache while all the others go by


@kernel
def fill_person_bits(packed: Bytes, starts: Integers, length: int, square: Words, planes: Words) -> None:
    """Turn packed rows into planes of `length` words, padded with missing calls, for a multiple of 32 people.

    square: (64,), scratch.
    """
    for group in range(len(planes) // (64 * length)):
        for word in range(length):
            for v in range(64):
                row = 64 * word + v
                square[v] = load_word(packed, starts[row] + 8 * group) if row < len(starts) else np.uint64(_ALL_MISSING)
            _transpose_bits(square)
            for i in range(32):
                at, low, high = 2 * length * (32 * group + i) + word, square[2 * i], square[2 * i + 1]
                planes[at], planes[at + length] = ~(low ^ high), high


@helper
def _transpose_bits(square: Words) -> None:
    """Swap the off-diagonal blocks of a 64 × 64 matrix of bits, then those of each block, and so on."""
    mask = np.uint64(0xFFFFFFFF)
    for size in (32, 16, 8, 4, 2, 1):
        for block in range(0, 64, 2 * size):
            for k in range(block, block + size):
                differ = ((square[k] >> np.uint64(size)) ^ square[k + size]) & mask
                square[k] ^= differ << np.uint64(size)
                square[k + size] ^= differ
        mask ^= mask << np.uint64(size // 2)


@kernel
def king_robust(
    rows: Words, row_hets: Integers, columns: Words, column_hets: Integers, least: float, kinship: FloatMatrix
) -> None:
    """Set kinship[i, j] to 1/2 − Σ(gᵢ − gⱼ)² / 4 min(hetᵢ, hetⱼ), over the variants that both have a call for.

    It is NaN where either has no heterozygous call there, and may be NaN where it is below `least`.
    `row_hets` and `column_hets` count all of each person's heterozygous calls.
    """
    length = len(rows) // (2 * len(row_hets))
    _fill_distances(rows, columns, length, kinship)
    for i in range(len(row_hets)):
        for j in range(len(column_hets)):
            distance, hets = kinship[i, j], min(row_hets[i], column_hets[j])
            kinship[i, j] = np.nan
            # The other's missing calls only lower the estimate, so most pairs need no further count.
            if hets and 0.5 - distance / (4 * hets) >= least:
                one, other = _planes(rows, i, length, 0, length), _planes(columns, j, length, 0, length)
                hets = min(_hets_where_called(one, other), _hets_where_called(other, one))
                if hets:
                    kinship[i, j] = 0.5 - distance / (4 * hets)


@helper
def _fill_distances(rows: Words, columns: Words, length: int, distances: FloatMatrix) -> None:
    height, width = distances.shape
    for i in range(height):
        for j in range(width):
            distances[i, j] = 0.0
    for start in range(0, length, _SEGMENT):
        stop = min(start + _SEGMENT, length)
        for near in range(0, height, _NEAR):
            for j in range(width):
                other = _planes(columns, j, length, start, stop)
                for i in range(near, min(near + _NEAR, height)):
                    distances[i, j] += _distance(_planes(rows, i, length, start, stop), other)


@helper
def _planes(people: Words, person: int, length: int, start: int, stop: int) -> tuple[Words, Words]:
    at = 2 * length * person
    return people[at + start : at + stop], people[at + length + start : at + length + stop]


@helper
def _distance(one: tuple[Words, Words], other: tuple[Words, Words]) -> int:
    """Σ(gᵢ − gⱼ)²: 1 for a heterozygote and a homozygote, and 4 for opposite homozygotes."""
    (hom, high), (other_hom, other_high) = one, other
    one_apart = two_apart = 0
    for k in range(len(hom)):
        one_apart += count_bits((hom[k] & ~other_hom[k] & other_high[k]) | (other_hom[k] & ~hom[k] & high[k]))
        two_apart += count_bits(hom[k] & other_hom[k] & (high[k] ^ other_high[k]))
    return one_apart + 4 * two_apart


@helper
def _hets_where_called(one: tuple[Words, Words], other: tuple[Words, Words]) -> int:
    (hom, high), (other_hom, other_high) = one, other
    hets = 0
    for k in range(len(hom)):
        hets += count_bits(~hom[k] & high[k] & (other_hom[k] | other_high[k]))
    return hets
