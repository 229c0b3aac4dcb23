import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from survscan.stats.chi_square_mixtures import ChiSquareMixture
from survscan.stats.skato import RHO_GRID, skato_log_p
from tests.twin import mixture_tail


def skato(score, covariance):
    return skato_log_p(lambda mixture: score @ score, score.sum(), covariance, np.ones(len(score)))


def forms(covariance):
    """Each Q_ρ as a matrix on standard normal variables, and the root of the covariance."""
    root = np.linalg.cholesky(covariance)
    return [root.T @ ((1 - rho) * np.eye(len(root)) + rho) @ root for rho in RHO_GRID], root


def limits(score, covariance, log_tail):
    """The least log p-value, and the value at which each Q_ρ reaches it."""
    spectra = [np.linalg.eigvalsh(form) for form in forms(covariance)[0]]
    observed = (1 - RHO_GRID) * (score @ score) + RHO_GRID * score.sum() ** 2
    least = min(map(log_tail, observed, spectra))
    bounds = [(q / 2, 2 * s.sum() - 4 * least * s.max()) for q, s in zip(observed, spectra, strict=True)]
    pairs = zip(spectra, bounds, strict=True)
    return least, [optimize.brentq(lambda x, s=s: log_tail(x, s) - least, *between) for s, between in pairs]


@pytest.mark.parametrize("covariance", [[[1, 0], [0, 1]], [[4, 1.9], [1.9, 1]], [[1, -0.8], [-0.8, 2]]])
@pytest.mark.parametrize("z", [[0.2, -0.1], [1.5, 1], [4, -1], [9, 7], [30, -28]])
def test_two_variants_by_an_integral_over_the_angle(covariance, z):
    """In polar coordinates the radius has a closed-form tail, however far out."""
    matrices, root = forms(np.array(covariance, float))
    angles = np.linspace(0, np.pi, 100_000, endpoint=False)
    circle = np.array([np.cos(angles), np.sin(angles)])

    def log_tail(x, spectrum):
        return special.logsumexp(-x / 2 / (spectrum.clip(1e-30) @ circle[:, ::10] ** 2)) - np.log(len(angles) / 10)

    score = root @ z
    reach = limits(score, root @ root.T, log_tail)[1]
    steepest = np.max([(circle * (form @ circle)).sum(axis=0) / q for form, q in zip(matrices, reach, strict=True)], 0)
    want = special.logsumexp(-0.5 / steepest) - np.log(len(angles))
    assert skato(score, root @ root.T) == pytest.approx(want, abs=2e-4)


def test_independent_variants_by_a_chi_square():
    """The sum of squares is the burden's plus an independent chi-square."""
    score, m = np.array([2.0, 1, 1.5, -0.5, 2.5, 0.3]), 6
    _, reach = limits(score, np.eye(m), lambda x, spectrum: np.log(max(mixture_tail(x, spectrum), 1e-12)))

    def passes(z):
        return stats.norm.pdf(z) * stats.chi2.sf(
            ((reach[:-1] - RHO_GRID[:-1] * m * z * z) / (1 - RHO_GRID[:-1])).min() - z * z, 5
        )

    end = np.sqrt(reach[-1] / m)
    want = 2 * (integrate.quad(passes, 0, end, limit=200)[0] + stats.norm.sf(end))
    assert np.exp(skato(score, np.eye(m))) == pytest.approx(want, rel=1e-4)


def test_correlated_variants_by_simulation():
    rng = np.random.default_rng(3)
    mixing = rng.normal(0.3, 1, (8, 12)) * rng.lognormal(0, 0.7, (8, 1))
    matrices, root = forms(mixing @ mixing.T)
    score, draws = root @ rng.normal(0.6, 1.2, 8), rng.normal(size=(8, 500_000))
    _, reach = limits(
        score, root @ root.T, lambda x, spectrum: ChiSquareMixture.from_eigenvalues(spectrum).exact_log_p(x)
    )
    want = np.any([(draws * (form @ draws)).sum(axis=0) > q for form, q in zip(matrices, reach, strict=True)], 0).mean()
    assert np.exp(skato(score, root @ root.T)) == pytest.approx(want, abs=4 * (want / 5e5) ** 0.5)


@given(st.integers(0, 1000), st.integers(2, 12), st.floats(-9, 0), st.floats(-3, 2.3))
def test_between_the_least_p_value_and_bonferroni(seed, count, spread, size):
    rng = np.random.default_rng(seed)
    root = rng.choice([-1, 1, 1, 1], (count, 1)) + 10**spread * rng.normal(size=(count, count))
    score, covariance = root @ rng.normal(0, 10**size, count), root @ root.T
    least = min(
        ChiSquareMixture.from_covariance(root.T @ ((1 - rho) * np.eye(count) + rho) @ root).exact_log_p(
            (1 - rho) * (score @ score) + rho * score.sum() ** 2
        )
        for rho in (RHO_GRID if np.square(root.sum(axis=0)).sum() > 1e-6 else RHO_GRID[:1])
    )
    got, slack = skato(score, covariance), 1e-4 * (1 - least)
    assert got <= min(0, least + np.log(len(RHO_GRID))) + slack
    assert got >= least - slack or np.square(root.sum(axis=0)).sum() <= 1e-6
