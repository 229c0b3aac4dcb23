"""The bootstrap of `curves` against plain rejection, and the copula's fit against its definition."""

import functools

import numpy as np
import pytest
from scipy import stats

from survscan.association.curve_test import CurveBootstrap
from survscan.association.permutation.random_draws import person_keys
from survscan.models.curves.clayton_copula import PairwiseLikelihood
from survscan.models.curves.curve_model import CurveModel
from survscan.models.relatedness import Relatedness
from survscan.models.survival_data import SurvivalData
from tests import curves_twin as twin

PEOPLE, COUNT = 120, 700


def model_of(time, event, weight, cluster):
    layout = np.full(len(time), -np.inf), np.zeros(len(time), np.int64), np.empty((len(time), 0)), (), "efron"
    return CurveModel(SurvivalData(time, event, *layout, weight=weight, cluster=cluster))


@pytest.mark.parametrize(
    ("tau", "unequal", "own_curves", "last"),
    [(0.5, 3, False, "censored"), (0.3, 60, False, "event"), (0.8, 20, True, "event"), (0, 9, True, "censored")],
)
def test_draws_are_those_of_table_2_2(tau, unequal, own_curves, last):
    rng, family = np.random.default_rng(0), np.arange(PEOPLE) // 3
    codes = rng.choice(np.array([0, 2], np.uint8), PEOPLE)
    time = rng.integers(1, 4 + codes // 2).astype(float)
    event = np.where(time == 4, last == "event", rng.random(PEOPLE) < 0.5)

    def weight(time, event):
        return np.where(event, time, unequal)

    model, groups = model_of(time, event, 1.0 * weight(time, event), family), 1.0 * codes * own_curves
    keys, grid = person_keys(list(map(str, range(PEOPLE))), 1), np.arange(1.0, 5)
    slots = np.vstack(
        [chunk for _, chunk in CurveBootstrap(model, tau, keys, COUNT, codes=codes if own_curves else None)]
    )
    kinds = np.append(np.unique(2 * time + ~event), 9).astype(int)[slots]

    curves = {g: twin.kaplan_meier(*(x[groups == g] for x in (time, event, weight(time, event))), grid) for g in groups}
    followed = twin.kaplan_meier(time + 0.1 * ~event, ~event, weight(time, event), grid + 0.1)
    in_turn = np.lexsort([keys, family])
    own = np.tile([curves[g] for g in groups[in_turn]], (COUNT, 1))
    drawn = twin.draw_families(
        rng,
        np.arange(COUNT * PEOPLE) // 3,
        max(2 * tau / (1 - tau), 1e-6),
        lambda u, people: 1 + (own[people] > u[:, None]).sum(axis=1),
        lambda count: (1 + (followed > rng.random((count, 1))).sum(axis=1)).clip(max=4),
        lambda time, event: 1 / weight(time, event),
    )
    ours, theirs = kinds[:, in_turn].reshape(-1, 3), (2 * drawn[0] + ~drawn[1]).astype(int).reshape(-1, 3)
    for digits in ([1, 0, 0], [10, 1, 0], [0, 10, 1]):
        counts = np.array([np.bincount(x @ digits, minlength=100) for x in (ours, theirs)])
        assert stats.chi2_contingency(counts[:, counts.sum(axis=0) > 10]).pvalue > 1e-3
    if not own_curves:  # the first of each family is then anyone in the study
        seen, people = np.unique(2 * time + ~event, return_counts=True)
        found = np.bincount(ours[:, 0], minlength=10)[seen.astype(int)]
        assert stats.chisquare(found, people * len(ours) / PEOPLE).pvalue > 1e-3


@pytest.mark.parametrize("dependence", ["Clayton", pytest.param("Gaussian", marks=pytest.mark.slow), "negative"])
def test_copula_fits_maximise_the_pairwise_likelihood(dependence):
    rng, family = np.random.default_rng(1), np.arange(150) // 3
    normal = rng.normal(size=(50, 3))
    normal = (
        normal - normal.mean(axis=1, keepdims=True) if dependence == "negative" else normal + rng.normal(size=(50, 1))
    )
    hazard = -stats.norm.logsf(normal.ravel() / normal.std())
    if dependence == "Clayton":
        hazard = np.log1p(rng.exponential(size=150) / rng.gamma(1, size=50)[family])
    end, weight, related = 2 * rng.random(150), 0.5 + rng.random(150), Relatedness.of_siblings(family)
    ranges = np.array([np.minimum(hazard, end), np.where(hazard < end, hazard, np.inf)])
    ranges[:, ::4] = (np.floor(2 * hazard[::4]) + np.arange(2)[:, None]) / 2
    ranges[:, 5] = np.inf
    pairs = PairwiseLikelihood(related, ranges, weight)

    @functools.cache
    def likelihood(tau, xi):
        people = zip(related.first, related.second, strict=True)
        return twin.pair_likelihood(max(2 * tau / (1 - tau), 1e-6), xi, np.exp(-ranges), weight, people)

    tau = pairs.estimate_tau(0.6)
    assert (tau == 0) == (dependence == "negative") and pairs.estimate_tau(0) == pytest.approx(tau, abs=1e-5)
    assert all(likelihood(x, 1) < likelihood(tau, 1) for x in (tau - 1e-3, tau + 1e-3) if x > 0)
    for at in (0.1, 1.5), (0.5, 1.1), (0.4, 2):
        total = weight[related.first] * weight[related.second] @ ((related.first != 5) & (related.second != 5))
        gain = pairs.log_likelihood(np.array(at)) - pairs.log_likelihood(np.array([0.3, 1]))
        assert gain * total == pytest.approx(likelihood(*at) - likelihood(0.3, 1), rel=1e-6)
    xi = pairs.estimate_xi(tau)
    grid = [
        (pairs.log_likelihood(np.array([t, x])), x) for t in np.arange(0, 0.6, 0.005) for x in np.arange(1, 2, 0.01)
    ]
    assert xi == pytest.approx(max(grid)[1], abs=0.011)
