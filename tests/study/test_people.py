"""Matching and choosing people."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.studies import PHENO, TRIAL, read_genotypes, read_table, trial, write_genotypes, write_table

TABLE = read_table(PHENO)
SOME = TABLE[TABLE.arm == 1]
LISTS = {
    "iids": SOME.IID.to_csv(index=False, header=False),
    "plink": SOME[["FID", "IID"]].to_csv(sep=" ", index=False, header=False),
    "fam": SOME[["FID", "IID"]].assign(a=0, b=0, c=1, d=-9).to_csv(sep="\t", index=False, header=False),
    "plink2": "#" + SOME[["FID", "IID"]].to_csv(sep="\t", index=False),
    "one column": "#" + SOME.IID.to_csv(index=False),
    "quoted csv": SOME[["FID", "IID"]].to_csv(index=False, header=False, quoting=1),
    "table": SOME[["age", "IID"]].to_csv(sep=";"),
    "fid zero": SOME[["FID", "IID"]].assign(FID=0).to_csv(sep=" ", index=False, header=False),
    "repeats and strangers": "# chosen\nstranger\n" + 2 * SOME.IID.to_csv(index=False, header=False),
}


@pytest.mark.parametrize("form", LISTS)
def test_keep_and_remove(survscan, form):
    Path("list.txt").write_text(LISTS[form])
    for option, left in ("--keep", SOME), ("--remove", TABLE.drop(SOME.index)):
        want = survscan.assoc(*trial(pheno=write_table("part.tsv", left)))
        assert survscan.assoc(*trial(), option, "list.txt").equals(want)


@pytest.mark.parametrize("option", ["--keep", "--remove"])
@pytest.mark.parametrize(("content", "shown"), [("1\n2\n", "'1', '2'"), ("", "no IDs"), ("x 001\n", "FIDs do not")])
def test_list_that_matches_nobody(survscan, option, content, shown):
    Path("list.txt").write_text(content)
    survscan.refuses(*trial(), option, "list.txt", code=3, naming=["list.txt", shown, "trial.fam", "f1 001"])


def test_list_with_a_line_of_another_kind(survscan):
    Path("list.txt").write_text(LISTS["plink"] + "END\n")
    survscan.refuses(*trial(), "--keep", "list.txt", code=3, naming=[f"line {len(SOME) + 1}", "'END'"])


def test_nobody_left(survscan):
    survscan.refuses(*trial(), "--remove", f"{TRIAL}.fam", code=3, naming=["nobody is left", "403"])


def test_each_loss_is_counted(survscan):
    survscan.assoc(*trial())
    log = Path("run.assoc.log").read_text()
    assert "399 people left: 4 are not in" in log and "age is missing for 2 people" in log
    assert "396 people left: 3 have a missing value ('f3 005', 'f39 077', 'f70 140')" in log


def test_strangers_are_counted_once(survscan):
    Path("list.txt").write_text(LISTS["repeats and strangers"])
    survscan.assoc(*trial(), "--keep", "list.txt")
    assert "1 rows of list.txt match no genotyped person ('stranger')" in survscan.messages
    assert f"{len(SOME)} people left: {403 - len(SOME)} are not in list.txt ('f" in survscan.messages


def test_ids_that_lost_their_zeros(survscan):
    survscan.assoc(*trial(pheno=write_table("excel.tsv", TABLE.assign(IID=TABLE.IID.astype(int)))))
    lost = TABLE.IID.str.startswith("0").sum()
    assert f"Warning: {lost} people of" in survscan.messages and "'f1 1' for 'f1 001'" in survscan.messages


def test_no_id_in_common(survscan):
    study = trial(pheno=write_table("other.tsv", TABLE.assign(IID="x" + TABLE.IID)))
    survscan.refuses(*study, code=3, naming=["other.tsv", "'f103 x205'", "trial.fam", "'f1 001'"])


def renamed(fids, iids, keep_fid=True):
    """The trial with its first people renamed, in the .fam and in the table."""
    genotypes, people = read_genotypes(TRIAL)
    old = pd.DataFrame({"FID": people["fid"], "IID": people["iid"]}).astype(object)
    new = old.copy()
    new.iloc[: len(iids)] = np.column_stack([fids, iids])
    write_genotypes("new", genotypes, fid=list(new.FID), iid=list(new.IID))
    table = old.merge(TABLE, how="left").assign(FID=new.FID, IID=new.IID)[::-1]
    return trial(pheno=write_table("new.tsv", table if keep_fid else table.drop(columns="FID")), bfile="new")


def test_ids_are_text(survscan):
    study = renamed(["a"] * 4, ["7", "7.0", "1e5", "NA"], keep_fid=False)  # the trial has 007 too
    assert survscan.assoc(*study).P.equals(survscan.assoc(*trial()).P)


def test_one_iid_in_two_families(survscan):
    assert survscan.assoc(*renamed(["a", "b"], ["x", "x"])).P.equals(survscan.assoc(*trial()).P)
    Path("list.txt").write_text("x\n")
    survscan.refuses(*renamed(["a", "b"], ["x", "x"]), "--keep", "list.txt", code=3, naming=["'x'", "2 people", "FID"])
    survscan.refuses(*renamed(["a", "b"], ["x", "x"], keep_fid=False), code=3, naming=["'x' is listed twice"])
