"""Blocks of genotypes, and the people among whom their alleles are counted.

A genotype file usually holds more people than a model does, and in another order. A block keeps its rows as the file
has them, with one row a variant, and `AnalysedPeople` says where in a row each of the model's people is. So several
endpoints, or the permutations of one, can share the rows without a copy.

`GenotypeBlock` is what all blocks offer. `HardCalls` is here, and `Dosages` in `dosages`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import (
    Bytes,
    Counts,
    FlagMatrix,
    Flags,
    FloatMatrix,
    Floats,
    GenotypeRows,
    Indices,
    IntegerMatrix,
    Integers,
    Words,
)
from survscan.genotypes.plink_codes import (
    CODE_COUNT,
    COPIES_BY_CODE,
    MISSING_CODE,
    NO_COPIES_CODE,
    ONE_COPY_CODE,
    TWO_COPIES_CODE,
)
from survscan.genotypes.ploidy import PEOPLE_PER_WORD, Ploidy, people_mask
from survscan.kernels.genotypes.hardy_weinberg import hardy_weinberg_exact_p
from survscan.kernels.genotypes.packed_calls import END_PADDING, count_calls, recode_calls, sum_by_code

# The columns of `GenotypeBlock.counts`, in the order that the kernels write them. `Dosages` has its own first two.
_HOMOZYGOTES = 0  # people with two copies of the effect allele
_HETEROZYGOTES = 1
_MISSING_CALLS = 2
_MISSING_AMONG_EVENTS = 3
COUNTS_PER_VARIANT = 4

# The columns of `GenotypeBlock.haploid_counts`.
_HAPLOID_EFFECT_COPIES = 0
_HAPLOID_CALLS = 1

_PARTIAL_SUMS = 16  # that the kernel `sum_by_code` keeps for each code


class AnalysedPeople:
    """The people of one model: where they are in the rows of a genotype file, and which of them had the event.

    positions: (people,), each person's place in the file, in the order of the model's data.
    event: (people,), in the same order.
    single_use: whether these people serve only one block, so that no costly preparation for them would pay.

    `size` counts the people, and `row_bytes` is the length of a packed row of the file. `people_mask` and
    `event_mask` pick all the people, and those with an event, out of such a row.
    """

    def __init__(self, positions: Integers, people_in_file: int, event: Flags, single_use: bool = False) -> None:
        self.positions = positions
        self.single_use = single_use
        self.size = len(positions)
        self.event_count = int(event.sum())
        self.row_bytes = math.ceil(people_in_file / 4)
        self.people_mask = people_mask(positions, people_in_file)
        self.event_mask = people_mask(positions[event], people_in_file)
        self._people_in_file = people_in_file
        self._event = event

    @cached_property
    def with_event(self) -> "AnalysedPeople":
        """Those of the people who had the event."""
        return self.subset(np.flatnonzero(self._event))

    def subset(self, people: Integers) -> "AnalysedPeople":
        """Some of the people, given by their rows in the model's data."""
        return AnalysedPeople(self.positions[people], self._people_in_file, self._event[people])

    def permuted(self, sources: Indices) -> "AnalysedPeople":
        """The people with the genotypes of person i moved to the outcome and covariates of person sources[i]."""
        positions = np.empty_like(self.positions)
        positions[sources] = self.positions
        return AnalysedPeople(positions, self._people_in_file, self._event, single_use=True)

    def in_file_order(self, values: Floats) -> Floats:
        """Lay out `values`, which is (people,), as a row of the file. The file's other people and the padding get 0."""
        row = np.zeros(len(self.people_mask) * PEOPLE_PER_WORD)
        row[self.positions] = values
        return row


@dataclass(frozen=True)
class GenotypeBlock(ABC):
    """The genotypes of some variants, with their counts among the analysed people. Make one with `from_rows`.

    A genotype is the number of copies of the effect allele, and a haploid call is held as a homozygote. Properties
    have the shape (variants,) unless they say otherwise. Counts of copies are whole for hard calls only.

    rows: a flat array that holds a row for each variant, over all the people in the file.
    row_starts: (variants,), where each variant's row starts in `rows`.
    sample: the people who are counted.
    counts: (variants, 4), two sums that depend on the kind of block, the missing calls, and those among events.
    ploidy: None if all the variants are diploid.
    haploid_counts: (variants, 2), which `haploid_effect_copies` and `haploid_calls` give by name.
    unreadable: (variants,), true where the file's record is broken, so that all the calls are missing.
    """

    rows: GenotypeRows
    row_starts: Integers
    sample: AnalysedPeople
    counts: Counts
    ploidy: Ploidy | None
    haploid_counts: Counts
    unreadable: Flags

    @classmethod
    def from_rows(
        cls,
        rows: GenotypeRows,
        starts: Integers,
        sample: AnalysedPeople,
        ploidy: Ploidy | None = None,
        unreadable: Flags | None = None,
    ) -> Self:
        """Make a block, by counting the calls of `sample` in the rows that begin at `starts`."""
        counts = cls._count(rows, starts, sample.people_mask, sample.event_mask)
        haploid_counts = np.zeros((len(starts), 2), counts.dtype)
        if ploidy:
            for group in ploidy.groups():
                haploid = sample.people_mask & group.one_copy
                among_haploid = cls._count(rows, starts[group.variants], haploid, haploid)
                haploid_counts[group.variants, _HAPLOID_EFFECT_COPIES] = cls._genotype_sums(among_haploid) / 2
                haploid_counts[group.variants, _HAPLOID_CALLS] = _people_in(haploid) - among_haploid[:, _MISSING_CALLS]
        return cls(
            rows=rows,
            row_starts=starts,
            sample=sample,
            counts=counts,
            ploidy=ploidy,
            haploid_counts=haploid_counts,
            unreadable=np.zeros(len(starts), bool) if unreadable is None else unreadable,
        )

    def __len__(self) -> int:
        return len(self.row_starts)

    def take(self, variants: Integers) -> Self:
        """Some of the variants, with no copy of the genotypes."""
        return type(self)(
            rows=self.rows,
            row_starts=self.row_starts[variants],
            sample=self.sample,
            counts=self.counts.take(variants, axis=0),
            ploidy=self.ploidy.take(variants) if self.ploidy else None,
            haploid_counts=self.haploid_counts.take(variants, axis=0),
            unreadable=self.unreadable[variants],
        )

    def among(self, sample: AnalysedPeople) -> Self:
        """The same rows, counted among other people."""
        if sample is self.sample:
            return self
        return self.from_rows(self.rows, self.row_starts, sample, self.ploidy, self.unreadable)

    @property
    def people_called(self) -> Integers:
        """The number of people with a call."""
        return self.sample.size - self.counts[:, _MISSING_CALLS].astype(np.int64, copy=False)

    @property
    def events_called(self) -> Integers:
        """The number of people with both a call and an event."""
        return self.sample.event_count - self.counts[:, _MISSING_AMONG_EVENTS].astype(np.int64, copy=False)

    @property
    def people_with_chromosome(self) -> Integers:
        """The number of people who could have a call, which on Y leaves out the females."""
        people = np.full(len(self), self.sample.size)
        if self.ploidy:
            for group in self.ploidy.groups():
                people[group.variants] -= _people_in(self.sample.people_mask & group.no_copy)
        return people

    @property
    def haploid_calls(self) -> Counts:
        """The number of people who have a call and only one copy of the chromosome."""
        return self.haploid_counts[:, _HAPLOID_CALLS]

    @property
    def haploid_effect_copies(self) -> Counts:
        """The copies of the effect allele that those people have."""
        return self.haploid_counts[:, _HAPLOID_EFFECT_COPIES]

    @property
    def effect_copies(self) -> Counts:
        """The copies of the effect allele. A haploid call counts once."""
        return self._genotype_sums(self.counts) - self.haploid_effect_copies

    @property
    def total_copies(self) -> Counts:
        """The copies of both alleles. A haploid call counts once."""
        return 2 * self.people_called - self.haploid_calls

    @property
    def effect_frequency(self) -> Floats:
        """The frequency of the effect allele, or NaN where nobody has a call."""
        return self.effect_copies / np.where(self.people_called > 0, self.total_copies, np.nan)

    @property
    def effect_is_major(self) -> Flags:
        """Whether the effect allele is the more common one. At a tie it is the minor allele."""
        return 2 * self.effect_copies > self.total_copies

    @property
    def minor_copies(self) -> Counts:
        """The minor allele count (MAC)."""
        effect_copies = self.effect_copies
        return np.minimum(effect_copies, self.total_copies - effect_copies)

    @property
    def minor_frequency(self) -> Floats:
        """The minor allele frequency (MAF), or 0 where nobody has a call."""
        return self.minor_copies / np.maximum(self.total_copies, 1)

    @property
    def mean_genotype(self) -> Floats:
        """The mean of the genotypes as they are held, from 0 to 2, or NaN where nobody has a call."""
        return self._genotype_sums(self.counts) / np.where(self.people_called > 0, self.people_called, np.nan)

    @property
    @abstractmethod
    def row_bytes(self) -> int:
        """The memory that one variant's row takes."""

    @property
    @abstractmethod
    def varies(self) -> Flags:
        """Whether any two calls differ."""

    @property
    @abstractmethod
    def imputation_r2(self) -> Floats:
        """The quality of imputation. Only dosages have it, and hard calls that were made from dosages."""

    @property
    @abstractmethod
    def hard_calls(self) -> "HardCalls":
        """The block itself, or the calls that are nearest to its dosages."""

    @abstractmethod
    def centred_genotype(self, variant: int) -> Floats:
        """One variant's genotypes less their mean: (people,), with NaN for a missing call."""

    @abstractmethod
    def sums_by_code(self, values: Floats) -> FloatMatrix:
        """Sum `values`, from `AnalysedPeople.in_file_order`, over the people with each code: (variants, codes)."""

    @staticmethod
    @abstractmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> Counts:
        """The field `counts`, for the people in the mask `people`, of whom those in `events` had the event."""

    @staticmethod
    @abstractmethod
    def _genotype_sums(counts: Counts) -> Counts:
        """The sum of each variant's genotypes as they are held, so that a haploid copy counts twice."""


@dataclass(frozen=True)
class HardCalls(GenotypeBlock):
    """A block whose rows are packed as in PLINK's .bed files, with one of the `plink_codes` in two bits a person.

    The first two columns of `counts` are the people with two copies of the effect allele, and those with one.

    source_dosages: the dosages that the calls were made from, if any.
    """

    source_dosages: GenotypeBlock | None = None

    def take(self, variants: Integers) -> Self:
        taken = super().take(variants)
        if self.source_dosages is None:
            return taken
        return replace(taken, source_dosages=self.source_dosages.take(variants))

    def among(self, sample: AnalysedPeople) -> Self:
        recounted = super().among(sample)
        if self.source_dosages is None:
            return recounted
        return replace(recounted, source_dosages=self.source_dosages)

    def recoded(self, codes: IntegerMatrix, ploidy: Ploidy | None = None) -> Self:
        """A block with new rows, in which a call of variant v with the code c has the code codes[v, c]."""
        row_words = len(self.sample.people_mask)
        row_bytes = 8 * row_words
        packed = np.zeros(len(self) * row_bytes + END_PADDING, np.uint8)
        recode_calls(self.rows, self.row_starts, codes, row_words, packed.view(np.uint64))
        return self.from_rows(packed, np.arange(len(self)) * row_bytes, self.sample, ploidy)

    def with_groups_missing(self, groups: FlagMatrix) -> Self:
        """A block in which the calls that `groups` marks are missing. `groups` is (variants, codes)."""
        if not groups.any():
            return self
        return self.recoded(np.where(groups, MISSING_CODE, np.arange(CODE_COUNT)), self.ploidy)

    @property
    def people_by_code(self) -> IntegerMatrix:
        """The number of people with each code: (variants, codes)."""
        return _people_by_code(self.counts, self.sample.size)

    def people_by_code_among(self, sample: AnalysedPeople) -> IntegerMatrix:
        """`people_by_code` for other people. It is quicker than `among`, since it counts nothing else."""
        counts = self._count(self.rows, self.row_starts, sample.people_mask, sample.event_mask)
        return _people_by_code(counts, sample.size)

    @property
    def hardy_weinberg_p(self) -> Floats:
        """The p-value of the exact test of Hardy-Weinberg proportions, among the diploid calls."""
        people = self.people_called - self.haploid_calls
        heterozygotes = self.counts[:, _HETEROZYGOTES].copy()  # the kernel needs a contiguous array
        effect_copies = self.effect_copies - self.haploid_effect_copies
        minor_copies = np.minimum(effect_copies, 2 * people - effect_copies)
        p_values = np.empty(len(self))
        hardy_weinberg_exact_p(heterozygotes, minor_copies, people, p_values)
        return p_values

    def codes(self, variant: int) -> Bytes:
        """One variant's code for each person: (people,)."""
        positions = self.sample.positions
        # A byte holds four people, with the first in its lowest two bits.
        own_bytes = self.rows[self.row_starts[variant] + (positions >> 2)]
        return ((own_bytes >> (2 * (positions & 3))) & 0b11).astype(np.uint8)

    @property
    def row_bytes(self) -> int:
        return self.sample.row_bytes

    @property
    def varies(self) -> Flags:
        return (self.minor_copies > 0) & (self.counts[:, _HETEROZYGOTES] < self.people_called)

    @property
    def imputation_r2(self) -> Floats:
        assert self.source_dosages is not None
        return self.source_dosages.among(self.sample).imputation_r2

    @property
    def hard_calls(self) -> Self:
        return self

    def centred_genotype(self, variant: int) -> Floats:
        centred_by_code = COPIES_BY_CODE - self.take(np.array([variant])).mean_genotype
        return centred_by_code[self.codes(variant)]

    def sums_by_code(self, values: Floats) -> FloatMatrix:
        sums = np.zeros((len(self), _PARTIAL_SUMS * CODE_COUNT))
        sum_by_code(self.rows, self.row_starts, values, sums)
        return sums.reshape(len(self), _PARTIAL_SUMS, CODE_COUNT).sum(axis=1)

    @staticmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> IntegerMatrix:
        counts = np.empty((len(starts), COUNTS_PER_VARIANT), np.int64)
        count_calls(rows, starts, people, events, counts)
        return counts

    @staticmethod
    def _genotype_sums(counts: IntegerMatrix) -> Integers:
        return 2 * counts[:, _HOMOZYGOTES] + counts[:, _HETEROZYGOTES]


def _people_in(mask: Words) -> int:
    return int(np.bitwise_count(mask).sum())


def _people_by_code(counts: IntegerMatrix, people: int) -> IntegerMatrix:
    homozygotes = counts[:, _HOMOZYGOTES]
    heterozygotes = counts[:, _HETEROZYGOTES]
    missing = counts[:, _MISSING_CALLS]
    by_code = np.empty((len(counts), CODE_COUNT), np.int64)
    by_code[:, TWO_COPIES_CODE] = homozygotes
    by_code[:, MISSING_CODE] = missing
    by_code[:, ONE_COPY_CODE] = heterozygotes
    by_code[:, NO_COPIES_CODE] = people - homozygotes - missing - heterozygotes
    return by_code
