"""P-values from resamples: for one statistic, and adjusted over a family of tests.

The adjustments are Westfall and Young's (1993) single-step and step-down ones. Both are exact, and need only one pass
over the tests. They compare whole numbers:

- The strength of a test in a resample is its −log10 P there, in millionths.
- The threshold of a test is the strength that a resample needs to count against it. That is its observed strength,
  less a margin for ties.

In the step-down method, resample b counts against the threshold x if some test k has threshold(k) ≤ x ≤ strength(k, b).
So all that matters of b is the union of those ranges, which seldom has more than a few pieces, however many tests
there are. `ExceedanceRanges` holds them.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail

_TIED_STATISTIC_SHARE = 1e-5  # statistics that differ by less are equal, since permuted ones are summed in float32
_MAX_DF = 1e5  # of a fitted chi-square, which is then all but normal

_STRENGTH_PER_DECADE = 1e6  # the strength of P = 0.1
# The margin for ties, as a share of 1 − log10 P. It is more than float32 sums and a table's six digits can put
# between equal statistics.
_TIE_MARGIN = 2e-5
_NO_STRENGTH = -1  # of a test that has no P
_MAX_STRENGTH = (1 << 36) - 1  # so that a resample's number and a strength fit into one 64-bit key


def resampled_p(exceedances: Integers, resamples: int) -> Floats:
    """The p-value from resamples, among which the observed data count as one."""
    return (1 + exceedances) / (1 + resamples)


def permutation_log_p(observed: float, permuted: Floats) -> float:
    """The log p-value of a statistic that is not negative, from the share of its `permuted` values that reach it."""
    exceedances = np.count_nonzero(permuted >= observed * (1 - _TIED_STATISTIC_SHARE))
    return math.log((1 + exceedances) / (1 + len(permuted)))


def permutation_moments_log_p(observed: float, permuted: Floats) -> float:
    """The log p-value from the chi-square with the mean, variance and kurtosis of the `permuted` values.

    This follows Leclerc (2016, section 4.4). Values that do not vary are counted instead.
    """
    mean = float(permuted.mean())
    deviation = float(permuted.std())
    if deviation <= _TIED_STATISTIC_SHARE * mean:
        return permutation_log_p(observed, permuted)
    excess_kurtosis = float(np.square(np.square((permuted - mean) / deviation)).mean()) - 3
    df = 12 / max(excess_kurtosis, 12 / _MAX_DF)
    return chi_square_log_tail(df + (observed - mean) / deviation * math.sqrt(2 * df), df)


def observed_thresholds(neg_log10_p: Floats) -> Integers:
    """Each test's threshold, from its observed −log10 P. A test with no P gets 0, which is the lowest."""
    less_margin = neg_log10_p * (1 - _TIE_MARGIN) - _TIE_MARGIN
    return np.nan_to_num(_STRENGTH_PER_DECADE * less_margin).clip(0, _MAX_STRENGTH).astype(np.int64)


def resampled_strengths(log_p: FloatMatrix) -> IntegerMatrix:
    """The strengths of these natural logarithms of p-values, with −1 for a NaN."""
    strengths = np.fmax(log_p * (-_STRENGTH_PER_DECADE / math.log(10)), _NO_STRENGTH)
    return np.minimum(strengths, _MAX_STRENGTH).astype(np.int64)


@dataclass(frozen=True)
class ExceedanceRanges:
    """The ranges of thresholds that each resample counts against, sorted by resample and then by `low`.

    All the fields are (ranges,). A resample's last `high` is its greatest strength. The single-step method needs
    that, so it is kept even where it is below `low`, and the range is empty.

    resample: its number, from 0.
    low, high: the ends of the range, which both belong to it.
    """

    resample: Integers
    low: Integers
    high: Integers

    @classmethod
    def empty(cls) -> Self:
        return cls(resample=np.empty(0, np.int64), low=np.empty(0, np.int64), high=np.empty(0, np.int64))

    @classmethod
    def from_resamples(cls, thresholds: Integers, strengths: IntegerMatrix, first: int) -> Self:
        """The ranges of some tests in a run of resamples, which starts at the resample numbered `first`.

        The tests' thresholds are (tests,), and must be in increasing order. `strengths` is (resamples, tests).
        """
        # A test's range lies within that of any earlier test with a greater strength.
        strongest_so_far = strengths == np.maximum.accumulate(strengths, axis=1)
        rows, tests = np.nonzero(strongest_so_far & (strengths >= 0))
        return cls.union(cls(resample=first + rows, low=thresholds[tests], high=strengths[rows, tests]))

    @classmethod
    def union(cls, *parts: Self) -> Self:
        """Join the ranges that overlap. The result does not depend on how the tests were shared among the parts."""
        starts = np.concatenate([part._start_keys for part in parts])
        ends = np.concatenate([part._end_keys for part in parts])
        order = np.lexsort((-ends, starts))
        starts = starts[order]
        ends = ends[order]
        # reached[i] is the furthest end of the ranges before range i. One that lies past it opens a joined range.
        reached = np.maximum.accumulate(np.append(-1, ends))
        opening = np.flatnonzero((ends > reached[:-1]) & (starts > reached[:-1]))
        next_opening = np.append(opening, len(ends))[1:]
        resample, low = np.divmod(starts[opening], _MAX_STRENGTH + 1)
        return cls(resample=resample, low=low, high=reached[next_opening] & _MAX_STRENGTH)

    def not_in(self, earlier: Self) -> Self:
        """The ranges that `earlier` does not have, with both ends the same."""
        starts = self._start_keys
        # The last key matches nothing. It is for the ranges that start after all the earlier ones.
        earlier_starts = np.append(earlier._start_keys, -1)
        earlier_ends = np.append(earlier._end_keys, -1)
        nearest = np.searchsorted(earlier_starts[:-1], starts)
        new: Flags = (earlier_starts[nearest] != starts) | (earlier_ends[nearest] != self._end_keys)
        return type(self)(self.resample[new], self.low[new], self.high[new])

    def greatest_strengths(self, resamples: int) -> Integers:
        """The strength of each resample's least P, or −1 if it has none: (resamples,)."""
        greatest = np.full(resamples, _NO_STRENGTH)
        np.maximum.at(greatest, self.resample, self.high)
        return greatest

    @property
    def _start_keys(self) -> Integers:
        """Keys put the ranges of all resamples on one line, with each resample after those before it."""
        return self.resample * (_MAX_STRENGTH + 1) + self.low

    @property
    def _end_keys(self) -> Integers:
        return self.resample * (_MAX_STRENGTH + 1) + self.high


class AdjustedPValues(NamedTuple):
    """Family-wise p-values, each (tests,)."""

    single_step: Floats
    step_down: Floats


class WestfallYoungAdjustment:
    """The adjustment over a whole family of tests.

    It takes the union of the ranges of all the tests, the number of resamples, and the thresholds of all the tests
    that have a P, in any order.
    """

    def __init__(self, ranges: ExceedanceRanges, resamples: int, thresholds: Integers) -> None:
        self._greatest_strengths = np.sort(ranges.greatest_strengths(resamples))
        self._thresholds = np.sort(thresholds)
        not_empty = ranges.low <= ranges.high
        opened = np.searchsorted(np.sort(ranges.low[not_empty]), self._thresholds, side="right")
        closed = np.searchsorted(np.sort(ranges.high[not_empty]), self._thresholds)
        exceedances = opened - closed
        # No test may pass before a stronger one has.
        self._step_down_exceedances = np.maximum.accumulate(exceedances[::-1])[::-1]

    def __call__(self, thresholds: Integers) -> AdjustedPValues:
        """The adjusted p-values of those tests of the family that have these thresholds."""
        resamples = len(self._greatest_strengths)
        single_step = resamples - np.searchsorted(self._greatest_strengths, thresholds)
        step_down = self._step_down_exceedances[np.searchsorted(self._thresholds, thresholds)]
        return AdjustedPValues(resampled_p(single_step, resamples), resampled_p(step_down, resamples))


def familywise_threshold_log_p(greatest: Integers, alpha: float) -> float:
    """The log P that a test must be below for its single-step P to be at most `alpha`.

    `greatest` is from `ExceedanceRanges.greatest_strengths`. The result is NaN if the resamples cannot tell.
    """
    rank = math.floor(Fraction(str(alpha)) * (len(greatest) + 1))  # among the resamples' least P, from 1
    if not rank:
        return math.nan
    strength = int(np.sort(greatest)[-rank])
    if strength < 0:
        return math.nan
    # Undo `observed_thresholds`, for the first threshold above that strength.
    return -math.log(10) * ((strength + 1) / _STRENGTH_PER_DECADE + _TIE_MARGIN) / (1 - _TIE_MARGIN)
