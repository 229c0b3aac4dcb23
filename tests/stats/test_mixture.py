import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.stats.chi_square_mixtures import ChiSquareMixture
from tests.twin import mixture_tail


def paired_log_tail(x, weights):
    """With each weight twice, Q is a sum of exponentials."""
    with mpmath.workdps(200):
        w = [mpmath.mpf(float(weight)) for weight in weights]
        terms = (mpmath.fprod(a / (a - b) for b in w if b != a) * mpmath.exp(-x / (2 * a)) for a in w)
        return float(mpmath.log(mpmath.fsum(terms)))


def chi_square(x, df):
    with mpmath.workdps(50):
        return float(mpmath.log(mpmath.gammainc(df / 2, x / 2, mpmath.inf, regularized=True)))


@pytest.mark.parametrize("weights", [[1], [3, 1], [1, 0.999, 0.5, 1e-3, 1e-9], np.geomspace(7, 0.01, 30)], ids=len)
@pytest.mark.parametrize("x", [1e-9, 0.01, 1, 5, 30, 100, 1400, 2e4, 1e6])
def test_exact_tail_keeps_nine_digits_far_below_1e_300(weights, x):
    assert ChiSquareMixture.from_eigenvalues(np.repeat(weights, 2) * 1.0).exact_log_p(x) == pytest.approx(
        paired_log_tail(x, weights), abs=1e-9
    )


@pytest.mark.parametrize("df", [1, 3, 25, 5000])
@pytest.mark.parametrize("ratio", [1e-12, 0.5, 0.97, 1, 1.05, 2, 2000])
def test_equal_weights_give_a_chi_square(df, ratio):
    mixture, want = ChiSquareMixture.from_eigenvalues(np.full(df, 0.3)), chi_square(ratio * df, df)
    assert mixture.exact_log_p(0.3 * ratio * df) == pytest.approx(want, rel=1e-12, abs=1e-9)
    assert mixture.moment_matched_log_p(0.3 * ratio * df) == pytest.approx(want, rel=1e-10, abs=1e-9)


@pytest.mark.parametrize("x", [3, 5.5, 6, 7, 12, 25])
def test_one_large_weight_and_thousands_of_small_ones(x):
    weights = np.append(1, np.full(5000, 0.001))
    assert np.exp(ChiSquareMixture.from_eigenvalues(weights).exact_log_p(x)) == pytest.approx(
        mixture_tail(x, weights), rel=1e-4
    )


@given(st.lists(st.floats(-8, 0), min_size=1, max_size=40), st.floats(-3, 3))
def test_quantile_undoes_the_tail(exponents, size):
    mixture = ChiSquareMixture.from_eigenvalues(10.0 ** np.array(exponents))
    x = mixture.scale * (mixture.weights.sum() + 10**size)
    assert mixture.quantile(mixture.exact_log_p(x), x / 50) == pytest.approx(x, rel=1e-7)


@pytest.mark.parametrize("x", [0.5, 7.99, 7.9999, 8, 8.0001, 8.01, 20, 5000])
def test_saddlepoint_is_within_a_tenth_even_at_the_mean(x):
    assert ChiSquareMixture.from_eigenvalues(np.array([3.0, 3, 1, 1])).saddlepoint_log_p(x) == pytest.approx(
        paired_log_tail(x, [3, 1]), abs=0.1
    )


def test_moments_match_the_kurtosis():
    df = 10**2 / 82
    assert ChiSquareMixture.from_eigenvalues(np.array([3.0, 1])).moment_matched_log_p(20) == pytest.approx(
        stats.chi2.logsf(df + 16 * (df / 10) ** 0.5, df)
    )


def test_resampling_counts_the_observed_value():
    mixture, rng = ChiSquareMixture.from_eigenvalues(np.array([3.0, 3, 1, 1])), np.random.default_rng(1)
    assert np.exp(mixture.resampled_log_p(1e3, 99, rng)) == pytest.approx(0.01)
    assert mixture.resampled_log_p(15, 200_000, rng) == pytest.approx(paired_log_tail(15, [3, 1]), abs=0.03)


def test_a_statistic_of_zero():
    mixture = ChiSquareMixture.from_eigenvalues(np.array([2.0, 1, 0, -1e-17]))
    assert mixture.exact_log_p(0) == mixture.saddlepoint_log_p(0) == mixture.moment_matched_log_p(0) == 0


@given(st.floats(1, 1e4), st.floats(-3, 2))
def test_chi_square_tail(df, exponent):
    x = df * 10**exponent
    assert chi_square_log_tail(x, df) == pytest.approx(chi_square(x, df), rel=1e-9, abs=1e-10)
