"""Several endpoints in one run give the tables of their own runs."""

import os
from pathlib import Path

import pytest

from survscan.io.genotypes.plink1 import PlinkFileset
from survscan.scan.parts.journal import ScanFiles
from tests.cli.test_slurm import dry_run, run_as_jobs
from tests.genome import tables
from tests.studies import files, read_table, write_table

STUDY = ["--bfile", "made", "--pheno", "made.pheno", "--covar-name", "x", "--condition", "v5"]
OWN = {"event": "time", "second one": "later", "third": "time"}
ALL = [*STUDY, "--time", ",".join(OWN.values()), "--event", ",".join(OWN)]


@pytest.fixture(autouse=True)
def endpoints(genome):
    people = read_table("made.pheno")
    people["second one"] = people.y.where(people.index % 4 > 0).astype("Int64")
    write_table("made.pheno", people.assign(later=people.time[::-1].to_numpy(), third=people.event * people.y))


def assert_as_alone(survscan, command, *options):
    for event, time in OWN.items():
        survscan.does(command, *STUDY, "--time", time, "--event", event, *options, "--out", "alone")
        assert tables(f"all.{event}.{command}") == tables(f"alone.{command}")


@pytest.mark.parametrize("scan", ["assoc", "assoc --test wald --coding dominant", "sets --window 30 --step 20"])
def test_together_as_alone(survscan, scan):
    survscan.does(*scan.split(), *ALL, "--out", "all")
    assert_as_alone(survscan, *scan.split())


def test_genotypes_and_phenotypes_are_read_once(survscan, monkeypatch):
    read, packed, (reader, writer) = [], PlinkFileset.packed, os.pipe()
    monkeypatch.setattr(PlinkFileset, "packed", lambda self, numbers: read.extend(numbers) or packed(self, numbers))
    os.write(writer, Path("made.pheno").read_bytes())
    os.close(writer)
    survscan.does(
        "assoc", "--bfile", "made", "--pheno", f"/dev/fd/{reader}", "--time", "time", "--event", "event,third"
    )
    os.close(reader)
    assert read == list(range(407))


@pytest.mark.slow
def test_as_jobs(survscan):
    run_as_jobs(dry_run(survscan, "--jobs", 2, "assoc", *ALL, "--interaction", "x", "--out", "all"), 2)
    assert_as_alone(survscan, "assoc", "--interaction", "x")


def test_resume_between_two_endpoints(survscan, monkeypatch):
    calls, add = iter(range(7)), ScanFiles.add

    def add_or_stop(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        add(*arguments)

    monkeypatch.setattr(PlinkFileset, "block_size", 50)
    with monkeypatch.context() as patch:
        patch.setattr(ScanFiles, "add", add_or_stop)
        assert survscan.call("assoc", *ALL, "--out", "all") == 130
    survscan.does("assoc", *ALL, "--out", "all", "--resume")
    assert "after 150 of" in survscan.messages and "after 100 of" in survscan.messages
    Path("all.third.assoc.tsv").unlink()
    survscan.does("assoc", *ALL, "--out", "all", "--resume")
    assert survscan.messages.count("Nothing to resume") == 2 and not files("*.partial")
    assert_as_alone(survscan, "assoc")


def test_refusals(survscan):
    survscan.refuses(*STUDY, "--time", "time,later", "--event", "event", code=2, naming=["--time", "--event"])
    survscan.refuses(*STUDY, "--time", "time,later", "--event", "event,event", code=2, naming=["differ"])
    assert survscan.call("assoc", *ALL, "--out", "-") == 2 and "3 tables" in survscan.messages
