import mpmath
import numpy as np
import pytest

from survscan.stats.combined_p_values import cauchy_log_p, effective_test_count, sidak_log_p


@pytest.mark.parametrize("log_p", [[-1, -2, -0.01], [-29, -31, -3], [-99, -101, -0.5], [-2000, -1999, -1], [-3] * 3])
def test_cauchy_combination(log_p):
    weights = np.array([1.0, 2, 5])
    with mpmath.workdps(1000):
        mean = sum(w * mpmath.tan((0.5 - mpmath.exp(x)) * mpmath.pi) for w, x in zip([1, 2, 5], log_p, strict=True)) / 8
        want = float(mpmath.log(0.5 - mpmath.atan(mean) / mpmath.pi))
    assert cauchy_log_p(np.array(log_p, float), weights) == pytest.approx(want, rel=1e-12)


def test_a_p_value_of_one_does_not_cancel_a_hit():
    assert np.exp(cauchy_log_p(np.log([1e-8, 1]), np.ones(2))) == pytest.approx(2e-8, rel=1e-3)


def test_effective_tests():
    assert effective_test_count(np.diag([1.0, 4, 9]), -5) == 3
    assert effective_test_count(np.outer([0.1, -0.7, 3], [0.1, -0.7, 3]), -5) == 1
    covariance = np.array([[1, 0.2, -0.9], [0.2, 1, 0], [-0.9, 0, 1]])
    want = 1 + (1 - 0.2**3.93) ** 0.5 + (1 - 0.9**3.93) ** 0.5
    assert effective_test_count(covariance, np.log(1e-3)) == pytest.approx(want)


@pytest.mark.parametrize("log_p", [0, -1e-9, -0.7, -20, -29.9, -30.1, -5000])
def test_sidak(log_p):
    with mpmath.workdps(3000):
        want = float(mpmath.log(1 - (1 - mpmath.exp(log_p)) ** 7.5))
    assert sidak_log_p(log_p, 7.5) == pytest.approx(want, abs=1e-9)
