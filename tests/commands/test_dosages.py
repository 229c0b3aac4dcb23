"""Scans of pgen, BGEN and VCF files: against the .bed where calls are sure, and against the twin where they are not."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.scan.kinds import set_scan
from tests import twin
from tests.genotype_files import imputed, names, write_bgen, write_pgen, write_vcf
from tests.studies import PLAIN, TESTDATA, read_table, write_genotypes, write_table

PEOPLE, VARIANTS = 403, 70
OUTCOME = ["--pheno", "pheno", "--time", "time", "--event", "event"]
MODEL = [*OUTCOME, "--covar-name", "x"]
WRITERS = {
    "pgen": lambda values: write_pgen("x", values),
    "bgen": lambda values: write_bgen("x.bgen", values, 30),
    "DS": lambda values: write_vcf("x.vcf", values, "DS"),
    "GP": lambda values: write_vcf("x.vcf", values, "GP"),
}


class Study:
    def __init__(self):
        rng = np.random.default_rng(5)
        calls = rng.binomial(2, np.resize([0.3, 0.02, 0.9, 0.1, 0.985], VARIANTS), (PEOPLE, VARIANTS)).astype(float)
        self.x = rng.normal(size=PEOPLE)
        self.time = np.ceil(100 * rng.exponential(size=PEOPLE) * np.exp(-0.5 * self.x - calls[:, :2] @ [0.6, 2]))
        self.event, self.entry = rng.random(PEOPLE) < 0.5, np.floor(self.time * rng.random(PEOPLE) / 2)
        self.calls = np.where(rng.random(calls.shape) < rng.choice([0, 0.1], VARIANTS), np.nan, calls)
        self.dosages = imputed(rng, self.calls, 0.15)
        columns = {"time": self.time, "event": self.event, "entry": self.entry, "x": self.x}
        columns |= {"family": np.arange(PEOPLE) // 3, "w": rng.uniform(1, 2, PEOPLE), "half": np.arange(PEOPLE) % 2}
        columns |= {f"d{j}": np.where(np.isnan(x), np.nanmean(x), x) for j, x in enumerate(self.dosages.T[:3])}
        write_table("pheno", pd.DataFrame({"IID": names(PEOPLE), **columns})[::-1])
        pairs = "".join(f"p{i} p{i + 1} 0.25\n" for i in range(0, PEOPLE - 1, 2))
        Path("pairs.kin0").write_text(f"#IID1 IID2 KINSHIP\n{pairs}")

    def bed(self, calls):
        places = {"chromosome": ["1"] * VARIANTS, "bp_position": np.arange(VARIANTS) + 1}
        return [
            "--bfile",
            write_genotypes("bed", calls, **places, allele_1=["A"] * VARIANTS, allele_2=["G"] * VARIANTS),
        ]

    def hardened(self, threshold=0.1):
        return np.where(abs(self.dosages - self.dosages.round()) <= threshold, self.dosages.round(), np.nan)

    def layout(self):
        return self.x[:, None], self.time, self.event


@pytest.fixture
def study(write_once):
    return write_once(Study)


def assert_same(got, want, tolerance=2e-5):
    got = got.drop(columns="INFO", errors="ignore")
    pd.testing.assert_frame_equal(got, want, check_dtype=False, rtol=tolerance, atol=1e-5)


class TestSureCalls:
    @pytest.mark.parametrize("write", [lambda calls: write_pgen("x", calls), lambda calls: write_vcf("x.vcf", calls)])
    def test_hard_calls_give_the_same_bytes(self, survscan, study, write):
        survscan.assoc(*write(study.calls), *MODEL, "--threads", 2)
        survscan.assoc(*study.bed(study.calls), *MODEL, out="bed")
        for name in ("assoc.tsv", "assoc.skipped.tsv"):
            assert Path(f"run.{name}").read_bytes() == Path(f"bed.{name}").read_bytes()

    @pytest.mark.parametrize(
        "options",
        [
            "--by-event --ci 0.9 --refit-below 0.05 --ph-check --hwe 0.1",
            "--entry entry --strata half",
            "--test wald --missing drop",
            "--test lrt",
            "--test firth",
            "--test robust",
            "--missing drop",
            "--interaction x",
            "--model po",
            "--cluster family --weight w",
            "--kinship pairs.kin0",
            "--kinship pairs.kin0 --model copula",
            "--condition v1",
        ],
    )
    def test_as_dosages_in_assoc(self, survscan, study, options):
        got = survscan.assoc(*WRITERS["bgen"](study.calls), *MODEL, *options.split())
        assert_same(got, survscan.assoc(*study.bed(study.calls), *MODEL, *options.split()))
        assert got.P.notna().sum() > 20

    def test_as_dosages_in_the_rank_test(self, survscan, study):
        model = ["--pheno", "pheno", "--model", "rank", "--trait", "time", "--cluster", "family", "--resamples", 50]
        assert_same(
            survscan.assoc(*WRITERS["bgen"](study.calls), *model), survscan.assoc(*study.bed(study.calls), *model)
        )

    @pytest.mark.parametrize(
        "options",
        [
            "--test kernel,burden,skato,acat,minp",
            "--max-maf 0.05 --test kernel,burden",
            "--model po",
            "--variance robust --tail normal",
            "--kinship pairs.kin0 --model copula",
            "--kinship pairs.kin0 --model copula --pvalue permutation --resamples 99",
        ],
    )
    def test_as_dosages_in_sets(self, survscan, study, options):
        options = [*MODEL, "--window", 10, *options.split()]
        got = survscan.sets(*WRITERS["bgen"](study.calls), *options)
        assert_same(got, survscan.sets(*study.bed(study.calls), *options), 1e-4)
        assert got.P.notna().all()


class TestDoubtfulCalls:
    @pytest.mark.parametrize("kind", WRITERS)
    def test_scores_and_counts(self, survscan, study, kind):
        got = survscan.assoc(*WRITERS[kind](study.dosages), *MODEL, "--entry", "entry", *PLAIN, "--threads", 2)
        score, variance, _ = twin.score_tests(study.dosages, *study.layout(), entry=study.entry)
        np.testing.assert_allclose(got.SE, variance**-0.5, rtol=6e-6)
        np.testing.assert_allclose(got.BETA * variance**0.5, score / variance**0.5, 6e-6, 2e-6)
        called, p = ~np.isnan(study.dosages), np.nanmean(study.dosages, axis=0) / 2
        assert (list(got.N), list(got.N_EVENT)) == (list(called.sum(axis=0)), list(called[study.event].sum(axis=0)))
        want = [p, 2 * got.N * np.minimum(p, 1 - p), np.nanvar(study.dosages, axis=0) / (2 * p * (1 - p))]
        np.testing.assert_allclose(got[["EAF", "MAC", "INFO"]].T, want, rtol=6e-6)

    def test_saddlepoint(self, survscan, study):
        got = survscan.assoc(*write_pgen("x", study.dosages), *MODEL, "--mac", 0)
        score, variance, mu = twin.score_tests(study.dosages, *study.layout())
        far, basis = np.flatnonzero(got.METHOD.str.startswith("saddlepoint")), np.column_stack([mu > -1, study.x])
        assert len(far) >= 3
        for j in far:
            g = twin.centre(study.dosages)[:, j]
            g = g - basis @ np.linalg.solve(basis.T @ (mu[:, None] * basis), basis.T @ (mu * g))
            want = twin.saddlepoint_log_p(score[j] / variance[j] ** 0.5, g, mu)
            # The tail from people of like risk can only raise P. For v2 it does, as its carriers are censored early.
            assert (0.5 if j == 1 else 0.9) < np.log(got.P[j]) / want < 1.02

    def test_saddlepoint_of_faint_dosages_beside_a_carrier_who_is_never_at_risk(self, survscan, study):
        """A score test does not depend on the scale, nor on that carrier."""
        early = np.argsort(np.where(study.event, study.time, np.inf))[:3]
        absent = np.flatnonzero(~study.event)[0]
        write_table("pheno", read_table("pheno").assign(time=lambda x: x.time * (f"p{absent}" != x.IID)))
        dosages = np.zeros((PEOPLE, 2))
        dosages[early], dosages[absent, 1] = [1, 1 / 1024], 1
        got = survscan.assoc(*write_pgen("x", dosages), *MODEL, "--mac", 0, "--refit-below", 0)
        assert list(got.METHOD) == ["saddlepoint,one-step"] * 2
        assert got.P[1] == pytest.approx(got.P[0], rel=1e-2)

    @pytest.mark.parametrize("model", ["cox", "po"])
    def test_a_full_fit_is_that_of_a_covariate(self, survscan, study, model):
        genotypes = [*write_pgen("x", study.dosages), "--model", model]
        got = survscan.assoc(*genotypes, *MODEL, "--test", "wald")
        for j in range(3):
            want = survscan.table("null", *genotypes, *OUTCOME, "--covar-name", f"x,d{j}", out="fit").iloc[1]
            assert (got.BETA[j], got.SE[j]) == pytest.approx((want.BETA, want.SE), rel=2e-5)

    def test_condition(self, survscan, study):
        got = survscan.assoc(*write_pgen("x", study.dosages), *MODEL, "--condition", "v1")
        want = survscan.assoc("--pfile", "x", *OUTCOME, "--covar-name", "x,d0")
        assert np.isnan(got.P[0])
        pd.testing.assert_frame_equal(got, want, rtol=1e-5)

    def test_kernel_and_burden(self, survscan, study):
        options = "--window", 10, "--step", 10, "--weights", "flat", "--test", "kernel,burden", "--tail", "normal"
        got = survscan.sets(*write_pgen("x", study.dosages), *MODEL, *options)
        _, mu, covariance = twin.null_fit(*study.layout())
        minor = twin.centre(study.dosages) * np.where(np.nanmean(study.dosages, axis=0) > 1, -1, 1)
        for row, g in zip(got[1:].itertuples(), np.split(minor, 7, axis=1)[1:], strict=True):
            score, variance = g.T @ (study.event - mu), g.T @ covariance @ g
            assert row.P_KERNEL == pytest.approx(twin.mixture_tail(score @ score, np.linalg.eigvalsh(variance)), 1e-4)
            assert row.P_BURDEN == pytest.approx(twin.mixture_tail(score.sum() ** 2, variance.sum()[None]), 1e-4)

    def test_variants_that_do_not_vary(self, survscan, study):
        study.dosages[:, :4] = np.nan, 0, 1, 0.3
        got = survscan.assoc(*WRITERS["bgen"](study.dosages), *MODEL, "--mac", 0)
        assert list(got.P[:5].isna()) == [True] * 4 + [False]
        assert "OK" not in list(got.STATUS[:4])

    def test_min_info_is_among_the_people_analysed(self, survscan, study):
        Path("keep").write_text("\n".join(names(200)))
        got = survscan.assoc(*write_pgen("x", study.dosages), *MODEL, "--keep", "keep", "--mac", 0, "--min-info", 0.7)
        p = np.nanmean(study.dosages[:200], axis=0) / 2
        kept = np.nanvar(study.dosages[:200], axis=0) / (2 * p * (1 - p)) >= 0.7
        assert list(got.SNP) == [f"v{j + 1}" for j in np.flatnonzero(kept)]
        assert list(read_table("run.assoc.skipped.tsv").REASON) == ["MIN_INFO"] * (~kept).sum() != []

    def test_a_set_with_too_many_dosages_gets_a_row(self, survscan, study, monkeypatch):
        monkeypatch.setattr(set_scan, "_MAX_DOSAGES_IN_SET", 39 * PEOPLE)
        got = survscan.sets(*write_pgen("x", study.dosages), *MODEL, "--window", 40, "--step", 40)
        assert list(got.STATUS) == ["TOO_LARGE", "OK"]


class TestHardCalls:
    @pytest.mark.parametrize(
        ("command", "options", "why"),
        [
            ("assoc", "--coding recessive", "--coding recessive"),
            ("assoc", "--test cox-snell", "--test cox-snell"),
            ("sets", "--window 10 --kernel ibs", "--kernel ibs"),
            ("sets", "--window 10 --coding dominant", "--coding dominant"),
            ("permute", "--resamples 99", "permute"),
            ("curves", "--resamples 50", "curves"),
            ("haplo", "--snps v1,v4", "haplo"),
        ],
    )
    def test_for_tests_that_need_them(self, survscan, study, command, options, why):
        got = survscan.table(command, *write_pgen("x", study.dosages), *OUTCOME, *options.split())
        assert f"Since {why} needs them, dosages become hard calls: the nearest within 0.1" in survscan.messages
        assert_same(got, survscan.table(command, *study.bed(study.hardened()), *OUTCOME, *options.split()))

    def test_for_kinship(self, survscan, study):
        survscan.does("kinship", *write_pgen("x", study.dosages), "--hard-call-threshold", 0.3, "--out", "got")
        survscan.does("kinship", *study.bed(study.hardened(0.3)), "--out", "want")
        assert Path("got.kin0").read_text() == Path("want.kin0").read_text() and len(read_table("got.kin0"))

    def test_by_a_threshold(self, survscan, study):
        soft = survscan.assoc(*write_pgen("x", study.dosages), *MODEL, "--mac", 0)
        got = survscan.assoc("--pfile", "x", *MODEL, "--mac", 0, "--hard-call-threshold", 0.25)
        assert_same(got, survscan.assoc(*study.bed(study.hardened(0.25)), *MODEL, "--mac", 0))
        assert list(got.INFO) == list(soft.INFO)


class TestParts:
    @pytest.mark.parametrize("kind", ["pgen", "bgen", "DS"])
    @pytest.mark.parametrize("command", [["assoc"], ["sets", "--window", 10]], ids=["assoc", "sets"])
    def test_merge_to_the_whole(self, survscan, study, kind, command, monkeypatch):
        genotypes = WRITERS[kind](study.dosages)
        survscan.does("null", *genotypes, *MODEL, "--out", "fit")
        scan = [*command, *genotypes, "--null", "fit.null.npz", "--min-info", 0.5]
        survscan.does(*scan, "--out", "whole")
        monkeypatch.setattr(GenotypeFile, "block_size", 9)
        for part in (1, 2, 3):
            survscan.does(*scan, "--parallel", part, 3, "--threads", 2, "--out", "run")
        survscan.does("merge", *Path().glob("run.*-of-3.tsv"), "--out", "run")
        for end in ("tsv", "skipped.tsv"):
            assert Path(f"run.{command[0]}.{end}").read_bytes() == Path(f"whole.{command[0]}.{end}").read_bytes()

    @pytest.mark.parametrize(
        ("other", "why"), [(["--ref-last"], "the genotypes"), (["--hard-call-threshold", 0.2], "--hard-call-threshold")]
    )
    def test_that_were_read_differently_are_refused(self, survscan, study, other, why):
        for part, options in (1, []), (2, other):
            survscan.does("assoc", *WRITERS["bgen"](study.dosages), *MODEL, *options, "--parallel", part, 2)
        survscan.refuses(*Path().glob("*-of-2.tsv"), command="merge", code=3, naming=[why])

    def test_chromosomes_with_and_without_dosages_are_refused(self, survscan, study):
        for chromosome, values in ("1", study.calls), ("2", study.dosages):
            survscan.assoc(*write_pgen("x", values, chromosome=chromosome), *MODEL, out=f"c{chromosome}")
        survscan.refuses("c1.assoc.tsv", "c2.assoc.tsv", command="merge", code=3, naming=["dosages or hard calls"])


@pytest.mark.parametrize("kind", ["pgen", "bgen", "DS"])
def test_the_libraries_keep_quiet(survscan, study, kind):
    done = survscan.process("assoc", *WRITERS[kind](study.dosages), *MODEL, "--quiet")
    assert (done.stdout, done.stderr) == (b"", b"")


def test_a_broken_record_is_listed_and_the_scan_goes_on(survscan, study):
    genotypes, lines = write_vcf("x.vcf", study.calls), Path("x.vcf").read_text().split("\n")
    lines[12] += "\t0/0"
    Path("x.vcf").write_text("\n".join(lines))
    assert len(survscan.assoc(*genotypes, *MODEL, "--mac", 0)) == VARIANTS - 1
    assert read_table("run.assoc.skipped.tsv")[["SNP", "REASON"]].values.tolist() == [["v3", "UNREADABLE"]]
    assert "1 have a record that cannot be read" in survscan.messages


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        ("", ["one of --bfile, --pfile, --bgen and --vcf"]),
        ("--pfile x --vcf x.vcf", ["not --pfile and --vcf"]),
        ("--vcf x.vcf --sample s", ["--sample goes with --bgen"]),
        ("--pfile x --ref-last", ["--ref-last goes with --bgen"]),
        ("--pfile x --dosage DS", ["--dosage goes with --vcf"]),
        ("--pfile x --min-info 0.3", ["--min-info needs dosages", "x.pvar"]),
        ("--vcf x.vcf --hard-call-threshold 0", ["--hard-call-threshold needs dosages", "--dosage"]),
        ("--vcf x.vcf --kinship fam", ["--kinship fam", "x.vcf has none"]),
        ("--bgen c1.bgen c2.bgen", ["--bgen takes one value", "braces"]),
    ],
)
def test_refused_options(survscan, study, options, naming):
    write_pgen("x", study.calls)
    write_vcf("x.vcf", study.calls)
    survscan.refuses(*options.split(), *MODEL, code=2, naming=naming)


@pytest.mark.parametrize(("option", "package"), [("--pfile", "pgenlib"), ("--bgen", "bgen"), ("--vcf", "cyvcf2")])
def test_without_the_extra(survscan, study, option, package, monkeypatch):
    for name in ("pgen", "bgen", "vcf"):
        monkeypatch.delitem(sys.modules, f"survscan.io.genotypes.{name}", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    survscan.refuses(option, "x", *MODEL, code=2, naming=[package, "pip install 'survscan[formats]'"])


def test_on_sex_chromosomes_all_formats_agree(survscan):
    folder, rng = TESTDATA / "imputed", np.random.default_rng(2)
    people = read_table(folder / "study.psam")
    write_table("pheno", people.assign(time=rng.random(len(people)), event=1))
    want = survscan.assoc("--pfile", folder / "study", *OUTCOME).drop(columns="CHR")
    for genotypes in ["--bgen", folder / "v13.bgen", "--ref-last"], ["--vcf", folder / "forced.bcf", "--dosage", "DS"]:
        got = survscan.assoc(*genotypes, *OUTCOME).drop(columns="CHR")
        pd.testing.assert_frame_equal(got, want, rtol=5e-3, atol=2e-3)
    dosages = 2 - read_table(folder / "study.traw").iloc[-1, 6:].to_numpy(float)[:, None]
    fit = np.zeros((61, 1)) + np.arange(61)[:, None] % 2, read_table("pheno").time.to_numpy(), np.ones(61, bool)
    _, variance, _ = twin.score_tests(dosages / 2, *fit)
    write_table("pheno", read_table("pheno").assign(x=fit[0]))
    on_mt = survscan.assoc("--pfile", folder / "study", *MODEL, *PLAIN).iloc[-1]
    assert on_mt.SE == pytest.approx(variance[0] ** -0.5, 1e-3)
