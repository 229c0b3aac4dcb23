"""Ranges of columns and IDs as other programs write them."""

from pathlib import Path

import numpy as np
import pytest

from survscan.errors import InputError
from survscan.io.tables.named_tables import TableFile
from tests.studies import read_table, write_genotypes, write_study

PEOPLE = 60
WRITE_TABLE = {"sep": " ", "index_label": False, "quoting": 2}  # a header that is one field short
WRITE_CSV = {"index_label": "", "quoting": 2}  # an empty first heading


@pytest.fixture
def study():
    rng = np.random.default_rng(0)
    columns = {name: rng.exponential(size=PEOPLE).round(4) for name in ("time", "PC1", "PC2")}
    return write_study(rng.binomial(2, 0.4, (PEOPLE, 2)).astype(float), event=rng.integers(0, 2, PEOPLE), **columns)


def rename_people(genotyped, phenotyped):
    genotypes = np.random.default_rng(1).binomial(2, 0.4, (PEOPLE, 2)).astype(float)
    write_genotypes("made", genotypes, iid=[genotyped.format(i) for i in range(1, PEOPLE + 1)])
    table = read_table("made.pheno").assign(IID=[phenotyped.format(i) for i in range(1, PEOPLE + 1)])
    table.to_csv("made.pheno", sep="\t", index=False)


def move_ids_to_row_names(form):
    read_table("made.pheno").set_index("IID").rename_axis(None)[::-1].to_csv("made.pheno", **form)


@pytest.mark.parametrize("name", ["PC{1:2}", "PC{1..2}", "PC[1-2]", "PC1:2", "PC1:PC2"])
def test_range_in_another_notation(survscan, study, name):
    survscan.refuses(*study, "--covar-name", name, code=3, naming=["made.pheno", "Write a range as 'PC1-PC2'"])


@pytest.mark.parametrize("names", ["c0-c19999", "time-c19999", "c0-c999,c1000-c1999", "c0-c" + "9" * 30])
def test_more_columns_than_a_model_can_have(survscan, study, names):
    header = ["IID", "event", "time", *(f"c{number}" for number in range(20_000))]
    Path("wide").write_text(" ".join(header) + "\np1" + " 1" * 20_002 + "\n")
    survscan.refuses(*study, "--covar", "wide", "--covar-name", names, code=3, naming=["wide", "--covar-name", "1,000"])


@pytest.mark.parametrize(("genotyped", "phenotyped"), [("{0}_{0}", "{0}"), ("{0}", "{0}_{0}")])
def test_doubled_ids(survscan, study, genotyped, phenotyped):
    rename_people(genotyped, phenotyped)
    survscan.refuses(*study, code=3, naming=["'1_1'", "FID_IID", "made.pheno"])


@pytest.mark.parametrize("form", [WRITE_TABLE, WRITE_CSV, {"sep": "\t", "index_label": False}, {"sep": "\t"}])
def test_row_names_as_the_ids(survscan, study, form):
    want = survscan.assoc(*study, "--covar-name", "PC1-PC2")
    move_ids_to_row_names(form)
    assert survscan.assoc(*study, "--covar-name", "PC1-PC2").equals(want) and "row names" in survscan.messages


@pytest.mark.parametrize("form", [WRITE_TABLE, WRITE_CSV])
def test_numbers_may_only_count_the_rows(survscan, study, form):
    rename_people("{0}", "{0}")
    want = survscan.assoc(*study)
    move_ids_to_row_names(form)
    survscan.refuses(*study, code=3, naming=["made.pheno", "'60'", "--id-col row.names"])
    assert survscan.assoc(*study, "--id-col", "row.names").equals(want)


def test_row_names_are_no_covariate():
    Path("table").write_text('"a" "b"\n"p1" 1 2\n"p2" 3 4\n')
    assert TableFile(Path("table"), None, None).data_names == ["a", "b"]


@pytest.mark.parametrize("text", ["p1 1\np2 3 4\np3 5 6\n", "name a\np1 1\n", "a,b\n1,2,\n3,4,\n"])
def test_other_tables_have_no_row_names(text):
    Path("table").write_text(text)
    with pytest.raises(InputError, match="no header"):
        TableFile(Path("table"), None, None)
