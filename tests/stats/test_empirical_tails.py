import numpy as np
import pytest
from scipy import special, stats

from survscan.stats.empirical_tails import PooledResiduals
from survscan.stats.normal_tails import upper_deviates, upper_log_tails
from survscan.stats.saddlepoint import ScoreGroups


def test_upper_tails_and_their_inverse():
    z = np.array([[-30, -8, -1, -1e-5], [0, 0.5, 6, 200]])
    np.testing.assert_allclose(upper_log_tails(z), special.log_ndtr(-z), rtol=1e-12)
    np.testing.assert_allclose(upper_deviates(special.log_ndtr(-z)), z, atol=1e-8)


@pytest.mark.parametrize("tail", [1e-3, 1e-6])
def test_carriers_of_exponential_residuals(tail):
    """Among very many people, the sum over 20 carriers is a gamma variable."""
    residuals = PooledResiduals.from_residuals(stats.expon.ppf((np.arange(1e6) + 0.5) / 1e6))
    groups = ScoreGroups(np.array([[1.0, 0]]), np.array([[20, 1e7]]), np.zeros((1, 2)))
    z = residuals.calibrated_z(np.array([stats.gamma.isf(tail, 20) - 20]), np.array([20.0]), groups)
    assert stats.norm.sf(z[0]) == pytest.approx(tail, rel=0.3)
    assert stats.norm.sf((stats.gamma.isf(tail, 20) - 20) / 20**0.5) < tail / 10


@pytest.mark.parametrize("z", [2.5, -6, 60])
def test_normal_residuals_keep_the_normal_tail(z):
    residuals = PooledResiduals.from_residuals(stats.norm.ppf((np.arange(1e5) + 0.5) / 1e5))
    groups = ScoreGroups(np.array([[2.0, 1, 0]]), np.array([[900.0, 4200, 4900]]), np.zeros((1, 3)))
    got = residuals.calibrated_z(z * np.sqrt(groups.variance), groups.variance, groups)
    assert got[0] == pytest.approx(abs(z), rel=1e-3)


def test_chance_of_a_coin():
    assert PooledResiduals.from_residuals(1.0 * (np.arange(1000) < 30)).event_probability == pytest.approx(0.03)
