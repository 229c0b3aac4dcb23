"""Products of hard calls with a model's columns by the method of four Russians, in the order of the file.

Four people have 81 possible counts of the minor allele. A table of their 81 sums serves a whole block of variants, so
nothing is decoded or multiplied. A variant's sums are added in the order of the people, whatever its neighbours.
Loops count in uint64 to spare numba's test for negative indices.
"""

from typing import Any

import numpy as np

from survscan.arrays import Bytes, Floats, Integers, Singles, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import count_bits, load_eight, load_word, prefetch, splat_eight, store

LOOKUP_LANES = 8  # the columns come in multiples of this
WORDS_PER_FETCH = 8  # the words, of 32 people each, that are fetched from a row at a time
LOOKUP_TABLE_ENTRIES = 81  # of a table
_FLUSH = 64  # words, after which float32 sums are added to the float64 ones
_U = np.uint64
_ONES, _PAIRS, _NIBBLES = _U(0x5555555555555555), _U(0x3333333333333333), _U(0x0F0F0F0F0F0F0F0F)


@kernel
def sum_columns_by_lookup(
    packed: Bytes,
    starts: Integers,
    flipped: Words,
    once: Singles,
    doubling: Singles,
    out: Floats,
    sums: Singles,
    tables: Singles,
    run: Words,
    places: Words,
    gapped: Words,
) -> None:
    """Add each variant's carriers' rows to the first half of `out`, and the rows of those with no call to the second.

    flipped: all bits set where the other allele is counted. once: (people, columns), for one copy, padded with 0 to
    whole runs; two copies have `doubling` times that. out, and `sums`, which is zero: (2, variants, columns).
    Scratch: tables (8, ENTRIES, columns), run (RUN, variants), places and gapped (variants,).
    """
    count, width = len(starts), len(doubling)
    words = len(once) // (32 * width)
    for word in range(words):
        if word % WORDS_PER_FETCH == 0:
            _fetch_run(packed, starts, 8 * word, run)
        codes, people, found = run[word % WORDS_PER_FETCH * count :], word * 32 * width, _U(0)
        _find_places(codes, flipped, places)
        for byte in range(8):
            _fill_table(once, people + 4 * width * byte, doubling, tables, byte * LOOKUP_TABLE_ENTRIES * width)
        if width == 24:  # as for 6 to 13 covariates. With a constant, the compiler unrolls the loop.
            _look_up(tables, 24, places, sums)
        else:
            _look_up(tables, width, places, sums)
        for v in range(_U(count)):
            gapped[found] = v  # with no branch, which could not be foretold
            found += _U(_missing(codes[v]) != 0)
        for k in range(found):
            _add_missing(once, width, people, _missing(codes[gapped[k]]), sums, (count + np.int64(gapped[k])) * width)
        if word % _FLUSH == _FLUSH - 1 or word == words - 1:
            for k in range(len(sums)):
                out[k] += sums[k]
                sums[k] = 0


@helper
def _fetch_run(packed: Bytes, starts: Integers, at: int, run: Words) -> None:
    count = _U(len(starts))
    for v in range(count):
        prefetch(packed, starts[min(v + _U(16), count - _U(1))] + at + 8 * WORDS_PER_FETCH - 1)
        start = starts[v] + at
        for word in range(WORDS_PER_FETCH):
            run[_U(word) * count + v] = load_word(packed, start + 8 * word)


@helper
def _find_places(codes: Words, flipped: Words, places: Words) -> None:
    """Each byte's place in its table, with a missing call as no copy."""
    for v in range(len(places)):
        low, high = codes[v] & _ONES, (codes[v] >> _U(1)) & _ONES
        copies = (high & ~low) + _U(2) * (_ONES & ~((low ^ flipped[v]) | (high ^ flipped[v])))
        pairs = copies - ((copies >> _U(2)) & _PAIRS)  # from a + 4b to a + 3b
        high = (pairs >> _U(4)) & _NIBBLES
        places[v] = pairs + high - (high << _U(3))  # from a + 16b to a + 9b


@helper
def _missing(codes: Any) -> Any:
    return codes & ~(codes >> _U(1)) & _ONES


@helper
def _fill_table(once: Singles, people: int, doubling: Singles, tables: Singles, table: int) -> None:
    """The copies a, b, c, d of four people have the place a + 3b + 9c + 27d."""
    zero, width = splat_eight(np.float32(0)), len(doubling)
    for lane in range(0, width, LOOKUP_LANES):
        at, factor = people + lane, load_eight(doubling, lane)
        a, b = load_eight(once, at), load_eight(once, at + width)
        c, d = load_eight(once, at + 2 * width), load_eight(once, at + 3 * width)
        a2, b2, place = a * factor, b * factor, table + lane
        for of_d in (zero, d, d * factor):
            for of_c in (zero, c, c * factor):
                rest = of_c + of_d
                for part in (rest, rest + b, rest + b2):
                    store(tables, place, part)
                    store(tables, place + width, part + a)
                    store(tables, place + 2 * width, part + a2)
                    place += 3 * width


@helper
def _look_up(tables: Singles, width: int, places: Words, sums: Singles) -> None:
    for v in range(len(places)):
        _add_word(tables, width, places[v], sums, v * width)


@helper
def _add_word(tables: Singles, width: int, places: Any, sums: Singles, at: int) -> None:
    a, b, c, d = _entry(places, 0, width), _entry(places, 1, width), _entry(places, 2, width), _entry(places, 3, width)
    e, f, g, h = _entry(places, 4, width), _entry(places, 5, width), _entry(places, 6, width), _entry(places, 7, width)
    for k in range(0, width, LOOKUP_LANES):
        first = load_eight(tables, a + k) + load_eight(tables, b + k) + load_eight(tables, c + k)
        second = load_eight(tables, d + k) + load_eight(tables, e + k) + load_eight(tables, f + k)
        total = first + load_eight(tables, g + k) + (second + load_eight(tables, h + k))
        store(sums, at + k, load_eight(sums, at + k) + total)


@helper
def _entry(places: Any, byte: int, width: int) -> Any:
    return (byte * LOOKUP_TABLE_ENTRIES + np.int64((places >> _U(8 * byte)) & _U(255))) * width


@helper
def _add_missing(once: Singles, width: int, people: int, gaps: Any, sums: Singles, at: Any) -> None:
    while gaps:
        row = people + width * (count_bits((gaps - _U(1)) & ~gaps) >> 1)
        for k in range(0, width, LOOKUP_LANES):
            store(sums, at + k, load_eight(sums, at + k) + load_eight(once, row + k))
        gaps &= gaps - _U(1)
