"""A saved model on genotypes that lack a few of its people gives what a file with their calls missing gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survscan as api
from tests.genotype_files import names, write_bgen, write_pgen, write_vcf
from tests.studies import read_table, write_genotypes, write_study, write_table

PEOPLE = 100
NULL = ["--null", "fit.null.npz"]


@pytest.fixture
def gaps(survscan):
    """The genotypes, with the last ten people's missing. The model has everyone."""
    rng = np.random.default_rng(1)
    genotypes = rng.binomial(2, 0.4, (PEOPLE, 6)).astype(float)
    study = write_study(genotypes, time=rng.exponential(size=PEOPLE), event=rng.binomial(1, 0.7, PEOPLE))
    survscan.does("null", *study, "--out", "fit")
    genotypes[90:] = np.nan
    return genotypes


def write(option, name, genotypes):
    if option == "--vcf":
        write_vcf(name, genotypes)
    else:
        {"--bfile": write_genotypes, "--pfile": write_pgen, "--bgen": write_bgen}[option](name, genotypes)
    return [option, name, *NULL]


@pytest.mark.parametrize("option", ["--bfile", "--pfile", "--bgen", "--vcf"])
def test_every_format(survscan, gaps, option):
    want = survscan.assoc(*write(option, "gaps", gaps))
    got = survscan.assoc(*write(option, "fewer", gaps[:90]))
    assert "10 of the 100 people in fit.null.npz are not here" in survscan.messages
    assert list(got.N) == [90] * 6
    pd.testing.assert_frame_equal(got, want)


@pytest.mark.parametrize("scan", [["assoc"], ["sets", "--window", 3], ["permute", "--resamples", 50]])
def test_every_scan_on_x(survscan, gaps, scan):
    sex = np.arange(PEOPLE) % 2 + 1
    write_genotypes("gaps", gaps, chromosome=["X"] * 6, sex=sex)
    order = np.arange(90)[::-1]
    write_genotypes("fewer", gaps[order], chromosome=["X"] * 6, sex=sex[order], iid=np.array(names(90))[order])
    want = survscan.table(*scan, "--bfile", "gaps", *NULL)
    pd.testing.assert_frame_equal(survscan.table(*scan, "--bfile", "fewer", *NULL), want, rtol=1e-4)
    assert "have no sex" not in survscan.messages


def test_a_survival_plot(survscan, gaps):
    survscan.does("plot", "survival", *write("--bfile", "fewer", gaps[:90]), "--snp", "v1", "--out", "v1.svg")
    assert Path("v1.svg").exists()


def test_its_table_merges_with_those_of_whole_files(survscan, gaps):
    write_genotypes("one", gaps, chromosome=["1"] * 6)
    write_genotypes("two", gaps[:90], chromosome=["2"] * 6)
    for name in ("one", "two"):
        survscan.assoc("--bfile", name, *NULL, out=name)
    survscan.does("merge", "one.assoc.tsv", "two.assoc.tsv", "--out", "both")


def test_an_array(gaps):
    model = api.load_null("fit.null.npz")
    pd.testing.assert_frame_equal(model.test_variants(gaps[:90], ids=names(90)), model.test_variants(gaps))


def test_over_a_tenth_is_refused(survscan, gaps):
    survscan.refuses(*write("--bfile", "fewer", gaps[:89]), code=3, naming=["fewer.fam", "11 of the 100", "10%"])


@pytest.mark.parametrize("fitted_on", ["families", "pasted"])
@pytest.mark.parametrize("scanned", ["families", "pasted"])
def test_the_absent_are_named_as_the_file_names_people(survscan, gaps, fitted_on, scanned):
    fids = np.array([f"f{i // 2}" for i in range(PEOPLE)])
    iids = np.array(names(PEOPLE))
    ids = {"families": {"fid": fids, "iid": iids}, "pasted": {"iid": fids + "_" + iids}}
    write_table("made.pheno", read_table("made.pheno").assign(FID=fids))
    write_genotypes("made", gaps, **ids[fitted_on])
    survscan.does(
        "null", "--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event", "--out", "fit"
    )
    for name, count in (("1", PEOPLE), ("2", 90)):
        people = {key: values[:count] for key, values in ids[scanned].items()}
        survscan.assoc("--bfile", write_genotypes(name, gaps[:count], chromosome=[name] * 6, **people), *NULL, out=name)
    survscan.does("merge", "1.assoc.tsv", "2.assoc.tsv", "--out", "both")
