"""Several genotype files, such as one for each chromosome, read as if they were one."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredGenotypes, VariantLabels
from survscan.io.results.sidecar import digest
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE
from survscan.kernels.genotypes.packed_calls import END_PADDING, reorder_people
from survscan.study.people.id_matching import ABSENT, match_people

log = logging.getLogger(__name__)


class JoinedFilesets(GenotypeFile):
    """The variants of all `files`, numbered on from one file to the next. `path` names the whole in messages.

    The people are those of the first file. Another may order them differently, or lack some, whose calls there are
    missing.
    """

    def __init__(self, path: Path, files: list[GenotypeFile]) -> None:
        self._files = files
        self.variants_path = path
        self.karyotype = files[0].karyotype
        self.has_dosages = files[0].has_dosages

        self.people = files[0].people
        self._people_rows = [self._find_people(file) for file in files]
        self.people = replace(self.people, sex=self._combine_sexes())

        self._first_variants = np.cumsum([0, *(file.variant_count for file in files)])  # the last is the total
        self.variant_count = int(self._first_variants[-1])
        self.chromosome_runs = [
            (name, int(first_variant + start))
            for file, first_variant in zip(files, self._first_variants, strict=False)
            for name, start in file.chromosome_runs
        ]
        self.unnamed_file_starts = tuple(
            int(first_variant)
            for file, first_variant in zip(files, self._first_variants, strict=False)
            if file.unnamed_file_starts
        )
        self.memory = sum(file.memory for file in files)
        self.thread_memory = max(file.thread_memory for file in files)
        # A pseudo-autosomal region may have its own file.
        self.has_haploid_males = any(file.has_haploid_males for file in files)

    @property
    def block_size(self) -> int:
        return self._files[0].block_size

    @property
    def digest(self) -> str:
        return digest([file.digest for file in self._files])

    @property
    def modification_time(self) -> str:
        return " ".join(file.modification_time for file in self._files).strip()

    def variants(self, numbers: Integers) -> VariantLabels:
        blocks = [self._files[index].variants(in_file) for index, in_file in self._split_by_file(numbers)]
        return blocks[0] if len(blocks) == 1 else VariantLabels.joined(blocks)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        blocks = [self._read_reordered(index, in_file) for index, in_file in self._split_by_file(numbers)]
        return blocks[0] if len(blocks) == 1 else StoredGenotypes.joined(blocks)

    def fill_in_sexes(self, sexes: Integers) -> None:
        """Each file gets them too, for its digest, and since a VCF is decoded by sex."""
        super().fill_in_sexes(sexes)
        for file, rows in zip(self._files, self._people_rows, strict=True):
            file_sexes = sexes
            if rows is not None:
                file_sexes = np.zeros(len(file.people), np.int64)
                file_sexes[rows[rows != ABSENT]] = sexes[rows != ABSENT]
            file.fill_in_sexes(file_sexes)

    def _find_people(self, file: GenotypeFile) -> Integers | None:
        """The row in `file` of each of our people, or None if it has just the same people in the same order."""
        rows = match_people(self.people, file.people)
        absent = np.flatnonzero(rows == ABSENT)
        if len(absent):
            log.warning(
                "%s people of %s are not in %s (%s), and their calls there count as missing",
                f"{len(absent):,}",
                self.people.source,
                file.people.source,
                self.people.example_ids(absent),
            )
        extra = len(file.people) - len(rows) + len(absent)
        if extra:
            log.warning(
                "%s people of %s are not in %s, and are left out", f"{extra:,}", file.people.source, self.people.source
            )
        return None if np.array_equal(rows, np.arange(len(file.people))) else rows

    def _combine_sexes(self) -> Integers:
        """Each person's sex, or 0. Files with X or Y take precedence, as the others' .fam files often give no sex."""

        def has_sex_chromosome(index: int) -> bool:
            return any(self.karyotype.inheritance(name) for name, _ in self._files[index].chromosome_runs)

        sexes = np.zeros(len(self.people), np.int64)
        for index in sorted(range(len(self._files)), key=has_sex_chromosome):
            file_sexes = self._files[index].people.sexes
            rows = self._people_rows[index]
            if rows is not None:
                file_sexes = np.where(rows == ABSENT, 0, file_sexes[rows])
            sexes = np.where(file_sexes != 0, file_sexes, sexes)
        return sexes

    def _split_by_file(self, numbers: Integers) -> Iterator[tuple[int, Integers]]:
        """The index of each file that has some of these variants, and their numbers within that file."""
        edges = numbers.searchsorted(self._first_variants)
        for index in np.flatnonzero(np.diff(edges)).tolist():
            yield index, numbers[edges[index] : edges[index + 1]] - self._first_variants[index]

    def _read_reordered(self, index: int, numbers: Integers) -> StoredGenotypes:
        """Some variants of one file, with the people in the order of the first file."""
        stored = self._files[index].stored_genotypes(numbers)
        people_rows = self._people_rows[index]
        return stored if people_rows is None else with_people_in_rows(stored, people_rows, self)


def with_people_in_rows(stored: StoredGenotypes, people_rows: Integers, target: GenotypeFile) -> StoredGenotypes:
    """A block for the people of `target`, each of whom has a row in the file of `stored`, or is ABSENT and uncalled."""
    variant_count = len(stored.unreadable)
    dtype = stored.rows.dtype
    length = variant_count * target.row_bytes // dtype.itemsize + END_PADDING
    reordered = replace(stored, rows=np.zeros(length, dtype))
    if target.has_dosages:
        dosages = stored.matrix.take(people_rows, axis=1)
        reordered.matrix[:, : len(people_rows)] = np.where(people_rows == ABSENT, MISSING_DOSAGE, dosages)
    else:
        reorder_people(stored.rows, stored.matrix.shape[1], variant_count, people_rows, reordered.rows)
    return reordered
