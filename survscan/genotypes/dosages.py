"""A block of imputed genotypes, seen through the people who are analysed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survscan.arrays import Bytes, Flags, FloatArray, FloatMatrix, Floats, GenotypeRows, Integers, Words
from survscan.genotypes.calls import GenotypeBlock, HardCalls
from survscan.genotypes.ploidy import unpacked
from survscan.kernels.genotypes.dosage_rows import (
    pack_nearest_calls,
    sum_by_nearby_code,
    sum_dosage_powers,
    sum_dosages,
)
from survscan.kernels.genotypes.packed_calls import END_PADDING

HARD_CALL_THRESHOLD = 0.1  # as in plink2


@dataclass(frozen=True)
class Dosages(GenotypeBlock):
    """Rows as `kernels.dosages` describes them. The first two `counts` are their sum, and centred squares."""

    @staticmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> FloatArray:
        sums = np.empty((len(starts), 4))
        sum_dosages(rows, starts, _members(people, events), sums)
        return sums

    @staticmethod
    def _total(counts: FloatArray) -> Floats:
        return counts[:, 0]

    @property
    def row_bytes(self) -> int:
        return 16 * self.sample.row_bytes

    @property
    def varies(self) -> Flags:
        return self.counts[:, 1] > 0

    @property
    def imputation_r2(self) -> Floats:
        """MaCH's r²: the dosages' variance, over that of genotypes in Hardy and Weinberg's proportions."""
        p, called = self.effect_frequency, self.people_called
        expected = 2 * p * (1 - p) * (called + self.haploid_counts[:, 1])  # one copy held as two has twice the variance
        return (self.counts[:, 1] + called * (self.mean_genotype - 2 * p) ** 2) / np.where(
            expected > 0, expected, np.nan
        )

    @cached_property
    def hard_calls(self) -> HardCalls:
        return self.to_hard_calls(HARD_CALL_THRESHOLD)

    def to_hard_calls(self, threshold: float) -> HardCalls:
        """The nearest calls, which are missing if they are further than this from the dosage."""
        width = self.sample.row_bytes
        packed = np.zeros(len(self) * width + END_PADDING, np.uint8)
        pack_nearest_calls(self.rows, self.row_starts, threshold, width, packed)
        if self.ploidy:
            self.ploidy.drop_impossible_calls(packed[:-END_PADDING].reshape(len(self), width))
        calls = HardCalls.from_rows(packed, np.arange(len(self)) * width, self.sample, self.ploidy, self.unreadable)
        return replace(calls, source_dosages=self)

    def centred_genotype(self, variant: int) -> Floats:
        dosages = self.rows[self.row_starts[variant] + self.sample.positions].astype(np.float64)
        return np.where(dosages < 0, np.nan, dosages - self.take(np.array([variant])).mean_genotype)

    def sums_by_code(self, values: Floats) -> FloatMatrix:
        """A dosage counts in part for the calls on either side of it, by the share of a call's variance that it has."""
        sums = np.empty((len(self), 4))
        sum_by_nearby_code(self.rows, self.row_starts, values, sums)
        return sums

    def power_sums(self, values: FloatMatrix) -> FloatMatrix:
        """The sums of `sum_dosage_powers`, a row each."""
        sums = np.empty((len(self), 5))
        sum_dosage_powers(self.rows, self.row_starts, values, unpacked(self.sample.people_mask), sums)
        return sums.T


def _members(people: Words, events: Words) -> Bytes:
    return unpacked(people) + 2 * unpacked(events)
