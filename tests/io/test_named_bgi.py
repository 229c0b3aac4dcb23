"""A BGEN's index in another place."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.genotype_files import write_bgen
from tests.studies import write_study


@pytest.fixture
def outcome():
    """Two files, whose indexes alone call the first variant `indexed`."""
    rng = np.random.default_rng(1)
    calls = rng.binomial(2, 0.4, (50, 5)).astype(float)
    for number, columns in ((1, calls[:, :2]), (2, calls[:, 2:])):
        write_bgen(f"c{number}.bgen", columns, index=True)
        index = Path(f"c{number}.bgen.bgi").rename(f"index{number}")
        with closing(sqlite3.connect(index)) as database, database:
            database.execute("UPDATE Variant SET rsid = 'indexed' WHERE rsid = 'v1'")
    return write_study(calls, time=rng.exponential(size=50), event=np.ones(50, int))[2:]


def test_each_file_takes_its_own(survscan, outcome):
    want = survscan.assoc("--bgen", "c{1..2}.bgen", *outcome)
    got = survscan.assoc("--bgen", "c{1..2}.bgen", "--bgi", "index{1..2}", *outcome)
    assert list(got.SNP) == ["indexed", "v2", "indexed", "v2", "v3"]
    assert got.drop(columns="SNP").equals(want.drop(columns="SNP"))


@pytest.mark.parametrize(
    ("index", "problem"),
    [("index2", "another file"), ("absent", "no such file"), ("made.pheno", "cannot be read"), (".", "cannot be read")],
)
def test_one_that_cannot_serve_is_refused(survscan, outcome, index, problem):
    survscan.refuses("--bgen", "c1.bgen", "--bgi", index, *outcome, code=3, naming=[index, "c1.bgen", problem])


def test_it_needs_one_bgen_for_each(survscan, outcome):
    survscan.refuses("--bgen", "c{1..2}.bgen", "--bgi", "index1", *outcome, code=2, naming=["--bgi names 1"])
    survscan.refuses("--bfile", "made", "--bgi", "index1", *outcome, code=2, naming=["--bgi goes with --bgen"])
