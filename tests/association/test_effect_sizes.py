"""The default effect sizes, against full fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.genotype_files import write_pgen
from tests.studies import TESTDATA, read_table, trial, write_genotypes, write_study, write_table
from tests.verify.tools import draw_onsets, follow

PEOPLE, VARIANTS = 1000, 60
QUICK = ["--refit-below", 0]


def rare_effects(event_rate=0.1, model="cox", missing=0.0):
    """The rarer variants have a hazard ratio of 6. Every other one counts the major allele."""
    rng = np.random.default_rng(1)
    g = rng.binomial(2, np.geomspace(0.003, 0.45, VARIANTS), (PEOPLE, VARIANTS)).astype(float)
    x = rng.normal(size=PEOPLE) + 2 * g[:, 30]
    effects = np.log(6) * (np.arange(VARIANTS) < 10) + 0.5 * (np.arange(VARIANTS) == 55)
    time, event = follow(rng, draw_onsets(rng, model, 0.5 * x + g @ effects), event_rate)
    g[:, ::2] = 2 - g[:, ::2]
    g[rng.random(g.shape) < missing] = np.nan
    person = np.arange(PEOPLE)
    return g, {"time": time, "event": event, "x": x, "pair": person // 2, "w": 1 + person % 3}


def gaps(got, full, suffix=""):
    return (abs(got[f"BETA{suffix}"] - full[f"BETA{suffix}"]) / full[f"SE{suffix}"]).dropna()


def assert_near_the_full_fit(survscan, study, one_step_beyond=0.5):
    got, full = survscan.assoc(*study, *QUICK), survscan.assoc(*study, "--test", "wald")
    assert len(gaps(got, full)) > 15 and gaps(got, full).max() < 0.2
    assert gaps(survscan.assoc(*study, *QUICK, "--tail", "normal"), full).max() > one_step_beyond
    assert got.BETA.isna().equals(got.P.isna()) and got.BETA.abs().max() < 8
    np.testing.assert_allclose(abs(got.BETA / got.SE), stats.norm.isf(got.P / 2), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--coding dominant",
        "--coding recessive",
        "--missing drop",
        "--model po",
        "--ties breslow --strata w",
        "--weight w",
        "--cluster pair",
        "--interaction x",
    ],
)
def test_rare_variants_with_large_effects(survscan, options):
    g, columns = rare_effects(missing=0.03, model="po" if "po" in options else "cox")
    assert_near_the_full_fit(survscan, [*write_study(g, **columns), "--covar-name", "x", *options.split()])


def test_matched_pairs(survscan):
    g, columns = rare_effects(0.6)
    assert_near_the_full_fit(survscan, [*write_study(g, **columns), "--covar-name", "x", "--strata", "pair"], 0.3)


def test_dosages(survscan):
    g, columns = rare_effects(missing=0.03)
    blurred = np.abs(g - np.random.default_rng(2).beta(0.05, 3, g.shape))
    assert_near_the_full_fit(survscan, [*write_pgen("x", blurred), *write_study(g, **columns)[2:], "--covar-name", "x"])


def test_haploid_chromosome(survscan):
    g, columns = rare_effects()
    g[:, ::2] = 2 - g[:, ::2]
    study = write_study(g, **columns)
    write_genotypes("made", 2.0 * (g > 0), chromosome=["MT"] * VARIANTS)
    assert_near_the_full_fit(survscan, study)


def test_genotypic_coding(survscan):
    g, columns = rare_effects(missing=0.03)
    study = [*write_study(g, **columns), "--covar-name", "x", "--coding", "genotypic"]
    got, full = survscan.assoc(*study, *QUICK), survscan.assoc(*study, "--test", "wald")
    for group in ("_HET", "_HOM"):
        assert len(gaps(got, full, group)) > 15 and gaps(got, full, group).max() < 0.2
    one = got[got.DF == 1]
    np.testing.assert_allclose(abs(one.BETA_HET / one.SE_HET), stats.norm.isf(one.P / 2), rtol=1e-4, atol=1e-5)


def test_trial_against_coxph(survscan):
    want = read_table(TESTDATA / "expected" / "tests.tsv").query("CASE == 'adjusted --test wald'").set_index("SNP")
    got = survscan.assoc(*trial(), *QUICK, "--mac", 1).set_index("SNP")
    assert len(gaps(got, want)) > 10 and gaps(got, want).max() < 0.2


def test_no_carrier_has_the_event(survscan):
    """The one-step estimate of about −1 stays, though the means of missing calls give the likelihood a maximum."""
    person = np.arange(2000)
    event, g = person % 4 == 1, 1.0 * ((person % 4 == 0) & (person < 60))
    g[1000:1400] = np.nan
    study = write_study(g[:, None], time=np.where(event, person, 2000), event=event)
    want = survscan.assoc(*study, "--tail", "normal").BETA[0]
    assert -1.1 < want == survscan.assoc(*study).BETA[0]
    burden = survscan.sets(*study, "--window", 1, "--test", "burden", "--weights", "flat").BETA_BURDEN[0]
    assert burden == pytest.approx(want, rel=1e-4)


def test_only_carriers_have_the_event(survscan):
    """The one-step estimate would be 100, so Firth's stands in for it."""
    person = np.arange(1000)
    study = write_study(1.0 * (person < 10)[:, None], time=np.minimum(person + 1, 3), event=person < 2)
    firth = survscan.assoc(*study, "--test", "firth").BETA[0]
    assert survscan.assoc(*study, *QUICK).BETA[0] == firth < 8
    burden = survscan.sets(*study, "--window", 1, "--test", "burden", "--weights", "flat").BETA_BURDEN[0]
    assert burden == pytest.approx(firth, rel=1e-4)


@pytest.mark.parametrize("model", ["cox", "po"])
@pytest.mark.parametrize("variants", [slice(0, 10), slice(50, 60)], ids=["rare", "common"])
def test_burden(survscan, model, variants):
    g, columns = rare_effects(0.3, model, missing=0.03)
    g = np.where(np.nanmean(g, axis=0) > 1, 2 - g, g)[:, variants]
    frequency = np.nanmean(g, axis=0) / 2
    columns["burden"] = np.where(np.isnan(g), 2 * frequency, g) @ frequency**-0.5
    study = [*write_study(g, **columns), "--model", model]
    want = survscan.table("null", *study, "--covar-name", "x,burden").iloc[1]
    burden = ["--covar-name", "x", "--window", 10, "--test", "burden", "--weights", "power:-0.5"]
    got = survscan.sets(*study, *burden).iloc[0]
    assert abs(got.BETA_BURDEN - want.BETA) < 0.2 * want.SE
    assert abs(got.BETA_BURDEN / got.SE_BURDEN) == pytest.approx(stats.norm.isf(got.P / 2), rel=1e-4)


def test_burden_with_an_effect_that_moves_the_baseline(survscan):
    rng = np.random.default_rng(3)
    g = rng.binomial(2, 0.2, (600, 5))
    study = write_study(g, time=rng.exponential(np.exp(-g.sum(axis=1))), event=np.ones(600, int), burden=g.sum(axis=1))
    want = survscan.table("null", *study, "--covar-name", "burden").iloc[0]
    got = survscan.sets(*study, "--window", 5, "--test", "burden", "--weights", "flat").iloc[0]
    assert abs(got.BETA_BURDEN - want.BETA) < 0.2 * want.SE


def test_copula_shrinks_a_rare_variants_estimate(survscan):
    g, columns = rare_effects()
    names = np.array([f"p{i}" for i in range(PEOPLE)])
    write_table("pairs.kin0", pd.DataFrame({"IID1": names[::2], "IID2": names[1::2], "KINSHIP": 0.25}))
    study = [*write_study(g, **columns), "--covar-name", "x", "--kinship", "pairs.kin0", "--model", "copula"]
    got, plain, full = (survscan.assoc(*study, *x) for x in (QUICK, [*QUICK, "--tail", "normal"], ["--refit-below", 1]))
    finite = full.METHOD.str.endswith("refit")
    assert gaps(got, full)[finite].max() < 1.5 and gaps(plain, full)[finite].max() > 3
