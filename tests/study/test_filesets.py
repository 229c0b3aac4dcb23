"""Filesets of chromosomes, read as one."""

from pathlib import Path

import numpy as np
import pytest

from survscan.io.genotypes.plink1 import PlinkFileset
from tests.genome import CHROMOSOMES, OUTCOME, STUDY, tables, write_fileset

pytestmark = pytest.mark.usefixtures("genome")

JOINED = ["--bfile", "chr{1..2}", *OUTCOME]


@pytest.mark.parametrize("scan", [["assoc"], ["sets", "--sets", "pathways", "--list-variants"]])
def test_people_in_another_order_or_absent(survscan, genome, monkeypatch, scan):
    monkeypatch.setattr(PlinkFileset, "block_size", 100)
    Path("pathways").write_text("1 220000 999999 a\n2 1 999999 a\n10 1 290000 a\n10 1 999999 b\n")
    order = np.random.default_rng(1).permutation(len(genome))
    write_fileset("chr2", genome, np.flatnonzero(CHROMOSOMES == "2"), order[5:])
    genome[np.ix_(order[:5], CHROMOSOMES == "2")] = np.nan
    write_fileset("made", genome, np.arange(genome.shape[1]))
    survscan.does(*scan, *STUDY, "--out", "whole")
    survscan.does(*scan, "--bfile", "chr{{1..2},10}", *OUTCOME, "--out", "joined")
    assert tables(f"joined.{scan[0]}") == tables(f"whole.{scan[0]}")
    assert "Warning: 5 people of chr1.fam are not in chr2.fam" in survscan.messages


def test_braces_in_a_real_name(survscan):
    for end in ("bed", "bim", "fam"):
        Path(f"chr10.{end}").rename(f"chr{{1..2}}.{end}")
    assert set(survscan.assoc(*JOINED).CHR) == {"10"}


@pytest.mark.parametrize(
    ("bfile", "code", "naming"),
    [
        (["chr{1..3}"], 3, ["chr3.bed"]),
        (["chr{1,2,1}"], 2, ["chr1 2 times"]),
        (["chr{1..9999999999}"], 2, ["over 400"]),
        (["chr1", "chr2"], 2, ["in quotes"]),
    ],
)
def test_wrong_pattern(survscan, bfile, code, naming):
    survscan.refuses("--bfile", *bfile, *OUTCOME, code=code, naming=naming)
