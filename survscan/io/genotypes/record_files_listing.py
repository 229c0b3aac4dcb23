"""The variants of a file whose records may have several ALT alleles: one for each, held in memory."""

import zlib
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.text.table_text import Texts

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

    def read(self, numbers: Integers) -> Variants:
        runs = np.flatnonzero(np.diff(numbers, prepend=-2, append=-2) != 1)
        starts, stops = self._ends[numbers[runs[:-1]]].tolist(), self._ends[numbers[runs[1:] - 1] + 1].tolist()
        text = np.frombuffer(bytearray().join(self._text[a:b] for a, b in zip(starts, stops, strict=True)), np.uint8)
        tabs = np.flatnonzero(text == ord("\t"))
        spans = np.column_stack([np.append(0, tabs + 1)[:-1], tabs])
        chromosome, *others = (Texts(text, spans[field::4]) for field in range(4))
        return Variants(chromosome, self.positions(self.locate(numbers)[0]), *others)
