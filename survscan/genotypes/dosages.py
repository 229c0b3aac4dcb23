"""Blocks of imputed genotypes. A dosage is the expected number of copies of the effect allele, from 0 to 2."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix, Floats, GenotypeRows, Integers, Words
from survscan.genotypes.calls import COUNTS_PER_VARIANT, GenotypeBlock, HardCalls
from survscan.genotypes.plink_codes import CODE_COUNT
from survscan.genotypes.ploidy import unpack_mask
from survscan.kernels.genotypes.dosage_rows import (
    pack_nearest_calls,
    sum_by_nearby_code,
    sum_dosage_powers,
    sum_dosages,
)
from survscan.kernels.genotypes.packed_calls import END_PADDING

HARD_CALL_THRESHOLD = 0.1  # the furthest that a dosage may be from its hard call, as in plink2

# The first two columns of `Dosages.counts`.
_DOSAGE_SUM = 0
_CENTRED_SQUARES = 1  # the sum of squares about the mean


class DosagePowerSums(NamedTuple):
    """Sums over the people with a dosage, each (variants,). g is a person's coded value, and m = min(g, 1)."""

    squares: Floats  # Σg²
    cubes: Floats  # Σg³
    fourth_powers: Floats  # Σg⁴
    capped_squares: Floats  # Σm²
    capped_fourth_powers: Floats  # Σm⁴


@dataclass(frozen=True)
class Dosages(GenotypeBlock):
    """A block whose rows have a float32 for each person in the file, which is negative if the dosage is missing.

    The first two columns of `counts` are the sum of the dosages, and their sum of squares about the mean.
    """

    @property
    def row_bytes(self) -> int:
        return 16 * self.sample.row_bytes  # 32 bits a person, where a packed row has 2

    @property
    def dosage_sums(self) -> Floats:
        """The sum of each variant's dosages as they are held, so that a haploid copy counts twice."""
        return self._genotype_sums(self.counts)

    @property
    def varies(self) -> Flags:
        return self.counts[:, _CENTRED_SQUARES] > 0

    @property
    def imputation_r2(self) -> Floats:
        """MaCH's r²: the variance of the dosages, over that of genotypes in Hardy-Weinberg proportions."""
        frequency = self.effect_frequency
        people = self.people_called
        observed_squares = self.counts[:, _CENTRED_SQUARES] + people * (self.mean_genotype - 2 * frequency) ** 2
        # One copy that is held as two has twice the variance, so a haploid call counts twice.
        expected_squares = 2 * frequency * (1 - frequency) * (people + self.haploid_calls)
        return observed_squares / np.where(expected_squares > 0, expected_squares, np.nan)

    @cached_property
    def hard_calls(self) -> HardCalls:
        return self.to_hard_calls(HARD_CALL_THRESHOLD)

    def to_hard_calls(self, threshold: float) -> HardCalls:
        """The nearest calls. One that is further than `threshold` from its dosage is missing."""
        row_bytes = self.sample.row_bytes
        packed = np.zeros(len(self) * row_bytes + END_PADDING, np.uint8)
        pack_nearest_calls(self.rows, self.row_starts, threshold, row_bytes, packed)
        if self.ploidy:
            self.ploidy.drop_impossible_calls(packed[:-END_PADDING].reshape(len(self), row_bytes))
        row_starts = np.arange(len(self)) * row_bytes
        calls = HardCalls.from_rows(packed, row_starts, self.sample, self.ploidy, self.unreadable)
        return replace(calls, source_dosages=self)

    def centred_genotype(self, variant: int) -> Floats:
        dosages = self.rows[self.row_starts[variant] + self.sample.positions].astype(np.float64)
        mean = self.take(np.array([variant])).mean_genotype
        return np.where(dosages < 0, np.nan, dosages - mean)

    def sums_by_code(self, values: Floats) -> FloatMatrix:
        """A dosage counts in part for the calls on either side of it, by the share of a call's variance that it has."""
        sums = np.empty((len(self), CODE_COUNT))
        sum_by_nearby_code(self.rows, self.row_starts, values, sums)
        return sums

    def power_sums(self, values: FloatMatrix) -> DosagePowerSums:
        """The sums of powers of the dosages, as they are coded by `values`, which is (variants, codes)."""
        sums = np.empty((len(self), len(DosagePowerSums._fields)))
        sum_dosage_powers(self.rows, self.row_starts, values, unpack_mask(self.sample.people_mask), sums)
        return DosagePowerSums._make(sums.T)

    @staticmethod
    def _count(rows: GenotypeRows, starts: Integers, people: Words, events: Words) -> FloatArray:
        members = unpack_mask(people) + 2 * unpack_mask(events)  # 1 for someone who counts, and 3 with an event
        sums = np.empty((len(starts), COUNTS_PER_VARIANT))
        sum_dosages(rows, starts, members, sums)
        return sums

    @staticmethod
    def _genotype_sums(counts: FloatArray) -> Floats:
        return counts[:, _DOSAGE_SUM]
