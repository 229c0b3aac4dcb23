"""Options of `assoc` against equivalent studies, closed forms and the slow twin; and their refusals."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from survscan.io.genotypes.plink1 import PlinkFileset
from tests import twin
from tests.genome import STUDY
from tests.studies import (
    MONTHS,
    PHENO,
    PLAIN,
    TRIAL,
    files,
    read_genotypes,
    read_table,
    trial,
    write_genotypes,
    write_study,
    write_table,
)

FIGURES = ["BETA", "SE", "CHISQ", "P"]


def close(got, want, columns=FIGURES):
    assert got.P.notna().any()
    np.testing.assert_allclose(got[columns], want[columns], rtol=5e-5, atol=2e-6)


def small_study(people=150, frequency=(0.3, 0.4, 0.5)):
    rng = np.random.default_rng(5)
    g, x = rng.binomial(2, frequency, (people, len(frequency))).astype(float), rng.normal(size=people).round(3)
    time = np.ceil(30 * rng.exponential(np.exp(-x / 2 - g[:, 0] / 2)))
    return g, {"time": time, "event": rng.random(people) < 0.7, "x": x}


@pytest.mark.parametrize("model", ["cox", "po"])
@pytest.mark.parametrize("test", ["score", "wald", "lrt", "firth", "robust"])
def test_dropping_calls_is_removing_people(survscan, model, test):
    genotypes, people = read_genotypes(TRIAL)
    Path("one").write_text("v3\n")
    Path("gone").write_text("\n".join(people["iid"][np.isnan(genotypes[:, 2])]))
    scan = [*trial(), "--extract", "one", "--model", model, "--test", test, "--interaction", "sex"]
    scan += ["--tail", "normal"]  # the default takes its variance factor from everyone
    close(survscan.assoc(*scan, "--missing", "drop"), survscan.assoc(*scan, "--remove", "gone"), [*FIGURES, "P_JOINT"])


def test_dropping_calls_keeps_the_saddlepoint(survscan):
    rng, person = np.random.default_rng(1), np.arange(1500)
    g, event = 1.0 * (person < 12), (rng.random(1500) < 0.03) | (person < 3)
    g[1000:] = np.nan
    study = write_study(g[:, None], time=rng.random(1500), event=event)
    Path("called").write_text("".join(f"p{i}\n" for i in range(1000)))
    got = survscan.assoc(*study, "--missing", "drop")
    want = survscan.assoc(*study, "--keep", "called")
    close(got, want, ["CHISQ"])
    assert got.P[0] == pytest.approx(want.P[0], rel=0.4) and abs(got.BETA[0] - want.BETA[0]) < 0.2 * want.SE[0]
    assert got.P[0] > 10 * stats.chi2.sf(got.CHISQ[0], 1)


def test_odds_against_the_twin(survscan):
    g, columns = small_study()
    study, odds, x = write_study(g, **columns), twin.Odds(columns["time"], columns["event"]), columns["x"][:, None]
    wald, lrt = (survscan.assoc(*study, "--covar-name", "x", "--model", "po", "--test", t) for t in ("wald", "lrt"))
    for j in range(3):
        design = np.column_stack([g[:, j], x])
        value, _, information = odds.at(design, best := odds.fit(design))
        want = best[0], np.linalg.inv(information)[0, 0] ** 0.5, 2 * (value - odds.at(x, odds.fit(x))[0])
        assert (wald.BETA[j], wald.SE[j], lrt.CHISQ[j]) == pytest.approx(want, rel=1e-5)


@pytest.mark.parametrize("test", ["robust", "wald"])
def test_weights_are_repeated_people(survscan, test):
    g, columns = small_study()
    times, options = np.arange(150) % 3, ["--covar-name", "x", "--ties", "breslow", "--test", test]
    weighted = survscan.assoc(*write_study(g, **columns, w=times / 7), *options, "--weight", "w")
    assert "50 have the weight 0" in survscan.messages
    rows = np.arange(150).repeat(times)
    repeated = write_study(g[rows], **{name: x[rows] for name, x in columns.items()}, who=rows)
    close(survscan.assoc(*repeated, *options, "--cluster", "who"), weighted)


def test_score_test_with_clusters_is_the_robust_one_and_so_is_a_set_of_one(survscan):
    write_table("positive", read_table(PHENO).assign(w=lambda x: x.PC2**2 + 1))
    study = [*trial("full", "positive"), "--cluster", "FID", "--weight", "w", "--maf", 0.1]
    robust = survscan.assoc(*study, "--test", "robust")
    close(survscan.assoc(*study), robust, ["CHISQ", "P"])
    close(survscan.assoc(*study, "--tail", "normal"), robust)
    sets = survscan.sets(*study, "--window", 1, "--variance", "robust", "--tail", "normal")
    np.testing.assert_allclose(sets.P.dropna(), robust.P, rtol=5e-5)


@pytest.mark.parametrize("model", ["cox", "po"])
def test_offset_of_a_fitted_covariate_leaves_the_others(survscan, model):
    fitted = survscan.table("null", *trial("untied"), "--model", model).set_index("TERM").BETA
    write_table("more", read_table(PHENO).assign(known=lambda x: fitted.age * x.age))
    study = ["--bfile", TRIAL, "--pheno", "more", "--time", "years", "--event", "died", "--covar-name", "PC1"]
    got = survscan.table("null", *study, "--offset", "known", "--model", model)
    assert got.BETA[0] == pytest.approx(fitted.PC1, rel=2e-5)


def test_saved_model_keeps_the_whole_design(survscan):
    write_table("more", read_table(PHENO).assign(w=lambda x: x.age / 9, known=lambda x: x.PC2 / 3))
    design = [*trial("full", "more"), "--weight", "w", "--offset", "known", "--cluster", "FID", "--condition", "v2,v9"]
    scan = ["--interaction", "sex"]  # a stratum, so the fit drops its term
    assert list(survscan.table("null", *design, *scan, out="fit").TERM[-2:]) == ["v2", "v9"]
    survscan.assoc("--bfile", TRIAL, "--null", "fit.null.npz", *scan, out="saved")
    got = survscan.assoc(*design, *scan).set_index("SNP")
    assert files()["saved.assoc.tsv"] == files()["run.assoc.tsv"] and got.P.notna().sum() > 50
    survscan.refuses("--bfile", TRIAL, "--null", "fit.null.npz", "--interaction", "born", code=2, naming=["'born'"])


@pytest.mark.parametrize("test", ["score", "wald", "lrt", "firth", "robust"])
@pytest.mark.parametrize("missing", ["mean", "drop"])
def test_condition_leaves_nothing_of_itself(survscan, test, missing):
    got = survscan.assoc(*trial(), "--condition", "v3", "--test", test, "--missing", missing).set_index("SNP")
    assert got.STATUS.v3 == "COLLINEAR" and got.loc["v3", "BETA":"METHOD"].isna().all() and got.STATUS.v1 == "OK"


def test_infinite_estimate_has_a_status_and_no_number(survscan):
    genotypes, people = read_genotypes(TRIAL)
    genotypes[np.flatnonzero(genotypes[:, 78] == 0)[:40], 78] = np.nan  # whose means would keep it finite
    write_genotypes("gaps", genotypes, **people)
    for bfile in (TRIAL, "gaps"):
        scan = [*trial("untied", bfile=bfile), "--mac", 1, "--test"]
        wald, lrt, firth = (survscan.assoc(*scan, test).set_index("SNP") for test in ("wald", "lrt", "firth"))
        for got in (wald, lrt):
            assert set(got.STATUS[["v79", "v80"]]) == {"INFINITE"} and got.BETA[["v79", "v80"]].isna().all()
            assert got.BETA.abs().max() < 3 and got.SE.max() < 2
        assert np.isnan(wald.P.v79) and lrt.P.v79 < 1e-4 and firth.P.v79 < 1e-3 and set(firth.STATUS) == {"OK"}


@pytest.mark.parametrize("coding", ["dominant", "recessive", "genotypic"])
def test_effect_allele_of_a_coding_is_the_minor_one(survscan, coding):
    genotypes, people = read_genotypes(TRIAL)
    write_genotypes("flipped", 2 - genotypes, **people, allele_1=["C"] * 80, allele_2=["A"] * 80)
    got, other = (survscan.assoc(*trial(bfile=x), "--coding", coding, "--by-event") for x in (TRIAL, "flipped"))
    assert got.EAF.max() <= 0.5 and set(got.EFFECT_ALLELE) == {"A", "C"}
    assert got.loc[:, "SNP":].equals(other.loc[:, "SNP":])


def test_genotypic_with_two_groups_is_the_dominant_test(survscan):
    both, one = (survscan.assoc(*trial(), "--coding", x) for x in ("genotypic", "dominant"))
    two_groups = both.DF == 1
    assert two_groups.sum() > 10 and both.BETA_HOM[two_groups].isna().all() and both.BETA.isna().all()
    close(both[two_groups].assign(BETA=both.BETA_HET, SE=both.SE_HET), one[two_groups])


def test_genotypic_score_that_is_nearly_collinear(survscan):
    g, columns = small_study(300)
    g[:, 1], g[:2, 1] = g[:, 0], (g[:2, 0] + 1) % 3
    study = write_study(g, **columns)
    got = survscan.assoc(*study, "--condition", "v1", "--coding", "genotypic", *PLAIN)
    _, mu, covariance = twin.null_fit(g[:, :1], columns["time"], columns["event"])
    coded = 1.0 * (g[:, 1, None] == [1, 2])
    score = coded.T @ (columns["event"] - mu)
    assert got.CHISQ[1] == pytest.approx(score @ np.linalg.solve(coded.T @ covariance @ coded, score), rel=1e-5)
    assert got.DF[0] == 1 and got.loc[0, "BETA_HET":].isna().all()  # only dominance is left to test


def test_added_columns(survscan):
    got = survscan.assoc(*trial("unadjusted"), "--ci", 0.9, "--by-event", "--ph-check", "--refit-below", 0.01)
    assert list(got)[17:] == ["STATUS", "HR_LOWER", "HR_UPPER", "EAF_EVENT", "EAF_CENSORED", "P_PH"]
    np.testing.assert_allclose(
        np.log(got[["HR_LOWER", "HR_UPPER"]]).T, stats.norm.interval(0.9, got.BETA, got.SE), atol=3e-5
    )
    assert list(got.P_PH.notna()) == list(got.P < 0.01)
    genotypes, people = read_genotypes(TRIAL)
    died, rows = read_table(PHENO).set_index("IID").died.reindex(people["iid"]), got.SNP.str[1:].astype(int) - 1
    for column, value in ("EAF_EVENT", 1), ("EAF_CENSORED", 0):
        np.testing.assert_allclose(got[column], np.nanmean(genotypes[died == value], axis=0)[rows] / 2, rtol=6e-6)


def test_few_events(survscan):
    def statuses(*options):
        return survscan.assoc(*trial(), *options).set_index("SNP").loc[["v1", "v79"]]

    for test in ("robust", "cox-snell"):
        got = statuses("--test", test)
        assert list(got.STATUS) == ["OK", "FEW_EVENTS"] and np.isnan(got.P.v79) == (test == "cox-snell")
        assert "too few events" in survscan.messages
        assert set(statuses("--test", test, "--min-events", 0).STATUS) == {"OK"}


def test_few_events_in_any_cell_of_a_sandwich(survscan):
    person = np.arange(600)
    event, exposed, time = person % 2 == 0, person < 200, np.random.default_rng(0).random(600)
    common = person % 3.0
    one_exposed_carrier, one_event_in_reference = common * (person >= 198), np.maximum(common, event & (person > 0))
    weight = np.where(person == 4, 1000, 1)
    genotypes = np.column_stack([common, one_exposed_carrier, one_event_in_reference])
    study = write_study(genotypes, time=time, event=event, exposed=1 * exposed, w=weight, pair=person // 2)

    def few(*options):
        return list(survscan.assoc(*study, "--test", "robust", *options, *PLAIN).STATUS == "FEW_EVENTS")

    assert few("--interaction", "exposed")[:2] == [False, True]
    assert few("--coding", "genotypic") == [False, False, True]
    assert few("--weight", "w")[0] and not few("--cluster", "pair")[0]


@pytest.mark.parametrize("test", ["score", "wald", "lrt", "firth"])
@pytest.mark.parametrize("levels", [2, 3])
def test_missing_call_does_not_give_a_level_carriers(survscan, test, levels):
    g, columns = small_study(300)
    level = np.arange(300) % levels
    g = (g[:, :1] * (level > 0)[:, None]).repeat(2, axis=1)
    g[0, 1] = np.nan
    study = write_study(g, **columns, level=level)
    got = survscan.assoc(*study, "--interaction", "level", "--factor", "level", "--test", test)
    assert list(got.STATUS) == ["OK" if levels == 3 else "COLLINEAR"] * 2 and got.BETA.isna().all()
    assert levels == 2 or (list(got.DF) == [1, 1] and got.CHISQ[1] == pytest.approx(got.CHISQ[0], abs=0.05))


def test_firth_interaction_with_an_outlier(survscan):
    g, columns = small_study(300)
    columns["x"][np.flatnonzero((g[:, 0] == 0) & ~columns["event"])[0]] = -1e4
    study = [*write_study(g[:, :1], **columns), "--interaction", "x"]
    wald, firth = (survscan.assoc(*study, "--test", test) for test in ("wald", "firth"))
    assert abs(firth.BETA[0] - wald.BETA[0]) < wald.SE[0]


def test_infinite_covariate_does_not_hide_an_infinite_estimate(survscan):
    """In pairs, each carrier dies first. The one who does not is of a level with no events."""
    person = np.arange(80)
    g, annex = 1.0 * np.isin(person, [0, 2, 4, 7]), np.isin(person, [7, 9])
    study = write_study(g[:, None], time=person % 2, event=person % 2 == 0, pair=person // 2, annex=1 * annex)
    got = survscan.assoc(*study, "--strata", "pair", "--covar-name", "annex", "--test", "wald", "--mac", 1)
    assert got.STATUS[0] == "INFINITE"


def test_singular_fit_costs_one_row(survscan, monkeypatch):
    monkeypatch.setattr(np.linalg, "solve", lambda a, b: np.linalg.inv(0 * a))
    assert set(survscan.assoc(*trial(), "--model", "po", "--test", "wald").STATUS) == {"NOT_CONVERGED"}


def test_kinship_with_an_empty_genotype_group(survscan, genome):
    got = survscan.assoc(*STUDY, "--kinship", "made.kin0", "--coding", "genotypic", "--test", "wald")
    assert set(got.DF.dropna()) == {1, 2}


def test_kinship_widens_full_fits_as_it_does_the_score(survscan, genome):
    study = ["--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event", "--maf", 0.3]
    ratios = [
        survscan.assoc(*study, *PLAIN, "--test", test).CHISQ
        / survscan.assoc(*study, *PLAIN, "--test", test, "--kinship", "made.kin0").CHISQ
        for test in ("score", "wald", "lrt", "firth")
    ]
    assert ratios[0].min() > 1.05
    np.testing.assert_allclose(ratios, ratios[0].mean(), rtol=1e-3)


@pytest.mark.parametrize(
    "options", ["--test wald", "--test firth --coding genotypic", "--test robust", "--missing drop --interaction site"]
)
def test_rows_do_not_depend_on_blocks_or_threads(survscan, monkeypatch, options):
    survscan.assoc(*trial("full"), *options.split(), "--threads", 1, out="whole")
    monkeypatch.setattr(PlinkFileset, "block_size", 3)
    survscan.assoc(*trial("full"), *options.split(), "--threads", 3)
    assert files()["whole.assoc.tsv"] == files()["run.assoc.tsv"]


def test_competing_risks(survscan):
    survscan.table("null", *trial("cause"), out="fit")
    assert "cause-specific" in survscan.messages
    for study in (trial("cause"), ["--bfile", TRIAL, "--null", "fit.null.npz"]):
        survscan.refuses(*study, "--test", "cox-snell", code=2, naming=["competing risks"])
    assert survscan.assoc(*trial(), "--event-value", 1, "--test", "cox-snell").P.notna().any()


@pytest.mark.parametrize(
    ("options", "code", "naming"),
    [
        ("--condition rs0", 3, ["trial.bim", "'rs0'"]),
        ("--weight PC1", 3, ["line", "'PC1'", "negative"]),
        ("--offset born2", 3, ["line", "'born2'", "log hazard"]),
        ("--cluster one", 3, ["one cluster"]),
        ("--interaction one", 3, ["'one'", "one value"]),
        ("--interaction died", 2, ["'died'", "--event"]),
        ("--interaction site --ci 0.95", 2, ["--ci"]),
        ("--coding genotypic --ci 0.95", 2, ["--ci"]),
        ("--ci 95", 2, ["0.95"]),
        ("--ph-check --refit-below 0", 2, ["--ph-check"]),
    ],
)
def test_refusals(survscan, options, code, naming):
    write_table("more", read_table(PHENO).assign(one=1))
    survscan.refuses("--bfile", TRIAL, "--pheno", "more", *MONTHS, *options.split(), code=code, naming=naming)
