"""Westfall and Young's (1993) single-step and step-down adjustments, exactly, from one pass over the tests.

A strength is −log10 P in whole millionths. A test's bar is the strength that a resample needs to count against it.
In the step-down method, resample b counts against the bar x if some test k has bar(k) ≤ x ≤ strength(k, b). So all that
matters of b is the union of those ranges, which seldom has more than a few pieces, however many tests there are.

The tail of one statistic, from its values under permutations.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail

_UNIT = 1e6
_TIED = 2e-5  # of 1 − log10 P: more than float32 sums and a table's six digits can put between equal statistics
_STRONGEST = (1 << 36) - 1


def observed_thresholds(neg_log10_p: Floats) -> Integers:
    """A test with no P has the lowest."""
    return np.nan_to_num(_UNIT * (neg_log10_p * (1 - _TIED) - _TIED)).clip(0, _STRONGEST).astype(np.int64)


def resampled_strengths(log_p: FloatMatrix) -> IntegerMatrix:
    """−1 where there is no P."""
    return np.minimum(np.fmax(log_p * (-_UNIT / math.log(10)), -1), _STRONGEST).astype(np.int64)


def resampled_p(exceedances: Integers, resamples: int) -> Floats:
    return (1 + exceedances) / (1 + resamples)


@dataclass(frozen=True)
class ExceedanceRanges:
    """Ranges in order, by resample. A resample's last `high` is its greatest strength, even if that is below `low`."""

    resample: Integers
    low: Integers
    high: Integers

    @classmethod
    def empty(cls) -> Self:
        return cls(*np.empty((3, 0), np.int64))

    @classmethod
    def from_resamples(cls, bars: Integers, strengths: IntegerMatrix, first: int) -> Self:
        """The bars are in increasing order. `strengths` has a row for each resample from `first`."""
        rows, tests = np.nonzero((strengths == np.maximum.accumulate(strengths, axis=1)) & (strengths >= 0))
        return cls.union(cls(first + rows, bars[tests], strengths[rows, tests]))

    @classmethod
    def union(cls, *parts: Self) -> Self:
        """The result does not depend on how the tests were shared among the parts."""
        start, end = (np.concatenate(x) for x in zip(*(part._on_one_line for part in parts), strict=True))
        order = np.lexsort((-end, start))
        start, end = start[order], end[order]
        reached = np.maximum.accumulate(np.append(-1, end))
        opens = np.flatnonzero((end > reached[:-1]) & (start > reached[:-1]))
        resample, low = np.divmod(start[opens], _STRONGEST + 1)
        return cls(resample, low, reached[np.append(opens, len(end))[1:]] & _STRONGEST)

    def not_in(self, earlier: Self) -> Self:
        """The ranges that `earlier` does not have."""
        (start, end), (old_start, old_end) = self._on_one_line, (np.append(x, -1) for x in earlier._on_one_line)
        at = np.searchsorted(old_start[:-1], start)
        new: Flags = (old_start[at] != start) | (old_end[at] != end)
        return type(self)(self.resample[new], self.low[new], self.high[new])

    def greatest_strengths(self, resamples: int) -> Integers:
        """Each resample's strength, that of its least P."""
        found = np.full(resamples, -1)
        np.maximum.at(found, self.resample, self.high)
        return found

    @property
    def _on_one_line(self) -> tuple[Integers, Integers]:
        base = self.resample * (_STRONGEST + 1)
        return base + self.low, base + self.high


class WestfallYoungAdjustment:
    """For a whole family, whose tests with a P have these bars."""

    def __init__(self, extremes: ExceedanceRanges, resamples: int, bars: Integers) -> None:
        self._greatest, self._bars = np.sort(extremes.greatest_strengths(resamples)), np.sort(bars)
        real = extremes.low <= extremes.high
        opened = np.searchsorted(np.sort(extremes.low[real]), self._bars, side="right")
        covering = opened - np.searchsorted(np.sort(extremes.high[real]), self._bars)
        self._stepped = np.maximum.accumulate(covering[::-1])[::-1]  # no test passes before a stronger one has

    def __call__(self, bars: Integers) -> FloatMatrix:
        """For some of those tests, a row of single-step P and a row of step-down P."""
        resamples = len(self._greatest)
        counts = resamples - np.searchsorted(self._greatest, bars), self._stepped[np.searchsorted(self._bars, bars)]
        return resampled_p(np.array(counts), resamples)


def familywise_threshold_log_p(greatest: Integers, alpha: float) -> float:
    """A test's single-step P is at most alpha just if its own is below this. NaN if the resamples cannot tell."""
    rank = math.floor(Fraction(str(alpha)) * (len(greatest) + 1))  # among the least P, from 1
    if not rank or (strength := int(np.sort(greatest)[-rank])) < 0:
        return math.nan
    return -math.log(10) * ((strength + 1) / _UNIT + _TIED) / (1 - _TIED)


_TIED_STATISTICS = 1e-5  # permuted statistics are summed in float32
_MOST_DF = 1e5


def permutation_log_p(observed: float, permuted: Floats) -> float:
    return math.log((1 + np.count_nonzero(permuted >= observed * (1 - _TIED_STATISTICS))) / (1 + len(permuted)))


def permutation_moments_log_p(observed: float, permuted: Floats) -> float:
    """From the chi-square with the permutations' mean, variance and kurtosis (Leclerc 2016, section 4.4)."""
    mean, spread = float(permuted.mean()), float(permuted.std())
    if spread <= _TIED_STATISTICS * mean:
        return permutation_log_p(observed, permuted)
    kurtosis = float(np.square(np.square((permuted - mean) / spread)).mean()) - 3
    df = 12 / max(kurtosis, 12 / _MOST_DF)
    return chi_square_log_tail(df + (observed - mean) / spread * math.sqrt(2 * df), df)
