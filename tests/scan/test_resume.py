"""Scans that are killed, stopped or out of disk, and go on."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from survscan.io.genotypes import byte_ranges
from survscan.io.genotypes.plink1 import PlinkFileset
from tests.genome import STUDY, interrupt, tables, write_fileset
from tests.studies import files, read_table, write_table

pytestmark = pytest.mark.usefixtures("genome", "small_blocks")

ASSOC, SETS = ["assoc", *STUDY], ["sets", *STUDY, "--window", 25, "--step", 10, "--mac", 3, "--list-variants"]
# The real command, which signals itself when two blocks are written.
SIGNALLED = """
import os, sys
from survscan.cli.main import main
from survscan.scan.parts.journal import ScanFiles
from survscan.io.genotypes.plink1 import PlinkFileset
PlinkFileset.block_size, add, number, blocks = 50, ScanFiles.add, int(sys.argv.pop()), []
def add_and_signal(*arguments):
    blocks.append(add(*arguments))
    if len(blocks) == 2:
        os.kill(os.getpid(), number)
ScanFiles.add = add_and_signal
main()
"""


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(PlinkFileset, "block_size", 50)


def assert_resumes(survscan, scan, saying):
    survscan.does(*scan, "--out", "whole")
    inflation = next(line for line in survscan.messages.splitlines() if line.startswith("Genomic"))
    survscan.does(*scan, "--resume", "--out", "run")
    assert saying in survscan.messages and inflation in survscan.messages
    assert tables(f"run.{scan[0]}") == tables(f"whole.{scan[0]}")
    assert files("run.*.json").popitem()[1] == files("whole.*.json").popitem()[1] and not files("*.partial")


@pytest.mark.parametrize("scan", [ASSOC, [*ASSOC, "--gzip"], SETS])
@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
def test_signalled_scan(survscan, scan, number, code):
    command = [sys.executable, "-c", SIGNALLED, *map(str, [*scan, "--threads", 2, "--out", "run", int(number)])]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == code and "Traceback" not in done.stderr
    assert files("run.*") and all(name.endswith(".partial") for name in files("run.*"))
    assert ("--resume" in done.stderr) == (number == signal.SIGTERM)
    assert_resumes(survscan, scan, "Resuming after 100 of" if scan[0] == "assoc" else "Resuming after 22 of")
    assert Path(f"run.{scan[0]}.log").read_text().count("Command: ") == 2


def test_interrupted_haplotypes(survscan):
    scan = ["haplo", *STUDY, "--window", 3, "--step", 60]
    interrupt(survscan, *scan, after=2)
    assert_resumes(survscan, scan, "Resuming after 2 of")


def test_interrupted_twice_as_a_part(survscan):
    part = [*ASSOC, "--parallel", 2, 2]
    interrupt(survscan, *part, after=1)
    interrupt(survscan, *part, "--resume", after=2)
    survscan.does(*part, "--resume", "--out", "run")
    assert "Resuming after 150 of 204" in survscan.messages
    survscan.does(*part, "--out", "whole")
    assert tables("run.assoc.2-of-2") == tables("whole.assoc.2-of-2")


@pytest.mark.parametrize("more", [[], ["--gzip"]])
@pytest.mark.parametrize("end", ["tsv", "skipped.tsv", "journal"])
@pytest.mark.parametrize(
    ("tear", "done"),
    [
        (lambda text: text[:-5], 100),
        (lambda text: text[:-40] + bytes(40), 100),  # as a node that lost power may leave
        (lambda text: text + b"1\t99", 150),
        (lambda text: b"", 0),
    ],
)
def test_torn_files(survscan, more, end, tear, done):
    interrupt(survscan, *ASSOC, *more)
    path = Path(f"run.assoc.{end}{'.gz' * bool(more and end == 'tsv')}.partial")
    path.write_bytes(tear(path.read_bytes()))
    assert_resumes(survscan, [*ASSOC, *more], f"Resuming after {done} of" if done or end != "journal" else "beginning")


def test_changes_are_refused_and_cost_nothing(survscan, genome, monkeypatch):
    def refused(*options, naming, code=3):
        assert survscan.call(*ASSOC, *options, "--resume", "--out", "run") == code and naming in survscan.messages

    monkeypatch.setattr(byte_ranges, "_SAMPLED_WHOLE", 5000)
    monkeypatch.setattr(byte_ranges, "_PIECE_BYTES", 10)
    os.utime("made.bed", (1e9, 1e9))
    interrupt(survscan, *ASSOC)
    original, people = files("made.*"), read_table("made.pheno")
    refused("--mac", 2, naming="--mac (2 against 5)")
    refused("--gzip", naming="--gzip")
    refused("--strata", "typo", naming="typo")
    write_table("made.pheno", people.assign(event=np.r_[1 - people.event[0], people.event[1:]]))
    refused(naming="the outcome")
    Path("made.pheno").write_bytes(original["made.pheno"])
    genome[9, 9] = 1 if genome[9, 9] == 0 else 0  # which the samples of a large file miss
    write_fileset("made", genome, np.arange(genome.shape[1]))
    refused(naming="the time when the genotypes were written")
    Path("made.bed").write_bytes(original["made.bed"])
    os.utime("made.bed", (1e9, 1e9))
    assert_resumes(survscan, [*ASSOC, "--threads", 1], "Resuming after 150 of")


def test_without_resume_a_scan_starts_again(survscan):
    interrupt(survscan, *ASSOC, "--mac", 1, after=8)
    survscan.assoc(*STUDY, "--maf", 0.3, out="whole")
    survscan.assoc(*STUDY, "--maf", 0.3)
    assert tables("run.assoc") == tables("whole.assoc") and not files("*.partial")


def test_finished_scan_is_left_alone(survscan):
    survscan.assoc(*STUDY, "--resume")
    before = files("run.*")
    survscan.assoc(*STUDY, "--resume")
    assert "Nothing to resume" in survscan.messages and files("run.*") == before
    assert survscan.assoc(*STUDY, "--resume", "--maf", 0.3).EAF.min() >= 0.3
    assert survscan.call(*ASSOC, "--resume", "--out", "-") == 2


def test_full_disk_keeps_the_earlier_result_and_the_progress(survscan):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    survscan.assoc(*STUDY, "--maf", 0.3)
    before = files("run.*")
    command = [sys.executable, "-c", SIGNALLED, *ASSOC, "--out", "run", "0"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == 3 and "run.assoc.tsv: cannot write it" in done.stderr
    assert {name: text for name, text in files("run.*").items() if not name.endswith(".partial")} == before
    assert_resumes(survscan, ASSOC, "Resuming after")
