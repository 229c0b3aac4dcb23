"""A genotype file with further people, all of whose calls are missing."""

import numpy as np

from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.tables.people_ids import People
from survscan.study.people.id_matching import ABSENT
from survscan.study.variants.joined_filesets import with_people_in_rows


def pad_genotypes(file: GenotypeFile, people: People) -> GenotypeFile:
    """The genotypes of `people`, who are those of the file and then any others."""
    return file if len(people) == len(file.people) else _PaddedGenotypes(file, people)


class _PaddedGenotypes(GenotypeFile):
    def __init__(self, file: GenotypeFile, people: People) -> None:
        self._file = file
        self._people_rows = np.arange(len(people))
        self._people_rows[len(file.people) :] = ABSENT
        self.people = people
        self.variant_count = file.variant_count
        self.variants_path = file.variants_path
        self.chromosome_runs = file.chromosome_runs
        self.unnamed_file_starts = file.unnamed_file_starts
        self.karyotype = file.karyotype
        self.has_dosages = file.has_dosages
        self.hard_call_threshold = file.hard_call_threshold
        self.has_haploid_males = file.has_haploid_males
        self.memory = file.memory
        self.thread_memory = file.thread_memory + 2 * self.block_size * self.row_bytes  # a block is copied

    @property
    def digest(self) -> str:
        return self._file.digest

    @property
    def modification_time(self) -> str:
        return self._file.modification_time

    def variants(self, numbers: Integers) -> VariantLabels:
        return self._file.variants(numbers)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        return with_people_in_rows(self._file.stored_genotypes(numbers), self._people_rows, self)
