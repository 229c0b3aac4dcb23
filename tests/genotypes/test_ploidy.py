"""X, Y and MT against autosomes that hold the calls as they should be read; and Hardy and Weinberg's filter."""

from itertools import product
from math import comb
from pathlib import Path

import numpy as np
import pytest

from survscan.kernels.genotypes.hardy_weinberg import hardy_weinberg_exact_p
from tests.studies import read_table, write_genotypes, write_study

RNG = np.random.default_rng(4)
SEX = RNG.choice([0, 1, 2], 203, p=[0.1, 0.5, 0.4])
CALLS = np.where(RNG.random((203, 12)) < 0.05, np.nan, RNG.binomial(2, np.linspace(0.1, 0.8, 12), (203, 12)))
COPIES = {"X": np.where(SEX == 1, 1, 2), "Y": 1 * (SEX != 2), "MT": np.ones(203), "PAR1": np.full(203, 2)}


@pytest.fixture
def study():
    time = np.random.default_rng(0).random(203)
    return write_study(CALLS, time=time, event=np.arange(203) % 3 > 0)


def write(name, calls=CALLS, prefix="made", sex=SEX):
    write_genotypes(prefix, calls, chromosome=[name] * 12, bp_position=np.arange(12) + 1, sex=sex)


def readable(kind):
    copies = COPIES[kind][:, None]
    return np.where((copies == 0) | ((copies == 1) & (CALLS == 1)), np.nan, CALLS), copies


@pytest.mark.parametrize(
    ("name", "kind", "autosomes"),
    [
        *[("X", "X", 22), ("23", "X", 22), ("chrY", "Y", 22), ("M", "MT", 22), ("26", "MT", 22), ("PAR1", "PAR1", 22)],
        *[("XY", "PAR1", 22), ("23", "PAR1", 29), ("30", "X", 29), ("X", "X", 29), ("20", "X", 19)],
    ],
)
@pytest.mark.parametrize("test", ["score", "wald"])
def test_counts_and_estimates(survscan, study, name, kind, autosomes, test):
    calls, copies = readable(kind)
    write("1", calls / (2 if kind in ("Y", "MT") else 1))
    want = survscan.assoc(*study, "--test", test, "--tail", "normal", "--mac", 0)
    write(name)
    got = survscan.assoc(*study, "--test", test, "--tail", "normal", "--mac", 0, "--autosomes", autosomes, "--by-event")
    columns = ["N", "N_EVENT", "BETA", "SE", "P"]
    np.testing.assert_allclose(got[columns], want[columns], rtol=2e-5)
    effect, alleles = np.nan_to_num(calls) * copies / 2, copies * ~np.isnan(calls)
    assert list(got.MAC) == list(np.minimum(effect.sum(axis=0), (alleles - effect).sum(axis=0)))
    for column, rows in ("EAF", slice(None)), ("EAF_CENSORED", slice(0, None, 3)):
        np.testing.assert_allclose(got[column], effect[rows].sum(axis=0) / alleles[rows].sum(axis=0), rtol=6e-6)


def test_sets_on_x(survscan, study):
    scan = [*study, "--window", 4, "--weights", "flat", "--test", "kernel,skato", "--list-variants"]
    write("1", readable("X")[0])
    want = survscan.sets(*scan)
    write("X")
    got, single = survscan.sets(*scan), survscan.assoc(*study, "--mac", 1)
    np.testing.assert_allclose(got.P_KERNEL, want.P_KERNEL, rtol=1e-5)
    assert list(read_table("run.sets.variants.tsv").MAC) == list(single.MAC) and got.MAC.sum() == single.MAC.sum()


def test_sex_comes_from_the_fileset_of_x(survscan, study):
    write("X")
    want = survscan.assoc(*study)
    write("1", prefix="c1", sex=0 * SEX)
    write_genotypes("cX", CALLS[::-1], chromosome=["X"] * 12, sex=SEX[::-1], iid=[f"p{i}" for i in range(203)][::-1])
    got = survscan.assoc("--bfile", "c{1,X}", *study[2:])
    assert got[got.CHR == "X"].loc[:, "EAF":].reset_index(drop=True).equals(want.loc[:, "EAF":])


def test_females_are_not_missing_on_y(survscan, study):
    write("Y", np.where(CALLS == 1, 2, CALLS))
    assert len(survscan.assoc(*study, "--geno", 0.15, "--mac", 0)) == 12


def test_cattle_without_their_option(survscan, study):
    write_genotypes("made", CALLS, chromosome=np.arange(18, 30))
    survscan.assoc(*study)
    assert "give --autosomes" in survscan.messages


def exact_p(heterozygotes, minor, people):
    """In whole numbers."""
    ways = {h: comb(people, h) * comb(people - h, (minor - h) // 2) * 2**h for h in range(minor % 2, minor + 1, 2)}
    return sum(x for x in ways.values() if x <= ways[heterozygotes]) / comb(2 * people, minor)


def test_exact_test_of_equilibrium():
    cases = [(h, m, n) for n in range(13) for m in range(n + 1) for h in range(m % 2, m + 1, 2)]
    cases += [(h, m, 900) for h, m in product((0, 100, 256, 300), (300, 700))]
    got = np.empty(len(cases))
    hardy_weinberg_exact_p(*np.array(cases).T.copy(), got)
    np.testing.assert_allclose(got, [exact_p(*case) for case in cases], rtol=1e-10)


@pytest.mark.parametrize("kind", ["PAR1", "X", "MT"])
def test_hwe_counts_diploid_people(survscan, study, kind):
    write(kind)
    diploid = [g[~np.isnan(g)].astype(int) for g in CALLS[COPIES[kind] == 2].T]
    p = [exact_p(int((g == 1).sum()), int(min(g.sum(), (2 - g).sum())), len(g)) for g in diploid]
    got = survscan.assoc(*study, "--hwe", 0.5, "--mac", 0)
    assert list(got.SNP) == [f"v{j + 1}" for j in range(12) if p[j] >= 0.5] and (len(got) == 12) == (kind == "MT")
    assert Path("run.assoc.skipped.tsv").read_text().count("HWE\n") == 12 - len(got)
