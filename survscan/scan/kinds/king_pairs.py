"""The KING-robust estimate of kinship (Manichaikul et al. 2010) for every pair of people.

A genotype file has a row for each variant, but a pair is compared along two rows of people, and each person is in many
pairs. So the genotypes are first transposed into a temporary file, as two bits a call in two "bit planes". Then the
upper triangle of the matrix of pairs is computed in square tiles, and a job is one row of tiles.
`kernels.genotypes.king_counts` has the meaning of the bits, and the formula.
"""

import logging
import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats, Integers, Words
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.output_files import writing
from survscan.io.tables.people_ids import People
from survscan.kernels.genotypes.king_counts import fill_person_bits, king_robust
from survscan.scan.threads import Execution, map_in_order

log = logging.getLogger(__name__)

# With this many heterozygous calls, an unrelated pair's estimate has a standard error near 0.01, and the third degree
# starts at 0.0442.
_ENOUGH_HETEROZYGOUS_CALLS = 2500

# The variants are transposed a chunk at a time. In a chunk, each of a person's two planes has this many 64-bit words.
_PLANE_WORDS = 8
_PLANE_BYTES = 8 * _PLANE_WORDS
_CHUNK_VARIANTS = 64 * _PLANE_WORDS
_PERSON_BYTES_IN_CHUNK = 2 * _PLANE_BYTES

# The people along the side of a tile, and the memory that their planes may take.
_MIN_TILE_PEOPLE = 16
_MAX_TILE_PEOPLE = 256
_MAX_TILE_BYTES = 16 << 20
# Small studies get small tiles, for about this many rows of them: more jobs, and less waste below the diagonal.
_WANTED_TILE_ROWS = 16


class RelatedPairs(NamedTuple):
    """Pairs of people, by their places among the people analysed. Each array is (pairs,).

    In each pair first < second, and the pairs are sorted by first and then by second.
    """

    first: Integers
    second: Integers
    kinship: Floats


def king_pairs(
    genotypes: GenotypeFile, variants: Integers, sample: AnalysedPeople, min_kinship: float, execution: Execution
) -> Iterator[RelatedPairs]:
    """Yield, in order, the pairs of the `sample` whose estimate is at least `min_kinship`, and not 0.

    `variants` has the numbers in the genotype file of the variants to estimate from.
    """
    with _temporary_plane_file(sample.size, len(variants)) as plane_file:
        heterozygous_calls = _transpose_genotypes(genotypes, variants, sample, plane_file, execution)
        _warn_of_few_heterozygous_calls(heterozygous_calls, genotypes.people.take(sample.positions))
        triangle = _PairTriangle(plane_file, heterozygous_calls, min_kinship)
        tile_rows = list(triangle.tile_sides(first_person=0))
        with execution.progress(sample.size * (sample.size - 1) // 2, "pairs") as advance:
            pairs_by_row = map_in_order(triangle.pairs_of, tile_rows, execution.threads)
            for pairs, people in zip(pairs_by_row, tile_rows, strict=True):
                yield pairs
                advance(sum(sample.size - 1 - person for person in people))


class BitPlaneFile:
    """The transposed genotypes on disk, by chunk of variants, then by person, then by plane. Any thread may use it.

    Attributes:
        people: how many people it holds.
        chunks: how many chunks of variants it holds.
        person_bytes: the size of one person's planes over all chunks.
    """

    def __init__(self, path: Path, descriptor: int, people: int, variants: int) -> None:
        self.people = people
        self.chunks = math.ceil(variants / _CHUNK_VARIANTS)
        self.person_bytes = self.chunks * _PERSON_BYTES_IN_CHUNK
        self._descriptor = descriptor
        self._reader = RangeReader(path, may_change=True)
        self._name = f"a temporary file of {people * self.person_bytes / 1e6:,.0f} MB in {path.parent} (TMPDIR)"

    def write(self, chunk: int, calls: HardCalls) -> Integers:
        """Store the variants of one chunk, and return each person's number of heterozygous calls among them."""
        padded_people = 32 * len(calls.sample.people_mask)  # everyone in the genotype file, up to a multiple of 32
        planes = np.empty((padded_people, 2, _PLANE_WORDS), np.uint64)
        scratch = np.empty(64, np.uint64)
        fill_person_bits(calls.rows, calls.row_starts, _PLANE_WORDS, scratch, planes.ravel())
        planes = planes.take(calls.sample.positions, axis=0)

        unwritten = planes.data.cast("B")
        offset = chunk * planes.nbytes
        with writing(self._name):
            while unwritten:
                written = os.pwrite(self._descriptor, unwritten, offset)
                unwritten = unwritten[written:]
                offset += written
        homozygous = planes[:, 0]
        high_bit = planes[:, 1]  # of the calls that are not homozygous, only the missing ones lack it
        return np.bitwise_count(~homozygous & high_bit).sum(axis=1, dtype=np.int64)

    def read(self, people: range) -> Words:
        """These people's planes over all chunks, as `king_robust` takes them: (people, 2, words), flattened."""
        starts = (np.arange(self.chunks) * self.people + people.start) * _PERSON_BYTES_IN_CHUNK
        stored = self._reader.read(starts, starts + len(people) * _PERSON_BYTES_IN_CHUNK)
        # (chunks, people × 2), with one chunk of one plane as a single element.
        by_chunk = stored.view(f"V{_PLANE_BYTES}").reshape(self.chunks, -1)
        return np.ascontiguousarray(by_chunk.T).view(np.uint64).ravel()


@contextmanager
def _temporary_plane_file(people: int, variants: int) -> Iterator[BitPlaneFile]:
    """The file has no name once it is open, so even a job that is killed leaves nothing behind."""
    with writing("a temporary file (set TMPDIR)"):
        descriptor, name = tempfile.mkstemp(prefix="survscan-")
    try:
        try:
            plane_file = BitPlaneFile(Path(name), descriptor, people, variants)
        finally:
            Path(name).unlink()
        yield plane_file
    finally:
        os.close(descriptor)


class _StoredChunk(NamedTuple):
    variant_count: int
    heterozygous_calls: Integers  # (people,)


def _transpose_genotypes(
    genotypes: GenotypeFile, variants: Integers, sample: AnalysedPeople, plane_file: BitPlaneFile, execution: Execution
) -> Integers:
    """Fill the file, and return each person's number of heterozygous calls."""

    def store_chunk(chunk: int) -> _StoredChunk:
        variant_numbers = variants[chunk * _CHUNK_VARIANTS : (chunk + 1) * _CHUNK_VARIANTS]
        calls = genotypes.calls(variant_numbers, sample).hard_calls
        return _StoredChunk(len(calls), plane_file.write(chunk, calls))

    heterozygous_calls = np.zeros(sample.size, np.int64)
    with execution.progress(len(variants), "variants") as advance:
        for stored in map_in_order(store_chunk, range(plane_file.chunks), execution.threads):
            heterozygous_calls += stored.heterozygous_calls
            advance(stored.variant_count)
    return heterozygous_calls


def _warn_of_few_heterozygous_calls(heterozygous_calls: Integers, people: People) -> None:
    median = int(np.median(heterozygous_calls))
    if median < _ENOUGH_HETEROZYGOUS_CALLS:
        log.warning(
            "too few variants for kinship: the median person has %s heterozygous calls, and below %s (some 7,000 "
            "common variants) unrelated people will pass for relatives",
            f"{median:,}",
            f"{_ENOUGH_HETEROZYGOUS_CALLS:,}",
        )
    without_any = np.flatnonzero(heterozygous_calls == 0)
    if len(without_any):
        log.warning(
            "%s people have no heterozygous call, so no estimate of kinship (%s)",
            f"{len(without_any):,}",
            people.example_ids(without_any),
        )


class _PairTriangle:
    """The upper triangle of the matrix of pairs. The counts are whole numbers, so a tile's size changes no result."""

    def __init__(self, plane_file: BitPlaneFile, heterozygous_calls: Integers, min_kinship: float) -> None:
        self._plane_file = plane_file
        self._heterozygous_calls = heterozygous_calls
        self._min_kinship = min_kinship
        people_that_fit = _MAX_TILE_BYTES // plane_file.person_bytes
        tile_people = min(_MAX_TILE_PEOPLE, people_that_fit, plane_file.people // _WANTED_TILE_ROWS)
        self._tile_people = max(_MIN_TILE_PEOPLE, tile_people)

    def tile_sides(self, first_person: int) -> Iterator[range]:
        """The people from this one on, cut into the sides of tiles."""
        people = self._plane_file.people
        for start in range(first_person, people, self._tile_people):
            yield range(start, min(start + self._tile_people, people))

    def pairs_of(self, row_people: range) -> RelatedPairs:
        """One row of tiles: these people's related pairs with everyone after them."""
        row_planes = self._plane_file.read(row_people)
        row_heterozygous = self._heterozygous_calls[row_people.start : row_people.stop]
        firsts = []
        seconds = []
        kinships = []
        for column_people in self.tile_sides(row_people.start):
            column_planes = self._plane_file.read(column_people)
            column_heterozygous = self._heterozygous_calls[column_people.start : column_people.stop]
            kinship = np.empty((len(row_people), len(column_people)))
            king_robust(row_planes, row_heterozygous, column_planes, column_heterozygous, self._min_kinship, kinship)
            related = (kinship >= self._min_kinship) & (kinship != 0)
            if column_people == row_people:  # the tile on the diagonal
                related = np.triu(related, 1)
            rows, columns = np.nonzero(related)
            firsts.append(rows + row_people.start)
            seconds.append(columns + column_people.start)
            kinships.append(kinship[rows, columns])
        first = np.concatenate(firsts)
        order = np.argsort(first, kind="stable")
        return RelatedPairs(first[order], np.concatenate(seconds)[order], np.concatenate(kinships)[order])
