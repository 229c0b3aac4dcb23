"""Names that R, pandas or a spreadsheet would misread."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import survscan as api
from survscan.io.results.escaped_names import escape_name, restore_names
from tests.genome import split
from tests.studies import read_table, write_genotypes, write_study

CHANGED = {'"a': "%22a", 'b"c': "b%22c", "=1+1": "%3D1+1", "+x": "%2Bx", "-x": "%2Dx", "@x": "%40x", "%3Dy": "%253Dy"}
ORDINARY = ["rs1", "1:5:A:-", "a=b", "-9", "-", "5%", "a%3Db", "it's"]
NAMES = [*CHANGED, *ORDINARY]
WRITTEN = [*CHANGED.values(), *ORDINARY]


@pytest.fixture
def study():
    rng = np.random.default_rng(1)
    genotypes = rng.binomial(2, 0.4, (80, len(NAMES)))
    options = write_study(genotypes, time=rng.exponential(size=80), event=rng.integers(0, 2, 80))
    places = {"chromosome": ["1"] * len(NAMES), "bp_position": 1 + np.arange(len(NAMES))}
    write_genotypes("made", genotypes, sid=NAMES, allele_1=["-"] * len(NAMES), allele_2=["A"] * len(NAMES), **places)
    return options


def test_every_name_is_restored():
    assert [unquote(name) for name in CHANGED.values()] == list(CHANGED)
    for name in [*NAMES, *WRITTEN, '%"', "%2522", "=%22", "%", ""]:
        assert restore_names(b"1\t" + escape_name(name.encode())) == b"1\t" + name.encode()


def test_pandas_reads_the_table_and_the_log_tells(survscan, study):
    survscan.assoc(*study)
    assert survscan.messages.count("is written as") == 1
    assert """run.assoc.tsv: the name '"a' is written as '%22a'""" in Path("run.assoc.log").read_text()
    table = pd.read_csv("run.assoc.tsv", sep="\t")
    assert list(table.SNP) == WRITTEN and set(table.EFFECT_ALLELE) == {"-"}
    assert list(api.read_table("run.assoc.tsv").P) == list(table.P)
    assert list(api.read_table("run.assoc.tsv").SNP) == NAMES

    survscan.does("merge", *split(survscan, "assoc", count=2, study=study), "--out", "all")
    assert Path("all.assoc.tsv").read_text() == Path("run.assoc.tsv").read_text()


def test_ordinary_names_give_no_warning(survscan, study):
    Path("few").write_text("\n".join(ORDINARY[:-1]))
    assert list(survscan.assoc(*study, "--extract", "few").SNP) == ORDINARY[:-1]
    assert "is written as" not in survscan.messages


def test_export_and_plot_have_the_genotypes_names(survscan, study):
    survscan.assoc(*study)
    for options in [], ["--variant-ids", "missing"]:
        survscan.does("export", "run.assoc.tsv", "--format", "plink", *options, "--out", "clump.tsv")
        assert list(read_table("clump.tsv").SNP) == [name for name in NAMES if '"' not in name]
    survscan.does("plot", "region", "run.assoc.tsv", "--snp", "=1+1", "--out", "picture.png", "--dpi", 60)


def test_sets_and_their_variants(survscan, study):
    Path("genes").write_text("1 1 100 =gene\n")
    assert list(survscan.sets(*study, "--sets", "genes", "--list-variants").SET) == ["%3Dgene"]
    assert list(read_table("run.sets.variants.tsv").SNP) == WRITTEN
