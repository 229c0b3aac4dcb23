"""`export`. Expected cells are worked out by hand from each format's rules, or come from R and scipy."""

import csv
import gzip
import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from survscan.io.results import stored_scans
from tests.studies import PHENO, PLAIN, TRIAL, expected, files, read_table, trial

FORMATS = ["gwas-ssf", "ldsc", "metal", "plink"]
EFFECTS = FORMATS[:3]
ROW = {
    **{"CHR": "7", "POS": "100", "SNP": "rs1", "EFFECT_ALLELE": "G", "OTHER_ALLELE": "A", "EAF": "0.25"},
    **{"MAC": "499.6", "N": "1000", "N_EVENT": "80", "BETA": "-0.2", "SE": "0.1", "HR": "0.818731", "CHISQ": "4"},
    **{"DF": "1", "P": "0.0455003", "NEG_LOG10_P": "1.34199", "METHOD": "normal,one-step", "STATUS": "OK"},
}
UNTESTED = dict.fromkeys(["BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P", "METHOD"], "NA")
P_COLUMN = {"gwas-ssf": "p_value", "ldsc": "P", "metal": "PVALUE", "plink": "P"}


def write(*changes, path="made.tsv"):
    """A row for each dictionary, named rs1, rs2 and so on."""
    rows = [ROW | {"SNP": f"rs{k}"} | change for k, change in enumerate(changes, 1)]
    Path(path).write_text("".join("\t".join(map(str, cells)) + "\n" for cells in [rows[0], *map(dict.values, rows)]))
    return path


def varying(column, *values):
    return write(*({column: value} for value in values))


def export(survscan, table, kind):
    """The cells as text, so that their spelling is tested too."""
    survscan.does("export", table, "--format", kind, "--out", "out.tsv")
    return pd.read_csv("out.tsv", sep="\t", dtype=str, keep_default_na=False)


def refused(survscan, table, kind, *naming):
    survscan.refuses(table, "--format", kind, command="export", code=3, naming=naming)
    assert not list(Path().glob("refused*"))


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(stored_scans, "_CHUNK", 200)


@pytest.mark.parametrize(
    ("kind", "header", "row"),
    [
        (
            "gwas-ssf",
            "chromosome base_pair_location effect_allele other_allele beta standard_error effect_allele_frequency "
            "p_value neg_log_10_p_value rsid n",
            "7 100 G A -0.2 0.1 0.25 0.0455003 1.34199 rs1 1000",
        ),
        (
            "metal",
            "MARKER CHROMOSOME POSITION ALLELE1 ALLELE2 FREQ EFFECT STDERR PVALUE N N_EVENT",
            "rs1 7 100 G A 0.25 -0.2 0.1 0.0455003 1000 80",
        ),
        ("ldsc", "SNP A1 A2 Z P N N_EVENT FRQ", "rs1 G A -2 0.0455003 1000 80 0.25"),
        ("plink", "SNP CHR BP A1 P", "rs1 7 100 G 0.0455003"),
    ],
)
def test_one_row(survscan, kind, header, row):
    export(survscan, write({}), kind)
    assert Path("out.tsv").read_text() == f"{header}\n{row}\n".replace(" ", "\t")
    assert files().keys() == {"made.tsv", "out.tsv"}


def test_scan_agrees_with_r(survscan):
    survscan.assoc(*trial(), *PLAIN)
    want = expected("variants", "adjusted")
    ldsc, metal = (export(survscan, "run.assoc.tsv", kind) for kind in ("ldsc", "metal"))
    assert list(ldsc.SNP) == list(metal.MARKER) == list(want.SNP)
    np.testing.assert_allclose(ldsc.Z.astype(float), np.sign(want.BETA) * np.sqrt(want.CHISQ), rtol=1e-5)
    for ours, theirs in {"EFFECT": "BETA", "STDERR": "SE", "PVALUE": "P", "FREQ": "EAF", "N": "N"}.items():
        np.testing.assert_allclose(metal[ours].astype(float), want[theirs], rtol=1e-5, atol=1e-7)
    assert "sidecar" not in survscan.messages
    assert "Changed" not in survscan.messages


@pytest.mark.parametrize("kind", FORMATS)
def test_rows_left_out_are_counted(survscan, short_runs, kind):
    flat = UNTESTED | {"STATUS": "MONOMORPHIC"}
    doubtful = {"STATUS": "FEW_EVENTS", "P": "1e-9", "NEG_LOG10_P": "9"}
    table = write({}, flat, {}, {}, flat, doubtful, UNTESTED)
    survscan.does("export", table, "--format", kind, "--out", "out.tsv", "--quiet")
    assert len(read_table("out.tsv")) == 3
    assert "Left out 2 rows: STATUS is 'MONOMORPHIC'. The first is 'rs2', on line 3." in survscan.messages
    assert "Left out 1 row, 1 with P < 5e-8: STATUS is 'FEW_EVENTS'. The first is 'rs6', on line 7" in survscan.messages
    assert "Left out 1 row: P is NA" in survscan.messages


def test_p_without_an_estimate_serves_only_clumping(survscan):
    table = write({}, {"BETA": "NA", "SE": "NA", "STATUS": "INFINITE"}, {"BETA": "NA"})
    assert [len(export(survscan, table, kind)) for kind in FORMATS] == [1, 1, 1, 3]


@pytest.mark.parametrize(
    ("kind", "want"),
    [
        ("gwas-ssf", ["3.2e-412", "1e-2000"]),
        ("plink", ["3.2e-412", "1e-2000"]),
        ("ldsc", ["1e-300", "1e-300"]),
        ("metal", ["3.2e-412", "1e-999"]),
    ],
)
def test_p_below_the_range_of_a_double(survscan, kind, want):
    table = write({"P": "3.2e-412", "NEG_LOG10_P": "411.495"}, {"P": "1e-2000", "NEG_LOG10_P": "2000"})
    got = export(survscan, table, kind)
    assert list(got[P_COLUMN[kind]]) == want
    assert ("P is raised" in survscan.messages) == (kind in ("ldsc", "metal"))
    if kind == "ldsc":
        z = special.ndtri_exp(np.array([math.log(3.2), 0]) - np.array([412, 2000]) * math.log(10) - math.log(2))
        np.testing.assert_allclose(got.Z.astype(float), z, rtol=1e-5)


@pytest.mark.parametrize("kind", FORMATS)
def test_table_that_pandas_rewrote(survscan, kind):
    """It writes 0.0 for a tiny P, nothing for NA, and a point in the counts of a column that has an NA."""
    changes = {"P": "1e-400", "NEG_LOG10_P": "400"}, UNTESTED | {"N": "NA"}, {"INFO": "NA"}
    table = write(*({"INFO": "0.5"} | change for change in changes))
    want = export(survscan, table, kind)
    pd.read_csv(table, sep="\t").to_csv("pandas.tsv", sep="\t", index=False, lineterminator="\r\n")
    got = export(survscan, "pandas.tsv", kind)
    assert "is taken from NEG_LOG10_P" in survscan.messages
    pd.testing.assert_frame_equal(got.replace("400.0", "400"), want)


@pytest.mark.parametrize(
    "form",
    [
        {},  # pandas' to_csv, with its index
        {"sep": ";", "index": False, "lineterminator": "\r\n", "encoding": "utf-8-sig"},
        {"quoting": csv.QUOTE_ALL},  # R's write.csv
        {"sep": " ", "quoting": csv.QUOTE_ALL, "index_label": False},  # R's write.table, with its row names
        {"sep": "\t", "quoting": csv.QUOTE_ALL, "index_label": False},
        {"sep": "\t", "index": False, "header": [name.lower() for name in ROW]},
    ],
)
def test_table_saved_in_another_form(survscan, short_runs, form):
    table = write({"SNP": "rs1;rs2,é"}, UNTESTED, *[{"BETA": "0.3"}] * 9)
    pd.read_csv(table, sep="\t", dtype=str, keep_default_na=False).to_csv("other.txt", **form)
    pd.testing.assert_frame_equal(export(survscan, "other.txt", "metal"), export(survscan, table, "metal"))


def test_catalog_numbers_chromosomes(survscan):
    """Its 25 is MT, where PLINK's is the pseudo-autosomal region."""
    names = ["chr1", "22", "X", "23", "Y", "XY", "25", "PAR1", "MT", "chrM", "26", "0", "GL000192.1", "27"]
    got = export(survscan, varying("CHR", *names), "gwas-ssf")
    assert " ".join(got.chromosome) == "1 22 23 23 24 23 23 23 25 25 25"
    assert "Left out 3 rows: CHR is" in survscan.messages


def test_catalog_takes_only_rs_ids_and_positions(survscan):
    got = export(survscan, varying("SNP", "rs12", "rs12", ".", "rs", "r", "rs1;rs2", "7:100"), "gwas-ssf")
    assert list(got.rsid) == ["rs12", "rs12", *["#NA"] * 5]
    assert list(export(survscan, varying("POS", 0, -5, "1e+05"), "gwas-ssf").base_pair_location) == ["100000"]


def test_warnings_of_what_the_validator_will_refuse(survscan):
    survscan.does("export", varying("CHR", *range(1, 21)), "--format", "gwas-ssf", "--out", "out.txt")
    assert all(words in survscan.messages for words in ("no row: 21 22.", "100,000 rows", "ends in .tsv"))
    export(survscan, varying("CHR", "X"), "gwas-ssf")
    assert "every autosome" not in survscan.messages


@pytest.mark.parametrize(
    ("kind", "column", "want"),
    [
        ("gwas-ssf", "effect_allele", "C ATT"),
        ("ldsc", "A1", "C"),
        ("metal", "ALLELE1", "C ATT <DEL> I"),
        ("plink", "A1", "c ATT <DEL> I"),
    ],
)
def test_alleles(survscan, kind, column, want):
    assert " ".join(export(survscan, varying("EFFECT_ALLELE", "c", "ATT", "<DEL>", "I", "A T"), kind)[column]) == want


@pytest.mark.parametrize(
    ("kind", "want"), [("gwas-ssf", "0.8 1 #NA"), ("ldsc", "0.8 1.02 NA"), ("metal", "0.8 1.02 NA")]
)
def test_info(survscan, kind, want):
    assert " ".join(export(survscan, varying("INFO", 0.8, 1.02, "NA"), kind).iloc[:, -1]) == want
    assert ("Changed 1 row: INFO" in survscan.messages) == (kind == "gwas-ssf")


@pytest.mark.parametrize("kind", ["ldsc", "metal", "plink"])
def test_rows_that_share_an_id(survscan, short_runs, kind):
    got = export(survscan, varying("SNP", "a", "b", "b", "c", "a", "ab", "d e", "b", "A", "a"), kind)
    assert list(got.iloc[:, 0]) == ["c", "ab", "A"]
    assert "Left out 6 rows: another variant has the same ID. The first is 'a', on line 2." in survscan.messages


def test_plink_sees_the_ids_of_variants_with_no_p(survscan):
    """plink2 stops at an ID that its genotypes have twice."""
    for end in "bed", "fam":
        Path(f"twins.{end}").symlink_to(f"{TRIAL}.{end}")
    survscan.assoc(*trial())
    rare = read_table("run.assoc.skipped.tsv").SNP[0]
    Path("twins.bim").write_text(Path(f"{TRIAL}.bim").read_text().replace(f"\t{rare}\t", "\tv1\t"))
    survscan.assoc(*trial(bfile="twins"))
    assert export(survscan, "run.assoc.tsv", "plink").SNP[0] == "v2"
    assert export(survscan, "run.assoc.tsv", "ldsc").SNP[0] == "v1"
    Path("run.assoc.skipped.tsv").unlink()
    assert export(survscan, "run.assoc.tsv", "plink").SNP[0] == "v1"
    assert list(export(survscan, write({}, {}, UNTESTED | {"SNP": "rs1"}), "plink").SNP) == ["rs2"]


def test_indel_does_not_cost_a_snp_its_id(survscan):
    assert list(export(survscan, write({}, {"SNP": "rs1", "OTHER_ALLELE": "GT"}), "ldsc").SNP) == ["rs1"]


def test_variants_with_no_id(survscan):
    swapped = {"CHR": "chrX", "EFFECT_ALLELE": "a", "OTHER_ALLELE": "g"}
    table = write({"SNP": "."}, {}, {"SNP": "."} | swapped, {"SNP": ".", "CHR": 0}, {"SNP": "#1"})
    assert list(export(survscan, table, "metal").MARKER) == ["7:100:A:G", "rs2", "23:100:A:G"]
    for kind in "ldsc", "plink":
        assert list(export(survscan, table, kind).SNP) == ["rs2", "#1"]
        assert "Left out 3 rows: the variant has no ID" in survscan.messages


def test_refit_is_no_more_significant_than_its_p(survscan):
    refit = {"BETA": "-3", "P": "1e-06", "NEG_LOG10_P": "6", "METHOD": "saddlepoint,refit"}
    table, z = write(refit | {"SE": "0.4"}, refit | {"SE": "0.7"}), stats.norm.isf(5e-7)
    np.testing.assert_allclose(export(survscan, table, "metal").STDERR.astype(float), [3 / z, 0.7], rtol=1e-5)
    assert "Changed 1 row: STDERR is widened" in survscan.messages
    np.testing.assert_allclose(export(survscan, table, "ldsc").Z.astype(float), -z, rtol=1e-5)
    assert list(export(survscan, table, "gwas-ssf").standard_error) == ["0.4", "0.7"]


@pytest.mark.parametrize(
    ("options", "taken"),
    [
        (["--coding", "dominant"], ["plink"]),
        (["--coding", "genotypic"], ["plink"]),
        (["--interaction", "age"], ["metal", "plink"]),
        (["--autosomes", "29"], ["ldsc", "metal", "plink"]),
    ],
)
def test_scan_that_a_format_cannot_hold(survscan, options, taken):
    survscan.assoc(*trial(), *options)
    for kind in FORMATS:
        if kind in taken:
            assert len(export(survscan, "run.assoc.tsv", kind))
        else:
            refused(survscan, "run.assoc.tsv", kind, "run.assoc.tsv", options[0])


def test_columns_tell_without_a_sidecar(survscan):
    refused(survscan, write({"BETA_HET": 1}), "metal", "--coding genotypic")
    refused(survscan, write({"P_JOINT": 1}), "ldsc", "--interaction")
    export(survscan, write({}), "metal")
    assert "no sidecar" in survscan.messages


@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ([*trial(), "--model", "po"], "log odds ratio"),
        (["--bfile", TRIAL, "--pheno", PHENO, "--model", "rank", "--trait", "age"], "Somers' D"),
    ],
)
def test_effect_that_is_no_hazard_ratio(survscan, options, scale):
    tested = (survscan.assoc(*options).STATUS == "OK").sum()
    for kind in FORMATS:
        assert len(export(survscan, "run.assoc.tsv", kind)) == tested
        assert (scale in survscan.messages) == (kind in ("gwas-ssf", "metal"))


def test_table_with_no_beta(survscan):
    pd.read_csv(write({}), sep="\t").drop(columns="BETA").to_csv("cut.tsv", sep="\t", index=False)
    write({"BETA": "NA"})
    for kind in EFFECTS:
        refused(survscan, "cut.tsv", kind, "cut.tsv, line 1", "'BETA'")
        refused(survscan, "made.tsv", kind, "no row is left")
        assert "Left out 1 row: BETA is NA" in survscan.messages
    assert [len(export(survscan, table, "plink")) for table in ("cut.tsv", "made.tsv")] == [1, 1]


def test_permute_endpoints_and_parts(survscan):
    survscan.table("permute", *trial(), "--resamples", 20)
    assert len(export(survscan, "run.permute.tsv", "metal"))
    two = ["--bfile", TRIAL, "--pheno", PHENO, "--time", "months", "--event", "died,cause", "--event-value", "1,heart"]
    survscan.does("assoc", *two, "--parallel", 1, 2, "--gzip", "--out", "two")
    assert len(export(survscan, "two.cause.assoc.1-of-2.tsv.gz", "ldsc"))
    assert "only part 1 of 2" in survscan.messages


@pytest.mark.parametrize(
    ("command", "table", "what"),
    [
        (["sets", *trial(), "--window", 10], "run.sets.tsv", "table of sets"),
        (["haplo", *trial("unadjusted"), "--snps", "v1,v2"], "run.haplo.tsv", "table of haplo"),
        (["curves", *trial("unadjusted"), "--resamples", 20], "run.curves.tsv", "table of curves"),
        (["assoc", *trial()], "run.assoc.skipped.tsv", "skipped variants"),
        (["assoc", *trial()], "run.assoc.log", "lacks the columns"),
    ],
)
def test_other_tables_are_refused(survscan, command, table, what):
    survscan.does(*command, "--out", "run")
    refused(survscan, table, "plink", table, what, "assoc or permute")


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *[("BETA", value) for value in ("0,2", "1e", "Inf", "1e999", "-")],
        *[("P", value) for value in ("1.5", "-0.1", "0", "0.01")],
        *[("SE", "-1"), ("EAF", "1.1"), ("N", "10.5"), ("POS", "12kb"), ("NEG_LOG10_P", "-1")],
    ],
)
def test_bad_cell(survscan, short_runs, column, value):
    table = write(*[{}] * 7, {column: value})
    refused(survscan, table, "metal", f"made.tsv, line 9, column '{column}': '{value}'")


@pytest.mark.parametrize(
    ("change", "naming"),
    [
        (lambda text: b"", "empty"),
        (lambda text: text[: text.index(b"\n") + 1], "no rows"),
        (lambda text: text[:-2], "line 3: it is cut short"),
        (lambda text: text.replace(b"rs2\t", b""), "line 3: 17 fields"),
        (lambda text: text + text, "line 4, column 'P'"),
        (lambda text: text.replace(b"\t", b" "), "with tabs or commas"),
        (lambda text: text.replace(b"\t", b";")[:-2], "line 3: it is cut short"),
        (lambda text: text.replace(b"\t", b";").replace(b"rs2", b'"rs2'), "line 3: 3 fields"),
        (lambda text: text.replace(b"MAC", b"P"), "more than one column is named 'P'"),
        (lambda text: gzip.compress(text)[:-12], "cannot read it"),
    ],
)
def test_bad_file(survscan, change, naming):
    path = Path(write({}, {}))
    path.write_bytes(change(path.read_bytes()))
    refused(survscan, path, "plink", "made.tsv", naming)


def test_table_must_be_the_one_of_its_sidecar(survscan):
    survscan.assoc(*trial())
    path = Path("run.assoc.tsv")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:9]))
    refused(survscan, path, "plink", "cut short", "a name of its own")
    assert len(export(survscan, path.rename("mine.tsv"), "plink")) == 8
    refused(survscan, path, "plink", "run.assoc.tsv", "no such file")


@pytest.mark.parametrize("kind", FORMATS)
def test_gzip_and_runs_change_nothing(survscan, monkeypatch, kind):
    survscan.does("assoc", *trial(), "--mac", 0, "--gzip", "--out", "run")
    export(survscan, "run.assoc.tsv.gz", kind)
    monkeypatch.setattr(stored_scans, "_CHUNK", 300)
    survscan.does("export", "run.assoc.tsv.gz", "--format", kind, "--out", "new/out.gz")
    assert gzip.decompress(Path("new/out.gz").read_bytes()) == Path("out.tsv").read_bytes()


def test_pipes(survscan):
    export(survscan, write({}, {}), "plink")
    text, before = gzip.compress(Path("made.tsv").read_bytes()), files()
    assert survscan.process("export", "-", "--format", "plink", "--out", "-", input=text).stdout == before["out.tsv"]
    assert files() == before


@pytest.mark.parametrize(
    "out", ["run.assoc.tsv", "run.assoc.skipped.tsv", "run.assoc.json", "soft", "hard", "draft", "."]
)
def test_input_is_never_overwritten(survscan, out):
    survscan.assoc(*trial())
    Path("soft").symlink_to("run.assoc.tsv")
    for name in "hard", "draft.partial":
        os.link("run.assoc.tsv", name)
    before = files()
    assert survscan.call("export", "run.assoc.tsv", "--format", "plink", "--out", out) == 2
    assert "Error: --out" in survscan.messages
    assert files() == before


def test_failure_leaves_the_earlier_output(survscan):
    export(survscan, write({}), "plink")
    before = files("out*")
    assert survscan.call("export", varying("P", "x"), "--format", "plink", "--out", "out.tsv") == 3
    assert files("out*") == before


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs plink1.9")
def test_plink_clumps_it(survscan):
    best = survscan.assoc(*trial()).set_index("SNP").P.idxmin()
    export(survscan, "run.assoc.tsv", "plink")
    subprocess.run(["plink1.9", "--bfile", TRIAL, "--clump", "out.tsv", "--clump-p1", "0.05"], check=True, timeout=60)
    assert pd.read_csv("plink.clumped", sep=r"\s+").SNP[0] == best
