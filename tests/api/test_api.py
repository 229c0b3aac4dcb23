import inspect
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survscan as api
from survscan.commands.catalogue import PLOT_KINDS, load_command
from tests.studies import PHENO, TESTDATA, TRIAL, files, read_table, trial, write_study

PEOPLE = read_table(PHENO)
OUTCOME = {"bfile": TRIAL, "pheno": PEOPLE, "time": "months", "event": "died"}
STUDY = OUTCOME | {"covar_name": ["age", "sex", "site", "PC1-PC2"]}
ONLY_FOR_COMMANDS = {"parallel", "slurm_array", "resume"}


def assert_rounds_to(frame, table):
    """The same columns, types and text, and numbers that are the table's to its six digits."""
    pd.testing.assert_frame_equal(frame, table, rtol=5.1e-6, atol=0)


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
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "tempdir", "absent")  # so that any temporary file is an error
        got = getattr(api, command)(**STUDY, **keywords)
    assert not list(Path().iterdir())
    assert_rounds_to(got, survscan.table(command, *trial(), *words))


def test_results_have_every_digit():
    got = api.assoc(**STUDY, tail="normal", refit_below=0)
    np.testing.assert_allclose((got.BETA / got.SE) ** 2, got.CHISQ, rtol=1e-13)
    np.testing.assert_allclose(got.P, stats.chi2.sf(got.CHISQ, 1), rtol=1e-11)


def test_a_frame_is_read_with_every_digit():
    """Six digits of this covariate would be one value for everyone."""
    want = api.null(**OUTCOME, covar_name="age")
    got = api.null(**OUTCOME | {"pheno": PEOPLE.assign(age=1 + 1e-8 * PEOPLE.age)}, covar_name="age")
    np.testing.assert_allclose(1e-8 * got.BETA, want.BETA, rtol=1e-6)


@pytest.mark.parametrize("name", ["assoc", "sets", "permute", "curves", "haplo", "predict", "null", "kinship", "plot"])
def test_the_keywords_are_the_options_and_each_is_typed_and_documented(name):
    commands = [load_command(name, kind) for kind in PLOT_KINDS] if name == "plot" else [load_command(name)]
    options = {option.name for command in commands for option in command.options} - ONLY_FOR_COMMANDS
    function = getattr(api, name)
    parameters = inspect.signature(function).parameters
    assert parameters.keys() - {"kind"} == options
    assert [key for key, parameter in parameters.items() if parameter.annotation is parameter.empty] == []
    assert [key for key in options - {"tables"} if f"\n    {key}: " not in function.__doc__] == []


def test_a_table_with_no_rows_has_its_columns():
    got = api.assoc(**OUTCOME, mac=10_000)
    assert got.empty and list(got) == list(api.assoc(**OUTCOME))


def test_sets_and_weights_may_be_frames():
    members = pd.DataFrame({"SET": ["a", "a", "b", "b"], "SNP": ["v1", "v2", "v3", "v4"]})
    weights = pd.DataFrame({"SNP": members.SNP, "WEIGHT": [1, 2, 3, 4]})
    members.to_csv("members.txt", sep="\t", index=False)
    weights.to_csv("weights.txt", sep="\t", index=False)
    got = api.sets(**STUDY, sets=members, weights=weights)
    assert list(got.SET) == ["a", "b"]
    assert got.equals(api.sets(**STUDY, sets="members.txt", weights="weights.txt"))


def test_curves_takes_a_list_of_variants(survscan):
    want = survscan.table("curves", *trial("unadjusted"), "--resamples", 50)[3:6].reset_index(drop=True)
    assert_rounds_to(api.curves(**OUTCOME, resamples=50, extract=want.SNP), want)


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
    assert_rounds_to(pairs, api.read_table("king.kin0"))
    pd.testing.assert_frame_equal(got, want, rtol=1e-5)  # the file's kinships have six digits
    assert not np.allclose(got.CHISQ, plain.CHISQ, rtol=1e-3)


def test_names_stay_text():
    Path("x.tsv").write_text('CHR\tSNP\tIID\tP\n01\tNA\t007\tNA\nNA\t"a\t1e3\t3e-412\n')
    got = api.read_table("x.tsv")
    assert got[["SNP", "IID"]].to_numpy().tolist() == [["NA", "007"], ['"a', "1e3"]]
    assert got.CHR[0] == "01" and got.isna().sum().tolist() == [1, 0, 0, 1]


def test_a_picture_of_a_frame_is_that_of_its_file():
    results = api.assoc(**STUDY, out="run")
    api.plot("manhattan", results, out="unrounded.png", dpi=50)
    api.plot("manhattan", api.read_table("run.assoc.tsv"), out="frame.svg", title="--quiet!")
    api.plot("manhattan", "run.assoc.tsv", out=Path("file.svg"), title="--quiet!")
    api.plot("survival", **STUDY, snp=results.SNP[0], out="curves.png")
    assert Path("frame.svg").read_bytes() == Path("file.svg").read_bytes() and len(files("*.png")) == 2


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"covar_names": "age"}, TypeError, "Did you mean 'covar_name'"),
        ({"parallel": (1, 2)}, TypeError, "no keyword 'parallel'"),
        ({"by_event": "no"}, TypeError, "True or False"),
        ({"strata": PEOPLE}, TypeError, "no data frame"),
        ({"test": "t"}, api.UsageError, "'score'"),
        ({"maf": 0.6}, api.UsageError, "'--maf': 0.6 is above 0.5"),
        ({"threads": 1.5}, api.UsageError, "'--threads': '1.5' is not a whole number"),
        ({"mac": np.nan}, api.UsageError, "--mac nan is not a number"),
        ({"entry": ""}, api.UsageError, "--entry has no value"),
        ({"keep": {"a": 1}}, TypeError, "no dictionary"),
        ({"out": "-"}, api.UsageError, "prefix"),
        ({"covar_name": ["a,b"]}, api.UsageError, "'a,b'"),
        ({"pheno": PEOPLE.assign(months=-1)}, api.InputError, r"^<pheno>, line \d+, column 'months'"),
        ({"bfile": "absent"}, api.InputError, "absent.bed"),
    ],
)
def test_errors_are_exceptions(keywords, kind, message):
    with pytest.raises(kind, match=message):
        api.assoc(**OUTCOME | keywords)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: api.plot("pie", "x.tsv", out="x.png"), api.UsageError, "not a kind of picture"),
        (lambda: api.plot("qq", out="x.png"), api.UsageError, "Missing argument"),
        (lambda: api.plot("qq", "x.tsv", out="x.png", labels=3), TypeError, "no keyword 'labels'"),
        (lambda: api.plot("survival", **OUTCOME, out="x.png"), api.UsageError, "Missing option '--snp'"),
        (lambda: api.plot("survival", "x.tsv", **OUTCOME, snp="v1", out="x.png"), api.UsageError, "takes no table"),
        (lambda: api.predict(**OUTCOME, plot="svg"), api.UsageError, "plot needs out"),
        (lambda: api.permute(**OUTCOME, interaction="age"), api.UsageError, "--interaction"),
        (lambda: api.kinship(bfile=TRIAL, **{"from": "fam"}, mac=1), api.UsageError, "--mac would do nothing"),
    ],
)
def test_errors_of_the_other_functions(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_only_warnings_are_shown_unless_more_is_asked_for(capfd, caplog):
    caplog.set_level(logging.INFO)
    api.null(**STUDY)
    assert capfd.readouterr() == ("", "")
    api.null(**STUDY, quiet=False)
    assert "Null model" in capfd.readouterr().err


def test_messages_name_a_data_frame(capfd):
    api.null(**STUDY | {"pheno": PEOPLE[10:]}, quiet=False)
    messages = capfd.readouterr().err
    assert "--pheno '<pheno>'" in messages and "are not in <pheno>" in messages


def test_a_scan_imports_none_of_the_slow_libraries():
    words = list(map(str, ["assoc", *trial()]))
    code = f"import sys; from survscan.cli.main import run; code = run({words}); print(*sys.modules); exit(code)"
    runs = [subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True) for _ in range(2)]
    modules = runs[1].stdout.split()  # the first run may have compiled kernels, which needs scipy
    assert "numba" in modules
    assert {"pandas", "matplotlib", "scipy.special", "scipy.linalg"}.isdisjoint(modules)


def test_help_imports_no_numpy():
    """The command must set the threads of BLAS before numpy loads, and help should come at once."""
    code = "import sys; from survscan.cli.main import run; exit(run(['--help']) or 'numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
