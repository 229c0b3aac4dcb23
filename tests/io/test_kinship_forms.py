"""Kinship files as plink2 compresses them, as KING's --ibdseg writes them, and as R saves them again."""

import sys
from pathlib import Path

import numpy as np
import pytest
import zstandard

from survscan.errors import InputError
from survscan.io.text.lines import read_lines
from tests.io.test_kinship import IDS, KING, MATRIX, PLINK2, WANT, load, pairs, rows, write

EXPECTED = pytest.approx(WANT)
SEG = "FID1\tID1\tFID2\tID2\tIBD1Seg\tIBD2Seg\tPropIBD\tInfType"
SHORT = pairs("#IID1\tIID2\tKINSHIP", "{a}\t{b}\t{k}")
WITH_FIDS = pairs("#FID1\tIID1\tFID2\tIID2\tKINSHIP", "{f}\t{a}\t{g}\t{b}\t{k}")


def zstd(text):
    return zstandard.compress(text.encode())


@pytest.mark.parametrize("name", ["a.kin0.zst", "renamed"])
def test_zstd_in_several_frames(name):
    assert load(write(name, zstd(PLINK2[:50]) + zstd("") + zstd(PLINK2[50:]))) == EXPECTED


def test_zstd_keeps_the_meaning_of_the_ending():
    assert load(write("a.kin0.zst", zstd(SHORT.lstrip("#")))) == EXPECTED


@pytest.mark.parametrize(("ending", "matrix"), [("rel", MATRIX), ("king", MATRIX / 2)])
def test_zstd_matrix(ending, matrix):
    write(f"a.{ending}.id", IDS)
    assert load(write(f"a.{ending}.zst", zstd(rows(matrix)))) == load("a") == EXPECTED
    write(f"a.{ending}", rows(matrix))
    assert load("a") == EXPECTED


def test_long_zstd_is_read_whole_or_refused():
    lines = list(map(str, np.random.default_rng(0).random(20_000)))
    content = zstd("\n".join(lines))
    assert list(read_lines(Path(write("a.zst", content)))) == lines
    for damaged in (content[:-1], content[: len(content) // 2], content[:4], content + b"not a frame"):
        with pytest.raises(InputError, match=r"a\.zst: cannot read it"):
            list(read_lines(Path(write("a.zst", damaged))))


def test_zstd_without_its_package(monkeypatch):
    monkeypatch.delitem(sys.modules, "survscan.io.text.zstd_stream", raising=False)
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(InputError, match=r"a\.kin0\.zst.*survscan\[formats\]"):
        load(write("a.kin0.zst", zstd(PLINK2)))


def test_segments():
    assert load(write("king.seg", pairs(SEG, "{f}\t{a}\t{g}\t{b}\t0.9\t0.1\t{r}\t2nd"))) == EXPECTED
    with pytest.raises(InputError, match=r"contradicts the format, KING \.seg"):
        load("king.seg", "kinship")


def test_kinship_is_preferred_to_segments():
    assert load(write("a", pairs("ID1 ID2 N_SNP Kinship PropIBD", "{a} {b} 9 {k} 0.3"))) == EXPECTED


def test_segments_of_chromosome_x():
    with pytest.raises(InputError, match="chromosome X"):
        load(write("kingX.seg", pairs("FID1 ID1 FID2 ID2 Sex1 Sex2 PropIBD", "{f} {a} {g} {b} 1 2 {r}")))


@pytest.mark.parametrize("table", [SHORT, WITH_FIDS, PLINK2, KING], ids=["short", "FIDs", "plink2", "KING"])
@pytest.mark.parametrize("separator", ["\t", " ", ","])
@pytest.mark.parametrize("mark", ["#", "X."])
@pytest.mark.parametrize("row_names", [False, True])
def test_quoted_header_under_another_name(table, separator, mark, row_names):
    header, *body = (line.split("\t") for line in table.replace("#", mark).splitlines())
    if row_names:
        header = ["", *header] if separator == "," else header
        body = [[f'"{number}"', *row] for number, row in enumerate(body, 1)]
    lines = [[f'"{heading}"' for heading in header], *body]
    assert load(write("relatives.txt", "".join(separator.join(line) + "\n" for line in lines))) == EXPECTED
