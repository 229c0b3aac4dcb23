import numpy as np
import pytest

from survscan.association.risk_prediction import Concordance, log_rank_test
from survscan.models.survival_data import SurvivalData


def study(seed, people=60):
    """With ties in time and in risk, delayed entry, and strata."""
    rng = np.random.default_rng(seed)
    time, stratum = rng.integers(3, 12, people).astype(float), rng.integers(0, 3, people)
    entry = time - rng.integers(1, 9, people) if seed % 2 else np.full(people, -np.inf)
    data = SurvivalData(time, rng.random(people) < 0.6, entry, stratum, np.empty((people, 0)), (), "efron")
    return data, rng.integers(0, 8, people).astype(float)


def at_risk(data, i):
    return (data.stratum == data.stratum[i]) & (data.entry < data.time[i]) & (data.time >= data.time[i])


def tied(data, i):
    return data.event & (data.time == data.time[i]) & (data.stratum == data.stratum[i])


def counted_pairs(data, risk, weights):
    agree = pairs = 0
    for i in np.flatnonzero(data.event):
        others = weights[i] * weights * (at_risk(data, i) & ~tied(data, i))
        agree, pairs = agree + others @ (1 + np.sign(risk[i] - risk)) / 2, pairs + others.sum()
    return agree / pairs


@pytest.mark.parametrize("seed", range(6))
def test_concordance_equals_a_count_of_all_pairs_and_its_derivatives(seed):
    data, risk = study(seed)
    got, ones = Concordance.of(data, risk), np.ones(len(risk))
    assert got.value == pytest.approx(counted_pairs(data, risk, ones), rel=1e-12)
    slopes = [(counted_pairs(data, risk, ones + 1e-6 * unit) - got.value) / 1e-6 for unit in np.eye(len(risk))]
    np.testing.assert_allclose(got.influence, slopes, atol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_log_rank_equals_a_sum_of_hypergeometric_tables(seed):
    data, risk = study(seed)
    group, excess, variance = risk > 3, 0, 0
    for i in np.flatnonzero(data.event):
        size, share = at_risk(data, i).sum(), group[at_risk(data, i)].mean()
        excess += group[i] - share
        variance += share * (1 - share) * (size - tied(data, i).sum()) / max(size - 1, 1)
    got = log_rank_test(data, group)
    assert (got.chisq, got.log_hazard_ratio) == pytest.approx((excess**2 / variance, excess / variance), rel=1e-10)


def test_with_nobody_to_compare_there_is_no_answer():
    data = SurvivalData(np.ones(3), np.ones(3, bool), np.zeros(3), np.zeros(3, int), np.empty((3, 0)), (), "efron")
    assert np.isnan([Concordance.of(data, np.arange(3.0)).se, log_rank_test(data, np.arange(3) > 0).log_p]).all()
