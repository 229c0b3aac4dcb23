"""Genotypes with one ID a person, which PLINK has made of FID and IID."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.study.people.id_matching import ABSENT, match_people
from tests.studies import write_genotypes, write_table

# Numbered within families, so that the IID alone tells nobody apart.
PEOPLE = pd.DataFrame({"FID": [f"F{k // 2 + 1}" for k in range(160)], "IID": ["P1", "P2"] * 80})
OUTCOME = ["--pheno", "pheno", "--time", "time", "--event", "event", "--covar", "covar"]


@pytest.fixture(autouse=True)
def study(scratch_folder):
    """The first 140 are genotyped, in `two` under both IDs and in `one` as F1_P1."""
    rng, typed = np.random.default_rng(0), PEOPLE[:140]
    genotypes = rng.binomial(2, 0.3, (140, 4))
    write_genotypes("two", genotypes, fid=list(typed.FID), iid=list(typed.IID))
    write_genotypes("one", genotypes, fid=["0"] * 140, iid=list(typed.FID + "_" + typed.IID))
    write_table("pheno", PEOPLE.assign(time=rng.random(160), event=rng.integers(0, 2, 160))[::-1])
    write_table("covar", PEOPLE.assign(x=rng.normal(size=160)))
    PEOPLE[5:].to_csv("keep", sep=" ", header=False, index=False)
    PEOPLE[9::30].to_csv("remove", index=False)
    Path("kin0").write_text("#FID1 IID1 FID2 IID2 KINSHIP\n" + "".join(f"F{k} P1 F{k} P2 0.25\n" for k in range(1, 60)))
    Path("strangers.kin0").write_text("#FID1 IID1 FID2 IID2 KINSHIP\na b c d 0.25\n")


@pytest.mark.parametrize(
    "scan",
    [
        ["assoc", "--kinship", "kin0", "--kinship", "strangers.kin0"],
        ["assoc", "--cluster", "FID"],
        ["haplo", "--snps", "v1,v2"],
    ],
    ids=lambda scan: scan[1],
)
def test_every_file_is_matched(survscan, scan):
    options = [*scan, *OUTCOME, "--keep", "keep", "--remove", "remove"]
    want = survscan.table(*options, "--bfile", "two")
    assert "FID_IID" not in survscan.messages
    pd.testing.assert_frame_equal(survscan.table(*options, "--bfile", "one"), want, rtol=1e-5)
    for file in {"pheno", "covar", "keep", "remove", "kin0"}.intersection(options):
        assert survscan.messages.count(f"one.fam has one ID a person, which is matched to FID_IID of {file} ('F") == 1


@pytest.mark.parametrize(("fitted", "scanned"), [("one", "two"), ("two", "one")])
def test_null_model_serves_both(survscan, fitted, scanned):
    survscan.does("null", "--bfile", fitted, *OUTCOME, "--out", "fit")
    assert survscan.assoc("--bfile", scanned, "--null", "fit.null.npz").equals(
        survscan.assoc("--bfile", "two", *OUTCOME)
    )


def rows(iids, *listed):
    fids, others = map(list, zip(*map(str.split, listed), strict=True))
    return list(match_people(People(Path("a.vcf"), ["0"] * len(iids), iids), People(Path("table"), fids, others)))


def test_which_ids_are_tried():
    assert rows(["a_1", "b_2"], "x b_2", "a 1", "x a_1") == [2, 0]
    assert rows(["a_1", "b_2", "3"], "b 2", "a 1", "c 3") == [1, 0, ABSENT]
    assert rows(["0_a", "0_b"], "0 b", "0 a") == [1, 0]
    assert rows(["a_1_a_1"], "a_1 a_1") == [0]


def test_two_people_with_one_pasted_id():
    with pytest.raises(InputError, match=r"a\.vcf: the ID 'a_b_c' could be either of 'a_b c', 'a b_c' in table"):
        rows(["a_b_c"], "a_b c", "a b_c")
    assert rows(["x_y"], "a_b c", "a b_c", "x y") == [2]
