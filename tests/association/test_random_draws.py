from collections import Counter

import numpy as np
from scipy import stats

from survscan.association.permutation.random_draws import MultiplierDraws, PermutationDraws, person_keys


def keys(people, seed=1):
    return person_keys([f"p{i}" for i in people], seed)


def whole(draws):
    return np.vstack([chunk for _, chunk in draws])


def test_permutations_are_uniform_and_independent_within_strata():
    stratum = np.array([0, 2, 0, 2, 0, 1, 2, 0])
    drawn = whole(PermutationDraws(keys(range(8)), stratum, 30_000, 0))
    assert (stratum[drawn] == stratum).all() and (np.sort(drawn) == np.arange(8)).all()
    counts = Counter(map(bytes, drawn))
    assert len(counts) == 24 * 6 and stats.chisquare(list(counts.values())).pvalue > 0.01
    assert stats.chisquare(np.bincount(8 * drawn[:-1, 0] + drawn[1:, 0])[[0, 2, 4, 7, 16, 18, 20, 23]]).pvalue > 0.01


def test_permutations_follow_the_ids_and_the_seed():
    people, stratum = np.arange(1000), np.zeros(1000, np.int64)
    order, kept = np.random.default_rng(0).permutation(people), np.flatnonzero(people % 20)
    every = whole(PermutationDraws(keys(people), stratum, 300, 0))
    np.testing.assert_array_equal(order[whole(PermutationDraws(keys(order), stratum, 300, 0))], every[:, order])
    assert (kept[whole(PermutationDraws(keys(kept), stratum[kept], 300, 0))] == every[:, kept]).mean() > 0.94
    assert (whole(PermutationDraws(keys(people, 2), stratum, 300, 0)) == every).mean() < 0.002


def test_kept_draws_are_those_drawn_anew():
    draws = PermutationDraws(keys(range(50)), np.zeros(50, np.int64), 700, 256 * 50 * 4)
    np.testing.assert_array_equal(whole(draws), whole(draws))


def test_multipliers_are_independent_normals_but_for_clusters():
    drawn = whole(MultiplierDraws(keys(range(40)), np.arange(40) // 2, 20_000, 0))
    np.testing.assert_array_equal(drawn[:, ::2], drawn[:, 1::2])
    assert stats.kstest(drawn[:, ::2].ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(np.hstack([drawn[1:, ::2], drawn[:-1, ::2]]).T), np.eye(40), atol=0.035)
