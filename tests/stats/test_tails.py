import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from survscan.stats.normal_tails import two_sided_log_p
from survscan.stats.saddlepoint import ScoreGroups, calibrated_z


def poisson(values, expected):
    return ScoreGroups(values, expected, np.zeros_like(values))


def test_normal_tail_at_any_distance():
    z = np.array([1e-12, 1e-3, 0.7, 0.71, 2, -8, 35.35, 35.36, 38.5, 100, 1e4])
    with mpmath.workdps(50):
        want = [float(mpmath.log(mpmath.erfc(abs(mpmath.mpf(x)) / mpmath.sqrt(2)))) for x in z]
    np.testing.assert_allclose(two_sided_log_p(z), want, rtol=1e-13)


def test_normal_tail_of_nothing():
    np.testing.assert_array_equal(two_sided_log_p(np.array([0, np.nan])), [0, np.nan])


@pytest.mark.parametrize(("mean", "count"), [(3, 12), (20, 45), (20, 6), (400, 900), (400, 300)])
def test_saddlepoint_is_near_the_poisson_mid_p(mean, count):
    """With countless other people, the score is the carriers' events less their expectation."""
    groups = np.array([[1.0, 0.0]]), np.array([[mean, 1e9]])
    z = calibrated_z(np.array([count - mean], float), np.array([mean], float), poisson(*groups))
    beyond = stats.poisson.sf(count, mean) if count > mean else stats.poisson.cdf(count - 1, mean)
    assert np.exp(two_sided_log_p(z))[0] == pytest.approx(2 * beyond + stats.poisson.pmf(count, mean), rel=0.17)


@given(st.floats(-6, 4), st.none() | st.floats(-8, 3), st.floats(0, 6), st.sampled_from([-1, 1]))
def test_saddlepoint_is_found_and_grows_with_the_score(heterozygous, homozygous, others, side):
    z = np.geomspace(2.01, 3000, 40)
    expected = np.array([0 if homozygous is None else 10**homozygous, 10**heterozygous, 10**others])
    variance = np.cov([2, 1, 0], aweights=expected, ddof=0) * expected.sum()
    groups = np.tile([2.0, 1.0, 0.0], (40, 1)), np.tile(expected, (40, 1))
    got = calibrated_z(side * z * np.sqrt(variance), np.full(40, variance), poisson(*groups))
    whole_events = z * np.sqrt(variance) >= 1  # a smaller score is between the points that a count can take
    assert np.isfinite(got).all() and (got > 0).all() and (np.diff(got[whole_events]) > 0).all()


def test_rescaling_cannot_pass_the_least_possible_score():
    """No event among carriers who expect 4 has probability e⁻⁴, even if covariates explain 3% of the variance."""
    groups = np.array([[1.0, 0.0]]), np.array([[4.0, 1e6]])
    z = calibrated_z(np.array([-4.0]), np.array([4 * 0.97]), poisson(*groups))
    assert np.exp(two_sided_log_p(z))[0] > np.exp(-4) / 2


@pytest.mark.parametrize("others", [1e3, 1e5, 1e8])
@pytest.mark.parametrize(("mean", "chance", "none"), [(0.85, 0.85, 0.15), (2.7, 0.9, 0.001), (5, 0, np.exp(-5))])
def test_least_possible_score_has_about_its_probability(mean, chance, none, others):
    groups = ScoreGroups(np.array([[1.0, 0.0]]), np.array([[mean, others]]), np.array([[chance, 0.3]]))
    z = calibrated_z(np.array([-mean], float), groups.variance, groups)
    assert none / 2 < np.exp(two_sided_log_p(z))[0] < 2 * none
