from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.studies import (
    PHENO,
    TRIAL,
    expected,
    files,
    read_genotypes,
    read_table,
    trial,
    write_genotypes,
    write_study,
    write_table,
)

PEOPLE = read_table(PHENO)
TRAINED = PEOPLE.FID.str[1:].astype(int) % 3 > 0
GENOTYPES, IDS = read_genotypes(TRIAL)
SNPS = pd.read_csv(f"{TRIAL}.bim", sep=r"\s+", header=None)[1]
NO_PICTURE = ["--plot", "none"]


@pytest.fixture
def fixed():
    """The split and the set of tests/reference/predict.R."""
    write_table("train.txt", PEOPLE.loc[TRAINED, ["FID", "IID"]])
    Path("set.txt").write_text("".join(f"gene {name}\n" for name in SNPS[:30]))
    return ["--train", "train.txt", "--sets", "set.txt", "--mac", 5, *NO_PICTURE]


def scores(out="run"):
    return read_table(f"{out}.predict.scores.tsv")


def planted(people=900, effect=0.8, seed=1):
    rng = np.random.default_rng(seed)
    genotypes, age = rng.binomial(2, 0.3, (people, 6)).astype(float), rng.normal(size=people).round(3)
    time = rng.exponential(size=people) / np.exp(effect * genotypes[:, 0] + 0.3 * age)
    return genotypes, {"time": time.clip(max=1), "event": 1 * (time < 1), "age": age}


@pytest.mark.parametrize("design", ["adjusted", "untied", "full", "families"])
def test_equals_r(survscan, fixed, design):
    study = [*trial("adjusted"), "--cluster", "FID"] if design == "families" else trial(design)
    got, want = survscan.table("predict", *study, *fixed), expected("predict", design).dropna(axis=1)
    np.testing.assert_allclose(got[want.columns], want, rtol=6e-6)
    np.testing.assert_allclose(got.P, 2 * norm.sf(got.CHISQ**0.5), rtol=1e-4)
    np.testing.assert_allclose(got.P_GAIN, norm.sf(want.C_GAIN / want.SE_GAIN), rtol=1e-5)
    risks = expected("risks", design).set_index("IID")
    np.testing.assert_allclose(scores().set_index("IID").loc[risks.index, risks.columns], risks, rtol=6e-6, atol=1e-7)


def test_proportional_odds_scores_are_those_of_a_null_fit_to_the_training_people(survscan):
    genotypes, columns = planted()
    study = [*write_study(genotypes[:, :1], **columns, g=genotypes[:, 0]), "--model", "po"]
    Path("train.txt").write_text("".join(f"p{i}\n" for i in range(600)))
    beta = survscan.table("null", *study, "--covar-name", "age,g", "--keep", "train.txt").BETA
    cox = survscan.table("null", *study[:-2], "--covar-name", "age,g", "--keep", "train.txt").BETA
    survscan.table("predict", *study, "--covar-name", "age", "--train", "train.txt", *NO_PICTURE)
    want = beta[0] * columns["age"] + beta[1] * genotypes[:, 0]
    np.testing.assert_allclose(scores().RISK, want - want[:600].mean(), atol=2e-5)
    assert abs(beta[1] - cox[1]) > 0.1


@pytest.mark.parametrize("more", [[], ["--model", "po"], ["--condition", SNPS[40], "--geno", 0.02, "--maf", 0.1]])
def test_nothing_of_the_held_out_reaches_the_fit(survscan, fixed, more):
    """All of them change but one, whose risk must not."""
    rng, witness = np.random.default_rng(0), PEOPLE.IID[~TRAINED].iloc[0]
    changed, people, genotypes = ~TRAINED & (PEOPLE.IID != witness), PEOPLE.copy(), GENOTYPES.copy()
    for column in ("months", "died", "age", "site", "PC1"):
        people.loc[changed, column] = rng.permutation(people.loc[changed, column].to_numpy())
    people.loc[changed, "PC2"] += 3
    rows = np.isin(IDS["iid"], PEOPLE.IID[changed])
    genotypes[rows] = rng.choice([0, 2, 2, np.nan], (rows.sum(), len(SNPS)))
    for prefix, calls, table in ("a", GENOTYPES, PEOPLE), ("b", genotypes, people):
        write_genotypes(prefix, calls, sid=SNPS, **IDS)
        study = trial(pheno=write_table(f"{prefix}.pheno", table), bfile=prefix)
        survscan.table("predict", *study, *fixed, *more, out=prefix)
    before, after = (x[(x.PART == "train") | (x.IID == witness)].reset_index(drop=True) for x in map(scores, "ab"))
    pd.testing.assert_frame_equal(before, after, check_exact=True)
    assert witness in set(before.IID) and not scores("a").equals(scores("b"))
    for name in ("variants", "skipped"):
        assert Path(f"a.predict.{name}.tsv").read_bytes() == Path(f"b.predict.{name}.tsv").read_bytes()


def test_the_variants_effects_give_the_sets_part_of_each_risk(survscan, fixed):
    survscan.table("predict", *trial("unadjusted"), *fixed)
    effects, risks = read_table("run.predict.variants.tsv"), scores().set_index("IID").RISK
    copies = pd.DataFrame(GENOTYPES, IDS["iid"], SNPS).loc[risks.index, effects.SNP]
    np.testing.assert_allclose(np.nan_to_num(copies - 2 * effects.EAF.to_numpy()) @ effects.BETA, risks, atol=2e-5)


def test_a_planted_set_improves_the_prediction_and_a_null_one_does_not(survscan):
    genotypes, columns = planted()
    got = survscan.table("predict", *write_study(genotypes, **columns), "--covar-name", "age", "--window", 3)
    assert got.C_GAIN[0] > 0.03 and got.P_GAIN[0] < 0.01 and got.HR[0] > 1.5 and got.C_GAIN[1] < 2 * got.SE_GAIN[1]
    assert list(got.N_TRAIN) == [600, 600] and len(scores()) == 1800
    assert sorted(files("*.png")) == ["run.predict.1.png", "run.predict.2.png"]


def test_the_log_rank_test_holds_its_size_for_null_sets(survscan):
    rng = np.random.default_rng(2)
    study = write_study(rng.binomial(2, 0.3, (450, 2000)), **planted(450, 0)[1])
    got = survscan.table("predict", *study, "--window", 5, *NO_PICTURE)
    assert 8 <= (got.P < 0.05).sum() <= 33 and abs(got.C.mean() - 0.5) < 0.01  # of 400; 20 ± 4.4


def test_a_random_split_keeps_families_together_and_follows_only_the_seed(survscan):
    def parts(*options, **study):
        survscan.table("predict", *trial(**study), "--mac", 5, *NO_PICTURE, *options)
        return scores().set_index("IID").sort_index()

    first = parts()
    assert "share a FID" in survscan.messages
    assert first.groupby("FID").PART.nunique().max() == 1 and abs((first.PART == "train").mean() - 2 / 3) < 0.005
    order = np.random.default_rng(0).permutation(len(GENOTYPES))
    write_genotypes("shuffled", GENOTYPES[order], sid=SNPS, fid=IDS["fid"][order], iid=IDS["iid"][order])
    assert parts(bfile="shuffled").PART.equals(first.PART) and not parts("--seed", 2).PART.equals(first.PART)
    assert abs((parts("--train-fraction", 0.5).PART == "train").mean() - 0.5) < 0.005
    ages = parts("--cluster", "born").join(PEOPLE.set_index("IID").born)
    assert ages.groupby("born").PART.nunique().max() == 1


def test_a_kinship_keeps_chains_of_relatives_together(survscan):
    genotypes, columns = planted(300)
    pairs = [(f"p{i}", f"p{i + 1}", 0.25) for i in range(299) if i % 5 < 4]
    write_table("pairs.kin0", pd.DataFrame(pairs, columns=["IID1", "IID2", "KINSHIP"]))
    survscan.table("predict", *write_study(genotypes, **columns), "--kinship", "pairs.kin0", *NO_PICTURE)
    assert scores().groupby(np.arange(300) // 5).PART.nunique().max() == 1


@pytest.mark.parametrize("fids", [["all"] * 300, ["NA"] * 298 + ["a", "b"], ["0"] * 300])
def test_a_fid_that_is_no_family_binds_nobody(survscan, fids):
    genotypes, columns = planted(300)
    study = write_study(genotypes, **columns)
    write_genotypes("made", genotypes, fid=fids)
    assert survscan.table("predict", *study, *NO_PICTURE).N_TRAIN[0] == 200 and "Warning" not in survscan.messages


def test_with_no_covariates_the_base_has_no_groups_and_with_one_binary_it_has_two(survscan):
    genotypes, columns = planted()
    study = write_study(
        genotypes, **columns, ill=1 * (columns["time"] < np.quantile(columns["time"], 0.6)) | (genotypes[:, 1] > 1)
    )
    got = survscan.table("predict", *study, "--plot", "svg").iloc[0]
    assert (got.C_BASE, got.SE_C_BASE, got.N_HIGH_BASE) == (0.5, 0, 0) and np.isnan(got.P_BASE)
    assert "No log-rank test" in Path("run.predict.svg").read_text()
    got = survscan.table("predict", *study, "--covar-name", "ill", *NO_PICTURE).iloc[0]
    assert 150 < got.N_HIGH_BASE < 300 and got.P_BASE < 1e-6


def test_a_set_that_cannot_be_fitted_has_a_status_and_stops_nothing(survscan):
    genotypes, columns = planted(300)
    genotypes[:, 1] = np.arange(300) >= 200  # only the held-out have it
    genotypes[:, 3] = (columns["event"] == 0) & (np.arange(300) % 4 == 0)
    wide = np.random.default_rng(0).binomial(2, 0.3, (300, 340))
    study = write_study(np.hstack([genotypes, wide]), **columns, g=genotypes[:, 2])
    members = {"ok": [1], "empty": [2], "covariate": [3], "spared": [4], "many": range(7, 47), "vast": range(7, 347)}
    Path("sets.txt").write_text("".join(f"{name} v{k}\n" for name, own in members.items() for k in own))
    Path("train.txt").write_text("".join(f"p{i}\n" for i in range(200)))
    got = survscan.table(
        "predict", *study, "--covar-name", "g", "--sets", "sets.txt", "--train", "train.txt", "--explained", 1
    )
    assert list(got.STATUS) == ["OK", "EMPTY", "COLLINEAR", "INFINITE", "FEW_EVENTS", "NOT_CONVERGED"]
    assert list(got.C.isna()) == [False, True, True, False, False, True] and got.C_BASE.notna().all()
    assert list(read_table("run.predict.skipped.tsv").SNP) == ["v2"] and len(files("*.png")) == 6


def test_a_level_that_only_the_held_out_have_gets_the_mean_whatever_its_name(survscan, fixed):
    new = ~TRAINED & (PEOPLE.index % 3 == 0)
    for name in ("Aaa", "Zzz"):
        study = trial("unadjusted", write_table("new.tsv", PEOPLE.assign(site=PEOPLE.site.mask(new, name))))
        survscan.table("predict", *study, "--covar-name", "site", *fixed, out=name)
        assert "that nobody in training has" in survscan.messages and "dropped" not in survscan.messages
    assert scores("Aaa").equals(scores("Zzz"))
    assert scores("Aaa")[scores("Aaa").IID.isin(PEOPLE.IID[new])].RISK_BASE.abs().max() < 1e-12


@pytest.mark.slow
def test_rare_null_sets_show_no_gain_unless_they_are_flagged(survscan):
    rng = np.random.default_rng(3)
    time = rng.exponential(size=3000)
    study = write_study(
        rng.binomial(2, rng.choice([0.003, 0.02], 300).repeat(3), (3000, 900)),
        time=time.clip(max=0.1),
        event=1 * (time < 0.1),
    )
    got = survscan.table("predict", *study, "--window", 3, *NO_PICTURE)
    sound = got[got.STATUS == "OK"]
    assert 50 < len(sound) < 150 and (sound.P_GAIN < 0.05).mean() < 0.1 and sound.P_GAIN.min() > 1e-4
    # The smaller group must expect five events, or the log-rank test is liberal.
    assert (np.minimum(sound.N_HIGH, sound.N_TEST - sound.N_HIGH) / sound.N_TEST * sound.N_EVENT_TEST).min() > 4.9


def test_threads_and_pipes_change_nothing(survscan):
    options = [*trial(), "--window", 8, "--mac", 5]
    survscan.table("predict", *options, *NO_PICTURE, "--threads", 1)
    survscan.does("predict", *options, "--threads", 3, "--out", "-")
    assert survscan.output == Path("run.predict.tsv").read_text()


@pytest.mark.parametrize(
    ("options", "code", "naming"),
    [
        (["--null", "fit.npz"], 2, ["--null", "held-out"]),
        (["--train", "all.txt"], 3, ["all.txt", "everyone"]),
        (["--train", "alive.txt"], 3, ["none of the", "training people had the event"]),
        (["--train", "all.txt", "--train-fraction", 0.5], 2, ["--train-fraction"]),
        (["--train-fraction", 1], 2, ["between 0 and 1"]),
        (["--explained", 95], 2, ["--explained 95"]),
        (["--model", "copula"], 2, ["'cox', 'po'"]),
        (["--cluster", "FID", "--kinship", "fam"], 2, ["Give one"]),
        (["--step", 2], 2, ["--window"]),
        (["--sets", "many.txt"], 2, ["--plot none"]),
    ],
)
def test_refusals(survscan, options, code, naming):
    Path("many.txt").write_text("".join(f"set{k} {SNPS[0]}\n" for k in range(101)))
    write_table("all.txt", PEOPLE[["FID", "IID"]])
    write_table("alive.txt", PEOPLE.loc[PEOPLE.died == 0, ["FID", "IID"]])
    survscan.refuses(*trial(), *options, code=code, naming=naming, command="predict")
