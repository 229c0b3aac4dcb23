"""The rows of the score test: their estimates, methods and statuses, and the size of the test."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from survscan.models.cox.cox_model import CoxFitter
from tests.studies import PHENO, TRIAL, read_genotypes, read_table, trial, write_genotypes, write_study


def test_three_people_on_paper(survscan):
    # Deaths at 1, 2, 3 with 1, 0, 2 copies. U = (1 − 1) + (0 − 1) + 0, and V = 2/3 + 1 + 0.
    study = write_study(np.array([[1], [0], [2]]), time=[1, 2, 3], event=[1, 1, 1])
    row = survscan.assoc(*study, "--mac", 1, "--tail", "normal").iloc[0]
    assert (row.BETA, row.CHISQ, row.SE) == pytest.approx((-0.6, 0.6, math.sqrt(0.6)), rel=1e-5)


def test_columns(survscan):
    assert " ".join(survscan.assoc(*trial())) == (
        "CHR POS SNP EFFECT_ALLELE OTHER_ALLELE EAF MAC N N_EVENT BETA SE HR CHISQ DF P NEG_LOG10_P METHOD STATUS"
    )
    assert Path("run.assoc.tsv").read_text().splitlines()[1].startswith("1\t1000\tv1\tA\tC\t")


def test_one_step_estimate_gives_back_its_p(survscan):
    got = survscan.assoc(*trial(), "--mac", 1, "--refit-below", 0)
    assert got.METHOD.eq("saddlepoint,one-step").sum() > 3
    np.testing.assert_allclose(2 * stats.norm.sf(abs(got.BETA / got.SE)), got.P, rtol=5e-4)
    np.testing.assert_allclose(-np.log10(got.P), got.NEG_LOG10_P, rtol=1e-5, atol=1e-6)


def test_refit_keeps_p_and_changes_only_rows_below_the_limit(survscan):
    before, after = (survscan.assoc(*trial(), "--refit-below", limit) for limit in (0, 0.01))
    assert after.P.equals(before.P) and after.CHISQ.equals(before.CHISQ)
    assert after.BETA[before.P >= 0.01].equals(before.BETA[before.P >= 0.01])
    assert list(after.SE != before.SE) == list(before.P < 0.01) == list(~after.METHOD.str.endswith("one-step"))
    assert {"saddlepoint,refit", "saddlepoint,firth"} < set(after.METHOD)


def test_missing_calls_do_not_hide_an_infinite_estimate(survscan):
    """No carrier has the event. With ten imputed means the plain fit has a maximum, far out."""
    person = np.arange(2000)
    event, g = person % 2 == 1, 1.0 * ((person % 2 == 0) & (person < 60))
    study = {"time": np.where(event, person, 2000), "event": event}
    complete = survscan.assoc(*write_study(g[:, None], **study)).iloc[0]
    g[1000:1010] = np.nan
    gappy = survscan.assoc(*write_study(g[:, None], **study)).iloc[0]
    assert gappy.METHOD == complete.METHOD == "saddlepoint,firth"
    assert (gappy.BETA, gappy.SE) == pytest.approx((complete.BETA, complete.SE), rel=0.1)


def test_failed_refit_keeps_p_and_gives_no_estimate(survscan, monkeypatch):
    before = survscan.assoc(*trial(), "--refit-below", 1e-3)
    for method in ("_fit_with_kernel", "_fit_with_numpy"):
        monkeypatch.setattr(CoxFitter, method, lambda *arguments: None)
    after = survscan.assoc(*trial(), "--refit-below", 1e-3)
    assert after.P.equals(before.P) and (before.P < 1e-3).any()
    assert list(after.BETA.isna()) == list(after.STATUS == "NOT_CONVERGED") == list(before.P < 1e-3)


def test_variants_with_no_information_get_a_status(survscan):
    genotypes, people = read_genotypes(TRIAL)
    table = read_table(PHENO).set_index("IID").reindex(people["iid"])
    odd = {
        "OK": genotypes[:, 0],
        "NO_CALLS": np.nan,
        "MONOMORPHIC none": 0,
        "MONOMORPHIC all": 2,
        "MONOMORPHIC heterozygous": np.where(table.sex == "F", 1, np.nan),
        "COLLINEAR covariate": table.clinic == "west",
        "COLLINEAR stratum": 2 * (table.arm == 1),
        "COLLINEAR eventless": (table.clinic == "annex") & (table.sex == "F"),
        "OK again": genotypes[:, 1],
    }
    write_genotypes("odd", np.column_stack([np.broadcast_to(g, len(table)) for g in odd.values()]), **people)
    got = survscan.assoc(*trial("eventless", bfile="odd"), "--strata", "arm", "--mac", 0)
    assert list(got.STATUS) == [name.split()[0] for name in odd]
    assert got.loc[got.STATUS != "OK", "BETA":"METHOD"].isna().all(axis=None)
    assert got.loc[got.STATUS == "OK"].notna().all(axis=None)


def test_carrier_who_is_never_at_risk(survscan):
    study = write_study(np.eye(6)[:, :2], time=[1, 2, 3, 4, 5, 6], event=[0, 1, 1, 0, 1, 0])
    assert list(survscan.assoc(*study, "--mac", 1).STATUS) == ["COLLINEAR", "OK"]


def test_p_value_beyond_a_double(survscan):
    rng = np.random.default_rng(0)
    g = rng.binomial(2, 0.5, (8000, 1))
    study = write_study(g, time=rng.exponential(np.exp(-1.5 * g[:, 0])), event=1)
    row = survscan.assoc(*study, "--tail", "normal").iloc[0]
    log10_p = (special.log_ndtr(-math.sqrt(row.CHISQ)) + math.log(2)) / math.log(10)
    mantissa, exponent = Path("run.assoc.tsv").read_text().split("\t")[-4].split("e")
    assert log10_p < -400 and math.log10(float(mantissa)) + int(exponent) == pytest.approx(log10_p, rel=1e-5)
    assert abs(row.BETA - 1.5) < 4 * row.SE < 0.2


def test_size_for_rare_variants(survscan):
    """40,000 null variants of 20 copies, with 2% events: 40 are due below 0.001, or 20, as only one tail reaches it."""
    rng, people, variants = np.random.default_rng(1), 3000, 40_000
    packed = np.full((variants, people // 4), 255, np.uint8)
    carriers = rng.integers(0, people, (variants, 20))
    np.bitwise_and.at(
        packed, (np.arange(variants)[:, None], carriers // 4), ~(1 << 2 * (carriers % 4)).astype(np.uint8)
    )
    study = write_study(np.zeros((people, 1)), time=rng.random(people), event=rng.random(people) < 0.02)
    Path("made.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    Path("made.bim").write_text("1 . 0 1 A C\n" * variants)
    assert 8 < (survscan.assoc(*study).P < 1e-3).sum() < 40
    assert (survscan.assoc(*study, "--tail", "normal", "--refit-below", 0).P < 1e-3).sum() > 200


def test_rare_allele_of_one_small_stratum_with_no_events(survscan):
    """Rescaling the score to the variance of the genotype groups would put this tail far too low."""
    rng, people = np.random.default_rng(2), 20_000
    small, g = np.arange(people) < 200, (np.arange(people) < 50)[:, None]
    event = (rng.random(people) < 0.3) & ~small
    event[50:80] = True
    study = write_study(g, time=np.where(event, rng.random(people), 1), event=event, small=small)
    p = survscan.assoc(*study, "--strata", "small").P[0]
    exact = stats.hypergeom.pmf(0, 200, 30, 50)  # that no carrier is among the stratum's 30 events
    assert exact / 3 < p < exact * 10


def test_variant_that_differs_from_a_covariate_in_a_few_people(survscan):
    """Given the covariate, a common variant and its rare difference from it are one test, with one tail."""
    rng, person = np.random.default_rng(3), np.arange(2000)
    lead, rare = 2 * (person < 1000), 1 * (person < 10)
    event = (rng.random(2000) < 0.05) & (person >= 10) | (person < 3)
    study = write_study(
        np.column_stack([lead - rare, rare]), time=np.where(event, rng.random(2000), 1), event=event, lead=lead
    )
    got = survscan.assoc(*study, "--covar-name", "lead")
    assert got.CHISQ[0] == pytest.approx(got.CHISQ[1], rel=1e-4) and got.P[0] == pytest.approx(got.P[1], rel=0.05)
    assert got.P[0] > 10 * stats.chi2.sf(got.CHISQ[0], 1)
