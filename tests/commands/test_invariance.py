"""What must change nothing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from survscan.io.genotypes.plink1 import PlinkFileset
from tests.studies import PHENO, PLAIN, TRIAL, read_genotypes, read_table, trial, write_genotypes, write_table

designs = st.sampled_from(["adjusted", "breslow", "untied", "full", "pairs"])
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=15)
COMPARED = ["MAC", "N", "N_EVENT", "BETA", "SE", "CHISQ", "NEG_LOG10_P"]


def less_one_person():
    """Options that leave out one person, for tests of changes that alter the rounding.

    With everyone and Breslow's ties, v19 is within 1e-6 of the limit from which a one-step estimate is corrected, so
    rounding decides which of two estimates it gets.
    """
    Path("one.txt").write_text("001\n")
    return ["--remove", "one.txt"]


def assert_same(got, want):
    assert list(got.SNP) == list(want.SNP) and list(got.METHOD) == list(want.METHOD) and got.P.notna().sum() > 50
    np.testing.assert_allclose(got[COMPARED], want[COMPARED], rtol=2e-5, atol=2e-6)


@few
@given(designs, seeds)
def test_order_of_people(survscan, design, seed):
    rng = np.random.default_rng(seed)
    genotypes, people = read_genotypes(TRIAL)
    order = rng.permutation(len(genotypes))
    write_genotypes("mixed", genotypes[order], **{name: ids[order] for name, ids in people.items()})
    write_table("mixed.pheno", read_table(PHENO).sample(frac=1, random_state=rng))
    got = survscan.assoc(*trial(design, "mixed.pheno", "mixed"), *less_one_person())
    assert_same(got, survscan.assoc(*trial(design), *less_one_person()))


@few
@given(designs, st.floats(-9, 9))
def test_unit_of_time(survscan, design, power):
    table = read_table(PHENO)
    table[["months", "years", "entry"]] *= 10**power
    survscan.assoc(*trial(design, write_table("scaled.pheno", table)), out="scaled")
    survscan.assoc(*trial(design))
    assert Path("scaled.assoc.tsv").read_bytes() == Path("run.assoc.tsv").read_bytes()


@few
@given(designs, st.floats(-6, 6), st.floats(0, 1e5))
def test_unit_and_origin_of_a_covariate(survscan, design, power, origin):
    table = read_table(PHENO)
    table["PC1"] = (table.PC1 + origin) * 10**power
    got = survscan.assoc(*trial(design, write_table("scaled.pheno", table)), *less_one_person())
    assert_same(got, survscan.assoc(*trial(design), *less_one_person()))


@few
@given(designs, seeds)
def test_swapped_alleles(survscan, design, seed):
    genotypes, people = read_genotypes(TRIAL)
    swap = np.random.default_rng(seed).random(genotypes.shape[1]) < 0.5
    write_genotypes("swapped", np.where(swap, 2 - genotypes, genotypes), **people)
    got = survscan.assoc(*trial(design, bfile="swapped"), *less_one_person())
    want = survscan.assoc(*trial(design), *less_one_person())
    swapped = swap[want.SNP.str[1:].astype(int) - 1]
    np.testing.assert_allclose(got.EAF, np.where(swapped, 1 - want.EAF, want.EAF), atol=1e-6)
    assert_same(got.assign(BETA=np.where(swapped, -got.BETA, got.BETA)), want)


@few
@given(designs, st.integers(1, 90), st.integers(1, 4))
def test_block_size_and_threads(survscan, design, size, threads):
    survscan.assoc(*trial(design), "--threads", 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PlinkFileset, "block_size", size)
        survscan.assoc(*trial(design), "--threads", threads, out="cut")
    for table in ("assoc.tsv", "assoc.skipped.tsv"):
        assert Path(f"cut.{table}").read_bytes() == Path(f"run.{table}").read_bytes()


def test_times_that_differ_by_rounding_are_tied(survscan):
    table = read_table(PHENO)
    table["months"] = (table.months * 0.1 + table.PC1) - table.PC1
    assert table.months.nunique() > 1.5 * read_table(PHENO).months.nunique()
    assert_same(survscan.assoc(*trial(pheno=write_table("noisy.pheno", table))), survscan.assoc(*trial()))


def test_follow_up_split_in_two(survscan):
    """A person censored at a time, and another who enters then with the same data, are one in the likelihood."""
    genotypes, people = read_genotypes(TRIAL)
    table = read_table(PHENO).set_index("IID").reindex(people["iid"]).drop(columns="FID").reset_index(names="IID")
    cut = np.floor((table.entry + table.months) / 2) + 0.5
    halves = pd.concat([table.assign(months=cut, died=0 * table.died), table.assign(entry=cut, IID=table.IID + "b")])
    genotypes = np.nan_to_num(genotypes[:, :52])
    write_genotypes("whole", genotypes, iid=people["iid"])
    write_genotypes("split", np.vstack([genotypes, genotypes]), iid=halves.IID)
    got = survscan.assoc(*trial("full", write_table("split.pheno", halves), "split"), *PLAIN)
    want = survscan.assoc(*trial("full", bfile="whole"), *PLAIN)
    np.testing.assert_allclose(got[COMPARED[3:]], want[COMPARED[3:]], rtol=2e-5, atol=2e-6)
