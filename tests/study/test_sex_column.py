"""--sex gives what the same sexes in a .fam give."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survscan as api
from tests.genotype_files import names, vcf_text
from tests.studies import read_table, write_genotypes, write_study, write_table

PEOPLE = 80
MALE = np.arange(PEOPLE) % 2 == 0
OUTCOME = ["--pheno", "made.pheno", "--time", "time", "--event", "event"]
SEX = ["--sex", "sex"]


@pytest.fixture(autouse=True)
def genotypes():
    """Four variants on X, in the filesets `sexed` and `bare`. Some males are heterozygous."""
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, 0.4, (PEOPLE, 4))
    outcome = {"time": rng.exponential(size=PEOPLE), "event": rng.binomial(1, 0.7, PEOPLE)}
    write_study(calls, **outcome, sex=np.where(MALE, "M", "female"), binary=MALE.astype(int), flipped=MALE + 1)
    write_table("made.pheno", read_table("made.pheno")[::-1])
    write_genotypes("sexed", calls, chromosome=["X"] * 4, sex=2 - MALE)
    write_genotypes("bare", calls, chromosome=["X"] * 4)
    return calls


def test_a_scan_counts_males_once(survscan, genotypes):
    got = survscan.assoc("--bfile", "bare", *OUTCOME, *SEX)
    assert "have no sex" not in survscan.messages
    males = genotypes[MALE]
    copies = genotypes[~MALE].sum(axis=0) + (males == 2).sum(axis=0)
    np.testing.assert_allclose(got.EAF, copies / (PEOPLE + (males != 1).sum(axis=0)), rtol=1e-5)
    assert got.equals(survscan.assoc("--bfile", "sexed", *OUTCOME))
    assert list(
        api.assoc(bfile="bare", pheno=read_table("made.pheno"), time="time", event="event", sex="sex").N
    ) == list(got.N)


def test_a_saved_model_and_its_condition(survscan):
    design = [*OUTCOME, "--condition", "v1"]
    survscan.does("null", "--bfile", "bare", *design, *SEX, "--out", "fit")
    saved = ["--bfile", "bare", "--null", "fit.null.npz"]
    got = survscan.assoc(*saved, "--pheno", "made.pheno", *SEX)
    pd.testing.assert_frame_equal(got, survscan.assoc("--bfile", "sexed", *design))
    survscan.refuses(*saved, *SEX, code=2, naming=["--sex", "--pheno"])
    survscan.refuses(*saved, "--pheno", "made.pheno", code=2, naming=["--pheno cannot go with it"])


def test_a_vcf(survscan, genotypes):
    records = [f"X A GT {' '.join(np.array(['0/0', '0/1', '1/1'])[column])}" for column in genotypes.T]
    Path("x.vcf").write_text(vcf_text(records, PEOPLE))
    want = survscan.assoc("--bfile", "sexed", *OUTCOME)[["N", "EAF", "P"]]
    assert survscan.assoc("--vcf", "x.vcf", *OUTCOME, *SEX)[["N", "EAF", "P"]].equals(want)


def test_several_filesets_and_parts(survscan, genotypes):
    write_genotypes("back", genotypes[::-1], chromosome=["X"] * 4, iid=names(PEOPLE)[::-1])
    study = ["--bfile", "{bare,back}", *OUTCOME]
    want = survscan.assoc("--bfile", "sexed", *OUTCOME)
    assert list(survscan.assoc(*study, *SEX).EAF) == 2 * list(want.EAF)
    survscan.does("assoc", *study, *SEX, "--parallel", 1, 2, "--out", "part")
    survscan.does("assoc", *study, "--parallel", 2, 2, "--out", "part")
    parts = ["part.assoc.1-of-2.tsv", "part.assoc.2-of-2.tsv"]
    survscan.refuses(*parts, command="merge", code=3, naming=["the genotypes"])


def test_the_genotypes_keep_their_own_sexes(survscan):
    want = survscan.assoc("--bfile", "sexed", *OUTCOME)
    assert survscan.assoc("--bfile", "sexed", *OUTCOME, "--sex", "flipped").equals(want)
    assert "80 people have another sex in made.pheno" in survscan.messages


@pytest.mark.parametrize(
    ("column", "problem"), [("binary", "'0' could be either sex"), ("time", "is not a sex"), ("gender", "no column")]
)
def test_other_columns_are_refused(survscan, column, problem):
    survscan.refuses("--bfile", "bare", *OUTCOME, "--sex", column, code=3, naming=["made.pheno, line", column, problem])


def test_a_pipe_is_refused(survscan):
    os.mkfifo("pipe")
    survscan.refuses("--bfile", "bare", "--pheno", "pipe", *OUTCOME[2:], *SEX, code=2, naming=["is a pipe"])


@pytest.mark.parametrize("command", [["curves", "--resamples", 20], ["predict"]])
def test_the_commands_that_take_no_saved_model(survscan, command):
    want = survscan.table(*command, "--bfile", "sexed", *OUTCOME)
    assert survscan.table(*command, "--bfile", "bare", *OUTCOME, *SEX).equals(want)


def test_the_tasks_of_slurm_keep_it(survscan):
    survscan.does("slurm", "--dry-run", "--jobs", 2, "assoc", "--bfile", "bare", *OUTCOME, *SEX, "--out", "jobs")
    _, fit, tasks, _ = survscan.output.split("#!/usr/bin/env bash\n")
    assert "--sex sex" in fit and "--sex sex" in tasks and "--pheno made.pheno" in tasks and "--event" not in tasks
