"""The default p-values where the model is wrong, and where it is right but counts are few or coarse."""

import re

import numpy as np
import pytest
from scipy import stats

from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.models.variant_terms import InteractionCovariate
from survscan.study.sets.variant_weights import FrequencyWeights
from tests import twin
from tests.studies import write_study
from tests.verify.tools import Fit, draw_onsets, follow, pack, quarter_frequency, scatter, size


def with_outliers(people=400, seed=1):
    """Three survivors have a mistyped covariate, which gives them residuals far below 0."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=people)
    time, event = follow(rng, draw_onsets(rng, "cox", 1.5 * x), 0.5)
    x[:3], time[:3], event[:3] = 3, np.quantile(time, 0.8), False
    return rng, time, event, x


@pytest.mark.parametrize(("model", "ties"), [("cox", "efron"), ("cox", "breslow"), ("po", "breslow")])
def test_variance_factor_is_the_residuals_squares_over_the_models(survscan, model, ties):
    rng, time, event, x = with_outliers(200)
    time, stratum = np.ceil(40 * time / time.max()), rng.integers(0, 3, 200)
    entry = np.floor(time * rng.random(200) * rng.integers(0, 2, 200))
    study = write_study(rng.binomial(2, 0.3, (200, 20)), time=time, event=event, x=x, s=stratum, entry=entry)
    study += ["--covar-name", "x", "--strata", "s", "--model", model, "--ties", ties]
    if model == "cox":
        study += ["--entry", "entry"]
        _, mu, covariance = twin.null_fit(x[:, None], time, event, entry, stratum, ties == "efron")
        residuals = event - mu
    else:
        residuals, covariance, _ = twin.Odds(time, event, stratum).score_tests(np.eye(200), x[:, None])
    factor = residuals @ residuals / np.trace(covariance)
    got = survscan.assoc(*study).query("METHOD == 'normal,one-step'")
    logged = re.search(r"Variance factor for the model's fit: (\S+)", survscan.messages)
    assert float(logged[1]) == pytest.approx(factor, abs=6e-5) and abs(factor - 1) > 0.005
    np.testing.assert_allclose(got.P, stats.chi2.sf(got.CHISQ / factor, 1), rtol=2e-5)
    plain = survscan.assoc(*study, "--tail", "normal")
    assert len(got) > 15 and got.CHISQ.equals(plain.CHISQ[got.index])
    np.testing.assert_allclose(plain.P, stats.chi2.sf(plain.CHISQ, 1), rtol=2e-5)


def test_sets_take_the_factor_unless_their_variance_is_robust(survscan):
    rng, time, event, x = with_outliers()
    g = rng.binomial(2, 0.3, (400, 60))
    _, mu, covariance = twin.null_fit(x[:, None], time, event)
    factor = (event - mu) @ (event - mu) / np.trace(covariance)
    score, variance, _ = twin.score_tests(g, x[:, None], time, event)
    g = g[:, score**2 < 2 * variance][:, :8]  # none has a saddlepoint
    study = [*write_study(g, time=time, event=event, x=x), "--covar-name", "x", "--window", 8, "--weights", "flat"]
    score = g.T @ (event - mu)
    want = twin.mixture_tail(score @ score, factor * np.linalg.eigvalsh(g.T @ covariance @ g))
    assert factor > 1.3 and survscan.sets(*study).P[0] == pytest.approx(want, rel=1e-4)
    robust = [*study, "--variance", "robust"]
    assert survscan.sets(*robust).P[0] == survscan.sets(*robust, "--tail", "normal").P[0]


def test_log_warns_of_a_bad_fit_and_of_outliers(survscan):
    rng, time, event, x = with_outliers(2000)
    x[0] = 5
    for covariate, warned in (x, True), (rng.normal(size=2000), False):
        survscan.table(
            "null", *write_study(np.ones((2000, 1)), time=time, event=event, x=covariate), "--covar-name", "x"
        )
        assert ("the model fits badly" in survscan.messages) == warned
        assert ("mistyped" in survscan.messages) == warned


@pytest.mark.parametrize("fault", ["a weaker covariate", "exact times"])
def test_variants_of_one_stratum_that_the_model_fits_differently(fault):
    """The study's factor is too small for that stratum, and would make a third of the windows significant."""
    rng, small = np.random.default_rng(6), np.arange(2000) < 400
    x = rng.normal(size=2000)
    time, event = follow(rng, draw_onsets(rng, "cox", x * np.where(small & (fault != "exact times"), 0.2, 1)), 0.6)
    if fault == "exact times":
        time = np.where(small, time, 1)
    fit = Fit("po" if fault == "exact times" else "cox", time, event, x, stratum=1 * small)
    rows = pack(rng.binomial(2, 0.2 * small, (6000, 2000)))
    assert fit.model.variance_factor.by_stratum_group[1] > 1.25 * fit.model.variance_factor.overall
    assert 0.6 < size(fit.scan(rows).log_p, np.array([0.05])) < 1.2
    assert (fit.test_sets(rows, 30, FrequencyWeights(), "", tests=("kernel",))["P"] < 0.05).mean() < 0.08


def test_everyone_has_the_event_at_one_time(survscan):
    """The residuals are all 0, which is no reason for a standard error of 0."""
    study = write_study(np.random.default_rng(7).binomial(2, 0.3, (200, 5)), time=np.ones(200), event=np.ones(200, int))
    np.testing.assert_allclose(survscan.assoc(*study).SE, survscan.assoc(*study, "--tail", "normal").SE, rtol=1e-5)


def test_size_with_outliers():
    """With the model's variance alone, there are over twice too many at 0.05."""
    rng, *study = with_outliers()
    fit, levels = Fit("cox", *study), np.array([0.05, 2e-3])
    rows = quarter_frequency(rng, 40_000, 400)
    common, rare = fit.scan(rows), fit.scan(scatter(rng, 40_000, 10, 400, 400))
    assert size(stats.chi2.logsf(common.chisq, 1), levels)[0] > 2
    assert 0.85 < size(common.log_p, levels)[0] < 1.1 and size(common.log_p, levels)[1] < 1.25
    assert 0.3 < size(rare.log_p, levels)[1] < 1.25
    windows = fit.test_sets(rows[:6000], 10, FrequencyWeights(), "", tests=("kernel",))["P"]
    assert 0.4 < (windows < 0.05).mean() / 0.05 < 1.3


def test_size_of_rare_windows_that_often_hold_an_outlier():
    """Each variant's own p-value is right, but a tenth of the windows would be hits."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=2000)
    time, event = follow(rng, draw_onsets(rng, "cox", x), 0.3)
    time[x.argmax()], event[x.argmax()] = time.max(), False
    fit = Fit("cox", time, event, x)
    windows = fit.test_sets(scatter(rng, 12_000, 10, 2000, 2000), 20, FrequencyWeights(), "", tests=("kernel",))["P"]
    assert fit.model.expected_events.max() > 9 and (windows < 0.05).mean() < 0.065


def test_size_of_an_interaction_with_the_covariate_that_has_the_outliers():
    rng, time, event, x = with_outliers()
    fit = Fit("cox", time, event, x)
    test = VariantTester(
        fit.model, fit.sample, VariantMethod(interaction="x", refit_below=0), InteractionCovariate.of(x[None])
    )
    found, level = test(fit.calls(quarter_frequency(rng, 1000, 400))), np.array([0.05])
    assert size(stats.chi2.logsf(found.chisq, 1), level) > 3 and size(found.log_p, level) < 1.3


def test_p_is_near_that_of_dealing_the_carriers_at_random():
    """Five carriers have early events. The Poisson tail alone makes that too rare, as a tenth die at once."""
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    time = np.where(np.arange(400) < 40, 1e-3, 1) * draw_onsets(rng, "cox", 1.5 * x * (np.arange(400) >= 40))
    event = np.ones(400, bool)
    residuals = event - twin.null_fit(x[:, None], time, event)[1]
    g = np.isin(np.arange(400), np.argsort(-residuals)[10:60:10]).astype(np.uint8)
    dealt = rng.choice(residuals, (4_000_000, 5)).sum(axis=1)
    tail = (dealt >= residuals @ g).mean()
    assert tail < np.exp(Fit("cox", time, event, x).scan(pack(g[None])).log_p[0]) < 4 * tail


def test_carriers_who_expect_more_events_than_their_class():
    """They were followed 30 times as long as most, which no covariate tells. Dealt at random, they would be a hit."""
    rng, person = np.random.default_rng(3), np.arange(20_000)
    g, limit = (person < 40).astype(np.uint8), np.where(person < 600, 0.15, 0.005)
    onset = np.where(person < 13, 0.01 * person + 0.02, np.where(g, 1, rng.exponential(size=20_000)))
    fit = Fit("cox", np.minimum(onset, limit), onset <= limit, np.zeros((20_000, 0)))
    found = fit.scan(pack(g[None]))
    poisson = twin.saddlepoint_log_p(found.chisq[0] ** 0.5, g, fit.model.expected_events)
    assert poisson > np.log(1e-4) and 0.5 < np.exp(found.log_p[0] - poisson) < 1.1  # the other side is out of reach


def test_carriers_at_low_risk_keep_their_power():
    """Drawn from everyone's, their residuals would seem to vary several times as much as they do."""
    rng, person = np.random.default_rng(4), np.arange(20_000)
    low, g = person < 10_000, (person < 100).astype(np.uint8)
    fit = Fit("cox", *follow(rng, draw_onsets(rng, "cox", -2.5 * low + 1.8 * g), 0.2), 1.0 * low)
    found = fit.scan(pack(g[None]))
    poisson = twin.saddlepoint_log_p(found.chisq[0] ** 0.5, g, fit.model.expected_events)
    assert poisson < -12 and 0.9 < found.log_p[0] / poisson < 1.1


@pytest.mark.parametrize(("carriers", "first"), [(12, 11), (40, 31), (40, 8)])
def test_matched_pairs_give_the_sign_test(carriers, first):
    """Each carrier's partner has no copy. A Poisson tail would be up to 14 times as large."""
    pair, second = np.divmod(np.arange(2000), 2)
    g = ((pair < carriers) & (second == (pair >= first))).astype(np.uint8)
    fit = Fit("cox", 1.0 + second, second == 0, np.zeros((2000, 0)), stratum=pair)
    most = max(first, carriers - first)
    mid_p = 2 * stats.binom.sf(most, carriers, 0.5) + stats.binom.pmf(most, carriers, 0.5)
    assert np.exp(fit.scan(pack(g[None])).log_p[0]) == pytest.approx(mid_p, rel=0.35)


@pytest.mark.parametrize(("carriers", "events"), [(20, 14), (60, 33), (60, 6)])
def test_one_visit_gives_the_binomial_test(carriers, events):
    person = np.arange(10_000)
    g = ((person >= 3000 - events) & (person < 3000 - events + carriers)).astype(np.uint8)
    fit = Fit("cox", np.ones(10_000), person < 3000, np.zeros((10_000, 0)))
    count = stats.hypergeom(10_000, 3000, carriers)
    mid_p = 2 * min(count.sf(events), count.cdf(events - 1)) + count.pmf(events)
    assert np.exp(fit.scan(pack(g[None])).log_p[0]) == pytest.approx(mid_p, rel=0.3)


@pytest.mark.parametrize(("carriers", "events", "sides"), [(200, 9, 1), (4000, 65, 2)])
def test_tail_is_doubled_only_if_the_other_side_can_reach_it(carriers, events, sides):
    """Carriers who expect 2 events cannot have significantly few. Those who expect 40 can."""
    person = np.arange(100_000)
    g = ((person >= 1000 - events) & (person < 1000 - events + carriers)).astype(np.uint8)
    fit = Fit("cox", np.ones(100_000), person < 1000, np.zeros((100_000, 0)))
    count = stats.hypergeom(100_000, 1000, carriers)
    mid_p = count.sf(events) + count.pmf(events) / 2
    assert np.exp(fit.scan(pack(g[None])).log_p[0]) == pytest.approx(sides * mid_p, rel=0.25)


@pytest.mark.parametrize("model", ["cox", "po"])
def test_a_dosage_that_is_tiny_in_everyone_has_the_p_of_the_same_dosage_scaled_up(model):
    """Dosages below 0.0009 all fall in one of the tail's groups. Their unit cannot matter to a p-value."""
    rng = np.random.default_rng(1)
    time, event = follow(rng, rng.exponential(size=1000), 0.05)
    dosage = np.zeros(1000, np.float32)
    dosage[np.r_[np.flatnonzero(event)[:3], np.flatnonzero(~event)[:4]]] = 1
    beside_an_idle_carrier = 3e-4 * dosage
    never_at_risk = np.flatnonzero(~event)[-1]
    time[never_at_risk] = time.min() / 2
    beside_an_idle_carrier[never_at_risk] = 1
    fit = Fit(model, time, event, rng.normal(size=1000))
    found = fit.scan(np.array([dosage, 3e-4 * dosage, beside_an_idle_carrier]))
    assert found.log_p[0] < np.log(0.01)
    np.testing.assert_allclose(found.log_p[1:], found.log_p[0], rtol=0.02)
