"""What the files that are decoded a record at a time have in common.

The variants of a file whose records may have several ALT alleles: one for each, held in memory.
"""

import logging
import math
import zlib
from abc import abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Flags, Integers, SingleMatrix, Singles
from survscan.errors import InputError, quoted
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.results.sidecar import digest
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE, pack_nearest_calls
from survscan.kernels.genotypes.packed_calls import END_PADDING

Record = tuple[bytes, int, bytes, Sequence[bytes]]  # the chromosome, the position, the ID, and the alleles, REF first

# A cell of a result table may hold no white space.
_VISIBLE = bytes.maketrans(bytes(range(33)), b"_" * 33)


class Listing:
    def __init__(self, path: Path, records: Iterable[Record]) -> None:
        self.chromosomes: list[tuple[str, int]] = []
        text, ends, positions, firsts, last = bytearray(), array("q", [0]), array("q"), array("q"), None
        for chromosome, position, name, (reference, *others) in records:
            if chromosome != last:
                last, shown = chromosome, chromosome.translate(_VISIBLE) or b"0"
                self.chromosomes.append((shown.decode(errors="replace"), len(ends) - 1))
            positions.append(position)
            firsts.append(len(ends) - 1)
            named, reference = name.translate(_VISIBLE) or b".", reference.translate(_VISIBLE) or b"."
            for other in others or (b".",):
                text += b"%b\t%b\t%b\t%b\t" % (shown, named, other.translate(_VISIBLE) or b".", reference)
                ends.append(len(text))
        if not positions:
            raise InputError(f"{path}: the file lists no variants")
        self.count, self.records = len(ends) - 1, len(positions)
        firsts.append(self.count)
        self._text, self._ends = memoryview(text), np.asarray(ends)
        self._positions, self.firsts = np.asarray(positions), np.asarray(firsts)  # of each record
        self.checksum = zlib.crc32(positions, zlib.crc32(text))
        self.memory = len(text) + 24 * self.count

    def locate(self, numbers: Integers) -> tuple[Integers, Integers, Integers]:
        """Each variant's record, which ALT allele it is, counted from 1, and how many alleles the record has."""
        records = self.firsts.searchsorted(numbers, side="right") - 1
        return records, numbers - self.firsts[records] + 1, self.firsts[records + 1] - self.firsts[records] + 1

    def positions(self, records: Integers) -> Integers:
        return self._positions[records]

    def read(self, numbers: Integers) -> VariantLabels:
        runs = np.flatnonzero(np.diff(numbers, prepend=-2, append=-2) != 1)
        starts, stops = self._ends[numbers[runs[:-1]]].tolist(), self._ends[numbers[runs[1:] - 1] + 1].tolist()
        text = np.frombuffer(bytearray().join(self._text[a:b] for a, b in zip(starts, stops, strict=True)), np.uint8)
        tabs = np.flatnonzero(text == ord("\t"))
        spans = np.column_stack([np.append(0, tabs + 1)[:-1], tabs])
        chromosome, *others = (TextColumn(text, spans[field::4]) for field in range(4))
        return VariantLabels(chromosome, self.positions(self.locate(numbers)[0]), *others)


log = logging.getLogger(__name__)

_SLICE = 1 << 22  # hard calls that are held as floats at a time
_SEXING_VARIANTS = 32
_MOST_WARNINGS = 5
LEAST_TOTAL = 0.9  # of probabilities. With less, the genotype is missing, or has an allele that was split off.


class BrokenRecordError(Exception):
    """With the reason. It costs one record, and not the scan."""


# Of one variant. Each person's ploidy, with 0 if it is unknown, is needed only on X, and only if the format has it.
Decoded = Bytes | BrokenRecordError | None
LIKELY_ONE = 3  # a ploidy, of a dosage with no call. It is odd, as 1 is.


class RecordFile(GenotypeFile):
    def __init__(self, path: Path, records: Iterable[Record], people: People, karyotype: Karyotype) -> None:
        self.variants_path, self.people, self.karyotype = path, people, karyotype
        self._listing = listing = Listing(path, records)
        self.variant_count, self.chromosome_runs, self.memory = listing.count, listing.chromosomes, listing.memory
        self._warned = set[int]()
        if more := listing.count - listing.records:
            log.info("%s: records with several ALT alleles give %s more variants, one an allele", path, f"{more:,}")

    @abstractmethod
    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[Decoded]:
        """Fill a row for each variant, as `kernels.dosages` has them, even for hard calls. It may have padding."""

    def variants(self, numbers: Integers) -> VariantLabels:
        return self._listing.read(numbers)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        unreadable, diploid = np.zeros((2, len(numbers)), bool)
        if self.has_dosages:
            return StoredGenotypes(self._floats(numbers, unreadable, diploid), unreadable, diploid)
        width = self.row_bytes
        packed, size = np.zeros(len(numbers) * width + END_PADDING, np.uint8), math.ceil(_SLICE / (4 * width))
        for first in range(0, len(numbers), size):
            some = slice(first, first + size)
            floats = self._floats(numbers[some], unreadable[some], diploid[some])
            pack_nearest_calls(floats, np.arange(len(numbers[some])) * 4 * width, 0.0, width, packed[first * width :])
        return StoredGenotypes(packed, unreadable, diploid)

    def _floats(self, numbers: Integers, unreadable: Flags, diploid: Flags) -> Singles:
        people, width = len(self.people), 4 * math.ceil(len(self.people) / 4)
        rows = np.empty(len(numbers) * width + END_PADDING, np.float32)
        matrix = rows[:-END_PADDING].reshape(len(numbers), width)
        rows[-END_PADDING:] = matrix[:, people:] = MISSING_DOSAGE
        for row, decoded in enumerate(self._decode(numbers, matrix)):
            if isinstance(decoded, BrokenRecordError):
                matrix[row], unreadable[row] = MISSING_DOSAGE, True
                self._warn(int(numbers[row]), decoded)
            elif decoded is not None:
                diploid[row] = not (decoded % 2).any()
        return rows

    def _warn(self, number: int, why: BrokenRecordError) -> None:
        if len(self._warned) < _MOST_WARNINGS and number not in self._warned:
            self._warned.add(number)
            one = self.variants(np.array([number]))
            name, chromosome = (x.to_list()[0].decode(errors="replace") for x in (one.name, one.chromosome))
            place = f"{quoted(name)} at {chromosome}:{one.position[0]}"
            log.warning("%s: the variant %s cannot be read, since %s", self.variants_path, place, why)

    def _find_sexes(self) -> None:
        """Males are haploid on X in most records where anyone is. A deletion leaves a few others so, in a few."""
        on_x = np.flatnonzero(self.inheritance(np.arange(self.variant_count)) == Inheritance.X)
        if not len(on_x):
            return
        numbers = np.unique(on_x[np.linspace(0, len(on_x) - 1, _SEXING_VARIANTS).astype(np.int64)])
        decoded = self._decode(numbers, np.empty((len(numbers), len(self.people)), np.float32))
        ploidies = np.array([x for x in decoded if isinstance(x, np.ndarray) and (x == 1).any()])
        if 4 * len(ploidies) < len(numbers):
            return
        one, two, likely = ((ploidies == ploidy).sum(axis=0) for ploidy in (1, 2, LIKELY_ONE))
        male, given, path = (one > two) | (likely > 0) & (two == 0), self.people.sexes, self.variants_path
        female = ~male & (two > 0) & (given == Sex.UNKNOWN)
        shown = path, f"{male.sum():,}", f"{female.sum():,}"
        log.info("By their ploidy on X in %s, %s people are male, and %s of unknown sex are female", *shown)
        doubts = {
            f"are female in {self.people.source}, but haploid on X, and count as male": male & (given == Sex.FEMALE),
            f"are both haploid and diploid on X in {path}, and count as they mostly are": (one > 0) & (two > 0),
        }
        for doubt, flags in doubts.items():
            if len(rows := np.flatnonzero(flags)):
                log.warning("%s people %s (%s)", f"{len(rows):,}", doubt, self.people.example_ids(rows))
        sexes = np.select([male, female], [Sex.MALE.value, Sex.FEMALE.value], given)
        self.people, self.has_haploid_males = replace(self.people, sex=sexes), True

    def _digest_with(self, *contents: Bytes | Integers | list[str]) -> str:
        return digest(*self.people.digest_contents, np.array([self._listing.checksum]), *contents)
