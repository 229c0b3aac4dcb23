"""Parts of a scan, and their merge, against the scan that was never split."""

import functools
import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from survscan.cli.parsing import build_parser
from survscan.io.genotypes.plink1 import PlinkFileset
from survscan.scan.kinds import set_batches
from survscan.scan.summaries import ScanSummary
from tests.genome import OUTCOME, STUDY, split, tables, write_fileset, write_genome
from tests.genotype_files import write_bgen, write_pgen, write_vcf
from tests.studies import TESTDATA, files, read_table

pytestmark = pytest.mark.usefixtures("genome")

RELATED, ALL_TESTS = ["--kinship", "made.kin0"], ["--test", "kernel,burden,skato,acat,minp"]
COPULA = [*RELATED, "--model", "copula"]
MODELS = [[], ["--model", "po"], RELATED, COPULA]
SCANS = [
    *(["assoc", "--refit-below", 0.05, *model] for model in MODELS),
    ["assoc", "--chr", "2,10", "--maf", 0.05, "--tail", "normal"],
    ["sets", "--window", 25, "--step", 10, "--mac", 3, "--list-variants", *ALL_TESTS],
    ["sets", "--window", 2, "--step", 3, "--pvalue", "resample", "--resamples", 200],
    ["sets", "--window-kb", 150, "--step-kb", 20, "--variance", "robust", "--model", "po"],
    ["sets", "--sets", "genes", "--max-maf", 0.1, "--list-variants", *COPULA],
    ["sets", "--window", 12, "--step", 5, "--pvalue", "permutation", "--resamples", 200, *COPULA],
]


def summary(messages):
    lines = [line for line in messages.splitlines() if line.startswith(("Rows", "Full fits", "Genomic"))]
    return lines[:-1], float(lines[-1].split()[-1])


@pytest.mark.parametrize("scan", SCANS, ids=lambda scan: " ".join(map(str, scan)))
def test_merge_is_the_unsplit_scan(survscan, monkeypatch, scan):
    monkeypatch.setattr(set_batches, "_SETS_BETWEEN_RESTARTS", 16)
    survscan.does(*scan, *STUDY, "--threads", 2, "--out", "whole")
    counts, inflation = summary(survscan.messages)
    names = split(survscan, *scan, "--threads", 1, count=7)
    survscan.does("merge", *np.random.default_rng(0).permutation(names), "--out", "merged")
    assert tables(f"merged.{scan[0]}") == tables(f"whole.{scan[0]}")
    assert Path(f"merged.{scan[0]}.json").read_text() == Path(f"whole.{scan[0]}.json").read_text()
    assert summary(survscan.messages) == (counts, pytest.approx(inflation, abs=1.1e-4))


@pytest.mark.parametrize("model", MODELS)
def test_variant_has_the_same_bits_in_any_block(survscan, monkeypatch, model):
    """Six digits would hide a difference in all but one row of a billion, and a scan has millions."""
    seen = []
    monkeypatch.setattr(ScanSummary, "add", lambda self, log_p: seen[-1].extend(log_p))
    for size in (4096, 1, 7, 65):
        seen.append([])
        monkeypatch.setattr(PlinkFileset, "block_size", size)
        survscan.assoc(*STUDY, *model, "--mac", 1, "--threads", 1)
        np.testing.assert_array_equal(seen[-1], seen[0])
    assert np.isfinite(seen[0]).sum() > 300


@pytest.mark.parametrize("scan", [["assoc", "--to-bp", 4000], ["sets", "--window", 100]])
def test_more_parts_than_rows(survscan, scan):
    scan = [*scan, "--chr", 1, "--mac", 0]
    survscan.does(*scan, *STUDY, "--out", "whole")
    names = split(survscan, *scan, count=9)
    assert "Warning" not in survscan.messages and min(len(read_table(name)) for name in names) == 0
    survscan.does("merge", *names, "--out", "merged")
    assert tables(f"merged.{scan[0]}") == tables(f"whole.{scan[0]}")


def test_parts_are_balanced_and_read_only_their_share(survscan, monkeypatch):
    read, packed = [], PlinkFileset.packed
    monkeypatch.setattr(PlinkFileset, "packed", lambda self, numbers: read.extend(numbers) or packed(self, numbers))
    survscan.does("assoc", *STUDY, "--parallel", 2, 4)
    assert read == list(range(101, 203))
    Path("uneven").write_text("1 1 100000 large\n" + "".join(f"1 {k}000 {k}999 g{k}\n" for k in range(101, 111)))
    assert [len(read_table(name)) for name in split(survscan, "sets", "--sets", "uneven", count=2)] == [1, 10]


def test_gzip_a_wide_pattern_and_standard_output(survscan):
    survscan.assoc(*STUDY, out="whole")
    first, *_ = split(survscan, "assoc")
    survscan.does("assoc", *STUDY, "--parallel", 1, 3, "--gzip", "--out", "part")
    Path(first).unlink()
    skipped = Path("part.assoc.2-of-3.skipped.tsv")
    Path(f"{skipped}.gz").write_bytes(gzip.compress(skipped.read_bytes()))
    skipped.unlink()
    survscan.does("merge", *files("part.*"), "--gzip", "--out", "merged")
    assert Path("merged.assoc.tsv.gz").exists() and tables("merged.assoc") == tables("whole.assoc")
    survscan.does("merge", *files("part.*"), "--out", "-")
    assert survscan.output.encode() == tables("whole.assoc")["tsv"]


def edit(name, change):
    Path(name).write_bytes(change(Path(name).read_bytes()))


@pytest.mark.parametrize(
    ("name", "change", "naming"),
    [
        ("tsv", lambda text: text[: text.rindex(b"\n", 0, -1) + 1], ["cut short"]),
        ("tsv", lambda text: text[:-2], ["cut short"]),
        ("tsv", lambda text: b"", ["cut short"]),
        ("tsv", lambda text: text.replace(b"\t0.1", b"\t0.2", 1), ["changed"]),
        ("tsv", lambda text: text + text, ["changed"]),
        ("tsv", lambda text: gzip.compress(text)[:-20], []),
        ("skipped.tsv", lambda text: text[:-30], ["cut short"]),
        ("json", lambda text: text[:100], ["not a whole sidecar"]),
        ("json", lambda text: text.replace(b'"format_version": 2', b'"format_version": 99'), ["99", "Upgrade"]),
        ("json", lambda text: text.replace(b'"assoc"', b'"../assoc"'), ["not a whole sidecar"]),
    ],
)
def test_damaged_part(survscan, write_once, name, change, naming):
    def sound_parts():
        write_genome()
        return split(survscan, "assoc")

    names = write_once(sound_parts)
    damaged = f"part.assoc.2-of-3.{name}"
    edit(damaged, change)
    survscan.refuses(*names, command="merge", code=3, naming=[damaged, *naming, "--parallel 2 3"])
    assert survscan.call("merge", *names, "--out", "-") == 3 and survscan.output == ""


def test_missing_doubled_and_foreign_parts(survscan, genome):
    def refused(names, *naming):
        survscan.refuses(*names, command="merge", code=3, naming=naming)

    names = split(survscan, "assoc", count=6)
    refused([names[1], names[5]], "1,3-5 of 6")
    refused([*names, names[2]], "part 3 of 6 is given twice")
    refused([*names, *split(survscan, "assoc", count=2)], "1-of-2", "the number of parts")
    refused([*names, *split(survscan, "sets", "--window", 9, count=1)], "part.sets.1-of-1.tsv", "the command")
    refused(["made.pheno"], "made.pheno", "not a table")
    survscan.does("assoc", *STUDY, "--mac", 6, "--parallel", 4, 6, "--out", "part")
    refused(names, names[3], "--mac (6 against 5)", "--parallel 4 6")
    genome[0, 300] = 1 if genome[0, 300] == 0 else 0
    write_fileset("made", genome, np.arange(genome.shape[1]))
    survscan.does("assoc", *STUDY, "--parallel", 4, 6, "--out", "part")
    refused(names, names[3], "the genotypes")
    Path("part.assoc.1-of-6.json").unlink()
    refused(names, "part.assoc.1-of-6.json is missing")


def test_merge_keeps_its_inputs(survscan):
    survscan.assoc(*STUDY, "--chr", 1, out="one")
    before = tables("one.assoc")
    survscan.assoc(*STUDY, "--chr", 2, out="two")
    assert survscan.call("merge", "one.assoc.tsv", "two.assoc.tsv", "--out", "one") == 2
    assert tables("one.assoc") == before


@pytest.mark.parametrize("scan", [["assoc"], ["sets", "--window", 20, "--step", 7], ["sets", "--sets", "genes"]])
def test_chromosomes_join_in_their_order(survscan, genome, scan):
    survscan.does(*scan, *STUDY, "--out", "whole")
    survscan.does("null", *STUDY, "--out", "fit")
    names = split(survscan, *scan, out="c10", study=["--bfile", "chr10", "--null", "fit.null.npz"])
    for name in "21":
        survscan.does(*scan, "--bfile", f"chr{name}", *OUTCOME, "--out", f"c{name}")
        names.append(f"c{name}.{scan[0]}.tsv")
    survscan.does("merge", *names, "--out", "merged")
    merged, whole = tables(f"merged.{scan[0]}"), tables(f"whole.{scan[0]}")
    assert merged["tsv"] == whole["tsv"] and "no table has chromosome 3-9" in survscan.messages
    assert sorted(merged["skipped.tsv"].splitlines()) == sorted(whole["skipped.tsv"].splitlines())
    survscan.refuses(*names, f"merged.{scan[0]}.tsv", command="merge", code=3, naming=["both have chromosome"])


def test_chromosomes_with_different_files_of_sets(survscan):
    survscan.sets(*STUDY, "--sets", "genes", "--chr", "1,2", out="whole")
    Path("backwards").write_text("".join(Path("genes").read_text().splitlines(True)[::-1]))
    for name, genes in ("1", "genes"), ("2", "backwards"):
        survscan.sets("--bfile", f"chr{name}", *OUTCOME, "--sets", genes, out=f"c{name}")
    survscan.does("merge", "c1.sets.tsv", "c2.sets.tsv", "--out", "merged")
    assert tables("merged.sets")["tsv"] == tables("whole.sets")["tsv"] and Path("merged.sets.merge.log").exists()


def test_chromosomes_out_of_order(survscan):
    for name in ("1,10", "2"):
        survscan.assoc(*STUDY, "--chr", name, out=name)
    survscan.does("merge", "2.assoc.tsv", "1,10.assoc.tsv")
    assert "chromosome 10 comes before 2" in survscan.messages


def test_pathway_cannot_be_joined_from_chromosomes(survscan):
    Path("pathway").write_text("1 1 20000 both\n2 1 999999 both\n")
    for name in "12":
        survscan.sets("--bfile", f"chr{name}", *OUTCOME, "--sets", "pathway", out=f"c{name}")
    survscan.refuses("c1.sets.tsv", "c2.sets.tsv", command="merge", code=3, naming=["'both'", "chr{1..22}"])


# For each option of `sets`, which has most of those of `assoc`: a run with it, and what both runs have.
WINDOWS, KILOBASES, GENES = ["--window", 99], ["--window-kb", 99], ["--sets", "genes"]
SANDWICH = [*WINDOWS, "--variance", "robust", "--tail", "normal"]
RESAMPLED = [*WINDOWS, "--pvalue", "resample"]
CHANGES = {
    **{name: (value, WINDOWS) for name, value in {
        "keep": "some", "remove": "some", "extract": "few", "exclude": "few", "chr": 1, "mac": 2, "maf": 0.1,
        "max-maf": 0.1, "geno": 0.01, "event-value": 0, "entry": "entry", "strata": "y", "ties": "breslow",
        "model": "po", "kinship": "made.kin0", "step": 98, "test": "burden", "kernel": "ibs", "weights": "weights",
        "coding": "dominant", "variance": "robust", "tail": "normal", "pvalue": "moments", "missing-code": "0.5",
        "list-variants": None, "hwe": 0.01, "autosomes": 9, "condition": "v7", "offset": "y",
        "condition-list": "few", "variant-ids": "place",
    }.items()},
    "from-bp": (5000, [*WINDOWS, "--chr", 1]),
    "to-bp": (5000, [*WINDOWS, "--chr", 1]),
    "min-kinship": (0.2, [*WINDOWS, "--kinship", "mixed.kin0"]),
    "imputations": (3, [*WINDOWS, *COPULA]),
    "cluster": ("y", SANDWICH),
    "weight": ("time", SANDWICH),
    "step-kb": (98, KILOBASES),
    "border-kb": (1, GENES),
    "sets-format": ("bed", GENES),
    "annotation": ("lof", ["--sets", "groups"]),
    "resamples": (99, RESAMPLED),
    "seed": (2, RESAMPLED),
}  # fmt: skip
READ_INTO_THE_MODEL = "bfile pheno time event covar covar-name factor id-col kinship-scale null trait episodes"
NO_EFFECT = "out gzip threads quiet parallel slurm-array resume bgi"
APART = "window window-kb sets refit-below missing interaction min-events ci by-event ph-check alpha bandwidth sex"
IMPUTED = [
    "--pfile x",
    "--pfile x --min-info 0.3",
    "--pfile x --hard-call-threshold 0.2",
    "--bgen x.bgen",
    "--bgen x.bgen --ref-last",
    "--bgen x.bgen --sample x.sample",
    "--vcf x.vcf",
    "--vcf x.vcf --dosage DS",
]
OWN = {
    "curves": [
        f"--resamples 2 --cluster y {x}" for x in ("", "--copula-check", "--incidence rates0.2", "--incidence rates0.3")
    ],
    "haplo": [
        "--snps v1,v3",
        *(f"--snps v1,v2 {x}" for x in ("", "--compare joint", "--min-frequency 0.2", "--no-inbreeding")),
        *(f"--snps v1,v2 {x}" for x in ("--transform po", "--transform log:2")),
        *(f"--snps v1,v2 --{x}" for x in ("haplotype A1,A1", "haplotype A1,A2", "reference A1,A1")),
    ],
}


def fingerprint(survscan, command, *options, study=STUDY):
    survscan.does(command, *study, *options, "--parallel", 1, 100)
    return json.loads(Path(f"survscan.{command}.1-of-100.json").read_text())["fingerprint"]


def test_each_way_of_reading_dosages_changes_the_fingerprint(survscan):
    dosages = np.linspace(0, 2, 600).reshape(300, 2)
    write_pgen("x", dosages)
    write_bgen("x.bgen", dosages)
    write_vcf("x.vcf", dosages, "DS")
    Path("x.sample").write_text("ID sex\n0 D\n" + "".join(f"p{i} 1\n" for i in range(300)))
    found = {json.dumps(fingerprint(survscan, "assoc", *run.split(), study=OUTCOME)) for run in IMPUTED}
    assert len(found) == len(IMPUTED)


def test_each_option_that_changes_a_row_changes_the_fingerprint(survscan):
    commands = build_parser().commands
    options = {x.opts[0][2:] for name in ("assoc", "sets", "permute", *OWN) for x in commands[name].params}
    own = {word[2:] for runs in (*OWN.values(), IMPUTED) for word in " ".join(runs).split() if word.startswith("--")}
    assert options == {*CHANGES, *own, *READ_INTO_THE_MODEL.split(), *NO_EFFECT.split(), *APART.split()}
    Path("some").write_text("".join(f"p{i}\n" for i in range(0, 300, 2)))
    Path("few").write_text("v1\nv2\n")
    Path("groups").write_text("A var v1 v2\nA anno lof missense\n")
    Path("weights").write_text("v1 1\n")
    Path("mixed.kin0").write_text("#IID1 IID2 KINSHIP\np1 p2 0.25\np3 p4 0.125\n")
    people = read_table("made.pheno")
    people.assign(entry=people.time / 2, x=np.r_[0.5, people.x[1:]]).to_csv("made.pheno", sep="\t", index=False)

    @functools.cache
    def of_sets(*options):
        return fingerprint(survscan, "sets", *options)

    for name, (value, shared) in CHANGES.items():
        option = [f"--{name}"] if value is None else [f"--{name}", value]
        assert of_sets(*shared) != of_sets(*shared, *option), name
    others = [WINDOWS, KILOBASES, GENES, ["--window", 98, "--step", 99], [*WINDOWS, "--weights", "flat"]]
    seen = [of_sets(*options) for options in others]
    of_assoc = [
        "",
        "--refit-below 0",
        "--tail normal",
        "--geno 0",
        "--missing drop",
        "--ci 0.9",
        "--ci 0.8",
        "--by-event",
    ]
    of_assoc += [
        "--ph-check",
        "--interaction x",
        "--coding dominant",
        "--test cox-snell",
        "--test cox-snell --min-events 1",
    ]
    seen += [fingerprint(survscan, "assoc", *options.split()) for options in of_assoc]
    for text in ("v1 1\n", "v1 2\n"):
        Path("weights").write_text(text)
        seen.append(fingerprint(survscan, "sets", *WINDOWS, "--weights", "weights"))
    assert len(set(map(str, seen))) == len(seen)


@pytest.mark.parametrize("command", OWN)
def test_a_commands_own_options_change_the_fingerprint(survscan, command):
    for rate in (0.2, 0.3):
        Path(f"rates{rate}").write_text(f"0 Inf {rate}\n")
    study = ["--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event"]
    seen = [fingerprint(survscan, command, *options.split(), study=study) for options in OWN[command]]
    assert len(set(map(str, seen))) == len(seen)


def test_stored_parts_of_format_1(survscan):
    for path in (TESTDATA / "parts-v1").iterdir():
        shutil.copy(path, ".")
    survscan.does("merge", *files("trial.*-of-2.tsv"), "--out", "merged")
    first, second = (Path(f"trial.sets.{number}-of-2.tsv").read_bytes() for number in (1, 2))
    assert tables("merged.sets")["tsv"] == first + second.partition(b"\n")[2] and len(tables("merged.sets")) == 3
