"""Sums over the groups of people who share a genotype and a class, on which tails and quick estimates are computed.

A class is a set of people whom the caller treats alike, such as those of like risk. A level is a genotype: one of the
four codes of a hard call, or a bin of dosages or of other values. A group is the people of one class at one level. A
saddlepoint or a Newton step then costs a term for each group, and not for each person.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix, Floats, Integers, Singles
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import DosageColumns, GenotypeColumns
from survscan.genotypes.plink_codes import MISSING_CODE
from survscan.kernels.genotypes.group_sums import (
    ACCUMULATORS_PER_GROUP,
    DOSAGE_LEVELS,
    SUMS_PER_GROUP,
    VALUE_LEVELS,
    sum_by_call,
    sum_by_dosage,
    sum_by_value,
    sum_common_by_call,
)
from survscan.stats.saddlepoint import ScoreGroups

_MAX_VALUE = 4.0  # on the scale of a genotype. A value beyond it comes from an outlying covariate, and is clipped.
_NEGLIGIBLE_PROBABILITY = 0.005  # if the mean over the expected events is below it, all counts are taken as Poisson
_MAX_PROBABILITY = 1 - 1e-6  # so that every binomial count has some variance
_MAX_CLASS_LOG_ODDS = 3.0  # more extreme probabilities share the first or the last class
_LEVELS_PER_CHUNK = 8192  # over all of a chunk's columns, which keeps their sums in a few megabytes
_COMMON_COPIES_PER_PERSON = 0.15  # from here on, a pass over everyone in the file is quicker than one over the carriers

# Hard calls are packed four to a byte, with PLINK's codes.
_PEOPLE_PER_BYTE = 4
_CODES = 4
_TWO_COPIES_CODE = 0  # of the effect allele
_NO_COPY_CODE = 3
_CODES_OF_BYTE = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
# (bytes, codes, people of a byte), flattened: 1 if that person has that code.
_CODE_INDICATORS = (_CODES_OF_BYTE[:, None, :] == np.arange(_CODES)[:, None]).astype(np.float64).ravel()

_MAJOR_DOSAGE_LEVEL = 0
_MISSING_DOSAGE_LEVEL = DOSAGE_LEVELS - 1

# The sums that the kernels give for each group. The first three are also the first columns of their table of people,
# whose last column is the class.
_STATISTIC = 0
_EXPECTED = 1
_EXPECTED_TIMES_PROBABILITY = 2
_STATISTIC_TIMES_GENOTYPE = 3
_EXPECTED_TIMES_GENOTYPE = 4
_PERSON_QUANTITIES = slice(0, 3)
_TABLE_COLUMNS = 4


@dataclass(frozen=True)
class GroupSums:
    """The groups of some genotype columns. Each array is (columns, classes, levels)."""

    values: FloatArray  # the group's genotype, less the column's mean
    expected: FloatArray  # the sum of its people's expected events
    event_probability: FloatArray  # the mean over those expected events
    statistic_sums: FloatArray  # the sum of its people's statistic
    statistic_by_genotype: FloatArray  # the sum of the statistic times each person's own centred genotype
    missing_level: int | None  # the level of the people with no call, if there is one

    @cached_property
    def groups(self) -> ScoreGroups:
        """The groups as the saddlepoint takes them, with the classes and levels as one axis."""
        return ScoreGroups(
            values=flatten_groups(self.values),
            expected=flatten_groups(self.expected),
            event_probability=flatten_groups(self.event_probability),
        )


class GenotypeGrouper:
    """Sums people's expected events, and one more statistic, by genotype and class.

    Each array is (people,), in the order of the data:

    classes: counted from 0.
    expected: the mean of each person's count of events, or any other weight.
    event_probability: that of the count if it is binomial, and 0 if it is Poisson.
    statistic: any other quantity to sum, such as the residuals.

    The time for a rare hard call goes by the variant's carriers. It is safe to share between threads.
    """

    def __init__(
        self, sample: AnalysedPeople, classes: Integers, expected: Floats, event_probability: Floats, statistic: Floats
    ) -> None:
        self._sample = sample
        # A row for each place in the genotype file, with 0 for the people who are not analysed.
        self._table = np.zeros((_PEOPLE_PER_BYTE * sample.row_bytes, _TABLE_COLUMNS), np.float32)
        self._table[sample.positions] = np.column_stack([statistic, expected, expected * event_probability, classes])
        # (classes, quantities), from the same rounded numbers that the kernels sum.
        quantities = self._table[sample.positions, _PERSON_QUANTITIES].T
        self._class_totals = np.column_stack([np.bincount(classes, quantity) for quantity in quantities])
        self._class_count = len(self._class_totals)

    @classmethod
    def by_event_probability(
        cls, sample: AnalysedPeople, expected: Floats, event_probability: Floats, statistic: Floats
    ) -> Self:
        """A grouper whose classes are those of `probability_classes`."""
        classes, event_probability = probability_classes(expected, event_probability)
        return cls(sample, classes, expected, event_probability, statistic)

    def of_columns(self, columns: GenotypeColumns) -> GroupSums:
        """Group people by each column's hard calls or dosages."""
        effect_is_major = columns.calls.mean_genotype > 1
        if isinstance(columns, DosageColumns):
            return self._of_dosages(columns, effect_is_major)
        sums = self._sums_by_call(columns.calls, effect_is_major)
        major_code = np.where(effect_is_major, _TWO_COPIES_CODE, _NO_COPY_CODE)
        sums[np.arange(len(columns)), :, major_code, _PERSON_QUANTITIES] = self._major_homozygote_sums(sums)
        values = columns.centred[:, None].repeat(self._class_count, axis=1)
        statistic_by_genotype = sums[..., _STATISTIC] * values
        return _group_sums(sums, values, statistic_by_genotype, MISSING_CODE)

    def of_values(self, values: Floats) -> GroupSums:
        """Group people by one column of (people,), which is centred and on the scale of a genotype."""
        sums = np.zeros((1, self._class_count, VALUE_LEVELS, SUMS_PER_GROUP))
        largest = min(max(values.max(), -values.min()), _MAX_VALUE)
        sum_by_value(values, largest or 1.0, self._sample.positions, self._table, sums.ravel())
        mean_values = _mean_over_expected(sums, _EXPECTED_TIMES_GENOTYPE)
        return _group_sums(sums, mean_values, sums[..., _STATISTIC_TIMES_GENOTYPE], missing_level=None)

    def _sums_by_call(self, calls: GenotypeBlock, effect_is_major: Flags) -> FloatArray:
        """The kernels' sums, as (variants, classes, codes, sums), with nothing for the major homozygotes."""
        groups = self._class_count * _CODES
        sums = np.zeros((len(calls), groups * SUMS_PER_GROUP))
        # The kernel for common variants takes only one class, of Poisson counts.
        if self._class_count == 1 and not self._class_totals[0, _EXPECTED_TIMES_PROBABILITY]:
            common = calls.minor_copies > _COMMON_COPIES_PER_PERSON * len(self._table)
        else:
            common = np.zeros(len(calls), bool)
        rare = ~common

        if common.any():
            common_sums = sums[common]
            sum_common_by_call(
                calls.rows,
                calls.row_starts[common],
                effect_is_major[common],
                _CODE_INDICATORS,
                self._table_by_byte,
                common_sums,
            )
            sums[common] = common_sums
        if rare.any():
            rare_sums = sums[rare]
            accumulators = np.zeros(groups * ACCUMULATORS_PER_GROUP * _TABLE_COLUMNS)
            sum_by_call(
                calls.rows,
                calls.row_starts[rare],
                effect_is_major[rare],
                self._sample.people_mask,
                self._table,
                accumulators,
                rare_sums,
            )
            sums[rare] = rare_sums
        return sums.reshape(len(calls), self._class_count, _CODES, SUMS_PER_GROUP)

    @cached_property
    def _table_by_byte(self) -> Singles:
        """The statistic and the expected events, each with the four people who share a byte side by side."""
        return self._table[:, : _EXPECTED + 1].reshape(-1, _PEOPLE_PER_BYTE, 2).transpose(0, 2, 1).flatten()

    def _of_dosages(self, columns: DosageColumns, effect_is_major: Flags) -> GroupSums:
        calls = columns.calls
        sums = np.zeros((len(columns), self._class_count, DOSAGE_LEVELS, SUMS_PER_GROUP))
        sum_by_dosage(calls.rows, calls.row_starts, effect_is_major, self._table, flatten_groups(sums))
        sums[:, :, _MAJOR_DOSAGE_LEVEL, _PERSON_QUANTITIES] += self._major_homozygote_sums(sums)

        # The kernel's genotype is the dosage of the minor allele, and a column's centred value is linear in that.
        two_copies, _, _, no_copy = columns.centred.T
        major_value = np.where(effect_is_major, two_copies, no_copy)[:, None, None]
        minor_value = np.where(effect_is_major, no_copy, two_copies)[:, None, None]
        per_copy = (minor_value - major_value) / 2
        values = major_value + per_copy * _mean_over_expected(sums, _EXPECTED_TIMES_GENOTYPE)
        statistic_by_genotype = major_value * sums[..., _STATISTIC] + per_copy * sums[..., _STATISTIC_TIMES_GENOTYPE]
        values[:, :, _MISSING_DOSAGE_LEVEL] = 0
        statistic_by_genotype[:, :, _MISSING_DOSAGE_LEVEL] = 0
        return _group_sums(sums, values, statistic_by_genotype, _MISSING_DOSAGE_LEVEL)

    def _major_homozygote_sums(self, sums: FloatArray) -> FloatArray:
        """The kernels skip these people, so their sums are what the others leave of the totals of each class.

        Returns (columns, classes, quantities), with 0 where only rounding error is left.
        """
        of_others = sum(sums[:, :, level, _PERSON_QUANTITIES] for level in range(sums.shape[2]))
        remainder = self._class_totals - of_others
        return np.where(np.abs(remainder) > 1e-11 * np.abs(self._class_totals), remainder, 0)


class ProbabilityClasses(NamedTuple):
    """People in classes whose binomial counts have nearly the same probability. Each field is (people,)."""

    classes: Integers  # counted from 0
    event_probability: Floats  # the one to use, which is 0 for everyone if it hardly matters


def probability_classes(expected: Floats, event_probability: Floats) -> ProbabilityClasses:
    """Class people by the rounded log odds of their event probability. Both arguments are (people,)."""
    people = len(event_probability)
    if expected @ event_probability < _NEGLIGIBLE_PROBABILITY * expected.sum():
        return ProbabilityClasses(classes=np.zeros(people, np.int64), event_probability=np.zeros(people))
    event_probability = event_probability.clip(1e-12, _MAX_PROBABILITY)
    log_odds = np.log(event_probability / (1 - event_probability)).clip(-_MAX_CLASS_LOG_ODDS, _MAX_CLASS_LOG_ODDS)
    _, classes = np.unique(np.rint(log_odds), return_inverse=True)
    return ProbabilityClasses(classes, event_probability)


def split_into_chunks(columns: GenotypeColumns, chosen: Integers) -> list[Integers]:
    """Cut the indices of the chosen columns into chunks that are small enough to be grouped at once."""
    levels = DOSAGE_LEVELS if isinstance(columns, DosageColumns) else _CODES
    size = _LEVELS_PER_CHUNK // levels
    return [chosen[start : start + size] for start in range(0, len(chosen), size)]


def flatten_groups(array: FloatArray) -> FloatMatrix:
    """From (columns, classes, levels) to a contiguous (columns, groups)."""
    return np.ascontiguousarray(array).reshape(len(array), -1)


def _group_sums(
    sums: FloatArray, values: FloatArray, statistic_by_genotype: FloatArray, missing_level: int | None
) -> GroupSums:
    return GroupSums(
        values=values,
        expected=sums[..., _EXPECTED],
        event_probability=_mean_over_expected(sums, _EXPECTED_TIMES_PROBABILITY).clip(0, _MAX_PROBABILITY),
        statistic_sums=sums[..., _STATISTIC],
        statistic_by_genotype=statistic_by_genotype,
        missing_level=missing_level,
    )


def _mean_over_expected(sums: FloatArray, weighted_sum: int) -> FloatArray:
    """The kernels' sum with this index, over each group's expected events; 0 for an empty group."""
    expected = sums[..., _EXPECTED]
    return sums[..., weighted_sum] / np.where(expected > 0, expected, np.inf)
