"""`survscan kinship`, against plink2's stored result and the formula written plainly."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.studies import TESTDATA, read_genotypes, read_table, write_genotypes

RELATIVES = ["--bfile", TESTDATA / "relatives"]
EVERY_PAIR = "--min-kinship=-inf"
PEDIGREE = "f dad 0 0 1 -9\nf mum 0 0 2 -9\nf ann dad mum 2 -9\nf bob dad mum 1 -9\nf cy 0 ann 1 -9\nx x 0 0 1 -9\n"


def kinship(survscan, *options):
    assert survscan.call("kinship", *options, "--out", "run") == 0, survscan.messages
    return read_table("run.kin0")


def assert_pairs(got, want, least=-np.inf):
    """`want` is a square matrix, for the people p0, p1, ..."""
    first, second = np.nonzero(np.triu(np.isfinite(want) & (want >= least) & (want != 0), 1))
    assert len(first) and list(got.IID1 + got.IID2) == [f"p{i}p{j}" for i, j in zip(first, second, strict=True)]
    np.testing.assert_allclose(got.KINSHIP, want[first, second], rtol=1e-5)


def plink2():
    table, square = pd.read_csv(TESTDATA / "expected" / "king.kin0", sep="\t"), np.zeros((37, 37))
    later, earlier = (table.iloc[:, k].str[1:].astype(int) for k in (0, 1))
    square[earlier, later] = table.KINSHIP
    return square


def plain_king(genotypes):
    distance = np.array([np.nansum((genotypes - person) ** 2, axis=1) for person in genotypes])
    hets = (genotypes == 1) @ np.isfinite(genotypes).T.astype(float)
    with np.errstate(all="ignore"):
        return 0.5 - distance / (4 * np.minimum(hets, hets.T))


@pytest.mark.parametrize("options, least", [([EVERY_PAIR], -np.inf), ([], 0.0442), (["--min-kinship", 0.5], 0.5)])
def test_genotypes_equal_plink2(survscan, options, least):
    assert_pairs(kinship(survscan, *RELATIVES, *options), plink2(), least)
    assert "3 people have no heterozygous call" in survscan.messages and "too few variants" in survscan.messages
    assert "autosomes only" in survscan.messages and "X, Y and MT are tested" not in survscan.messages


@pytest.mark.slow
@pytest.mark.ci
def test_plain_processor_with_bounds_checked(survscan):
    survscan.on_plain_processor("kinship", *RELATIVES, EVERY_PAIR, "--out", "plain")
    assert_pairs(read_table("plain.kin0"), plink2())


def test_many_variants_on_any_number_of_threads(survscan):
    rng = np.random.default_rng(1)
    genotypes = rng.choice([0, 1, 2, np.nan], (67, 17_001), p=[0.4, 0.4, 0.15, 0.05])
    write_genotypes("made", genotypes, chromosome=np.where(np.arange(17_001) < 9000, "1", "2"))
    assert_pairs(kinship(survscan, "--bfile", "made", EVERY_PAIR, "--threads", 1), plain_king(genotypes))
    assert "Warning" not in survscan.messages
    assert survscan.call("kinship", "--bfile", "made", EVERY_PAIR, "--threads", 3, "--gzip", "--out", "three") == 0
    assert gzip.decompress(Path("three.kin0.gz").read_bytes()) == Path("run.kin0").read_bytes()


def test_chosen_people_and_filtered_variants(survscan):
    genotypes, _ = read_genotypes(TESTDATA / "relatives")
    Path("gone").write_text("f0 p1\nf3 p19\nf5 p32\n")
    genotypes[[1, 19, 32]] = np.nan
    genotypes = genotypes[:, 10:310]
    minor = 0.5 - abs(np.nanmean(genotypes, axis=0) / 2 - 0.5)
    got = kinship(survscan, *RELATIVES, EVERY_PAIR, "--remove", "gone", "--chr", 1, "--maf", 0.201)
    assert_pairs(got, plain_king(genotypes[:, minor > 0.201]))
    assert len(read_table("run.kinship.skipped.tsv")) == (minor < 0.201).sum()
    assert "one chromosome" in survscan.messages


def test_temporary_file(survscan, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "scratch")
    survscan.refuses(*RELATIVES, command="kinship", code=3, naming=["temporary file", "TMPDIR"])
    Path("scratch").mkdir()
    kinship(survscan, *RELATIVES)
    assert not list(Path("scratch").iterdir())


def test_pedigree_to_standard_output(survscan):
    Path("people.fam").write_text(PEDIGREE)
    Path("kept").write_text("f cy\nf bob\nf dad\nx x\n")
    survscan.does("kinship", "--fam", "people.fam", "--keep", "kept", "--out", "-")
    rows = ["#FID1 IID1 FID2 IID2 KINSHIP", "f dad f bob 0.25", "f dad f cy 0.125", "f bob f cy 0.125", ""]
    assert survscan.output == "\n".join(rows).replace(" ", "\t")


def test_pedigree_of_a_fileset_needs_no_genotypes(survscan):
    Path("people.fam").write_text(PEDIGREE)
    assert list(kinship(survscan, "--bfile", "people", "--from", "fam", "--min-kinship", 0.25).KINSHIP) == [0.25] * 6
    assert "6 first degree" in Path("run.kinship.log").read_text()


def test_pedigree_with_no_parents(survscan):
    assert kinship(survscan, *RELATIVES, "--from", "fam").empty and "names no parents" in survscan.messages


@pytest.mark.parametrize(
    "options, code, naming",
    [
        (["--from", "fam"], 2, ["--bfile", "--fam"]),
        ([*RELATIVES, "--fam", "a.fam"], 2, ["--bfile", "--fam"]),
        (["--fam", "a.fam", "--from", "genotypes"], 2, ["needs --bfile"]),
        ([*RELATIVES, "--from", "fam", "--mac", 1, "--from-bp", 5], 2, ["--from-bp", "--mac"]),
        ([*RELATIVES, "--chr", "1-22,X"], 2, ["--chr 1-22,X", "autosomes"]),
        ([*RELATIVES, "--mac", 100], 3, ["relatives.bim", "no variant is left"]),
        ([*RELATIVES, "--keep", "one"], 3, ["two people"]),
        (["--bfile", "sex"], 3, ["sex.bim", "autosomes only", "'X', 'MT'"]),
        (["--fam", "absent.fam"], 3, ["absent.fam"]),
    ],
)
def test_refusals(survscan, options, code, naming):
    Path("one").write_text("f0 p1\n")
    write_genotypes("sex", np.ones((3, 2)), chromosome=["X", "MT"])
    survscan.refuses(*options, command="kinship", code=code, naming=naming)
