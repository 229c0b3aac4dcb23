"""What `merge` does about chromosomes that have no table, and about tables that have no chromosome."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.genome import STUDY, interrupt, split, tables
from tests.studies import files, write_genotypes, write_study

OUTCOME = ["--pheno", "made.pheno", "--time", "time", "--event", "event"]


@pytest.fixture
def chromosomes(survscan, write_once):
    """The scans chr1 to chr6 and chrX of a species with six autosomes."""

    def write():
        rng = np.random.default_rng(0)
        genotypes = rng.binomial(2, 0.4, (60, 7)).astype(float)
        write_study(genotypes, time=rng.exponential(size=60), event=rng.integers(0, 2, 60))
        people = [f"p{i}" for i in range(60)]
        write_genotypes("made", genotypes, chromosome=list("123456X"), iid=people, sex=[2] * 60)
        for name in "123456X":
            survscan.assoc("--bfile", "made", *OUTCOME, "--autosomes", 6, "--chr", name, out=f"chr{name}")

    write_once(write)


def named(chromosomes):
    return [f"chr{name}.assoc.tsv" for name in chromosomes]


def kill(name, ending):
    """Leave only what a scan leaves when it dies."""
    for path in Path().glob(f"chr{name}.*"):
        path.unlink()
    Path(f"chr{name}.assoc.{ending}.partial").write_text("begun\n")


def write_empty_table(stem, like):
    sidecar = json.loads(Path(f"{like}.json").read_text())
    for suffix in sidecar["files"]:
        header = Path(f"{like}.{suffix}").read_bytes().splitlines(True)[0]
        Path(f"{stem}.{suffix}").write_bytes(header)
        sidecar["files"][suffix] = {"rows": 0, "size": len(header), "crc32": zlib.crc32(header)}
    sidecar["fingerprint"]["data"] |= {key: "0" for key in sidecar["fingerprint"]["data"] if not key.startswith("--")}
    Path(f"{stem}.json").write_text(json.dumps(sidecar | {"chromosomes": [], "counts": {}}))
    return f"{stem}.tsv"


@pytest.mark.parametrize(
    ("present", "gap"), [("13", "2"), ("23456", "1"), ("12345X", "6"), ("123", "4-6"), ("12", None), ("123456", None)]
)
def test_gap_is_warned_of(survscan, chromosomes, present, gap):
    survscan.does("merge", *named(present), "--quiet")
    assert f"no table has chromosome {gap}." in survscan.messages if gap else survscan.messages == ""


def test_chr_names_the_chromosomes_that_must_be_there(survscan, chromosomes):
    survscan.refuses(*named("13"), "--chr", "chr1-chr3,X", command="merge", code=3, naming=["chromosome 2,X", "--chr"])
    survscan.refuses(*named("13"), "--chr", "3-1", command="merge", code=2, naming=["backwards"])
    survscan.does("merge", *named("135X"), "--chr", "1,3,X", "--quiet")
    assert survscan.messages == "" and tables("survscan.assoc")["tsv"].count(b"\n") == 5


@pytest.mark.parametrize("ending", ["tsv", "tsv.gz", "log", "2-of-5.journal"])
def test_scan_that_died(survscan, chromosomes, ending):
    kill("X", ending)
    left = f"chrX.assoc.{ending}.partial"
    survscan.refuses(*files("chr*"), command="merge", code=3, naming=[left, "not finished"])
    survscan.does("merge", *files("chr*.assoc.tsv"), "--quiet")
    assert left in survscan.messages
    survscan.does("merge", *files("chr*.assoc.tsv"), "--chr", "1-6", "--quiet")
    assert survscan.messages == ""


def test_table_from_before_a_rerun_that_died(survscan, chromosomes):
    Path("chr2.assoc.log.partial").write_text("begun\n")
    survscan.does("merge", *files("chr*"), "--quiet")
    assert "chr2.assoc.tsv is from an earlier run" in survscan.messages


def test_leftovers_that_hide_no_rows_are_passed_over(survscan, genome):
    interrupt(survscan, "assoc", *STUDY, after=0)
    split(survscan, "assoc", count=2, out="run")
    for name in ("assoc.merge.log", "assoc.3-of-9.tsv", "sets.log"):
        Path(f"run.{name}.partial").write_text("begun\n")
    survscan.does("merge", *files("run.*"), "--quiet", "--out", "run")
    assert survscan.messages == ""


def test_tables_with_no_chromosome(survscan, chromosomes):
    empty = [write_empty_table(f"{name}.assoc", like="chr1.assoc") for name in "az"]
    survscan.does("merge", *named("12"), "--out", "without")
    survscan.does("merge", *empty, *named("21"), "--quiet", "--out", "with")
    assert survscan.messages == "" and tables("with.assoc") == tables("without.assoc")
    survscan.does("merge", *empty, "--out", "none")
    assert Path("none.assoc.tsv").read_bytes() == Path(empty[0]).read_bytes()
    survscan.refuses(*empty, "--chr", 1, command="merge", code=3, naming=["chromosome 1"])
