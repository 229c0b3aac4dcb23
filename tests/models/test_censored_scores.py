"""Censored normal scores, against exact integrals and rejection sampling."""

import numpy as np
import pytest
from scipy import optimize, stats

from survscan.models.copula.censored_scores import impute_censored_scores
from survscan.models.copula.heritability import MAX_HERITABILITY, HeritabilityLikelihood, estimate_heritability
from survscan.models.family_blocks import BlockDiagonal
from tests.pedigrees import NUCLEAR, THREE_GENERATIONS, relatedness

PHI = relatedness(THREE_GENERATIONS)
BOUNDS = np.array([-0.8, 0.3, -1.5, -0.4, -30, -0.5, -0.8, -1.0])
EVENT = np.array([1, 0, 1, 0, 0, 0, 0, 1], bool)
HIGH = np.where(EVENT, BOUNDS, [0, 1000, 0, 0.7, 0.2, 1000, 0.3, 0])  # three are tied events, and two are censored


def correlation(phi, heritability):
    return heritability * phi + (1 - heritability) * np.eye(len(phi))


def given_events(gamma, bounds, event):
    """The mean and covariance of the censored scores."""
    slopes = np.linalg.solve(gamma[event][:, event], gamma[event][:, ~event]).T
    return slopes @ bounds[event], gamma[~event][:, ~event] - slopes @ gamma[event][:, ~event]


def rejection_sample(gamma):
    draws = np.random.default_rng(1).multivariate_normal(*given_events(gamma, BOUNDS, EVENT), 4_000_000)
    return draws[((draws > BOUNDS[~EVENT]) & (draws < HIGH[~EVENT])).all(axis=1)]


@pytest.mark.parametrize("heritability", [0, 0.4, 0.9])
def test_likelihood_and_scores_of_one_family(heritability):
    gamma, got = (
        correlation(PHI, heritability),
        HeritabilityLikelihood(BlockDiagonal([PHI[None]]), BOUNDS, HIGH)(heritability),
    )
    mean, covariance = given_events(gamma, BOUNDS, EVENT)
    beyond = stats.multivariate_normal.cdf(HIGH[~EVENT], mean, covariance, abseps=1e-8, lower_limit=BOUNDS[~EVENT])
    exact = stats.multivariate_normal.logpdf(BOUNDS[EVENT], cov=gamma[EVENT][:, EVENT]) + np.log(beyond)
    assert got.log_likelihood == pytest.approx(exact, abs=2e-3)
    np.testing.assert_allclose(got.scores[EVENT], BOUNDS[EVENT], atol=1e-12)
    np.testing.assert_allclose(got.scores[~EVENT], rejection_sample(gamma).mean(axis=0), atol=0.015)


@pytest.mark.parametrize("heritability", [0.1, 0.95])
def test_slope_is_the_derivative(heritability):
    likelihood = HeritabilityLikelihood(BlockDiagonal([PHI[None]]), BOUNDS, HIGH)
    low, at, high = (likelihood(heritability + step) for step in (-1e-4, 0, 1e-4))
    assert at.derivative == pytest.approx((high.log_likelihood - low.log_likelihood) / 2e-4, rel=1e-5)


def test_imputations_come_from_the_truncated_normal():
    gamma, copies = correlation(PHI, 0.8), 20_000
    precision = BlockDiagonal([np.linalg.inv(gamma)[None].repeat(copies, axis=0)])
    low, high, start = (np.tile(x, copies) for x in (BOUNDS, HIGH, np.where(EVENT, BOUNDS, 1)))
    got, want = (
        impute_censored_scores(precision, low, high, start, draws=1, seed=1).reshape(copies, -1),
        rejection_sample(gamma),
    )
    assert (got[:, EVENT] == BOUNDS[EVENT]).all() and (got >= BOUNDS).all()
    np.testing.assert_allclose(got[:, ~EVENT].mean(axis=0), want.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(np.cov(got[:, ~EVENT].T), np.cov(want.T), atol=0.04)


def test_estimate_with_no_censoring():
    phi, rng = relatedness(NUCLEAR), np.random.default_rng(2)
    scores = rng.multivariate_normal(np.zeros(4), correlation(phi, 0.3), 100)

    def exact(heritability):
        return stats.multivariate_normal.logpdf(scores, cov=correlation(phi, heritability)).sum()

    want = optimize.minimize_scalar(lambda h: -exact(h), bounds=(0, 1), options={"xatol": 1e-9}).x
    got, _ = estimate_heritability(
        HeritabilityLikelihood(BlockDiagonal([phi[None].repeat(100, axis=0)]), scores.ravel(), scores.ravel())
    )
    assert got.value == pytest.approx(want, abs=3e-6)
    assert got.se == pytest.approx(1e-3 / np.sqrt(2 * exact(want) - exact(want + 1e-3) - exact(want - 1e-3)), rel=2e-3)
    assert got.log_p == pytest.approx(np.log(stats.chi2.sf(2 * (exact(want) - exact(0)), 1) / 2), rel=1e-6)


@pytest.mark.parametrize(("sign", "want"), [(-1, 0), (1, MAX_HERITABILITY)])
def test_twins_at_either_boundary(sign, want):
    scores = np.random.default_rng(3).normal(size=(200, 1)) * [1, sign]
    low, high = scores.clip(max=0.5).ravel(), np.where(scores < 0.5, scores, 1000).ravel()
    got, _ = estimate_heritability(HeritabilityLikelihood(BlockDiagonal([np.ones((200, 2, 2))]), low, high))
    assert got.value == want and (got.log_p == 0) == (want == 0)


@pytest.mark.parametrize("heritability", [0.5, MAX_HERITABILITY])
@pytest.mark.parametrize(("shared", "size"), [(0.5, 300), (1.0, 12)])
def test_large_censored_sibship_or_clone(shared, size, heritability):
    """With one shared factor, the exact mean is a single integral."""
    phi, bounds = shared + (1 - shared) * np.eye(size), np.linspace(-1, 0, size)
    got = HeritabilityLikelihood(BlockDiagonal([phi[None]]), bounds, np.full(size, 1000.0))(heritability)
    factor, own = np.linspace(-8, 8, 4001)[:, None], np.sqrt(1 - shared * heritability)
    centre = factor * np.sqrt(shared * heritability)
    z = (bounds - centre) / own
    weights = stats.norm.pdf(factor[:, 0]) * np.exp(stats.norm.logsf(z).sum(axis=1))
    means = centre + own * np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    np.testing.assert_allclose(
        got.scores, np.average(means, axis=0, weights=weights), atol=0.03
    )  # the method is approximate
