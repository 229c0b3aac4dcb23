"""The adjustments from ranges, against their definitions on the whole matrix of resampled P."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from survscan.stats.permutation_p_values import (
    ExceedanceRanges,
    WestfallYoungAdjustment,
    familywise_threshold_log_p,
    observed_thresholds,
    resampled_strengths,
)
from tests.twin import westfall_young


def extremes(bars, strengths):
    order = np.argsort(bars)
    return ExceedanceRanges.from_resamples(bars[order], strengths[:, order], 0)


@given(st.integers(0, 10_000), st.integers(1, 30), st.sampled_from([3, 20, 10_000]), st.integers(1, 6))
def test_any_split_gives_the_definition(seed, tests, levels, parts):
    rng = np.random.default_rng(seed)
    bars, strengths = rng.integers(0, levels, tests), rng.integers(-1, levels * rng.integers(1, 4) // 2, (25, tests))
    part, so_far, written = rng.integers(0, parts, tests), ExceedanceRanges.empty(), []
    for k in range(parts):
        before, so_far = so_far, ExceedanceRanges.union(so_far, extremes(bars[part == k], strengths[:, part == k]))
        written.append(so_far.not_in(before))
    for found in (so_far, ExceedanceRanges.union(*written)):
        np.testing.assert_equal(vars(found), vars(extremes(bars, strengths)))
    np.testing.assert_array_equal(
        WestfallYoungAdjustment(so_far, 25, bars)(bars), westfall_young(-bars, -strengths)[1:]
    )


def test_ranges_do_not_grow_with_the_tests():
    rng = np.random.default_rng(0)
    found = extremes(
        observed_thresholds(-np.log10(rng.random(20_000))), resampled_strengths(np.log(rng.random((200, 20_000))))
    )
    assert 200 <= len(found.low) < 400


@pytest.mark.parametrize(("alpha", "resamples", "rank"), [(0.05, 19, 1), (0.05, 1000, 50), (0.29, 99, 29)])
def test_threshold_divides_the_tests_as_the_adjusted_p_does(alpha, resamples, rank):
    least = np.random.default_rng(1).random(resamples) / 100
    strengths = resampled_strengths(np.log(least)[:, None])
    threshold = np.exp(familywise_threshold_log_p(strengths[:, 0], alpha))
    assert threshold == pytest.approx(np.sort(least)[rank - 1], rel=5e-4)
    p = np.append(least, threshold * np.array([1 - 1e-5, 1 + 1e-5]))
    bars = observed_thresholds(-np.log10(p))
    adjusted = WestfallYoungAdjustment(extremes(np.zeros(1, np.int64), strengths), resamples, bars)(bars)[0]
    np.testing.assert_array_equal(adjusted <= alpha, p < threshold)
    assert np.isnan(familywise_threshold_log_p(strengths[:, 0], 0.99 / (resamples + 1)))
    assert np.isnan(familywise_threshold_log_p(np.where(np.arange(resamples) < rank - 1, strengths[:, 0], -1), alpha))
