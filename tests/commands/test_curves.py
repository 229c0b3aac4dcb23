"""`curves` and `--incidence`, on studies from `simulate --ascertained`."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from survscan.association.curve_test import ENOUGH_EXCEEDANCES, CurveBootstrap
from survscan.scan.kinds import curve_scan
from tests import curves_twin as twin
from tests.genome import interrupt, split, tables
from tests.studies import files, read_genotypes, read_table, write_genotypes, write_study, write_table

PLAIN = ["--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event"]
STUDY = [*PLAIN, "--cluster", "FID", "--incidence", "made.incidence"]
CURVES = ["curves", "--resamples", 400]


@pytest.fixture(autouse=True)
def people(survscan, write_once, monkeypatch):
    def simulate():
        size = ["--families", 500, "--variants", 40, "--chromosomes", 2, "--causal", 1, "--missing-calls", 0.02]
        survscan.does("simulate", "--ascertained", *size, "--crossing", 5, "--causal-maf", 0.3, 0.5, "--out", "made")
        return read_table("made.pheno")

    monkeypatch.setattr(curve_scan, "_BLOCK_SIZE", 7)
    return write_once(simulate)


def outcomes(people, name="run.curves.weights.tsv"):
    weight = read_table(name).WEIGHT.to_numpy() if Path(name).exists() else np.ones(len(people))
    return people.time.to_numpy(float), people.event.to_numpy() == 1, weight


@pytest.mark.parametrize("whole_years", [False, True])
@pytest.mark.parametrize("study", [STUDY, PLAIN], ids=["weighted", "plain"])
def test_statistic_equals_its_definition(survscan, people, study, whole_years):
    write_table("made.pheno", people := people.assign(time=people.time // 1 if whole_years else people.time))
    table, genotypes = survscan.table(*CURVES, *study, "--mac", 0), read_genotypes("made")[0].T
    minor = np.where(np.nanmean(genotypes, axis=1, keepdims=True) > 1, 2 - genotypes, genotypes)
    assert table[["N_0", "N_1", "N_2"]].values.tolist() == (minor[..., None] == [0, 1, 2]).sum(axis=1).tolist()
    tested = table.STATUS == "OK"
    want = [twin.distance(*outcomes(people), x) for x in genotypes[tested]]
    np.testing.assert_allclose(table.K[tested], want, rtol=1e-4)
    assert (
        (table.N_2[tested] == 0).any() and table.P[~tested].isna().all() and table.TAU.isna().all() == (study is PLAIN)
    )
    assert table.set_index("SNP").P[read_table("made.truth.tsv").SNP[0]] < 0.01


def test_tau_maximises_the_likelihood_on_each_genotypes_curve(survscan, people):
    table = survscan.table(*CURVES, *STUDY, "--maf", 0.3).head(2)
    assert len(table) == 2
    time, event, weight = outcomes(people)
    pairs = np.argwhere(np.triu(np.equal.outer(people.FID.to_numpy(), people.FID.to_numpy()), 1))
    for row in table.itertuples():
        survival = twin.own_ranges(time, event, weight, read_genotypes("made")[0][:, int(row.SNP[3:]) - 1])
        best = optimize.minimize_scalar(
            lambda x, s=survival: -twin.pair_likelihood(x, 1, s, weight, pairs), bounds=(0.01, 5)
        ).x
        np.testing.assert_allclose([row.THETA, row.TAU], [best, best / (best + 2)], rtol=2e-4)


def test_p_follows_the_rule_of_besag_and_clifford(survscan, people, monkeypatch):
    def draw(self, numbers):
        drawn[numbers.start] = real(self, numbers)
        return drawn[numbers.start]

    drawn, real = {}, CurveBootstrap._draw
    monkeypatch.setattr(CurveBootstrap, "_draw", draw)
    write_table("made.pheno", people := people.assign(time=people.time // 5))
    genotypes, ids = read_genotypes("made")
    write_genotypes("made", np.nan_to_num(genotypes), **ids)
    table = survscan.table("curves", *PLAIN, "--resamples", 300, "--maf", 0.05, "--threads", 1)
    time, event, weight = outcomes(people)
    kinds = np.unique(2 * time + ~event)[np.vstack([drawn[first] for first in sorted(drawn)])]
    for row in table.sort_values("P").iloc[[0, 1, 4, -1]].itertuples():
        genotype = read_genotypes("made")[0][:, int(row.SNP[1:]) - 1]
        found = np.array([twin.distance(x // 2, x % 2 == 0, weight, genotype) for x in kinds[: row.RESAMPLES]])
        beyond = found >= twin.distance(time, event, weight, genotype)
        stopped = beyond.sum() == ENOUGH_EXCEEDANCES and beyond[-1]
        assert stopped or (len(found) == 300 and beyond.sum() < ENOUGH_EXCEEDANCES)
        assert (ENOUGH_EXCEEDANCES / len(found) if stopped else (1 + beyond.sum()) / 301) == pytest.approx(
            row.P, rel=1e-5
        )
    assert table.RESAMPLES.min() < 200 and table.RESAMPLES.max() == 300


@pytest.mark.slow
def test_null_p_values_are_uniform_only_with_the_families(survscan):
    size = ["--families", 1500, "--variants", 600, "--causal", 0, "--rare", 0, "--linkage", 0]
    survscan.does("simulate", "--ascertained", *size, "--tau", 0.8, "--out", "made")
    table = survscan.table("curves", *STUDY, "--resamples", 200)
    assert stats.kstest(table.P, "uniform").pvalue > 1e-3 and abs(table.TAU.median() - 0.8) < 0.05
    assert survscan.table("curves", *PLAIN, *STUDY[-2:], "--resamples", 200).P.mean() < table.P.mean() - 0.04


@pytest.mark.parametrize("case", ["missing by outcome", "late onset"])
def test_size_where_the_resamples_could_mislead(survscan, case):
    rng, late = np.random.default_rng(4), case == "late onset"
    onset, end = (
        (75 * rng.weibull(12, 1000), 25 + 45 * rng.random(1000) ** 2) if late else (rng.exponential(9, 1000), 1)
    )
    genotypes = rng.binomial(2, 0.05 if late else 0.3, (1000, 600 if late else 150)).astype(float)
    genotypes[(onset > end)[:, None] & (rng.random(genotypes.shape) < 0.7 * (not late))] = np.nan
    options = write_study(genotypes, time=np.minimum(onset, end), event=1 * (onset < end))
    table = survscan.table("curves", *options, "--resamples", 99)
    assert (table.P.dropna() <= 0.1).mean() < 0.16 and table.P.notna().sum() > 100
    assert (table.STATUS == "FEW_EVENTS").any() == late


@pytest.mark.slow
def test_tau_from_decades(survscan):
    rng, family = np.random.default_rng(0), np.arange(3000) // 3
    onset = 50 * (np.log1p(rng.exponential(size=3000) / rng.gamma(0.5, size=1000)[family]) / 2) ** (1 / 8)
    options = write_study(rng.binomial(2, 0.4, (3000, 1)), time=onset // 10, event=1, family=family, few=family % 9)
    assert survscan.table("curves", *options, "--cluster", "family", "--resamples", 1).TAU[0] == pytest.approx(
        0.5, abs=0.04
    )
    survscan.table("curves", *options, "--cluster", "few", "--resamples", 1)
    assert "in effect in 9 families" in survscan.messages


def test_x_needs_one_sex(survscan, people):
    genotypes, ids = read_genotypes("made")
    male = np.arange(len(people)) % 2 == 0
    calls = np.where(male[:, None], 2 * (genotypes[:, :2] > 0), genotypes[:, :2])
    write_genotypes("made", calls, **ids, chromosome=["X", "X"], sex=2 - male)
    table = survscan.table(*CURVES, *PLAIN, "--mac", 1)
    assert set(table.STATUS) == {"MIXED_PLOIDY"} and table.P.isna().all() and "--keep" in survscan.messages
    write_table("men", people[male][["FID", "IID"]])
    assert survscan.table(*CURVES, *PLAIN, "--keep", "men").P.notna().all()


@pytest.mark.parametrize("options", ["--tau 1e-320", "--tau 0.9 --crossing 7 --causal 20 --rare 0"])
def test_extreme_simulations(survscan, options):
    survscan.does("simulate", "--ascertained", "--families", 50, "--variants", 40, *options.split(), "--out", "made")
    assert read_table("made.pheno").time.median() > 10


def test_weights_give_the_incidence(survscan, people):
    survscan.assoc(*STUDY, "--test", "wald")
    time, event, weight = outcomes(people, "run.assoc.weights.tsv")
    bands = read_table("made.incidence")
    assert len(bands) > 1
    for start, end, rate in bands.values:
        inside = (start <= time) & (time < end)
        assert weight[inside].sum() == pytest.approx(inside.sum(), rel=1e-5)
        assert weight @ (inside & event) / (weight @ (time.clip(start, end) - start)) == pytest.approx(rate, rel=1e-5)
    assert weight[event].mean() < 1 and " WEIGHT_CENSORED" in survscan.messages
    write_table("made.pheno", people.assign(w=weight))
    given = survscan.assoc(*STUDY[:-2], "--weight", "w", "--test", "wald", out="given")
    np.testing.assert_allclose(read_table("run.assoc.tsv").SE, given.SE, rtol=1e-4)
    survscan.does("null", *STUDY, "--out", "fit")
    survscan.assoc("--bfile", "made", "--null", "fit.null.npz", "--test", "wald", out="saved")
    assert tables("saved.assoc") == tables("run.assoc")
    assert Path("fit.null.weights.tsv").read_text() == Path("run.assoc.weights.tsv").read_text()


def test_forms_of_the_incidence_table(survscan):
    survscan.table(*CURVES, *STUDY, "--chr", 1)
    rates = read_table("made.incidence").astype({"END": str})
    rates.loc[len(rates) - 1, "END"] = "Inf"
    rates[["RATE", "END", "START"]][::-1].to_csv("made.incidence", sep=";", decimal=",", index=False)
    assert survscan.table(*CURVES, *STUDY, "--chr", 1, out="other").equals(read_table("run.curves.tsv"))


@pytest.mark.parametrize(
    ("bands", "naming"),
    [
        ("0 35 0.002,35 40 5,40 99 0.1", ["line 3", "from 35 to 40", "from 35 to 99"]),
        ("0 40 0.004,40 99 250", ["line 3", "one unit of --time", "from 0 to 99"]),
        ("0 40 0.004,40 90 250,90 99 1", ["line 3", "one line from 0 to 90"]),
        ("0 40 1e-320,40 99 0.05", ["line 2", "from 0 to 40"]),
        ("0 2 0.001,2 35 0,35 99 0.1", ["line 3", "from 2 to 35"]),
        ("0 34 0.002,35 99 0.1", ["line 3", "35", "34"]),
        ("0 40 0.004,40 50 0.1", ["line 3", "0 to 50"]),
        ("30 99 0.05", ["line 2", "30 to 99"]),
        ("0 40 0.004,40 99 -1", ["line 3", "-1"]),
        ("0 40 0.004,40 old 0.1", ["line 3", "START END RATE"]),
        ("40 0 0.004", ["line 2", "later END"]),
    ],
)
def test_impossible_bands(survscan, bands, naming):
    Path("made.incidence").write_text("START END RATE\n" + bands.replace(",", "\n"))
    survscan.refuses(*STUDY, command="curves", code=3, naming=["made.incidence", *naming])


def test_a_band_with_no_censored_person(survscan, people):
    write_table("made.pheno", people.assign(event=people.event.where(people.time < 50, 1)))
    survscan.refuses(*STUDY, code=3, naming=["from 50 to", " 0 censored", "from 45 to"])


@pytest.mark.parametrize(
    "options",
    ["--weight time", "--entry time", "--test lrt", "--model po", "--ph-check", "--tail saddlepoint"],
)
def test_what_incidence_cannot_go_with(survscan, options):
    survscan.refuses(*PLAIN, *STUDY[-2:], *options.split(), code=2, naming=["--incidence", options.split()[0]])


def test_odd_variants_and_families(survscan):
    time, event = np.arange(40.0), 1 * (np.arange(40) % 3 == 2)
    genotypes = np.zeros((40, 5))
    genotypes[:, 1], genotypes[0, 2], genotypes[::2, 3], genotypes[::2, 4] = np.nan, 1, 2, 1
    genotypes[event == 1, 4] = np.nan
    options = [*write_study(genotypes, time=time, event=event, alone=time, all=0 * time), "--mac", 0]
    table = survscan.table("curves", *options, "--cluster", "alone", "--copula-check")
    assert list(table.STATUS) == ["MONOMORPHIC", "NO_CALLS", "FEW_EVENTS", "OK", "FEW_EVENTS"]
    assert list(table.P.notna()) == list(table.RESAMPLES > 0) == list(table.STATUS == "OK")
    assert "count as independent" in survscan.messages and table.dropna(axis=1, how="all").columns[-1] == "STATUS"
    assert survscan.table("curves", *options).P.equals(table.P)
    survscan.refuses(*options, "--copula-check", command="curves", code=2, naming=["--cluster"])
    survscan.refuses(*options, "--covar-name", "all", command="curves", code=2, naming=["--covar-name"])


@pytest.mark.parametrize("dependence", ["Clayton", "Gumbel"])
def test_copula_check(survscan, dependence):
    rng, family = np.random.default_rng(0), np.arange(1200) // 3
    frailty = rng.gamma(1, size=400) if dependence == "Clayton" else stats.levy.rvs(size=400, random_state=rng)
    onset = rng.exponential(size=1200) / frailty[family]
    end = rng.permutation(3 * onset)
    columns = {"time": np.minimum(onset, end), "event": 1 * (onset < end), "family": family}
    options = [*write_study(rng.binomial(2, 0.4, (1200, 1)), **columns), "--cluster", "family", "--copula-check"]
    row = survscan.table("curves", *options, "--resamples", 99).iloc[0]
    assert list(row.index[-4:]) == ["STATUS", "TAU_SE", "XI", "P_XI"] and 0.012 < row.TAU_SE < 0.04
    if dependence == "Clayton":
        assert abs(row.TAU - 1 / 3) < 3 * row.TAU_SE and row.XI < 1.1 and row.P_XI > 0.05
    else:
        assert 1.7 < row.XI < 2.3 and row.P_XI == 0.01


def test_parts_threads_and_resuming_give_the_same_bytes(survscan, monkeypatch):
    split(survscan, *CURVES, "--threads", 1, study=STUDY)
    survscan.does("merge", *files("part.*"), "--out", "merged")
    interrupt(survscan, *CURVES, *STUDY, after=2)
    survscan.does(*CURVES, *STUDY, "--resume", "--out", "run")
    assert "Resuming after 14 of" in survscan.messages
    monkeypatch.setattr(curve_scan, "_BLOCK_SIZE", 30)
    monkeypatch.setattr(curve_scan, "KEPT_DRAW_BYTES", 0)
    survscan.does(*CURVES, *STUDY, "--threads", 2, "--out", "whole")
    assert tables("merged.curves") == tables("whole.curves") == tables("run.curves")
    assert len(set(files("*.weights.tsv").values())) == 1 and len(files("*.weights.tsv")) == 3
    survscan.does(*CURVES, *STUDY, "--seed", 2, "--parallel", 2, 3, "--out", "part")
    survscan.refuses(*files("part.*"), command="merge", code=3, naming=["--seed"])


def test_p_depends_on_the_seed_and_not_on_the_order_of_people(survscan):
    table, (genotypes, ids) = survscan.table(*CURVES, *STUDY), read_genotypes("made")
    order = np.random.default_rng(0).permutation(len(genotypes))
    write_genotypes("made", genotypes[order], **{name: values[order] for name, values in ids.items()})
    assert survscan.table(*CURVES, *STUDY).P.equals(table.P)
    assert not survscan.table(*CURVES, *STUDY, "--seed", 2).P.equals(table.P)


def test_slurm_needs_no_null_fit(survscan):
    survscan.does("slurm", "--jobs", 1, "--dry-run", *CURVES, *STUDY, "--out", "run")
    array, merge = (f"#!{script}" for script in survscan.output.split("#!")[1:])
    subprocess.run(["bash", "-c", f"SLURM_ARRAY_TASK_ID=1; ({array}\n) && ({merge}\n)"], check=True)
    survscan.does(*CURVES, *STUDY, "--out", "whole")
    assert tables("run.curves") == tables("whole.curves")


def test_simulated_curves_cross_and_young_cases_abound(survscan):
    size = ["--families", 20_000, "--variants", 3, "--causal", 1, "--rare", 0, "--missing-calls", 0]
    survscan.does("simulate", "--ascertained", *size, "--causal-maf", 0.05, 0.5, "--out", "made")
    people, table = read_table("made.pheno"), survscan.table("curves", *STUDY, "--resamples", 1).set_index("SNP")
    name, (time, event, weight) = read_table("made.truth.tsv").SNP[0], outcomes(people)
    copies, ages = read_genotypes("made")[0][:, int(name[3:]) - 1], np.array([40, 50, 54])
    for g in (0, 1):
        curve = twin.kaplan_meier(*(x[copies == g] for x in (time, event, weight)), ages)
        np.testing.assert_allclose(curve, np.exp(-((ages / 50) ** (5 + 3 * g))), atol=0.025)
    assert abs(table.TAU[name] - 0.33) < 0.04
    assert weight[~event & (time > 40)].mean() / weight[event & (time > 40)].mean() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize(
    "options", ["--tau 0.2", "--ascertained", "--ascertained --families 9 --censoring 0.7", "--crossing 1"]
)
def test_simulate_refuses_idle_options(survscan, options):
    survscan.refuses(*options.split(), command="simulate", code=2, naming=["--ascertained"])
