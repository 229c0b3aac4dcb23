"""Proportional odds against a twin that has a parameter for every jump."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from tests.studies import PLAIN, TESTDATA, TRIAL, read_table, trial, write_study
from tests.twin import Odds, centre

ODDS = ["--model", "po"]


def draw(people=150, tied=False, strata=1, seed=0):
    rng = np.random.default_rng(seed)
    design, stratum = rng.normal(size=(people, 2)).round(3), rng.integers(0, strata, people)
    genotypes = rng.binomial(2, [0.04, 0.1, 0.3, 0.8], (people, 4)).astype(float)
    onset = np.exp(rng.logistic(size=people) - design @ [1.5, -0.5] - 0.6 * genotypes[:, 2] + stratum)
    genotypes[rng.random(genotypes.shape) < 0.03] = np.nan
    censor = rng.uniform(0, 6, people)
    time, event = np.minimum(onset, censor).round(1 if tied else 6), onset < censor
    study = write_study(genotypes, time=time, event=1 * event, a=design[:, 0], b=design[:, 1], s=stratum)
    return [*study, *ODDS, "--covar-name", "a,b", "--strata", "s"], genotypes, design, Odds(time, event, stratum)


@pytest.mark.parametrize("design", [{}, {"tied": True}, {"tied": True, "strata": 3}], ids=str)
def test_null_fit_scores_and_full_fits(survscan, design):
    study, genotypes, covariates, twin = draw(**design)
    parameters = twin.fit(covariates)
    value, _, information = twin.at(covariates, parameters)
    got = survscan.table("null", *study)
    np.testing.assert_allclose(got.BETA, parameters[:2], rtol=6e-6)
    np.testing.assert_allclose(got.SE, np.linalg.inv(information).diagonal()[:2] ** 0.5, rtol=6e-6)
    assert float(survscan.messages.split("log-likelihood ")[1].split()[0]) == pytest.approx(value, rel=1e-9)

    score, covariance, _ = twin.score_tests(centre(genotypes), covariates)
    got = survscan.assoc(*study, *PLAIN)
    np.testing.assert_allclose(got.SE, covariance.diagonal() ** -0.5, rtol=6e-6)
    np.testing.assert_allclose(got.BETA, score / covariance.diagonal(), rtol=6e-6, atol=1e-6)

    got = survscan.assoc(*study, "--refit-below", 1)
    for g, row in zip(centre(genotypes).T, got.itertuples(), strict=True):
        full = np.column_stack([g, covariates])
        parameters = twin.fit(full)
        want = parameters[0], np.linalg.inv(twin.at(full, parameters)[2])[0, 0] ** 0.5
        np.testing.assert_allclose([row.BETA, row.SE], want, rtol=6e-6)


def test_firth_maximises_the_penalised_profile_likelihood(survscan):
    rng = np.random.default_rng(1)
    x, time, event = rng.normal(size=60).round(2), rng.integers(1, 25, 60), rng.random(60) < 0.6
    g, twin = 1.0 * (~event & (time > 15)), Odds(time, event)
    design = np.column_stack([g, x])

    def profile(beta):
        value, _, information = twin.at(design, twin.fit(design, beta))
        return value, np.linalg.inv(information)[:2, :2]

    def loss(beta):
        value, covariance = profile(beta)
        return np.linalg.slogdet(covariance)[1] / 2 - value

    want = optimize.minimize(loss, [-1, 0], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-12}).x
    study = write_study(g[:, None], time=time, event=1 * event, x=x)
    got = survscan.assoc(*study, *ODDS, "--covar-name", "x", "--refit-below", 1, "--mac", 1)
    assert got.METHOD[0].endswith("firth")
    np.testing.assert_allclose([got.BETA[0], got.SE[0]], [want[0], profile(want)[1][0, 0] ** 0.5], rtol=1e-4)


def test_one_event_time_is_logistic_regression(survscan):
    """With Breslow's jump, events count twice in the denominator: the odds ratio is that of events to people."""
    g, event = np.repeat([0, 0, 1, 1], [10, 30, 20, 20]), np.repeat([1, 0, 1, 0], [10, 30, 20, 20])
    got = survscan.assoc(*write_study(g[:, None], time=np.ones(80), event=event), *ODDS, "--refit-below", 1)
    assert got.HR[0] == pytest.approx((20 / 40) / (10 / 40), rel=6e-6)


def test_saved_model_gives_the_same_bytes(survscan):
    study = draw(tied=True, strata=2)[0]
    survscan.table("null", *study, out="fit")
    survscan.assoc("--bfile", "made", "--null", "fit.null.npz", out="saved")
    survscan.assoc(*study)
    assert Path("saved.assoc.tsv").read_bytes() == Path("run.assoc.tsv").read_bytes()


def test_released_file_opens(survscan):
    got = survscan.assoc("--bfile", TRIAL, "--null", TESTDATA / "trial-po-v1.null.npz")
    survscan.assoc(*trial(), *ODDS, out="fresh")
    np.testing.assert_allclose(got.CHISQ, read_table("fresh.assoc.tsv").CHISQ, rtol=1e-5, atol=1e-6)


def test_level_with_no_events(survscan):
    got = survscan.table("null", *trial("eventless"), *ODDS).set_index("TERM")
    assert got.BETA.isna().to_dict() == {"PC1": False, "clinic=main": True, "clinic=west": True}


def test_very_strong_covariate(survscan):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000).round(4)
    time = (rng.logistic(size=1000) - 40 * x).argsort().argsort()
    study = write_study(np.eye(1000)[:, :1], time=time, event=np.ones(1000, int), x=x)
    got = survscan.table("null", *study, *ODDS, "--covar-name", "x")
    assert abs(got.BETA[0] - 40) < 3 * got.SE[0] < 4


def test_covariate_that_gives_away_the_outcome(survscan):
    study = write_study(np.eye(12)[:, :2], time=np.arange(12), event=np.ones(12, int), x=np.arange(12))
    survscan.refuses(*study, *ODDS, "--covar-name", "x", code=4, naming=["covariate", "12 events"])


@pytest.mark.parametrize(("option", "value"), [("--ties", "efron"), ("--entry", "entry")])
def test_what_it_cannot_take(survscan, option, value):
    survscan.refuses(*trial(), *ODDS, option, value, code=2, naming=["--model po", option])
