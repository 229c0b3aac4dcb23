"""KING-robust kinship of every pair of people, a strip of the triangle at a time."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.genotypes.calls import Sample
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.people_ids import People
from survscan.kernels.genotypes.king_counts import king_robust
from survscan.scan.kinds.king_pairs_planes import CHUNK, PlaneFile, plane_file
from survscan.scan.threads import Running, map_in_order

log = logging.getLogger(__name__)

# An unrelated pair's estimate then has a standard error near 0.01, and the third degree starts at 0.0442.
ENOUGH_HETS = 2500
_TILE_PEOPLE, _TILE_BYTES = 256, 16 << 20


class Pairs(NamedTuple):
    """Places among the people analysed, with first < second, sorted by first and then by second."""

    first: Integers
    second: Integers
    kinship: Floats


def king_pairs(
    genotypes: GenotypeFile, variants: Integers, sample: Sample, least: float, running: Running
) -> Iterator[Pairs]:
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
    genotypes: GenotypeFile, variants: Integers, sample: Sample, planes: PlaneFile, running: Running
) -> Integers:
    """Fill the file, and count each person's heterozygous calls."""

    def store(chunk: int) -> tuple[int, Integers]:
        calls = genotypes.calls(variants[chunk * CHUNK : (chunk + 1) * CHUNK], sample).hard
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
        shown = people.examples(none)
        log.warning("%s people have no heterozygous call, so no estimate of kinship (%s)", f"{len(none):,}", shown)


class _Triangle:
    """The counts are whole numbers, so the size of a tile changes no result."""

    def __init__(self, planes: PlaneFile, hets: Integers, least: float) -> None:
        self._planes, self._hets, self._least = planes, hets, least
        # Small studies get small tiles: more strips to share out, and less waste below the diagonal.
        self._size = max(16, min(_TILE_PEOPLE, _TILE_BYTES // planes.person_bytes, planes.people // 16))

    def tiles(self, start: int) -> Iterator[range]:
        people = self._planes.people
        return (range(first, min(first + self._size, people)) for first in range(start, people, self._size))

    def strip(self, rows: range) -> Pairs:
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
        return Pairs(first[order], second[order], values[order])
