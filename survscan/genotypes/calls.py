"""A block of genotypes, such as hard calls that are still packed, seen through the people who are analysed."""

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
from survscan.genotypes.ploidy import Ploidy, people_mask
from survscan.kernels.genotypes.hardy_weinberg import hardy_weinberg_exact_p
from survscan.kernels.genotypes.packed_calls import END_PADDING, count_calls, recode_calls, sum_by_code

_COPIES = np.array([2.0, np.nan, 1.0, 0.0])  # of the effect allele, by PLINK's code


class AnalysedPeople:
    """Where a model's people sit in the rows of a genotype file, and which of them had the event."""

    def __init__(self, positions: Integers, people_in_file: int, event: Flags, fleeting: bool = False) -> None:
        self.single_use = fleeting  # it serves one block, and so repays no costly layout
        self.positions, self._people_in_file, self._cases = positions, people_in_file, positions[event]
        self.row_bytes, self._event = math.ceil(people_in_file / 4), event
        self.size, self.event_count = len(positions), int(event.sum())
        self._padded = math.ceil(people_in_file / 32) * 32
        self.people_mask, self.event_mask = (people_mask(x, people_in_file) for x in (positions, self._cases))

    @cached_property
    def with_event(self) -> "AnalysedPeople":
        return self.subset(np.flatnonzero(self._event))

    def subset(self, people: Integers) -> "AnalysedPeople":
        """Some of its people, by their rows in the data."""
        return AnalysedPeople(self.positions[people], self._people_in_file, self._event[people])

    def permuted(self, sources: Indices) -> "AnalysedPeople":
        """The genotypes of person i go with the outcome and covariates of person sources[i]."""
        positions = np.empty_like(self.positions)
        positions[sources] = self.positions
        return AnalysedPeople(positions, self._people_in_file, self._event, fleeting=True)

    def in_file_order(self, values: Floats) -> Floats:
        """One value a person, laid out as a row is, with 0 for the others and the padding."""
        spread = np.zeros(self._padded)
        spread[self.positions] = values
        return spread


@dataclass(frozen=True)
class GenotypeBlock(ABC):
    """A row for each variant, and its counts in the sample. A haploid call is held as a homozygote."""

    rows: GenotypeRows
    row_starts: Integers
    sample: AnalysedPeople
    counts: Counts  # two that depend on the kind of rows, the missing calls, and those among events
    ploidy: Ploidy | None  # None if all are diploid
    haploid_counts: Counts  # the haploid copies of the effect allele, and all haploid calls
    unreadable: Flags  # the variants whose records are broken, so that all their calls are missing

    @classmethod
    def from_rows(
        cls,
        rows: GenotypeRows,
        starts: Integers,
        sample: AnalysedPeople,
        ploidy: Ploidy | None = None,
        unreadable: Flags | None = None,
    ) -> Self:
        counts = cls._count(rows, starts, sample.people_mask, sample.event_mask)
        haploid = np.zeros((len(starts), 2), counts.dtype)
        for variants, single, _ in ploidy.groups() if ploidy else ():
            people = sample.people_mask & single
            own = cls._count(rows, starts[variants], people, people)
            haploid[variants] = np.column_stack([cls._total(own) / 2, int(np.bitwise_count(people).sum()) - own[:, 2]])
        unreadable = np.zeros(len(starts), bool) if unreadable is None else unreadable
        return cls(rows, starts, sample, counts, ploidy, haploid, unreadable)

    @staticmethod
    @abstractmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> Counts: ...

    @staticmethod
    @abstractmethod
    def _total(counts: Counts) -> Counts:
        """Of the calls as they are held."""

    @property
    @abstractmethod
    def row_bytes(self) -> int: ...

    @property
    @abstractmethod
    def varies(self) -> Flags:
        """Whether any two calls differ."""

    @property
    @abstractmethod
    def imputation_r2(self) -> Floats:
        """The quality of imputation."""

    @property
    @abstractmethod
    def hard_calls(self) -> "HardCalls": ...

    @abstractmethod
    def centred_genotype(self, variant: int) -> Floats:
        """One variant's copies less their mean, for each person; NaN where the call is missing."""

    @abstractmethod
    def sums_by_code(self, values: Floats) -> FloatMatrix:
        """The sums, for each of the four codes, of values from `Sample.in_file_order`."""

    def among(self, sample: AnalysedPeople) -> Self:
        """The same rows, seen through other people."""
        if sample is self.sample:
            return self
        return self.from_rows(self.rows, self.row_starts, sample, self.ploidy, self.unreadable)

    def __len__(self) -> int:
        return len(self.row_starts)

    def take(self, variants: Integers) -> Self:
        """Some of the variants, with no copy of the genotypes."""
        counts, haploid = self.counts.take(variants, axis=0), self.haploid_counts.take(variants, axis=0)
        starts, ploidy = self.row_starts[variants], self.ploidy and self.ploidy.take(variants)
        return type(self)(self.rows, starts, self.sample, counts, ploidy, haploid, self.unreadable[variants])

    @property
    def people_called(self) -> Integers:
        return self.sample.size - self.counts[:, 2].astype(np.int64, copy=False)

    @property
    def people_with_chromosome(self) -> Integers:
        """Those who could have a call: on Y, not the females."""
        people = np.full(len(self), self.sample.size)
        for variants, _, none in self.ploidy.groups() if self.ploidy else ():
            people[variants] -= int(np.bitwise_count(self.sample.people_mask & none).sum())
        return people

    @property
    def events_called(self) -> Integers:
        return self.sample.event_count - self.counts[:, 3].astype(np.int64, copy=False)

    @property
    def effect_copies(self) -> Counts:
        """Of the effect allele. A haploid call counts once."""
        return self._total(self.counts) - self.haploid_counts[:, 0]

    @property
    def total_copies(self) -> Counts:
        return 2 * self.people_called - self.haploid_counts[:, 1]

    @property
    def effect_frequency(self) -> Floats:
        """Of the effect allele; NaN where nobody has a call."""
        return self.effect_copies / np.where(self.people_called > 0, self.total_copies, np.nan)

    @property
    def effect_is_major(self) -> Flags:
        return 2 * self.effect_copies > self.total_copies

    @property
    def minor_copies(self) -> Counts:
        copies = self.effect_copies
        return np.minimum(copies, self.total_copies - copies)

    @property
    def minor_frequency(self) -> Floats:
        """0 where nobody has a call."""
        return self.minor_copies / np.maximum(self.total_copies, 1)

    @property
    def mean_genotype(self) -> Floats:
        """Of the calls as they are held, from 0 to 2; NaN where nobody has a call."""
        return self._total(self.counts) / np.where(self.people_called > 0, self.people_called, np.nan)


@dataclass(frozen=True)
class HardCalls(GenotypeBlock):
    """Rows as `kernels.packed` describes them. The first two `counts` are of calls with two copies, and with one."""

    source_dosages: GenotypeBlock | None = None  # the dosages that they were made from

    @staticmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> IntegerMatrix:
        counts = np.empty((len(starts), 4), np.int64)
        count_calls(rows, starts, people, events, counts)
        return counts

    @staticmethod
    def _total(counts: IntegerMatrix) -> Integers:
        return 2 * counts[:, 0] + counts[:, 1]

    def take(self, variants: Integers) -> Self:
        taken = super().take(variants)
        return (
            taken if self.source_dosages is None else replace(taken, source_dosages=self.source_dosages.take(variants))
        )

    def among(self, sample: AnalysedPeople) -> Self:
        seen = super().among(sample)
        return seen if self.source_dosages is None else replace(seen, source_dosages=self.source_dosages)

    def recoded(self, codes: IntegerMatrix, ploidy: Ploidy | None = None) -> Self:
        """New rows, where a call of variant v with the code c has codes[v, c]."""
        width = 8 * len(self.sample.people_mask)
        packed = np.zeros(len(self) * width + END_PADDING, np.uint8)
        recode_calls(self.rows, self.row_starts, codes, width // 8, packed.view(np.uint64))
        return self.from_rows(packed, np.arange(len(self)) * width, self.sample, ploidy)

    def with_groups_missing(self, groups: FlagMatrix) -> Self:
        """The calls in these groups, by variant and code, become missing."""
        return self.recoded(np.where(groups, 1, np.arange(4)), self.ploidy) if groups.any() else self

    @property
    def row_bytes(self) -> int:
        return self.sample.row_bytes

    @property
    def imputation_r2(self) -> Floats:
        assert self.source_dosages is not None
        return self.source_dosages.among(self.sample).imputation_r2

    @property
    def hard_calls(self) -> Self:
        return self

    @property
    def people_by_code(self) -> IntegerMatrix:
        return _by_code(self.counts, self.sample.size)

    def people_by_code_among(self, sample: AnalysedPeople) -> IntegerMatrix:
        """The same for other people, with nothing else counted."""
        return _by_code(self._count(self.rows, self.row_starts, sample.people_mask, sample.event_mask), sample.size)

    @property
    def hardy_weinberg_p(self) -> Floats:
        """Of Hardy and Weinberg's proportions, among the diploid calls."""
        people, heterozygotes = self.people_called - self.haploid_counts[:, 1], self.counts[:, 1].copy()
        copies, p = self.effect_copies - self.haploid_counts[:, 0], np.empty(len(self))
        hardy_weinberg_exact_p(heterozygotes, np.minimum(copies, 2 * people - copies), people, p)
        return p

    @property
    def varies(self) -> Flags:
        return (self.minor_copies > 0) & (self.counts[:, 1] < self.people_called)

    def codes(self, variant: int) -> Bytes:
        """One variant's code for each person."""
        positions = self.sample.positions
        return ((self.rows[self.row_starts[variant] + (positions >> 2)] >> (2 * (positions & 3))) & 3).astype(np.uint8)

    def centred_genotype(self, variant: int) -> Floats:
        return (_COPIES - self.take(np.array([variant])).mean_genotype)[self.codes(variant)]

    def sums_by_code(self, values: Floats) -> FloatMatrix:
        sums = np.zeros((len(self), 64))
        sum_by_code(self.rows, self.row_starts, values, sums)
        return sums.reshape(len(self), 16, 4).sum(axis=1)


def _by_code(counts: IntegerMatrix, people: int) -> IntegerMatrix:
    by_code = counts.take([0, 2, 1, 3], axis=1)
    by_code[:, 3] = people - by_code[:, 0] - by_code[:, 1] - by_code[:, 2]
    return by_code
