import numpy as np
import pytest
from scipy import stats

from survscan.stats.permutation_p_values import permutation_log_p, permutation_moments_log_p


def test_permutations_count_ties_and_never_give_zero():
    permuted = np.array([1, 2, 3 - 1e-7, 4])
    assert np.exp([permutation_log_p(x, permuted) for x in (3, 9)]) == pytest.approx([3 / 5, 1 / 5])


def test_moments_recover_a_scaled_chi_square():
    permuted = 2 + 3 * stats.chi2.ppf((np.arange(2e6) + 0.5) / 2e6, 5)
    assert permutation_moments_log_p(2 + 3 * 60, permuted) == pytest.approx(stats.chi2.logsf(60, 5), rel=2e-3)
    assert permutation_moments_log_p(1, np.ones(100)) == 0
