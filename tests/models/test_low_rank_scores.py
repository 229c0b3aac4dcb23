"""Large cohorts, against the float64 arithmetic that the tests of small ones compare with R."""

from dataclasses import replace

import numpy as np
import pytest

from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.kernels.genotypes.packed_calls import END_PADDING
from survscan.models.cox import low_rank_scores
from survscan.models.cox.cox_model import CoxModel
from survscan.models.cox.low_rank_scores import LowRankScorer
from survscan.models.proportional_odds import OddsModel
from survscan.models.survival_data import SurvivalData
from tests.studies import write_study

PEOPLE = 150_001


def cohort(covariates=3, people=PEOPLE, seed=0):
    rng = np.random.default_rng(seed)
    design, batch = rng.normal(size=(people, covariates)), rng.integers(0, 5, people)
    onset, end = rng.exponential(size=people) / np.exp(0.5 * design[:, 0]), (batch + rng.random(people)) / 5
    time, terms = np.ceil(500 * np.minimum(onset, end)), tuple(map(str, range(covariates)))
    data = SurvivalData(time, onset < end, np.full(people, -np.inf), np.zeros(people, int), design, terms, "efron")
    return data, batch


def packed(copies, sample):
    """Variants by people, with 3 for a missing call."""
    codes = np.pad(np.array([3, 2, 0, 1], np.uint8)[copies], [(0, 0), (0, -copies.shape[1] % 4)])
    rows = (codes.reshape(len(codes), -1, 4) << np.arange(0, 8, 2, dtype=np.uint8)).sum(axis=2, dtype=np.uint8)
    return HardCalls.from_rows(
        np.append(rows, np.full(END_PADDING, 0x41, np.uint8)), np.arange(len(rows)) * rows.shape[1], sample
    )


def compared(model, copies, positions):
    """Which variants took the quick way, once all have been checked."""
    sample = AnalysedPeople(positions, copies.shape[1], model.data.event)
    calls, scorer = packed(copies, sample), model.scorer(sample)
    got, (score, variance, _) = (
        scorer(calls),
        np.array([scorer._score_in_float64(calls.centred_genotype(v)) for v in range(len(calls))]).T,
    )
    z, quick = score / variance**0.5, ~np.isnan(scorer._low_rank_scorer(calls)[0])
    np.testing.assert_allclose(got.score / got.variance**0.5, z, rtol=2e-6, atol=5e-5)
    np.testing.assert_allclose(got.variance[~quick], variance[~quick], rtol=3e-6)
    excess = got.variance[quick] / variance[quick] - 1
    assert -1e-6 < excess.min() and excess.max() < 1e-4 and not quick[abs(z) > 3.001].any()
    return quick


@pytest.mark.parametrize(
    "design",
    ["plain", *(pytest.param(x, marks=pytest.mark.slow) for x in ("po", "entry", "strata", "many covariates"))],
)
def test_ordinary_variants_of_some_of_a_files_people(design):
    rng, (data, _) = np.random.default_rng(1), cohort(23 if design == "many covariates" else 3)
    changes = {
        "po": {"ties": "breslow"},
        "entry": {"entry": np.minimum(data.time - 1, rng.integers(0, 100, PEOPLE))},
        "strata": {"stratum": rng.integers(0, 2, PEOPLE)},
    }
    model = (OddsModel if design == "po" else CoxModel).fit(replace(data, **changes.get(design, {})))
    frequency = np.append(np.geomspace(3e-4, 0.5, 60), 1 - np.geomspace(3e-4, 0.5, 61))
    copies = rng.binomial(2, frequency[:, None], (121, PEOPLE + 2000))
    copies[rng.random(copies.shape) < rng.choice([0, 0.005, 0.2], (121, 1))] = 3
    assert compared(model, copies, rng.permutation(PEOPLE + 2000)[:PEOPLE]).mean() > 0.7


def test_variants_that_go_with_the_time_followed_or_with_a_covariate():
    rng, (data, batch) = np.random.default_rng(2), cohort()
    last = np.argsort(data.time + data.event / 2)[::-1]
    chances = [0.3 + shift * (batch == k) for k in range(5) for shift in (0.003, 0.01, 0.03, 0.1, 0.4)]
    chances += [0.3 + shift * np.sin(waves * data.time / 80) for waves in (1, 2, 4, 7) for shift in (0.01, 0.1)]
    chances += [0.3 + shift * np.tanh(data.design[:, 1]) for shift in (0.03, 0.29)]
    chances += [
        0.5 * np.isin(np.arange(PEOPLE), last[:count]) + rest for count in (3, 30, 300) for rest in (1e-4, 0.01, 0.2)
    ]
    copies = rng.binomial(2, np.array(chances))
    copies[0] = np.where(rng.random(PEOPLE) < 0.999, 1, 0)
    copies[5, rng.random(PEOPLE) < 0.99] = 3
    copies[10, batch == 4] = 3
    quick = compared(CoxModel.fit(data), copies, np.arange(PEOPLE))
    assert 5 < quick.sum() < len(quick) - 5


def test_it_is_not_used_where_much_would_be_left_out():
    def suits(data, in_file=PEOPLE):
        sample = AnalysedPeople(np.arange(len(data.time)), in_file, data.event)
        return LowRankScorer.if_suited(CoxModel.fit(data)._projection, sample) is not None

    data, _ = cohort()
    assert suits(data) and not suits(data, 3 * PEOPLE) and not suits(cohort(people=9000)[0], 9000)
    assert not suits(replace(data, stratum=np.arange(PEOPLE) % 100))


@pytest.mark.slow
@pytest.mark.ci
def test_a_row_depends_on_neither_its_block_nor_the_processor_and_hits_are_exact(survscan, monkeypatch):
    rng, (data, _) = np.random.default_rng(3), cohort()
    copies = rng.binomial(2, 0.2 + np.outer(data.event, np.arange(40) / 2000)).astype(float)
    copies[rng.random(copies.shape) < 0.01] = np.nan
    study = [*write_study(copies, time=data.time, event=1 * data.event, x=data.design[:, 0]), "--covar-name", "x"]
    whole = survscan.assoc(*study)
    assert survscan.assoc(*study, "--exclude", write_names(whole.SNP[:7])).equals(whole[7:].reset_index(drop=True))
    plain = survscan.on_plain_processor("assoc", *study, "--refit-below", 0, "--out", "-").stdout.decode().splitlines()
    np.testing.assert_allclose([float(line.split("\t")[14]) for line in plain[1:]], whole.P, rtol=2e-5)
    monkeypatch.setattr(low_rank_scores, "LOW_RANK_MIN_PEOPLE", 10**9)
    exact, hits = survscan.assoc(*study), whole.CHISQ > 9
    assert 5 < hits.sum() < 35 and exact[hits].equals(whole[hits]) and not exact.equals(whole)


def write_names(names):
    names.to_csv("names.txt", index=False, header=False)
    return "names.txt"
