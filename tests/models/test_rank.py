"""Smoothed ranks and their maximum, against sums over all pairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from survscan.models.family_blocks import FamilyBlocks
from survscan.models.rank.rank_fit import RankCorrelation, SmoothedRanks
from tests import rank_twin


@given(st.integers(0, 10_000), st.integers(1, 150), st.sampled_from([2, 5, 10_000]), st.sampled_from([0, 1, 9, 1e13]))
def test_binned_sums_equal_those_over_pairs(seed, people, levels, spread):
    rng = np.random.default_rng(seed)
    trait, weights = np.sort(rng.integers(0, levels, people)).astype(float), rng.exponential(size=people)
    index = rng.normal(size=people) * np.where(np.arange(people) % 7, min(spread, 9), spread)
    (signed, total), (want, size) = (
        SmoothedRanks(trait)(index, weights),
        rank_twin.smoothed_ranks(trait, index, weights),
    )
    # Sharing both people between points an eighth apart errs by up to |K''|/256, which a wider kernel bounds.
    assert (np.abs([signed - want, total - size]) < rank_twin.smoothed_ranks(trait, index / 2, weights)[1] / 200).all()
    assert abs(weights @ signed) < 1e-9 * people


def draw(people, levels=0, seed=0):
    rng = np.random.default_rng(seed)
    design = np.column_stack([rng.integers(0, 2, people), 50 + 10 * rng.normal(size=people), rng.gamma(2, size=people)])
    trait = design @ [1, -0.1, 0.5] + rng.standard_cauchy(people) / 2
    trait = np.searchsorted(np.quantile(trait, np.arange(1, levels) / levels), trait) if levels else trait
    return 1.0 * np.sort(trait), design[np.argsort(trait)], rng


@pytest.mark.parametrize("levels", [0, 2, 4])
def test_coefficients_maximise_the_smoothed_correlation(levels):
    trait, design, rng = draw(250, levels)
    fitted, weights = RankCorrelation(trait, design, 0.2), rng.exponential(size=250)
    alpha, narrow = rank_twin.fitted(trait, design, 0.2)
    perturbed = rank_twin.coefficients(trait, design, narrow, weights, alpha)
    for got, want in (fitted.coefficients, alpha), (fitted.perturbed(weights)[0], perturbed):
        np.testing.assert_allclose(got * design.std(axis=0) * narrow / 0.2, want * design.std(axis=0), atol=0.003)


@pytest.mark.parametrize("seed", range(4))
def test_a_heavy_tailed_covariate(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack([rng.lognormal(0, 2, 2000), rng.normal(size=2000)])
    trait = design.sum(axis=1) + rng.normal(size=2000)
    fitted = RankCorrelation(np.sort(trait), design[np.argsort(trait)], 0.1)
    assert fitted.converged and fitted.coefficients[1] / fitted.coefficients[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_peak(seed):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.arange(1000) % 5, rng.lognormal(0, 2, 1000)])
    trait = design @ [0.5, 1] - np.log(rng.exponential(size=1000))
    fitted = RankCorrelation(np.sort(trait), design[np.argsort(trait)], 0.126)
    assert fitted.converged and fitted.coefficients[0] / fitted.coefficients[1] == pytest.approx(0.5, abs=0.2)


def test_smoothing_loses_little_of_kendalls_tau():
    trait, design, _ = draw(1000)
    design = design[:, 1:]
    angles = np.linspace(0, 2 * np.pi, 720)
    best = max(stats.kendalltau(trait, design @ [np.cos(x) / 10, np.sin(x)]).statistic for x in angles)
    assert stats.kendalltau(trait, design @ RankCorrelation(trait, design, 0.13).coefficients).statistic > best - 5e-4


def test_an_outlier_leaves_the_coefficients_alone():
    trait, design, _ = draw(2000)
    plain = RankCorrelation(trait, design, 0.1).coefficients
    design[1000, 1] = 1e12
    np.testing.assert_allclose(RankCorrelation(trait, design, 0.1).coefficients, plain, rtol=0.01)
    np.testing.assert_allclose(plain / plain[2], [2, -0.2, 1], rtol=0.15)


@pytest.mark.parametrize("column", [1, 2])
def test_one_covariate_has_only_a_sign(column):
    trait, design, _ = draw(300)
    spread = min(design[:, column].std(), stats.iqr(design[:, column], scale="normal"))
    coefficient = RankCorrelation(trait, design[:, [column]], 0.2).coefficients[0]
    assert coefficient * spread == pytest.approx(2 * column - 3, rel=0.05)


@given(st.lists(st.integers(0, 6), min_size=1, max_size=25))
def test_clusters_are_siblings(cluster):
    families, people = FamilyBlocks.of_siblings(np.array(cluster)), len(cluster)
    want = (np.equal.outer(cluster, cluster) + np.eye(people)) / 2
    np.testing.assert_array_equal(
        families.given_correlation.times(np.eye(people)), want[np.ix_(families.order, families.order)]
    )
