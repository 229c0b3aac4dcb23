"""Genotypes that are a numpy array in memory, offered to the tests as a file's are."""

import math

import numpy as np

from survscan.arrays import Integers, SingleMatrix
from survscan.io.genotypes.chromosomes import HUMAN
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.results.sidecar import digest
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE, pack_nearest_calls
from survscan.kernels.genotypes.packed_calls import END_PADDING

_NO_CHROMOSOME = "0"  # as in PLINK. Everyone has two copies of it.


class ArrayGenotypes(GenotypeFile):
    """Autosomal variants with no places. Their effect allele, which is the one counted, is called ALT.

    copies: (variants, people), from 0 to 2, with NaN for a missing call. They are dosages unless all are whole.
    names: one for each variant.
    """

    def __init__(self, copies: SingleMatrix, names: list[str], people: People) -> None:
        self._copies = copies
        self._names = TextColumn.of(names)
        self.people = people
        self.variant_count = len(copies)
        self.variants_path = people.source
        self.chromosome_runs = [(_NO_CHROMOSOME, 0)]
        self.karyotype = HUMAN
        self.has_dosages = any((np.abs(row - np.rint(row)) > 0).any() for row in copies)

    @property
    def digest(self) -> str:
        return digest(*self.people.digest_contents, self._copies)

    @property
    def modification_time(self) -> str:
        return ""

    def variants(self, numbers: Integers) -> VariantLabels:
        return VariantLabels(
            chromosome=TextColumn.repeated(_NO_CHROMOSOME, len(numbers)),
            position=numbers + 1,
            name=self._names.take(numbers),
            effect_allele=TextColumn.repeated("ALT", len(numbers)),
            other_allele=TextColumn.repeated("REF", len(numbers)),
        )

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        count = len(numbers)
        packed_width = math.ceil(len(self.people) / 4)
        width = 4 * packed_width
        dosages = np.full(count * width + END_PADDING, MISSING_DOSAGE, np.float32)
        rows = dosages[:-END_PADDING].reshape(count, width)
        rows[:, : len(self.people)] = np.nan_to_num(self._copies[numbers], nan=MISSING_DOSAGE)
        no_flags = np.zeros(count, bool)
        if self.has_dosages:
            return StoredGenotypes(rows=dosages, unreadable=no_flags, diploid=no_flags)
        packed = np.zeros(count * packed_width + END_PADDING, np.uint8)
        pack_nearest_calls(dosages, np.arange(count) * width, 0.0, packed_width, packed)
        return StoredGenotypes(rows=packed, unreadable=no_flags, diploid=no_flags)
