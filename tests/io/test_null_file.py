from pathlib import Path

import numpy as np
import pytest

from survscan.io.results.null_file import FORMAT_VERSION
from tests.studies import DESIGNS, PLAIN, TESTDATA, TRIAL, assert_equals_r, read_genotypes, trial, write_genotypes

SAVED = TESTDATA / "trial-v1.null.npz"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(survscan, version):
    saved = TESTDATA / f"trial-v{version}.null.npz"
    assert np.load(saved)["format_version"] == version
    assert_equals_r(survscan.assoc("--bfile", TRIAL, "--null", saved, *PLAIN), "full")


@pytest.mark.parametrize(("name", "model"), [("kinship", "cox"), ("copula", "copula")])
def test_released_models_for_relatives_open(survscan, name, model):
    path = TESTDATA / f"trial-{name}-v2.null.npz"
    with np.load(path) as saved:
        iids, pairs = saved["iid"].tobytes().decode().split("\n"), saved["related_pairs"]
    Path("pairs.kin0").write_text("#IID1 IID2 KINSHIP\n" + "".join(f"{iids[i]} {iids[j]} 0.25\n" for i, j in pairs))
    got, want = (
        survscan.assoc("--bfile", TRIAL, "--null", path),
        survscan.assoc(*trial(), "--kinship", "pairs.kin0", "--model", model),
    )
    np.testing.assert_allclose(got[["BETA", "SE", "P"]], want[["BETA", "SE", "P"]], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"related_pairs": np.array([[0, 9999]]), "relatedness": np.ones(1)},
        {"relatedness": np.ones(1)},
        {"scores": np.ones(3)},
        {"variances": np.zeros(396)},
        {"heritability": np.array([1.5, 0.1, 0])},
        {"slope": np.nan},
    ],
)
def test_foreign_copula(survscan, change):
    np.savez("bad.npz", **{**np.load(TESTDATA / "trial-copula-v2.null.npz"), **change})
    survscan.refuses("--bfile", TRIAL, "--null", "bad.npz", code=3, naming=["bad.npz", "not a whole"])


@pytest.mark.parametrize("design", DESIGNS)
def test_saved_model_gives_the_same_bytes(survscan, design):
    survscan.table("null", *trial(design), out="fit")
    survscan.assoc("--bfile", TRIAL, "--null", "fit.null.npz", out="saved")
    survscan.assoc(*trial(design))
    assert Path("saved.assoc.tsv").read_bytes() == Path("run.assoc.tsv").read_bytes()


def test_other_order_and_more_people(survscan):
    genotypes, people = read_genotypes(TRIAL)
    ids = {name: ["new", *values[::-1]] for name, values in people.items()}
    write_genotypes("other", np.vstack([np.ones(80), genotypes[::-1]]), **ids)
    assert_equals_r(survscan.assoc("--bfile", "other", "--null", SAVED, *PLAIN), "full")


def test_genotypes_that_lack_a_person(survscan):
    genotypes, people = read_genotypes(TRIAL)
    write_genotypes("fewer", genotypes[1:], **{name: values[1:] for name, values in people.items()})
    assert survscan.assoc("--bfile", "fewer", "--null", SAVED).N.max() == 395
    assert all(word in survscan.messages for word in ("Warning: fewer.fam", "1 of the 396", "f1 001"))


def test_choice_of_people_must_agree_with_the_model(survscan):
    study = ["--bfile", TRIAL, "--null", SAVED, "--remove", "out.txt"]
    Path("out.txt").write_text("005\n")  # who has no age
    assert_equals_r(survscan.assoc(*study, *PLAIN), "full")
    Path("out.txt").write_text("006\n")
    survscan.refuses(*study, code=2, naming=["--remove", "f3 006", "survscan null"])


@pytest.mark.parametrize(
    ("change", "naming"),
    [
        ({"format_version": 99}, ["format 99", "Upgrade"]),
        ({"model": "unheard"}, ["'unheard'", "Upgrade"]),
        ({"time": np.ones(3)}, ["differ in length"]),
        ({"beta": np.ones(1)}, ["coefficients"]),
        ({"beta": np.full(4, 1e4)}, ["coefficients"]),
        ({"terms": np.array([{}], object)}, ["not a whole", "pickle"]),
    ],
)
def test_foreign_model(survscan, change, naming):
    np.savez("bad.npz", **{**np.load(SAVED), **change})
    survscan.refuses("--bfile", TRIAL, "--null", "bad.npz", code=3, naming=["bad.npz", *naming])


@pytest.mark.parametrize("damage", ["cut", "flipped", "table"])
def test_damaged_file(survscan, damage):
    whole = SAVED.read_bytes()
    flipped = whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:]
    Path("bad.npz").write_bytes({"cut": whole[:9000], "flipped": flipped, "table": b"TERM\tBETA\n"}[damage])
    survscan.refuses("--bfile", TRIAL, "--null", "bad.npz", code=3, naming=["bad.npz", "null model"])
