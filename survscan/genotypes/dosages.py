"""A block of imputed genotypes, seen through the people who are analysed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survscan.arrays import Bytes, Flags, FloatArray, FloatMatrix, Floats, GenotypeRows, Integers, Words
from survscan.genotypes.calls import Calls, HardCalls
from survscan.genotypes.ploidy import unpacked
from survscan.kernels.genotypes.dosage_rows import harden, share_by_code, sum_dosages, sum_powers
from survscan.kernels.genotypes.packed_calls import SLACK

HARD_CALL_THRESHOLD = 0.1  # as in plink2


@dataclass(frozen=True)
class Dosages(Calls):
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
    def info(self) -> Floats:
        """MaCH's r²: the dosages' variance, over that of genotypes in Hardy and Weinberg's proportions."""
        p, called = self.frequency, self.called
        expected = 2 * p * (1 - p) * (called + self.haploid[:, 1])  # one copy held as two has twice the variance
        return (self.counts[:, 1] + called * (self.mean - 2 * p) ** 2) / np.where(expected > 0, expected, np.nan)

    @cached_property
    def hard(self) -> HardCalls:
        return self.hardened(HARD_CALL_THRESHOLD)

    def hardened(self, threshold: float) -> HardCalls:
        """The nearest calls, which are missing if they are further than this from the dosage."""
        width = self.sample.row_bytes
        packed = np.zeros(len(self) * width + SLACK, np.uint8)
        harden(self.rows, self.starts, threshold, width, packed)
        if self.ploidy:
            self.ploidy.drop_impossible_calls(packed[:-SLACK].reshape(len(self), width))
        calls = HardCalls.counted(packed, np.arange(len(self)) * width, self.sample, self.ploidy, self.unreadable)
        return replace(calls, imputed=self)

    def genotype(self, variant: int) -> Floats:
        dosages = self.rows[self.starts[variant] + self.sample.positions].astype(np.float64)
        return np.where(dosages < 0, np.nan, dosages - self.take(np.array([variant])).mean)

    def group_sums(self, values: Floats) -> FloatMatrix:
        """A dosage counts in part for the calls on either side of it, by the share of a call's variance that it has."""
        sums = np.empty((len(self), 4))
        share_by_code(self.rows, self.starts, values, sums)
        return sums

    def powers(self, values: FloatMatrix) -> FloatMatrix:
        """The sums of `sum_powers`, a row each."""
        sums = np.empty((len(self), 5))
        sum_powers(self.rows, self.starts, values, unpacked(self.sample.people_mask), sums)
        return sums.T


def _members(people: Words, events: Words) -> Bytes:
    return unpacked(people) + 2 * unpacked(events)
