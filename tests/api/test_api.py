import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survscan as api
from tests.studies import PHENO, TESTDATA, TRIAL, files, read_table, trial, write_study

PEOPLE = read_table(PHENO)
OUTCOME = {"bfile": TRIAL, "pheno": PEOPLE, "time": "months", "event": "died"}
STUDY = OUTCOME | {"covar_name": ["age", "sex", "site", "PC1-PC2"]}


@pytest.mark.parametrize(
    ("command", "keywords", "words"),
    [
        ("assoc", {"by_event": True, "ph_check": False, "mac": 2.0, "ci": None}, ["--by-event", "--mac", 2]),
        ("sets", {"window": np.int64(9), "test": ("kernel", "burden")}, ["--window", 9, "--test", "kernel,burden"]),
        ("permute", {"resamples": 1e2, "gzip": True}, ["--resamples", 100]),
        ("haplo", {"window": 2, "step": 40}, ["--window", 2, "--step", 40]),
        ("predict", {"window": 20}, ["--window", 20, "--plot", "none"]),
        ("null", {}, []),
    ],
)
def test_a_function_returns_its_commands_table_and_leaves_no_file(survscan, monkeypatch, command, keywords, words):
    monkeypatch.setattr(tempfile, "tempdir", str(Path.cwd()))
    got = getattr(api, command)(**STUDY, **keywords)
    assert not list(Path().iterdir())
    pd.testing.assert_frame_equal(got, survscan.table(command, *trial(), *words), rtol=1e-12)


def test_curves_takes_a_list_of_variants(survscan):
    want = survscan.table("curves", *trial("unadjusted"), "--resamples", 50)[3:6].reset_index(drop=True)
    pd.testing.assert_frame_equal(api.curves(**OUTCOME, resamples=50, extract=want.SNP), want)


def test_a_saved_model_and_several_endpoints():
    both = OUTCOME | {"pheno": PEOPLE.assign(alive=1 - PEOPLE.died), "event": ["died", "alive"]}
    api.null(**both, out=Path("my.fit"))
    got = api.assoc(bfile=TRIAL, null=["my.fit.died.null.npz", Path("my.fit.alive.null.npz")], out="scan")
    assert list(got.ENDPOINT.unique()) == ["died", "alive"] and got.columns[0] == "ENDPOINT"
    pd.testing.assert_frame_equal(got[got.ENDPOINT == "died"].drop(columns="ENDPOINT"), api.assoc(**OUTCOME))
    with pytest.raises(api.InputError, match="one at a time"):
        api.plot("qq", [got], out="both.png")
    assert list(api.read_table("scan.alive.assoc.tsv").SNP) == list(got.SNP[got.ENDPOINT == "alive"])


def test_people_may_be_an_index_a_list_or_pairs():
    some = PEOPLE[:200]
    want = api.null(**OUTCOME | {"pheno": some}, covar_name="age")
    indexed = some.set_index(["FID", "IID"])
    for given in {"pheno": indexed}, {"keep": some.IID}, {"keep": indexed.index}, {"remove": PEOPLE[200:]}:
        pd.testing.assert_frame_equal(api.null(**OUTCOME | given, covar_name="age"), want)
    pd.testing.assert_frame_equal(api.null(**OUTCOME, covar=indexed[["age"]]), want)


def test_pandas_types_keep_their_meaning():
    rng = np.random.default_rng(0)
    time, event, x = rng.random(80), rng.integers(0, 2, 80), rng.normal(size=80) * 1e-7
    labels = rng.choice(['a "b"', "c\td", "é,"], 80)
    write_study(rng.binomial(2, 0.3, (80, 2)), time=time, event=event, x=x, site=labels)
    want = api.null(bfile="made", pheno="made.pheno", time="time", event="event", covar_name="x,site")
    Path("made.fam").write_text("".join(f"0 {k} 0 0 0 -9\n" for k in range(80)))
    columns = {"time": time, "event": pd.array(event == 1), "x": pd.array(x), "site": pd.Categorical(labels)}
    frame = pd.DataFrame({"IID": np.arange(80.0), **columns})
    got = api.null(bfile="made", pheno=frame, time="time", event="event", covar_name="x,site")
    pd.testing.assert_frame_equal(got, want, check_exact=True)


def test_categories_are_factors_and_empty_lists_are_none():
    frame = PEOPLE.astype({"arm": "category"})
    want = api.null(**OUTCOME, covar_name="arm", factor="arm")
    assert api.null(**OUTCOME | {"pheno": frame}, covar_name=["arm"], remove=[], condition=[]).equals(want)
    assert api.null(**OUTCOME, covar=frame[["IID", "arm"]], keep=PEOPLE[["FID", "IID"]].to_numpy()).equals(want)
    assert "=" in want.TERM[0] and api.null(**OUTCOME, covar_name=[]).empty


def test_a_kinship_frame_goes_back_in():
    study = TESTDATA / "relatives"
    pairs = api.kinship(bfile=study, from_="genotypes", min_kinship=0.1, out="king")
    ids = pd.read_csv(f"{study}.fam", sep=r"\s+", header=None, dtype=str)[[0, 1]].set_axis(["FID", "IID"], axis=1)
    outcome = {"pheno": ids.assign(t=np.arange(len(ids)) % 7 + 1, e=1), "time": "t", "event": "e"}
    got, want, plain = (api.assoc(bfile=study, **outcome, kinship=x) for x in (pairs, "king.kin0", None))
    assert got.equals(want) and not got.equals(plain)


def test_names_stay_text():
    Path("x.tsv").write_text('CHR\tSNP\tIID\tP\n01\tNA\t007\tNA\nNA\t"a\t1e3\t3e-412\n')
    got = api.read_table("x.tsv")
    assert got[["SNP", "IID"]].to_numpy().tolist() == [["NA", "007"], ['"a', "1e3"]]
    assert got.CHR[0] == "01" and got.isna().sum().tolist() == [1, 0, 0, 1]


def test_a_picture_of_a_frame_is_that_of_its_file():
    results = api.assoc(**STUDY, out="run")
    api.plot("manhattan", results, out="frame.svg", title="--quiet!")
    api.plot("manhattan", "run.assoc.tsv", out=Path("file.svg"), title="--quiet!")
    api.plot("survival", **STUDY, snp=results.SNP[0], out="curves.png")
    assert Path("frame.svg").read_bytes() == Path("file.svg").read_bytes() and len(files("*.png")) == 1


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"covar_names": "age"}, TypeError, "Did you mean 'covar_name'"),
        ({"parallel": (1, 2)}, TypeError, "no keyword 'parallel'"),
        ({"by_event": "no"}, TypeError, "True or False"),
        ({"strata": PEOPLE}, TypeError, "no data frame"),
        ({"test": "t"}, api.UsageError, "'score'"),
        ({"out": "-"}, api.UsageError, "prefix"),
        ({"covar_name": ["a,b"]}, api.UsageError, "'a,b'"),
        ({"pheno": PEOPLE.assign(months=-1)}, api.InputError, r"^<pheno>, line \d+, column 'months'"),
        ({"bfile": "absent"}, api.InputError, "absent.bed"),
    ],
)
def test_errors_are_exceptions(keywords, kind, message):
    with pytest.raises(kind, match=message):
        api.assoc(**OUTCOME | keywords)


def test_only_warnings_are_shown_unless_more_is_asked_for(capfd, caplog):
    caplog.set_level(logging.INFO)
    api.null(**STUDY)
    assert capfd.readouterr() == ("", "")
    api.null(**STUDY, quiet=False)
    assert "Null model" in capfd.readouterr().err


def test_messages_name_a_data_frame_and_not_its_file(capfd):
    api.null(**STUDY | {"pheno": PEOPLE[10:]}, quiet=False)
    messages = capfd.readouterr().err
    assert "<pheno>" in messages and "-pheno.txt" not in messages


def test_a_scan_imports_none_of_the_slow_libraries():
    words = list(map(str, ["assoc", *trial()]))
    code = f"import sys; from survscan.cli.main import run; run({words}); print(*sys.modules)"
    runs = [subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True) for _ in range(2)]
    assert {"pandas", "matplotlib", "scipy.special", "scipy.linalg"}.isdisjoint(runs[1].stdout.split())
