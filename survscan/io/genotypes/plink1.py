"""PLINK 1 filesets: .bed, .bim and .fam.

The .bim file. Memory holds only where each line starts, and a block's lines are read again when it is tested.
"""

import codecs
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Flags, Integers
from survscan.errors import InputError, quoted
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.genotypes.sample_files import PeopleReader, read_fam
from survscan.io.results.sidecar import digest
from survscan.io.tables.table_column import to_position
from survscan.io.text.lines import LONGEST_LINE, report_read_errors
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.kernels.text.text_parsing import BIM_FIELDS, POSITION_NOT_DIGITS, split_bim_lines

_CHUNK = 1 << 20
_NEWLINE = ord("\n")


class BimFile:
    """Checks every line when it opens, so that a bad one cannot end a long scan."""

    def __init__(self, path: Path) -> None:
        self.path, self._reader = path, RangeReader(path)
        self.chromosomes: list[tuple[str, int]] = []
        self.count = self.checksum = 0
        offsets = []
        for offset, line, text in self._chunks():
            variants, changed = self._split(text, line)
            offsets.append(offset + variants.chromosome.spans[:, 0])
            starts = np.flatnonzero(changed)
            names = (name.decode(errors="replace") for name in variants.chromosome.take(starts).to_list())
            self.chromosomes += zip(names, (starts + self.count).tolist(), strict=True)
            self.count, self.checksum = self.count + len(variants), zlib.crc32(text.data, self.checksum)
        if not self.count:
            raise InputError(f"{path}: the file lists no variants")
        self._offsets = np.concatenate([*offsets, [self._reader.size]])

    def read(self, numbers: Integers) -> VariantLabels:
        text = self._reader.read(self._offsets[numbers], self._offsets[numbers + 1], slack=1)
        text[-1] = _NEWLINE
        return self._split(text, 1)[0]

    def _chunks(self) -> Iterator[tuple[int, int, Bytes]]:
        """Whole lines, with the offset and the number of the first."""
        with report_read_errors(self.path), self.path.open("rb") as file:
            head = file.read(3)
            if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, b"\x1f\x8b")):
                raise InputError(f"{self.path}: this is UTF-16 or compressed. A .bim must be plain text.")
            offset, line = file.seek(3 if head == codecs.BOM_UTF8 else 0), 1
            while text := file.read(_CHUNK):
                rest = file.readline(LONGEST_LINE)
                if len(rest) == LONGEST_LINE:
                    raise InputError(f"{self.path}: a line after line {line} has over {LONGEST_LINE:,} characters")
                chunk = np.frombuffer(bytearray(text + rest + b"\n"), np.uint8)
                yield offset, line, chunk
                offset, line = file.tell(), line + int(np.count_nonzero(chunk == _NEWLINE)) - 1

    def _split(self, text: Bytes, first_line: int) -> tuple[VariantLabels, Flags]:
        """The variants, and which of them start a chromosome."""
        most = np.count_nonzero(text == _NEWLINE)
        spans, (fields, positions) = np.empty((most, 2 * BIM_FIELDS), np.int64), np.empty((2, most), np.int64)
        changed = np.empty(most, bool)
        count = split_bim_lines(text, spans, fields, positions, changed)

        def place(row: int) -> str:
            return f"{self.path}, line {first_line + np.count_nonzero(text[: spans[row, 0]] == _NEWLINE)}"

        for row in np.flatnonzero(fields[:count] != BIM_FIELDS)[:1]:
            shown = quoted(bytes(text[spans[row, 0] :][:200]).splitlines()[0].decode(errors="replace"))
            raise InputError(f"{place(int(row))}: {fields[row]} fields, where a .bim has {BIM_FIELDS}: {shown}")
        for row in np.flatnonzero(positions[:count] == POSITION_NOT_DIGITS):
            written = bytes(text[spans[row, 6] : spans[row, 7]]).decode(errors="replace")
            if (position := to_position(written)) is None:
                raise InputError(f"{place(int(row))}: the position {quoted(written)} is not a whole number")
            positions[row] = position
        chromosome, name, effect, other = (TextColumn(text, spans[:count, 2 * k : 2 * k + 2]) for k in (0, 1, 4, 5))
        return VariantLabels(chromosome, positions[:count], name, effect, other), changed[:count]


_MAGIC = b"\x6c\x1b\x01"


class PlinkFileset(GenotypeFile):
    """A fileset whose three files agree."""

    def __init__(self, prefix: str, karyotype: Karyotype = HUMAN, read_people: PeopleReader = read_fam) -> None:
        self._bed = RangeReader(Path(f"{prefix}.bed"))
        self.people = read_people(Path(f"{prefix}.fam"))
        self._bim = BimFile(Path(f"{prefix}.bim"))
        self.variants_path, self.variant_count = self._bim.path, self._bim.count
        self.chromosome_runs, self.karyotype = self._bim.chromosomes, karyotype
        self._check_bed()

    @property
    def digest(self) -> str:
        return digest(*self.people.digest_contents, np.array([self._bim.checksum, self._bed.size]), self._bed.sample())

    @property
    def modification_time(self) -> str:
        return self._bed.modified

    def variants(self, numbers: Integers) -> VariantLabels:
        return self._bim.read(numbers)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        return StoredGenotypes(self.packed(numbers), *np.zeros((2, len(numbers)), bool))

    def packed(self, numbers: Integers) -> Bytes:
        """These variants' rows one after another, and then the kernels' slack."""
        starts = len(_MAGIC) + numbers * self.row_bytes
        return self._bed.read(starts, starts + self.row_bytes, END_PADDING)

    def _check_bed(self) -> None:
        path, size = self._bed.path, self._bed.size
        head = bytes(self._bed.read(np.array([0]), np.array([min(size, len(_MAGIC))])))
        if head == _MAGIC[:2] + b"\0":
            raise InputError(f"{path}: the file is in sample-major order. Rewrite it with plink --make-bed.")
        if head != _MAGIC:
            found = f"starts with {head.hex(' ')}" if head else "is empty"
            raise InputError(f"{path}: the file {found}, but a PLINK .bed starts with {_MAGIC.hex(' ')}")
        expected = len(_MAGIC) + self.variant_count * self.row_bytes
        if size != expected:
            raise InputError(
                f"{path}: {size:,} bytes, but the {len(self.people):,} people in {self.people.source} and the "
                f"{self.variant_count:,} variants in {self.variants_path} need {expected:,}. "
                "The file is cut short, or the three do not belong together."
            )
