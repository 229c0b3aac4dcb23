"""What the formats that are decoded a record at a time have in common: .pgen, BGEN, and VCF or BCF.

A record is one site of the file, and may have several ALT alleles. Each ALT allele is a variant of its own, whose
genotype counts that allele against all the others. So records and variants are numbered separately, both from 0.

A person's ploidy at a record is their number of copies of the chromosome: 1 or 2, or 0 if it is unknown.
"""

import logging
import math
import zlib
from abc import abstractmethod
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Bytes, Flags, Integers, SingleMatrix, Singles
from survscan.errors import InputError, quoted
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.genotype_file import CALLS_PER_BYTE, GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.results.sidecar import digest
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE, pack_nearest_calls
from survscan.kernels.genotypes.packed_calls import END_PADDING

log = logging.getLogger(__name__)

# If a genotype's probabilities add up to no more than this, it is missing, or has an allele that was split off.
MIN_PROBABILITY_SUM = 0.9
# A further code of ploidy, for someone with no call who probably has one copy. It is odd, as 1 is, so that
# `ploidy % 2` finds both.
LIKELY_HAPLOID = 3
# Another, for a heterozygous call in a VCF. It is even, yet no proof of two copies: plink2 writes 0/1 for a male whose
# dosage is near one half.
HETEROZYGOUS = 4

_CALLS_AS_FLOATS = 1 << 22  # hard calls that are held as floats at a time, before they are packed
_SEX_CHECK_VARIANTS = 32  # variants on X from which the sexes are told
_MOST_WARNINGS = 5  # about broken records
_LABEL_FIELDS = 4  # that `VariantIndex` keeps as text for a variant
# A cell of a result table may hold no white space, so this turns spaces and control characters into underscores.
_TO_VISIBLE = bytes.maketrans(bytes(range(33)), b"_" * 33)


class BrokenRecordError(Exception):
    """A record's genotypes cannot be read, for the reason given. The record is skipped, and the scan goes on."""


# A record's chromosome, position, ID and alleles, with REF first. It is a plain tuple for speed, as one is made for
# every record of a file.
RecordLabels = tuple[bytes, int, bytes, Sequence[bytes]]

# What decoding a variant gives besides its dosages: the error if its record is broken; each person's ploidy if it is
# on X and the format tells that; and otherwise None.
DecodeResult = Bytes | BrokenRecordError | None


class VariantLocations(NamedTuple):
    """Where some variants are among the records. Each field has the shape `(variants,)`."""

    records: Integers  # the number of the variant's record
    alt_alleles: Integers  # which ALT allele of the record it is, counted from 1
    allele_counts: Integers  # how many alleles the record has, with REF


class VariantIndex:
    """The labels of all the variants of a file, held in memory, and the record that each belongs to.

    Attributes:
        variant_count: The number of variants.
        record_count: The number of records.
        first_variants: `(records + 1,)`. The number of each record's first variant, and then `variant_count`.
        record_positions: `(records,)`. The position of each record, in base pairs.
        chromosome_runs: As in `GenotypeFile`.
        lacks_chromosomes: Whether any record names no chromosome.
        checksum: A CRC-32 of the labels.
        memory: The bytes that the index takes.
    """

    def __init__(self, path: Path, records: Iterable[RecordLabels]) -> None:
        self.chromosome_runs: list[tuple[str, int]] = []
        self.lacks_chromosomes = False
        text = bytearray()  # each variant's chromosome, ID, ALT and REF, with a tab after each
        text_offsets = array("q", [0])  # where each variant starts in `text`, and where the last ends
        positions = array("q")
        first_variants = array("q")
        previous_chromosome = None
        for chromosome, position, name, (reference, *alternatives) in records:
            first_variant = len(text_offsets) - 1
            if chromosome != previous_chromosome:
                previous_chromosome = chromosome
                self.lacks_chromosomes |= chromosome in (b"", b"NA")
                shown_chromosome = chromosome.translate(_TO_VISIBLE) or b"0"
                self.chromosome_runs.append((shown_chromosome.decode(errors="replace"), first_variant))
            positions.append(position)
            first_variants.append(first_variant)
            shown_name = name.translate(_TO_VISIBLE) or b"."
            shown_reference = reference.translate(_TO_VISIBLE) or b"."
            for alternative in alternatives or (b".",):
                shown_alternative = alternative.translate(_TO_VISIBLE) or b"."
                text += b"%b\t%b\t%b\t%b\t" % (shown_chromosome, shown_name, shown_alternative, shown_reference)
                text_offsets.append(len(text))
        if not positions:
            raise InputError(f"{path}: the file lists no variants")

        self.variant_count = len(text_offsets) - 1
        self.record_count = len(positions)
        first_variants.append(self.variant_count)
        self.first_variants = np.asarray(first_variants)
        self.record_positions = np.asarray(positions)
        self._text = memoryview(text)
        self._text_offsets = np.asarray(text_offsets)
        self.checksum = zlib.crc32(positions, zlib.crc32(text))
        self.memory = len(text) + 24 * self.variant_count  # the text, and three arrays of int64

    def locate(self, numbers: Integers) -> VariantLocations:
        """The records and the alleles of the variants with these numbers."""
        records = self.first_variants.searchsorted(numbers, side="right") - 1
        first_variants = self.first_variants[records]
        alt_counts = self.first_variants[records + 1] - first_variants
        return VariantLocations(records=records, alt_alleles=numbers - first_variants + 1, allele_counts=alt_counts + 1)

    def read(self, numbers: Integers) -> VariantLabels:
        """The labels of the variants with these numbers."""
        # The text of each run of consecutive variants is copied in one piece.
        run_edges = np.flatnonzero(np.diff(numbers, prepend=-2, append=-2) != 1)
        starts = self._text_offsets[numbers[run_edges[:-1]]].tolist()
        stops = self._text_offsets[numbers[run_edges[1:] - 1] + 1].tolist()
        pieces = (self._text[start:stop] for start, stop in zip(starts, stops, strict=True))
        text = np.frombuffer(bytearray().join(pieces), np.uint8)

        tabs = np.flatnonzero(text == ord("\t"))
        spans = np.column_stack([np.append(0, tabs + 1)[:-1], tabs])
        chromosome, name, alternative, reference = (
            TextColumn(text, spans[field::_LABEL_FIELDS]) for field in range(_LABEL_FIELDS)
        )
        return VariantLabels(
            chromosome=chromosome,
            position=self.record_positions[self.locate(numbers).records],
            name=name,
            effect_allele=alternative,
            other_allele=reference,
        )


class RecordFile(GenotypeFile):
    """A genotype file that is decoded a record at a time. A subclass lists its records, and implements `_decode`.

    Args:
        path: The file that lists the variants.
        records: The labels of all its records, in order.
        people: Its people.
        karyotype: What the names of the chromosomes mean.
    """

    def __init__(self, path: Path, records: Iterable[RecordLabels], people: People, karyotype: Karyotype) -> None:
        self.variants_path = path
        self.people = people
        self.karyotype = karyotype
        self._index = VariantIndex(path, records)
        self.variant_count = self._index.variant_count
        self.chromosome_runs = self._index.chromosome_runs
        self.memory = self._index.memory
        self._warned_variants: set[int] = set()
        if self._index.lacks_chromosomes:
            self.unnamed_file_starts = (0,)
            log.warning(
                "%s has records that name no chromosome. They count as diploid, --chr and ranges cannot find them, and "
                "no window joins them with another file's. To name it in a BGEN, use plink2 --oxford-single-chr.",
                path,
            )
        extra = self._index.variant_count - self._index.record_count
        if extra:
            log.info("%s: records with several ALT alleles give %s more variants, one an allele", path, f"{extra:,}")

    @abstractmethod
    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[DecodeResult]:
        """Write each variant's genotypes into its row of `out`, and yield a `DecodeResult` for each.

        Even hard calls are written as dosages, in the form of `kernels.genotypes.dosage_rows`, where a haploid genotype
        is doubled. `out` has the shape `(variants, people)`, or more columns as padding.
        """

    def variants(self, numbers: Integers) -> VariantLabels:
        return self._index.read(numbers)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        unreadable = np.zeros(len(numbers), bool)
        diploid = np.zeros(len(numbers), bool)
        if self.has_dosages:
            rows = self._read_dosages(numbers, unreadable, diploid)
            return StoredGenotypes(rows, unreadable, diploid)
        packed = self._read_packed_calls(numbers, unreadable, diploid)
        return StoredGenotypes(packed, unreadable, diploid)

    def _read_packed_calls(self, numbers: Integers, unreadable: Flags, diploid: Flags) -> Bytes:
        """`StoredGenotypes.rows` as hard calls. The two arrays of flags are filled in."""
        row_bytes = self.row_bytes
        padded_people = CALLS_PER_BYTE * row_bytes
        packed = np.zeros(len(numbers) * row_bytes + END_PADDING, np.uint8)
        batch_size = math.ceil(_CALLS_AS_FLOATS / padded_people)
        threshold = 0.0  # they are whole numbers already
        for first in range(0, len(numbers), batch_size):
            batch = slice(first, first + batch_size)
            dosages = self._read_dosages(numbers[batch], unreadable[batch], diploid[batch])
            row_starts = np.arange(len(numbers[batch])) * padded_people
            pack_nearest_calls(dosages, row_starts, threshold, row_bytes, packed[first * row_bytes :])
        return packed

    def _read_dosages(self, numbers: Integers, unreadable: Flags, diploid: Flags) -> Singles:
        """`StoredGenotypes.rows` as dosages. The two arrays of flags are filled in."""
        people_count = len(self.people)
        padded_people = CALLS_PER_BYTE * math.ceil(people_count / CALLS_PER_BYTE)
        rows = np.empty(len(numbers) * padded_people + END_PADDING, np.float32)
        matrix = rows[:-END_PADDING].reshape(len(numbers), padded_people)
        rows[-END_PADDING:] = MISSING_DOSAGE
        matrix[:, people_count:] = MISSING_DOSAGE
        for row, result in enumerate(self._decode(numbers, matrix)):
            if isinstance(result, BrokenRecordError):
                matrix[row] = MISSING_DOSAGE
                unreadable[row] = True
                self._warn_of_broken_record(int(numbers[row]), result)
            elif result is not None:
                diploid[row] = not (result % 2).any()  # nobody's ploidy is 1 or LIKELY_HAPLOID
        return rows

    def _warn_of_broken_record(self, number: int, reason: BrokenRecordError) -> None:
        if len(self._warned_variants) >= _MOST_WARNINGS or number in self._warned_variants:
            return
        self._warned_variants.add(number)
        labels = self.variants(np.array([number]))
        name = labels.name.to_list()[0].decode(errors="replace")
        chromosome = labels.chromosome.to_list()[0].decode(errors="replace")
        variant = f"{quoted(name)} at {chromosome}:{labels.position[0]}"
        log.warning("%s: the variant %s cannot be read, since %s", self.variants_path, variant, reason)

    def _infer_sexes_from_ploidy(self) -> None:
        """If the file gives some people one copy of X, set everyone's sex from that.

        Males are haploid in most of the records in which anyone is. A deletion makes a few others so, in a few records.
        Someone whose only diploid calls are heterozygous is male if most of their records are, or seem to be, haploid.
        """
        ploidies = self._sample_ploidies_on_x()
        if ploidies is None:
            return
        haploid_records = (ploidies == 1).sum(axis=0)
        diploid_records = np.isin(ploidies, (2, HETEROZYGOUS)).sum(axis=0)
        ever_surely_diploid = (ploidies == 2).any(axis=0)
        likely_haploid_records = (ploidies == LIKELY_HAPLOID).sum(axis=0)
        given_sexes = self.people.sexes
        seems_haploid = (haploid_records + likely_haploid_records > diploid_records) & ~ever_surely_diploid
        male = (haploid_records > diploid_records) | seems_haploid
        female = ~male & (diploid_records > 0) & (given_sexes == Sex.UNKNOWN)

        log.info(
            "By their ploidy on X in %s, %s people are male, and %s of unknown sex are female",
            self.variants_path,
            f"{male.sum():,}",
            f"{female.sum():,}",
        )
        self._warn_of_people(
            male & (given_sexes == Sex.FEMALE),
            f"are female in {self.people.source}, but haploid on X, and count as male",
        )
        self._warn_of_people(
            (haploid_records > 0) & (ever_surely_diploid | ~male),
            f"are both haploid and diploid on X in {self.variants_path}, and count as they mostly are",
        )
        sexes = np.select([male, female], [Sex.MALE.value, Sex.FEMALE.value], given_sexes)
        self.people = replace(self.people, sex=sexes)
        self.has_haploid_males = True

    def _sample_ploidies_on_x(self) -> Bytes | None:
        """The `(variants, people)` ploidies at those of some variants, spread over X, at which anyone is haploid.

        Returns None unless that is so at a quarter of them or more.
        """
        on_x = np.flatnonzero(self.inheritance(np.arange(self.variant_count)) == Inheritance.X)
        if not len(on_x):
            return None
        numbers = np.unique(on_x[np.linspace(0, len(on_x) - 1, _SEX_CHECK_VARIANTS).astype(np.int64)])
        results = self._decode(numbers, np.empty((len(numbers), len(self.people)), np.float32))
        ploidies = np.array([result for result in results if isinstance(result, np.ndarray) and (result == 1).any()])
        return ploidies if 4 * len(ploidies) >= len(numbers) else None

    def _warn_of_people(self, affected: Flags, problem: str) -> None:
        rows = np.flatnonzero(affected)
        if len(rows):
            log.warning("%s people %s (%s)", f"{len(rows):,}", problem, self.people.example_ids(rows))

    def _digest_with(self, *contents: Bytes | Integers | list[str]) -> str:
        """The digest of the people, the variants' labels, and whatever the format adds for its genotypes."""
        return digest(*self.people.digest_contents, np.array([self._index.checksum]), *contents)
