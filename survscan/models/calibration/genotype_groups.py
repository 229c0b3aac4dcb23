"""People in groups that share a genotype and a class of risk, on which tails and quick estimates are computed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix, Floats, Integers, Singles
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import MISSING_CODE, DosageColumns, GenotypeColumns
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

_LARGEST_VALUE = 4.0  # on the scale of a genotype. Beyond it is an outlying covariate.
_NEGLIGIBLE_CHANCE = 0.005  # on average over the expected events, below which all counts are taken as Poisson
_LOG_ODDS_LIMIT = 3.0
_LEVELS_AT_ONCE = 8192
_COMMON_COPIES = 0.15  # a person of the file, from which a pass over everyone is quicker than one over the carriers
_CODES_OF_BYTE = (np.arange(256)[:, None] >> np.array([0, 2, 4, 6])) & 3
_INDICATORS = (_CODES_OF_BYTE[:, None, :] == np.arange(4)[:, None]).astype(np.float64).ravel()


@dataclass(frozen=True)
class GroupSums:
    """Each array is (columns, classes, levels). The levels of hard calls are the four codes."""

    values: FloatArray  # the group's genotype, less the column's mean
    expected: FloatArray
    chance: FloatArray
    statistic_sums: FloatArray  # the sum of the quantity that the `GenotypeGrouper` was asked to track
    statistic_by_genotype: FloatArray  # and of that times each person's own genotype
    missing_level: int | None  # of the people with no call

    @cached_property
    def groups(self) -> ScoreGroups:
        """With the classes and levels as one axis."""
        return ScoreGroups(*(flattened(x) for x in (self.values, self.expected, self.chance)))


class GenotypeGrouper:
    """Sums people's expected events and one more quantity, by genotype and class. Threads can share one.

    expected, chance, tracked, classes: (people,), in the order of the data. Classes are counted from 0. The time
    for a rare hard call follows the variant's carriers.
    """

    def __init__(
        self, sample: AnalysedPeople, classes: Integers, expected: Floats, chance: Floats, tracked: Floats
    ) -> None:
        self._sample = sample
        self._table = np.zeros((4 * sample.row_bytes, 4), np.float32)
        self._table[sample.positions] = np.column_stack([tracked, expected, expected * chance, classes])
        rounded = self._table[sample.positions, :3].T
        self._totals = np.column_stack([np.bincount(classes, quantity) for quantity in rounded])

    @classmethod
    def by_chance(cls, sample: AnalysedPeople, expected: Floats, chance: Floats, tracked: Floats) -> Self:
        """With people whose binomial counts have nearly the same chance in one class."""
        classes, chance = chance_classes(expected, chance)
        return cls(sample, classes, expected, chance, tracked)

    def of_columns(self, columns: GenotypeColumns) -> GroupSums:
        flipped = columns.calls.mean_genotype > 1
        if isinstance(columns, DosageColumns):
            return self._of_dosages(columns, flipped)
        sums = self._sums_by_call(columns.calls, flipped)
        sums[np.arange(len(columns)), :, np.where(flipped, 0, 3), :3] = self._skipped(sums)
        values = columns.centred[:, None].repeat(len(self._totals), axis=1)
        return _group_sums(sums, values, sums[..., 0] * values, MISSING_CODE)

    def of_values(self, values: Floats) -> GroupSums:
        """For one column with a centred value a person, on the scale of a genotype."""
        sums = np.zeros((1, len(self._totals), VALUE_LEVELS, SUMS_PER_GROUP))
        largest = min(max(values.max(), -values.min()), _LARGEST_VALUE)
        sum_by_value(values, largest or 1.0, self._sample.positions, self._table, sums.ravel())
        return _group_sums(sums, _ratio(sums[..., 4], sums[..., 1]), sums[..., 3], None)

    def _sums_by_call(self, calls: GenotypeBlock, flipped: Flags) -> FloatArray:
        """(variants, classes, codes, SUMS), with nothing for the major homozygotes."""
        sums = np.zeros((len(calls), len(self._totals) * 4 * SUMS_PER_GROUP))
        one_poisson_class = len(self._totals) == 1 and not self._totals[0, 2]
        common = one_poisson_class & (calls.minor_copies > _COMMON_COPIES * len(self._table))
        if common.any():
            own = sums[common]
            sum_common_by_call(calls.rows, calls.row_starts[common], flipped[common], _INDICATORS, self._by_byte, own)
            sums[common] = own
        rare = ~common
        if rare.any():
            own = sums[rare]
            scratch = np.zeros(len(self._totals) * 4 * ACCUMULATORS_PER_GROUP * 4)
            people = self._sample.people_mask
            sum_by_call(calls.rows, calls.row_starts[rare], flipped[rare], people, self._table, scratch, own)
            sums[rare] = own
        return sums.reshape(len(calls), len(self._totals), 4, SUMS_PER_GROUP)

    @cached_property
    def _by_byte(self) -> Singles:
        """The table's first two columns, with the four people who share a byte side by side."""
        return self._table[:, :2].reshape(-1, 4, 2).transpose(0, 2, 1).flatten()

    def _of_dosages(self, columns: DosageColumns, flipped: Flags) -> GroupSums:
        sums = np.zeros((len(columns), len(self._totals), DOSAGE_LEVELS, SUMS_PER_GROUP))
        sum_by_dosage(columns.calls.rows, columns.calls.row_starts, flipped, self._table, flattened(sums))
        sums[:, :, 0, :3] += self._skipped(sums)
        two_copies, _, _, no_copy = columns.centred.T
        major = np.where(flipped, two_copies, no_copy)[:, None, None]
        per_copy = (np.where(flipped, no_copy, two_copies)[:, None, None] - major) / 2
        values = major + per_copy * _ratio(sums[..., 4], sums[..., 1])
        tracked_by_value = major * sums[..., 0] + per_copy * sums[..., 3]
        values[:, :, -1] = tracked_by_value[:, :, -1] = 0
        return _group_sums(sums, values, tracked_by_value, DOSAGE_LEVELS - 1)

    def _skipped(self, sums: FloatArray) -> FloatArray:
        """The sums of the major homozygotes, which are what the others leave of their class's totals."""
        left = self._totals - sum(sums[:, :, level, :3] for level in range(sums.shape[2]))
        return np.where(np.abs(left) > 1e-11 * np.abs(self._totals), left, 0)


def chance_classes(expected: Floats, chance: Floats) -> tuple[Integers, Floats]:
    """Each person's class by the log odds of their chance, and the chance, which is 0 if it hardly matters."""
    if expected @ chance < _NEGLIGIBLE_CHANCE * expected.sum():
        return np.zeros(len(chance), np.int64), np.zeros(len(chance))
    chance = chance.clip(1e-12, 1 - 1e-6)
    log_odds = np.log(chance / (1 - chance)).clip(-_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT)
    return np.unique(np.rint(log_odds), return_inverse=True)[1], chance


def split_into_chunks(columns: GenotypeColumns, chosen: Integers) -> list[Integers]:
    """The chosen columns, as many at a time as keep their sums in a few megabytes."""
    size = _LEVELS_AT_ONCE // (DOSAGE_LEVELS if isinstance(columns, DosageColumns) else 4)
    return [chosen[first : first + size] for first in range(0, len(chosen), size)]


def flattened(array: FloatArray) -> FloatMatrix:
    """With a row for each column of genotypes."""
    return np.ascontiguousarray(array).reshape(len(array), -1)


def _group_sums(sums: FloatArray, values: FloatArray, by_value: FloatArray, missing_level: int | None) -> GroupSums:
    expected = sums[..., 1]
    chance = _ratio(sums[..., 2], expected).clip(0, 1 - 1e-6)
    return GroupSums(values, expected, chance, sums[..., 0], by_value, missing_level)


def _ratio(sums: FloatArray, weights: FloatArray) -> FloatArray:
    """0 for an empty group."""
    return sums / np.where(weights > 0, weights, np.inf)
