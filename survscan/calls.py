"""A block of hard calls, still packed, seen through the people who are analysed."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, IntegerMatrix, Integers, Words
from survscan.kernels.packed import count_calls, sum_by_code

_COPIES = np.array([2.0, np.nan, 1.0, 0.0])  # of the effect allele, by PLINK's code


class Sample:
    """Where a model's people sit in the rows of a genotype file, and which of them had the event."""

    def __init__(self, positions: Integers, people_in_file: int, event: Flags) -> None:
        self.positions = positions
        self.row_bytes = math.ceil(people_in_file / 4)
        self.size, self.events = len(positions), int(event.sum())
        self._padded = math.ceil(people_in_file / 32) * 32
        self.people_mask, self.event_mask = self._mask(positions), self._mask(positions[event])

    def in_file_order(self, values: Floats) -> Floats:
        """One value a person, laid out as a row is, with 0 for the others and the padding."""
        spread = np.zeros(self._padded)
        spread[self.positions] = values
        return spread

    def _mask(self, positions: Integers) -> Words:
        bits = np.zeros(2 * self._padded, bool)
        bits[2 * positions] = True
        return np.packbits(bits, bitorder="little").view(np.uint64)


@dataclass(frozen=True)
class HardCalls:
    """Rows as `kernels.packed` describes them, and their counts in the sample."""

    packed: Bytes
    starts: Integers
    sample: Sample
    counts: IntegerMatrix  # homozygotes for the effect allele, heterozygotes, missing calls, missing among events

    @classmethod
    def counted(cls, packed: Bytes, starts: Integers, sample: Sample) -> Self:
        counts = np.empty((len(starts), 4), np.int64)
        count_calls(packed, starts, sample.people_mask, sample.event_mask, counts)
        return cls(packed, starts, sample, counts)

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, variants: Integers) -> Self:
        """Some of the variants, with no copy of the genotypes."""
        return replace(self, starts=self.starts[variants], counts=self.counts.take(variants, axis=0))

    @property
    def called(self) -> Integers:
        return self.sample.size - self.counts[:, 2]

    @property
    def called_events(self) -> Integers:
        return self.sample.events - self.counts[:, 3]

    @property
    def copies(self) -> Integers:
        """Of the effect allele."""
        return 2 * self.counts[:, 0] + self.counts[:, 1]

    @property
    def minor_copies(self) -> Integers:
        return np.minimum(self.copies, 2 * self.called - self.copies)

    @property
    def minor_frequency(self) -> Floats:
        """0 where nobody has a call."""
        return self.minor_copies / np.maximum(2 * self.called, 1)

    @property
    def mean(self) -> Floats:
        """Copies a person; NaN where nobody has a call."""
        return self.copies / np.where(self.called > 0, self.called, np.nan)

    @property
    def varies(self) -> Flags:
        """Whether any two calls differ."""
        return (self.minor_copies > 0) & (self.counts[:, 1] < self.called)

    def genotype(self, variant: int) -> Floats:
        """One variant's copies less their mean, for each person; NaN where the call is missing."""
        positions = self.sample.positions
        codes = (self.packed[self.starts[variant] + (positions >> 2)] >> (2 * (positions & 3))) & 3
        return (_COPIES - self.take(np.array([variant])).mean)[codes]

    def group_sums(self, values: Floats) -> FloatMatrix:
        """The sums, for each of the four codes, of values from `Sample.in_file_order`."""
        sums = np.zeros((len(self), 64))
        sum_by_code(self.packed, self.starts, values, sums)
        return sums.reshape(len(self), 16, 4).sum(axis=1)
