"""What every genotype format offers to a scan."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Flags, GenotypeRows, Integers
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock, HardCalls
from survscan.genotypes.dosages import Dosages
from survscan.genotypes.ploidy import Inheritance, Ploidy
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.packed_calls import END_PADDING

BLOCK_BYTES = 8 << 20
LONGEST_BLOCK = 4096  # variants


@dataclass(frozen=True)
class VariantLabels:
    """Names and places for a block of variants, as the file spells them."""

    chromosome: TextColumn
    position: Integers
    name: TextColumn
    effect_allele: TextColumn
    other_allele: TextColumn

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        columns = zip(*((x.chromosome, x.name, x.effect_allele, x.other_allele) for x in blocks), strict=True)
        chromosome, *others = map(TextColumn.concatenate, columns)
        return cls(chromosome, np.concatenate([x.position for x in blocks]), *others)

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Integers) -> Self:
        alleles = self.effect_allele.take(rows), self.other_allele.take(rows)
        return type(self)(self.chromosome.take(rows), self.position[rows], self.name.take(rows), *alleles)


@dataclass(frozen=True)
class StoredGenotypes:
    """Some variants' genotypes, before anything is known of who is analysed."""

    rows: GenotypeRows  # one after another, and then the kernels' slack
    unreadable: Flags
    diploid: Flags  # on X, and yet the record gives nobody one copy

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        rows = np.concatenate([*(x.rows[:-END_PADDING] for x in blocks[:-1]), blocks[-1].rows])
        return cls(rows, np.concatenate([x.unreadable for x in blocks]), np.concatenate([x.diploid for x in blocks]))

    @property
    def matrix(self) -> GenotypeRows:
        return self.rows[:-END_PADDING].reshape(len(self.unreadable), -1)


class GenotypeFile(ABC):
    """A checked file. Variants are numbered from 0, and are asked for in increasing order, from any thread."""

    people: People
    variant_count: int
    variants_path: Path
    chromosome_runs: list[tuple[str, int]]  # each run of variants on one chromosome: its name, and where it starts
    karyotype: Karyotype
    has_dosages = False  # whether it stores them
    hard_call_threshold: float | None = None  # if they are to become hard calls
    has_haploid_males = False  # whether it gives its males one copy of X, so that two mark a pseudo-autosomal region
    memory = thread_memory = 0  # the bytes that it holds, beyond an offset a variant; and those for each reader

    @property
    @abstractmethod
    def digest(self) -> str:
        """Of the people, the variants, and as much of the genotypes as is quick to read."""

    @property
    @abstractmethod
    def modification_time(self) -> str:
        """When the genotypes were written, or nothing if the digest covers them all."""

    @abstractmethod
    def variants(self, numbers: Integers) -> VariantLabels: ...

    @abstractmethod
    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes: ...

    @property
    def row_bytes(self) -> int:
        return math.ceil(len(self.people) / 4) * (16 if self.has_dosages else 1)

    @property
    def block_size(self) -> int:
        """How many variants to read at a time."""
        # Whole vectors of variants, and enough of them that those which a filter leaves still fill most.
        return 64 * min(max(BLOCK_BYTES // (64 * self.row_bytes), 1 if self.has_dosages else 3), LONGEST_BLOCK // 64)

    def all_variants(self) -> Iterator[VariantLabels]:
        for first in range(0, self.variant_count, 1 << 15):
            yield self.variants(np.arange(first, min(first + (1 << 15), self.variant_count)))

    def with_hard_calls(self, threshold: float) -> Self:
        other = copy.copy(self)
        other.hard_call_threshold = threshold
        return other

    def inheritance(self, numbers: Integers) -> Integers:
        starts, kinds = self._runs
        return kinds[starts.searchsorted(numbers, side="right") - 1]

    def calls(self, numbers: Integers, sample: AnalysedPeople) -> GenotypeBlock:
        stored, ploidy = self.stored_genotypes(numbers), None
        pseudo_autosomal = stored.diploid & self.has_haploid_males
        inheritance = np.where(pseudo_autosomal, Inheritance.DIPLOID.value, self.inheritance(numbers))
        if inheritance.any():
            ploidy = replace(self._ploidy, inheritance=inheritance)
            (ploidy.drop_impossible_dosages if self.has_dosages else ploidy.drop_impossible_calls)(stored.matrix)
        rows = stored.rows, np.arange(len(numbers)) * stored.matrix.shape[1], sample, ploidy, stored.unreadable
        if not self.has_dosages:
            return HardCalls.from_rows(*rows)
        dosages = Dosages.from_rows(*rows)
        return dosages if self.hard_call_threshold is None else dosages.to_hard_calls(self.hard_call_threshold)

    @cached_property
    def _runs(self) -> tuple[Integers, Integers]:
        names, starts = zip(*self.chromosome_runs, strict=True)
        return np.array(starts), np.array([self.karyotype.inheritance(name) for name in names])

    @cached_property
    def _ploidy(self) -> Ploidy:
        return Ploidy.from_sexes(self.people.sexes)
