"""Genotypes as the columns of a model: each gives a value to the four codes of one variant."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import GenotypeBlock, HardCalls
from survscan.genotypes.dosages import Dosages
from survscan.kernels.genotypes.column_sums import decode_columns, sum_columns, sum_columns_over_carriers

MISSING_CODE = 1
CODE_IS_CALLED = np.arange(4) != MISSING_CODE  # by code
_CODES = np.array([3, 2, 0])  # of no, one and two copies


def values_by_code(calls: GenotypeBlock, coding: Coding) -> FloatMatrix:
    none, one, two = coding.values_by_copies
    return np.where(calls.effect_is_major[:, None], [none, 0.0, one, two], [two, 0.0, one, none])


@dataclass(frozen=True)
class GenotypeColumns:
    """One homozygote has the value 0, and a missing call has the column's mean."""

    calls: GenotypeBlock  # one variant a column
    values: FloatMatrix  # by code

    @staticmethod
    def of_minor_allele(calls: GenotypeBlock, coding: Coding) -> "GenotypeColumns":
        """By copies of the minor allele, so that a rare variant's column is mostly 0."""
        return _filled(calls if coding == Coding.ADDITIVE else calls.hard_calls, values_by_code(calls, coding))

    @staticmethod
    def of_effect_allele(calls: GenotypeBlock) -> "GenotypeColumns":
        return _filled(calls, np.tile([2.0, 0.0, 1.0, 0.0], (len(calls), 1)))

    @classmethod
    def indicators(cls, calls: HardCalls, coding: Coding) -> Self:
        """Two columns a variant, for a coded value of 1 or more and of 2."""
        if coding == Coding.ADDITIVE:
            pairs = [cls.of_minor_allele(calls, each).values for each in (Coding.DOMINANT, Coding.RECESSIVE)]
        else:
            pairs = [cls.of_minor_allele(calls, coding).values, np.zeros((len(calls), 4))]
        return cls(calls.take(np.arange(len(calls)).repeat(2)), np.hstack(pairs).reshape(-1, 4))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, columns: Integers) -> Self:
        return type(self)(self.calls.take(columns), self.values.take(columns, axis=0))

    def with_complements(self) -> Self:
        """Each indicator, and then one less it."""
        values = np.hstack([self.values, 1 - self.values]).reshape(-1, 4)
        return type(self)(self.calls.take(np.arange(len(self)).repeat(2)), values)

    def as_hard_calls(self) -> HardCalls:
        """Columns of 0, 1 and 2 as packed rows, for the kernels that count copies."""
        codes = _CODES[self.values.astype(np.int64)]
        codes[:, MISSING_CODE] = MISSING_CODE
        return self.calls.hard_calls.recoded(codes)

    @property
    def totals(self) -> Floats:
        """The sum over the people with a call."""
        return np.rint(self.values[:, MISSING_CODE] * self.calls.people_called)

    @property
    def centred(self) -> FloatMatrix:
        return self.values - self.values[:, MISSING_CODE, None]

    @property
    def relative_to_major(self) -> FloatMatrix:
        """The values less that of the major homozygotes."""
        return self.values - np.where(self.calls.mean_genotype > 1, self.values[:, 0], self.values[:, 3])[:, None]

    @property
    def varies(self) -> Flags:
        return ((self.centred != 0) & (self.calls.hard_calls.people_by_code > 0)).any(axis=1)

    @property
    def carrier_summary(self) -> tuple[Integers, Floats]:
        """The people whose call is not 0, and the sum of their squares."""
        people = self.calls.hard_calls.people_by_code * (self.values != 0)
        people[:, MISSING_CODE] = 0
        return people.sum(axis=1), (people * self.values**2).sum(axis=1)

    @property
    def central_power_sums(self) -> FloatMatrix:
        """Rows of the sums of the centred values' squares, cubes and fourth powers."""
        centred = self.centred
        squares = self.calls.hard_calls.people_by_code * centred**2
        return np.array([squares, squares * centred, squares * centred**2]).sum(axis=2)

    @property
    def nonzero_count(self) -> int:
        return int(self.calls.hard_calls.people_by_code[self.values != 0].sum())

    def matrix(self, positions: Integers, centred: bool = True) -> FloatMatrix:
        """The columns, with a row for the person at each position in the file."""
        out = np.empty((len(positions), len(self)))
        decode_columns(self.calls.rows, self.calls.row_starts, self.centred if centred else self.values, positions, out)
        return out

    def matrix_per_copy(self, positions: Integers, centred: bool = True) -> FloatMatrix:
        """The same, but on Y and MT, where everyone is haploid, a copy counts 1 and not 2."""
        held, ploidy = self.matrix(positions, centred), self.calls.ploidy
        return held / (1 + ploidy.all_haploid) if ploidy else held

    def centred_column(self, column: int) -> Floats:
        """Its centred value for each person in the sample."""
        return self.take(np.array([column])).weighted_sum(np.ones(1))

    def weighted_sum(self, weights: Floats) -> Floats:
        """One centred value for each person in the sample."""
        sample = self.calls.sample
        from_major = self.relative_to_major * weights[:, None]
        out = np.zeros(4 * sample.row_bytes)
        self._add_columns(from_major, out)
        return out[sample.positions] - from_major[:, MISSING_CODE].sum()

    def _add_columns(self, values: FloatMatrix, out: Floats) -> None:
        people = self.calls.sample.people_mask
        sum_columns_over_carriers(
            self.calls.rows, self.calls.row_starts, values, people, np.empty(33 * len(people), np.int64), out
        )


@dataclass(frozen=True)
class DosageColumns(GenotypeColumns):
    """Additive ones. A dosage's value lies on the line between those of the two homozygotes."""

    calls: Dosages

    @property
    def totals(self) -> Floats:
        """Exact for sure calls, so that they fall on the same side of a limit as hard ones."""
        two, none = self.values[:, 0], self.values[:, 3]
        return none * self.calls.people_called + (two - none) / 2 * self.calls.counts[:, 0]

    @property
    def varies(self) -> Flags:
        return self.calls.varies

    @property
    def carrier_summary(self) -> tuple[Integers, Floats]:
        """As many sure carriers as would give a score the same kurtosis."""
        squares, _, _, second, fourth = self.calls.power_sums(self.values)
        return np.rint(second**2 / np.maximum(fourth, 1e-300)).astype(np.int64), squares

    @property
    def central_power_sums(self) -> FloatMatrix:
        return self.calls.power_sums(self.centred)[:3]

    def _add_columns(self, values: FloatMatrix, out: Floats) -> None:
        sum_columns(self.calls.rows, self.calls.row_starts, values, out)


def _filled(calls: GenotypeBlock, values: FloatMatrix) -> GenotypeColumns:
    if isinstance(calls, Dosages):
        values[:, MISSING_CODE] = values[:, 3] + (values[:, 0] - values[:, 3]) * np.nan_to_num(calls.mean_genotype) / 2
        return DosageColumns(calls, values)
    values[:, MISSING_CODE] = (values * calls.hard_calls.people_by_code).sum(axis=1) / np.maximum(
        calls.people_called, 1
    )
    return GenotypeColumns(calls, values)
