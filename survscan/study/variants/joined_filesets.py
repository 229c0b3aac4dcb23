"""Several genotype files, such as one for each chromosome, read as one."""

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
    """The people are those of the first fileset. Another may order them differently, or lack some."""

    def __init__(self, path: Path, files: list[GenotypeFile]) -> None:
        self._files, self.variants_path, first = files, path, files[0]
        self.people, self.karyotype, self.has_dosages = first.people, first.karyotype, first.has_dosages
        self._places = [self._find_people(file) for file in files]  # of our people in each, unless they are the same
        self._starts = np.cumsum([0, *(file.variant_count for file in files)])
        self.variant_count, self.memory = int(self._starts[-1]), sum(file.memory for file in files)
        self.chromosome_runs = [
            (name, int(offset + start))
            for file, offset in zip(files, self._starts, strict=False)
            for name, start in file.chromosome_runs
        ]
        self.people = replace(self.people, sex=self._sexes())
        self.thread_memory = max(file.thread_memory for file in files)
        self.has_haploid_males = any(
            file.has_haploid_males for file in files
        )  # a pseudo-autosomal region may have its own file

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
        blocks = [self._files[which].variants(own) for which, own in self._split(numbers)]
        return blocks[0] if len(blocks) == 1 else VariantLabels.joined(blocks)

    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        blocks = [self._in_our_order(which, own) for which, own in self._split(numbers)]
        return blocks[0] if len(blocks) == 1 else StoredGenotypes.joined(blocks)

    def _sexes(self) -> Integers:
        """Filesets with X or Y have the last word, since the others' .fam files often give no sex."""
        sexes = np.zeros(len(self.people), np.int64)

        def has_sex_chromosome(which: int) -> bool:
            return any(self.karyotype.inheritance(name) for name, _ in self._files[which].chromosome_runs)

        for which in sorted(range(len(self._files)), key=has_sex_chromosome):
            own, places = self._files[which].people.sexes, self._places[which]
            own = own if places is None else np.where(places == ABSENT, 0, own[places])
            sexes = np.where(own, own, sexes)
        return sexes

    def _split(self, numbers: Integers) -> Iterator[tuple[int, Integers]]:
        """Each fileset that has some of these variants, and their numbers in it."""
        edges = numbers.searchsorted(self._starts)
        for which in np.flatnonzero(np.diff(edges)).tolist():
            yield which, numbers[edges[which] : edges[which + 1]] - self._starts[which]

    def _in_our_order(self, which: int, numbers: Integers) -> StoredGenotypes:
        theirs, places = self._files[which].stored_genotypes(numbers), self._places[which]
        if places is None:
            return theirs
        kind = theirs.rows.dtype
        ours = replace(theirs, rows=np.zeros(len(numbers) * self.row_bytes // kind.itemsize + END_PADDING, kind))
        if self.has_dosages:
            ours.matrix[:, : len(places)] = np.where(
                places == ABSENT, MISSING_DOSAGE, theirs.matrix.take(places, axis=1)
            )
        else:
            reorder_people(theirs.rows, theirs.matrix.shape[1], len(numbers), places, ours.rows)
        return ours

    def _find_people(self, file: GenotypeFile) -> Integers | None:
        places, ours, theirs = match_people(self.people, file.people), self.people.source, file.people.source
        absent = np.flatnonzero(places == ABSENT)
        if len(absent):
            shown = f"{len(absent):,}", ours, theirs, self.people.example_ids(absent)
            log.warning("%s people of %s are not in %s (%s), and their calls there count as missing", *shown)
        if extra := len(file.people) - len(places) + len(absent):
            log.warning("%s people of %s are not in %s, and are left out", f"{extra:,}", theirs, ours)
        return None if np.array_equal(places, np.arange(len(file.people))) else places
