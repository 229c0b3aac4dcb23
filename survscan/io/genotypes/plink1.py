"""Reading a PLINK 1 fileset: the genotypes in a .bed, the variants in a .bim, and the people in a .fam.

A .bed has three magic bytes, and then a row of packed hard calls for each variant, which the kernels use as it is.
"""

import codecs
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Flags, Integers
from survscan.errors import InputError, quoted
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.genotypes.positions import ExcludedRecords, lacks_genetic_distance, position_error, read_position
from survscan.io.genotypes.sample_files import PeopleReader, read_fam
from survscan.io.results.sidecar import digest
from survscan.io.text.lines import GZIP_MAGIC, LONGEST_LINE, report_read_errors
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.kernels.text.text_parsing import BIM_FIELDS, POSITION_NOT_DIGITS, split_bim_lines

log = logging.getLogger(__name__)

_BED_MAGIC = b"\x6c\x1b\x01"  # the last byte says that a row is a variant
_SAMPLE_MAJOR_MAGIC = b"\x6c\x1b\x00"  # a row is a person
_CHUNK = 1 << 20  # bytes of a .bim that are checked at a time
# A row of zero bytes gives everyone two effect alleles. So many such rows together suggest that data have been lost.
_SUSPECT_ZERO_ROWS = 10
_NEWLINE = ord("\n")

# The columns of a .bim. Column 2, the genetic distance, is not used, and a file may lack it.
_CHROMOSOME = 0
_NAME = 1
_DISTANCE = 2
_POSITION = 3
_EFFECT_ALLELE = 4
_OTHER_ALLELE = 5


class PlinkFileset(GenotypeFile):
    """A .bed with its .bim and .fam, which have been checked to agree.

    Args:
        prefix: The files' path without the ending.
        karyotype: What the names of the chromosomes mean.
        read_people: The function that reads the .fam.
    """

    def __init__(self, prefix: str, karyotype: Karyotype = HUMAN, read_people: PeopleReader = read_fam) -> None:
        self._bed = RangeReader(Path(f"{prefix}.bed"))
        self.people = read_people(Path(f"{prefix}.fam"))
        self._bim = BimFile(Path(f"{prefix}.bim"))
        self.variants_path = self._bim.path
        self.variant_count = self._bim.count
        self.chromosome_runs = self._bim.chromosome_runs
        self.karyotype = karyotype
        self._check_bed()
        self._warned_of_zeros = False
        last_variants = np.arange(max(self.variant_count - _SUSPECT_ZERO_ROWS, 0), self.variant_count)
        self._read_rows(last_variants)  # so that a file that ends in zeros is warned of before any fitting

    @property
    def digest(self) -> str:
        return digest(*self.people.digest_contents, np.array([self._bim.checksum, self._bed.size]), self._bed.sample())

    @property
    def modification_time(self) -> str:
        return self._bed.modification_time

    def variants(self, numbers: Integers) -> VariantLabels:
        return self._bim.read(numbers)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        return StoredGenotypes(
            rows=self.packed(numbers), unreadable=np.zeros(len(numbers), bool), diploid=np.zeros(len(numbers), bool)
        )

    def packed(self, numbers: Integers) -> Bytes:
        """These variants' rows of the .bed one after another, and then `END_PADDING` bytes for the kernels."""
        return self._read_rows(numbers)

    def _read_rows(self, numbers: Integers) -> Bytes:
        starts = len(_BED_MAGIC) + self._bim.excluded.numbers_in_file(numbers) * self.row_bytes
        packed = self._bed.read(starts, starts + self.row_bytes, padding=END_PADDING)
        if not self._warned_of_zeros:
            self._warn_of_zeros(packed[:-END_PADDING].reshape(len(numbers), self.row_bytes), starts)
        return packed

    def _warn_of_zeros(self, rows: Bytes, starts: Integers) -> None:
        """Warn if many consecutive rows are all zero bytes. `starts` has the offset of each row in the .bed."""
        # A few bytes rule out most rows, so that a sound file is not gone through twice.
        suspects = np.flatnonzero((rows[:, 0] | rows[:, self.row_bytes // 2] | rows[:, -1]) == 0)
        if len(suspects) < _SUSPECT_ZERO_ROWS:
            return
        gap = _SUSPECT_ZERO_ROWS - 1
        run_starts = suspects[:-gap][suspects[gap:] - suspects[:-gap] == gap]
        next_row = 0
        for first in run_starts.tolist():
            if first < next_row:
                continue
            sound_row = next((row for row in range(first + gap, first - 1, -1) if rows[row].any()), None)
            if sound_row is None:
                self._warned_of_zeros = True
                log.warning(
                    "%s: %s or more variants in a row are all zero bytes, at byte %s, and do not vary. "
                    "A copy that failed leaves such a file. Compare it with its source.",
                    self._bed.path,
                    _SUSPECT_ZERO_ROWS,
                    f"{starts[first]:,}",
                )
                return
            next_row = sound_row + 1

    def _check_bed(self) -> None:
        path = self._bed.path
        size = self._bed.size
        head = bytes(self._bed.read(np.array([0]), np.array([min(size, len(_BED_MAGIC))])))
        if head == _SAMPLE_MAJOR_MAGIC:
            raise InputError(f"{path}: the file is in sample-major order. Rewrite it with plink --make-bed.")
        if head != _BED_MAGIC:
            found = f"starts with {head.hex(' ')}" if head else "is empty"
            raise InputError(f"{path}: the file {found}, but a PLINK .bed starts with {_BED_MAGIC.hex(' ')}")
        expected_size = len(_BED_MAGIC) + self._bim.listed_count * self.row_bytes
        if size != expected_size:
            raise InputError(
                f"{path}: {size:,} bytes, but the {len(self.people):,} people in {self.people.source} and the "
                f"{self._bim.listed_count:,} variants in {self.variants_path} need {expected_size:,}. "
                "The file is cut short, or the three do not belong together."
            )


class BimFile:
    """The variants of a .bim.

    Every line is checked when the file is opened, so that a bad one cannot end a long scan. Memory holds only where
    each line starts, and a block's lines are read again when it is tested. They are split by a kernel, and not by
    `table_layout`, since there may be tens of millions and their separator is always white space.

    Attributes:
        listed_count: The number of variants in the file.
        excluded: Those with a negative position.
        count: The number of the others.
        chromosome_runs: As in `GenotypeFile`.
        checksum: A CRC-32 of the text.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._reader = RangeReader(path)
        self.chromosome_runs: list[tuple[str, int]] = []
        self.listed_count = 0
        self.checksum = 0
        self._width = BIM_FIELDS
        line_starts = []
        negative = []
        for offset, first_line, text in self._chunks():
            if not self.listed_count:
                self._width = _width_of_first_line(text)
            variants, starts_chromosome = self._parse(text, first_line)
            line_starts.append(offset + variants.chromosome.spans[:, 0])
            run_starts = np.flatnonzero(starts_chromosome)
            names = (name.decode(errors="replace") for name in variants.chromosome.take(run_starts).to_list())
            self.chromosome_runs += zip(names, (run_starts + self.listed_count).tolist(), strict=True)
            negative.append(self.listed_count + np.flatnonzero(variants.position < 0))
            self.listed_count += len(variants)
            self.checksum = zlib.crc32(text.data, self.checksum)
        if not self.listed_count:
            raise InputError(f"{path}: the file lists no variants")
        self._line_starts = np.concatenate([*line_starts, [self._reader.size]])
        self.excluded = ExcludedRecords(path, np.concatenate(negative), self.listed_count)
        self.count = self.listed_count - len(self.excluded.numbers)
        if self.count < self.listed_count:
            self.chromosome_runs = self._kept_runs()

    def read(self, numbers: Integers) -> VariantLabels:
        """The labels of the variants with these numbers, counted from 0."""
        lines = self.excluded.numbers_in_file(numbers)
        text = self._reader.read(self._line_starts[lines], self._line_starts[lines + 1], padding=1)
        text[-1] = _NEWLINE  # the file's last line may have none
        variants, _ = self._parse(text, first_line=1)
        return variants

    def _kept_runs(self) -> list[tuple[str, int]]:
        """`chromosome_runs` without the excluded variants, and without any run that has no others."""
        names, listed_starts = zip(*self.chromosome_runs, strict=True)
        starts = np.array(listed_starts) - self.excluded.numbers.searchsorted(listed_starts)
        lengths = np.diff(starts, append=self.count)
        return [(names[run], int(starts[run])) for run in np.flatnonzero(lengths)]

    def _chunks(self) -> Iterator[tuple[int, int, Bytes]]:
        """The file in chunks of whole lines: the offset of each, the number of its first line, and its text."""
        with report_read_errors(self.path), self.path.open("rb") as file:
            head = file.read(len(codecs.BOM_UTF8))
            if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, GZIP_MAGIC)):
                raise InputError(f"{self.path}: this is UTF-16 or compressed. A .bim must be plain text.")
            offset = file.seek(len(head) if head == codecs.BOM_UTF8 else 0)
            line = 1
            while text := file.read(_CHUNK):
                rest_of_line = file.readline(LONGEST_LINE)
                if len(rest_of_line) == LONGEST_LINE:
                    raise InputError(f"{self.path}: a line after line {line} has over {LONGEST_LINE:,} characters")
                chunk = np.frombuffer(bytearray(text + rest_of_line + b"\n"), np.uint8)
                yield offset, line, chunk
                offset = file.tell()
                line += int(np.count_nonzero(chunk == _NEWLINE)) - 1  # less the one that was added

    def _parse(self, text: Bytes, first_line: int) -> tuple[VariantLabels, Flags]:
        """The variants in a text that ends in a newline, and whether each starts a run on a chromosome."""
        line_count = np.count_nonzero(text == _NEWLINE)
        spans = np.empty((line_count, 2 * BIM_FIELDS), np.int64)  # the start and the end of each field
        field_counts = np.empty(line_count, np.int64)
        positions = np.empty(line_count, np.int64)
        starts_chromosome = np.empty(line_count, bool)
        count = split_bim_lines(text, spans, field_counts, positions, starts_chromosome)  # blank lines are skipped

        def place(row: int) -> str:
            return f"{self.path}, line {first_line + np.count_nonzero(text[: spans[row, 0]] == _NEWLINE)}"

        def column(number: int) -> TextColumn:
            field = number - 1 if number > _DISTANCE and self._width < BIM_FIELDS else number
            return TextColumn(text, spans[:count, 2 * field : 2 * field + 2])

        wrong_rows = np.flatnonzero(field_counts[:count] != self._width)
        if len(wrong_rows):
            row = int(wrong_rows[0])
            line = bytes(text[spans[row, 0] :][:200]).splitlines()[0].decode(errors="replace")
            expected = f"{'a .bim' if self._width == BIM_FIELDS else 'the first line'} has {self._width}"
            raise InputError(f"{place(row)}: {field_counts[row]} fields, where {expected}: {quoted(line)}")

        # The kernel reads only plain digits in a line of six fields, and R may have written 1e+05.
        unread_rows = np.flatnonzero(positions[:count] == POSITION_NOT_DIGITS)
        unread_fields = column(_POSITION).take(unread_rows).to_list() if len(unread_rows) else []
        for row, written in zip(unread_rows.tolist(), unread_fields, strict=True):
            position = read_position(written)
            if position is None:
                raise position_error(place(row), written)
            positions[row] = position

        variants = VariantLabels(
            chromosome=column(_CHROMOSOME),
            position=positions[:count],
            name=column(_NAME),
            effect_allele=column(_EFFECT_ALLELE),
            other_allele=column(_OTHER_ALLELE),
        )
        return variants, starts_chromosome[:count]


def _width_of_first_line(text: Bytes) -> int:
    """The number of fields that every line of a .bim must have, if it starts with this text."""
    line = re.search(rb"\S.*", text.data)
    return BIM_FIELDS - 1 if line and lacks_genetic_distance(line[0].split(None, BIM_FIELDS)) else BIM_FIELDS
