"""What a genotype file offers to a scan, whatever its format.

Variants are numbered from 0 in the order of the file, and a scan reads them in blocks. Wherever a method takes
`numbers`, they are the `(variants,)` numbers of a block, in increasing order.
"""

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
from survscan.genotypes.ploidy import Inheritance, Ploidy, Sex
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn
from survscan.kernels.genotypes.packed_calls import END_PADDING

BLOCK_BYTES = 8 << 20  # the genotypes in a block should take about this much memory
LONGEST_BLOCK = 4096  # variants
CALLS_PER_BYTE = 4  # a hard call takes two bits

_DOSAGE_BYTES = 4  # a float32
_VECTOR_VARIANTS = 64  # a block holds whole vectors of this many variants
# A block of hard calls has at least this many vectors, so that the variants which a filter leaves still fill most.
_FEWEST_HARD_CALL_VECTORS = 3
_LABELS_AT_ONCE = 1 << 15  # variants whose labels are read at a time, when no genotypes are


@dataclass(frozen=True)
class VariantLabels:
    """The names, positions and alleles of a block of variants, as the file spells them. Each has `(variants,)` values.

    A genotype counts the copies of `effect_allele`.
    """

    chromosome: TextColumn
    position: Integers
    name: TextColumn
    effect_allele: TextColumn
    other_allele: TextColumn

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Several blocks as one."""
        return cls(
            chromosome=TextColumn.concatenate([block.chromosome for block in blocks]),
            position=np.concatenate([block.position for block in blocks]),
            name=TextColumn.concatenate([block.name for block in blocks]),
            effect_allele=TextColumn.concatenate([block.effect_allele for block in blocks]),
            other_allele=TextColumn.concatenate([block.other_allele for block in blocks]),
        )

    def __len__(self) -> int:
        return len(self.position)

    def take(self, rows: Integers) -> Self:
        """The variants in these rows of the block."""
        return type(self)(
            chromosome=self.chromosome.take(rows),
            position=self.position[rows],
            name=self.name.take(rows),
            effect_allele=self.effect_allele.take(rows),
            other_allele=self.other_allele.take(rows),
        )


@dataclass(frozen=True)
class StoredGenotypes:
    """The genotypes of a block of variants for everyone in the file, before anything is known of who is analysed.

    Attributes:
        rows: A row for each variant, one after another, and then `END_PADDING` elements for the kernels. A row is
            packed hard calls or float32 dosages, and is padded to a multiple of four people.
        unreadable: `(variants,)`. Whether the variant's record is broken, so that all its genotypes are missing.
        diploid: `(variants,)`. Whether the variant is on X, and yet its record gives nobody a single copy.
    """

    rows: GenotypeRows
    unreadable: Flags
    diploid: Flags

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Several blocks as one."""
        unpadded_rows = [block.rows[:-END_PADDING] for block in blocks[:-1]]
        return cls(
            rows=np.concatenate([*unpadded_rows, blocks[-1].rows]),
            unreadable=np.concatenate([block.unreadable for block in blocks]),
            diploid=np.concatenate([block.diploid for block in blocks]),
        )

    @property
    def matrix(self) -> GenotypeRows:
        """A view of `rows` with the shape `(variants, elements of a row)`."""
        return self.rows[:-END_PADDING].reshape(len(self.unreadable), -1)


class GenotypeFile(ABC):
    """A genotype file that has been opened and checked. It is safe to read from several threads.

    Attributes:
        people: Everyone in the file, in its order.
        variant_count: The number of variants. A record with several ALT alleles gives a variant for each.
        variants_path: The file that lists the variants, for messages.
        chromosome_runs: For each run of variants on one chromosome, its name and the number of its first variant.
        unnamed_file_starts: The number of the first variant of each file in which some records name no chromosome.
        karyotype: What the names of the chromosomes mean.
        has_dosages: Whether the file stores dosages, and not hard calls.
        hard_call_threshold: If the dosages are to become hard calls, how far one may be from a whole number.
        has_haploid_males: Whether the file gives its males one copy of X. A record on X in which nobody has one copy
            is then pseudo-autosomal.
        memory: The bytes that the open file holds in memory, beyond an offset for each variant.
        thread_memory: The further bytes that each thread needs to read it.
    """

    people: People
    variant_count: int
    variants_path: Path
    chromosome_runs: list[tuple[str, int]]
    unnamed_file_starts: tuple[int, ...] = ()
    karyotype: Karyotype
    has_dosages = False
    hard_call_threshold: float | None = None
    has_haploid_males = False
    memory = 0
    thread_memory = 0

    @property
    @abstractmethod
    def digest(self) -> str:
        """A checksum of the people, the variants, and as much of the genotypes as is quick to read."""

    @property
    @abstractmethod
    def modification_time(self) -> str:
        """When the genotypes were written, or "" if the digest covers them all."""

    @abstractmethod
    def variants(self, numbers: Integers) -> VariantLabels:
        """Read the names, positions and alleles of these variants."""

    @abstractmethod
    def stored_genotypes(self, numbers: Integers) -> StoredGenotypes:
        """Read the genotypes of these variants, for everyone in the file."""

    @property
    def row_bytes(self) -> int:
        """The bytes that one variant's genotypes take in memory."""
        packed_bytes = math.ceil(len(self.people) / CALLS_PER_BYTE)
        return packed_bytes * CALLS_PER_BYTE * _DOSAGE_BYTES if self.has_dosages else packed_bytes

    @property
    def block_size(self) -> int:
        """How many variants to read at a time."""
        vectors = BLOCK_BYTES // (_VECTOR_VARIANTS * self.row_bytes)
        fewest_vectors = 1 if self.has_dosages else _FEWEST_HARD_CALL_VECTORS
        most_vectors = LONGEST_BLOCK // _VECTOR_VARIANTS
        return _VECTOR_VARIANTS * min(max(vectors, fewest_vectors), most_vectors)

    def all_variants(self) -> Iterator[VariantLabels]:
        """The labels of every variant, in blocks."""
        for first in range(0, self.variant_count, _LABELS_AT_ONCE):
            yield self.variants(np.arange(first, min(first + _LABELS_AT_ONCE, self.variant_count)))

    def with_hard_calls(self, threshold: float) -> Self:
        """The same file, but `calls` rounds a dosage within `threshold` of 0, 1 or 2, and makes any other missing."""
        other = copy.copy(self)
        other.hard_call_threshold = threshold
        return other

    def fill_in_sexes(self, sexes: Integers) -> None:
        """Give these `(people,)` codes of `Sex` to those who have none. It must come before any call of `calls`."""
        own = self.people.sexes
        self.people = replace(self.people, sex=np.where(own == Sex.UNKNOWN, sexes, own))

    def inheritance(self, numbers: Integers) -> Integers:
        """Each variant's code of `Inheritance`, by the name of its chromosome."""
        runs = self._run_starts.searchsorted(numbers, side="right") - 1
        return self._run_inheritance[runs]

    def calls(self, numbers: Integers, sample: AnalysedPeople) -> GenotypeBlock:
        """Read these variants' hard calls or dosages, and count them among the people who are analysed.

        On X, Y and MT, a genotype that a person's sex rules out is made missing.
        """
        stored = self.stored_genotypes(numbers)
        pseudo_autosomal = stored.diploid & self.has_haploid_males
        inheritance = np.where(pseudo_autosomal, Inheritance.DIPLOID.value, self.inheritance(numbers))
        ploidy = None
        if inheritance.any():  # some variant is not diploid
            ploidy = replace(self._ploidy_of_people, inheritance=inheritance)
            if self.has_dosages:
                ploidy.drop_impossible_dosages(stored.matrix)
            else:
                ploidy.drop_impossible_calls(stored.matrix)

        row_starts = np.arange(len(numbers)) * stored.matrix.shape[1]
        if not self.has_dosages:
            return HardCalls.from_rows(stored.rows, row_starts, sample, ploidy, stored.unreadable)
        dosages = Dosages.from_rows(stored.rows, row_starts, sample, ploidy, stored.unreadable)
        if self.hard_call_threshold is None:
            return dosages
        return dosages.to_hard_calls(self.hard_call_threshold)

    @cached_property
    def _run_starts(self) -> Integers:
        return np.array([start for _, start in self.chromosome_runs])

    @cached_property
    def _run_inheritance(self) -> Integers:
        return np.array([self.karyotype.inheritance(name) for name, _ in self.chromosome_runs])

    @cached_property
    def _ploidy_of_people(self) -> Ploidy:
        return Ploidy.from_sexes(self.people.sexes)
