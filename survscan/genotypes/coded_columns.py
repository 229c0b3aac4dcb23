"""Genotypes as the columns of a model.

A column is not stored person by person. It is one variant's row in a block, with a value for each of the four
`plink_codes`. So a coding, centring, and giving missing calls the mean each change only four numbers a variant.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import GenotypeBlock, HardCalls
from survscan.genotypes.dosages import Dosages
from survscan.genotypes.plink_codes import (
    CODE_BY_COPIES,
    CODE_COUNT,
    MISSING_CODE,
    NO_COPIES_CODE,
    TWO_COPIES_CODE,
)
from survscan.genotypes.ploidy import PEOPLE_PER_WORD
from survscan.kernels.genotypes.column_sums import decode_columns, sum_columns, sum_columns_over_carriers


class CarrierSummary(NamedTuple):
    """The carriers of each column, who have a call whose value is not 0. Both fields are (columns,)."""

    carriers: Integers  # their number
    sum_of_squares: Floats  # of their values


class CentralPowerSums(NamedTuple):
    """The sums over people of powers of each centred column. All the fields are (columns,)."""

    squares: Floats
    cubes: Floats
    fourth_powers: Floats


@dataclass(frozen=True)
class GenotypeColumns:
    """Columns of coded genotypes. Properties have the shape (columns,) unless they say otherwise.

    calls: a block with one variant for each column. A variant that has several columns is repeated.
    values: (columns, codes). One homozygote has the value 0, and a missing call has the column's mean.
    """

    calls: GenotypeBlock
    values: FloatMatrix

    @staticmethod
    def of_minor_allele(calls: GenotypeBlock, coding: Coding) -> "GenotypeColumns":
        """Code the copies of the minor allele, so that a rare variant's column is mostly 0.

        Only the additive coding uses dosages. The others take the nearest hard calls.
        """
        genotypes = calls if coding == Coding.ADDITIVE else calls.hard_calls
        return _with_mean_for_missing(genotypes, values_by_code(calls, coding))

    @staticmethod
    def of_effect_allele(calls: GenotypeBlock) -> "GenotypeColumns":
        """The additive coding of the effect allele, whether or not it is the minor one."""
        copies = _in_code_order(no_copies=0, one_copy=1, two_copies=2)
        return _with_mean_for_missing(calls, np.tile(copies, (len(calls), 1)))

    @classmethod
    def indicators(cls, calls: HardCalls, coding: Coding) -> Self:
        """Two columns for each variant, which indicate a coded value of 1 or more, and one of 2."""
        if coding == Coding.ADDITIVE:
            at_least_one = cls.of_minor_allele(calls, Coding.DOMINANT).values
            two = cls.of_minor_allele(calls, Coding.RECESSIVE).values
        else:
            at_least_one = cls.of_minor_allele(calls, coding).values
            two = np.zeros((len(calls), CODE_COUNT))
        return cls._interleaved(calls, at_least_one, two)

    @classmethod
    def _interleaved(cls, calls: GenotypeBlock, first: FloatMatrix, second: FloatMatrix) -> Self:
        """Two neighbouring columns for each variant, with the values `first` and `second`."""
        each_twice = np.arange(len(calls)).repeat(2)
        return cls(calls.take(each_twice), np.hstack([first, second]).reshape(-1, CODE_COUNT))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, columns: Integers) -> Self:
        return type(self)(self.calls.take(columns), self.values.take(columns, axis=0))

    def with_complements(self) -> Self:
        """Follow each column, which must be an indicator g, with the column 1 − g."""
        return self._interleaved(self.calls, self.values, 1 - self.values)

    def as_hard_calls(self) -> HardCalls:
        """Columns whose values are 0, 1 and 2 as packed rows, for the kernels that count copies."""
        codes = CODE_BY_COPIES[self.values.astype(np.int64)]
        codes[:, MISSING_CODE] = MISSING_CODE
        return self.calls.hard_calls.recoded(codes)

    @property
    def totals(self) -> Floats:
        """Each column's sum over the people with a call."""
        return np.rint(self.values[:, MISSING_CODE] * self.calls.people_called)

    @property
    def centred(self) -> FloatMatrix:
        """The values less each column's mean: (columns, codes)."""
        return self.values - self.values[:, MISSING_CODE, None]

    @property
    def relative_to_major(self) -> FloatMatrix:
        """The values less that of the major homozygotes: (columns, codes)."""
        effect_is_major = self.calls.mean_genotype > 1
        major_value = np.where(effect_is_major, self.values[:, TWO_COPIES_CODE], self.values[:, NO_COPIES_CODE])
        return self.values - major_value[:, None]

    @property
    def varies(self) -> Flags:
        """Whether anyone's value differs from the column's mean."""
        return ((self.centred != 0) & (self.calls.hard_calls.people_by_code > 0)).any(axis=1)

    @property
    def carrier_summary(self) -> CarrierSummary:
        carriers = self.calls.hard_calls.people_by_code * (self.values != 0)
        carriers[:, MISSING_CODE] = 0
        return CarrierSummary(carriers=carriers.sum(axis=1), sum_of_squares=(carriers * self.values**2).sum(axis=1))

    @property
    def central_power_sums(self) -> CentralPowerSums:
        centred = self.centred
        squares = self.calls.hard_calls.people_by_code * centred**2
        return CentralPowerSums(
            squares=squares.sum(axis=1),
            cubes=(squares * centred).sum(axis=1),
            fourth_powers=(squares * centred**2).sum(axis=1),
        )

    @property
    def nonzero_count(self) -> int:
        """The number of entries that are not 0, in all the columns together."""
        return int(self.calls.hard_calls.people_by_code[self.values != 0].sum())

    def matrix(self, positions: Integers, centred: bool = True) -> FloatMatrix:
        """The columns in full, for the people at these positions in the file: (positions, columns)."""
        values = self.centred if centred else self.values
        matrix = np.empty((len(positions), len(self)))
        decode_columns(self.calls.rows, self.calls.row_starts, values, positions, matrix)
        return matrix

    def matrix_per_copy(self, positions: Integers, centred: bool = True) -> FloatMatrix:
        """`matrix`, except that on Y and MT, where everyone is haploid, a copy counts as 1 and not as 2."""
        matrix = self.matrix(positions, centred)
        if not self.calls.ploidy:
            return matrix
        return matrix / np.where(self.calls.ploidy.all_haploid, 2, 1)

    def centred_column(self, column: int) -> Floats:
        """One centred column in full: (people,)."""
        return self.take(np.array([column])).weighted_sum(np.ones(1))

    def weighted_sum(self, weights: Floats) -> Floats:
        """The sum of the centred columns times `weights`, such as a burden: (people,)."""
        sample = self.calls.sample
        # The major homozygotes then have the value 0, and need no visit.
        weighted = self.relative_to_major * weights[:, None]
        in_file_order = np.zeros(4 * sample.row_bytes)
        self._add_columns(weighted, in_file_order)
        mean = weighted[:, MISSING_CODE].sum()
        return in_file_order[sample.positions] - mean

    def _add_columns(self, values: FloatMatrix, out: Floats) -> None:
        """Add every column, with these values by code, to `out`, which is in the order of the file."""
        mask = self.calls.sample.people_mask
        scratch = np.empty((PEOPLE_PER_WORD + 1) * len(mask), np.int64)  # a place for each person and for each word
        sum_columns_over_carriers(self.calls.rows, self.calls.row_starts, values, mask, scratch, out)


@dataclass(frozen=True)
class DosageColumns(GenotypeColumns):
    """Additive columns of dosages. A dosage's value lies on the line between the values of the two homozygotes."""

    calls: Dosages

    @property
    def totals(self) -> Floats:
        """They are exact for whole dosages, which therefore fall on the same side of a limit as hard calls do."""
        intercept = self.values[:, NO_COPIES_CODE]
        slope = (self.values[:, TWO_COPIES_CODE] - intercept) / 2
        return intercept * self.calls.people_called + slope * self.calls.dosage_sums

    @property
    def varies(self) -> Flags:
        return self.calls.varies

    @property
    def carrier_summary(self) -> CarrierSummary:
        """Dosages count as the number of sure carriers that would give a score the same kurtosis."""
        sums = self.calls.power_sums(self.values)
        carriers = sums.capped_squares**2 / np.maximum(sums.capped_fourth_powers, 1e-300)
        return CarrierSummary(carriers=np.rint(carriers).astype(np.int64), sum_of_squares=sums.squares)

    @property
    def central_power_sums(self) -> CentralPowerSums:
        sums = self.calls.power_sums(self.centred)
        return CentralPowerSums(sums.squares, sums.cubes, sums.fourth_powers)

    def _add_columns(self, values: FloatMatrix, out: Floats) -> None:
        sum_columns(self.calls.rows, self.calls.row_starts, values, out)


def values_by_code(calls: GenotypeBlock, coding: Coding) -> FloatMatrix:
    """The values that a coding of the minor allele gives: (variants, codes), with 0 for a missing call."""
    major_homozygote, heterozygote, minor_homozygote = coding.values_by_copies
    if_effect_major = _in_code_order(no_copies=minor_homozygote, one_copy=heterozygote, two_copies=major_homozygote)
    if_effect_minor = _in_code_order(no_copies=major_homozygote, one_copy=heterozygote, two_copies=minor_homozygote)
    return np.where(calls.effect_is_major[:, None], if_effect_major, if_effect_minor)


def _in_code_order(no_copies: int, one_copy: int, two_copies: int) -> Floats:
    """The values for these copies of the effect allele, by code. A missing call has 0."""
    return np.array([two_copies, 0.0, one_copy, no_copies])


def _with_mean_for_missing(calls: GenotypeBlock, values: FloatMatrix) -> GenotypeColumns:
    """Make columns from values that have 0 for a missing call, which is overwritten with each column's mean."""
    if isinstance(calls, Dosages):
        intercept = values[:, NO_COPIES_CODE]
        rise = values[:, TWO_COPIES_CODE] - intercept
        values[:, MISSING_CODE] = intercept + rise * np.nan_to_num(calls.mean_genotype) / 2
        return DosageColumns(calls, values)
    totals = (values * calls.hard_calls.people_by_code).sum(axis=1)
    values[:, MISSING_CODE] = totals / np.maximum(calls.people_called, 1)
    return GenotypeColumns(calls, values)
