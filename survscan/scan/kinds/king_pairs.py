"""KING-robust kinship of every pair of people, a strip of the triangle at a time.

Genotypes turned on their side, a row a person, in a temporary file: pairs of people are compared many times over.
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

_LENGTH = 8  # words of each plane in a chunk
CHUNK = 64 * _LENGTH  # variants
_PERSON_BYTES = 2 * 8 * _LENGTH


class BitPlaneFile:
    """The planes that `kernels.king` describes, by chunk of variants and then by person. Any thread may use it."""

    def __init__(self, path: Path, descriptor: int, people: int, variants: int) -> None:
        self.people, self.chunks = people, math.ceil(variants / CHUNK)
        self.person_bytes = self.chunks * _PERSON_BYTES
        self._descriptor, self._reader = descriptor, RangeReader(path)
        self._name = f"a temporary file of {people * self.person_bytes / 1e6:,.0f} MB in {path.parent} (TMPDIR)"

    def write(self, chunk: int, calls: HardCalls) -> Integers:
        """Store up to CHUNK variants, and return each person's heterozygous calls among them."""
        planes = np.empty((32 * len(calls.sample.people_mask), 2, _LENGTH), np.uint64)
        fill_person_bits(calls.rows, calls.row_starts, _LENGTH, np.empty(64, np.uint64), planes.ravel())
        planes = planes.take(calls.sample.positions, axis=0)
        rest, end = planes.data.cast("B"), (chunk + 1) * planes.nbytes
        with writing(self._name):
            while rest:
                rest = rest[os.pwrite(self._descriptor, rest, end - len(rest)) :]
        return np.bitwise_count(~planes[:, 0] & planes[:, 1]).sum(axis=1, dtype=np.int64)

    def read(self, people: range) -> Words:
        starts = (np.arange(self.chunks) * self.people + people.start) * _PERSON_BYTES
        stored = self._reader.read(starts, starts + len(people) * _PERSON_BYTES)
        runs = stored.view(f"V{8 * _LENGTH}").reshape(self.chunks, -1)
        return np.ascontiguousarray(runs.T).view(np.uint64).ravel()


@contextmanager
def plane_file(people: int, variants: int) -> Iterator[BitPlaneFile]:
    """The file has no name once it is open, so even a job that is killed leaves nothing behind."""
    with writing("a temporary file (set TMPDIR)"):
        descriptor, name = tempfile.mkstemp(prefix="survscan-")
    try:
        try:
            planes = BitPlaneFile(Path(name), descriptor, people, variants)
        finally:
            Path(name).unlink()
        yield planes
    finally:
        os.close(descriptor)


log = logging.getLogger(__name__)

# An unrelated pair's estimate then has a standard error near 0.01, and the third degree starts at 0.0442.
ENOUGH_HETS = 2500
_TILE_PEOPLE, _TILE_BYTES = 256, 16 << 20


class RelatedPairs(NamedTuple):
    """Places among the people analysed, with first < second, sorted by first and then by second."""

    first: Integers
    second: Integers
    kinship: Floats


def king_pairs(
    genotypes: GenotypeFile, variants: Integers, sample: AnalysedPeople, least: float, running: Execution
) -> Iterator[RelatedPairs]:
    """The pairs whose estimate is at least `least`, and not 0, in order."""
    with plane_file(sample.size, len(variants)) as planes:
        hets = _store(genotypes, variants, sample, planes, running)
        _report_hets(hets, genotypes.people.take(sample.positions))
        triangle = _Triangle(planes, hets, least)
        strips = list(triangle.tiles(0))
        with running.progress(sample.size * (sample.size - 1) // 2, "pairs") as advance:
            for pairs, strip in zip(map_in_order(triangle.strip, strips, running.threads), strips, strict=True):
                yield pairs
                advance(sum(sample.size - 1 - person for person in strip))


def _store(
    genotypes: GenotypeFile, variants: Integers, sample: AnalysedPeople, planes: BitPlaneFile, running: Execution
) -> Integers:
    """Fill the file, and count each person's heterozygous calls."""

    def store(chunk: int) -> tuple[int, Integers]:
        calls = genotypes.calls(variants[chunk * CHUNK : (chunk + 1) * CHUNK], sample).hard_calls
        return len(calls), planes.write(chunk, calls)

    hets = np.zeros(sample.size, np.int64)
    with running.progress(len(variants), "variants") as advance:
        for done, found in map_in_order(store, range(planes.chunks), running.threads):
            hets += found
            advance(done)
    return hets


def _report_hets(hets: Integers, people: People) -> None:
    if (typical := int(np.median(hets))) < ENOUGH_HETS:
        log.warning(
            "too few variants for kinship: the median person has %s heterozygous calls, and below %s (some 7,000 "
            "common variants) unrelated people will pass for relatives",
            *(f"{count:,}" for count in (typical, ENOUGH_HETS)),
        )
    if len(none := np.flatnonzero(hets == 0)):
        shown = people.example_ids(none)
        log.warning("%s people have no heterozygous call, so no estimate of kinship (%s)", f"{len(none):,}", shown)


class _Triangle:
    """The counts are whole numbers, so the size of a tile changes no result."""

    def __init__(self, planes: BitPlaneFile, hets: Integers, least: float) -> None:
        self._planes, self._hets, self._least = planes, hets, least
        # Small studies get small tiles: more strips to share out, and less waste below the diagonal.
        self._size = max(16, min(_TILE_PEOPLE, _TILE_BYTES // planes.person_bytes, planes.people // 16))

    def tiles(self, start: int) -> Iterator[range]:
        people = self._planes.people
        return (range(first, min(first + self._size, people)) for first in range(start, people, self._size))

    def strip(self, rows: range) -> RelatedPairs:
        """These people's pairs with everyone after them."""
        planes, hets, found = self._planes.read(rows), self._hets[rows.start : rows.stop], []
        for columns in self.tiles(rows.start):
            kinship = np.empty((len(rows), len(columns)))
            others = self._planes.read(columns), self._hets[columns.start : columns.stop]
            king_robust(planes, hets, *others, self._least, kinship)
            kept = (kinship >= self._least) & (kinship != 0)
            i, j = np.nonzero(np.triu(kept, 1) if columns == rows else kept)
            found.append((i + rows.start, j + columns.start, kinship[i, j]))
        first, second, values = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(first, kind="stable")
        return RelatedPairs(first[order], second[order], values[order])
