from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survscan as api
from tests import twin
from tests.studies import PHENO, TRIAL, assert_equals_r, expected, read_genotypes, read_table

GENOTYPES, FAM = read_genotypes(TRIAL)
NAMES = [f"v{j + 1}" for j in range(GENOTYPES.shape[1])]
# A row for each row of the genotypes, with missing values for those whom the phenotype table lacks.
PEOPLE = pd.DataFrame({"FID": FAM["fid"], "IID": FAM["iid"]}).merge(read_table(PHENO), how="left")
DESIGN = {"time": "months", "event": "died", "covar_name": ["age", "sex", "site", "PC1-PC2"]}
STUDY = {"bfile": TRIAL, "pheno": PHENO, **DESIGN}


@pytest.fixture(scope="module")
def model():
    return api.fit_null(pheno=PEOPLE, **DESIGN)


def test_coefficients_and_score_tests_are_those_of_r(model):
    want = expected("terms", "adjusted")
    np.testing.assert_allclose(model.coefficients[["BETA", "SE"]], want[["BETA", "SE"]], rtol=1e-6)
    assert_equals_r(model.test_variants(GENOTYPES, names=NAMES, tail="normal", refit_below=0), "adjusted")


def test_residuals_are_the_martingale_residuals():
    people = PEOPLE.dropna(subset=["months", "died", "age"])
    event = people.died.to_numpy() == 1
    _, expected_events, _ = twin.null_fit(people[["age"]].to_numpy(), people.months.to_numpy(), event)
    got = api.fit_null(pheno=PEOPLE, time="months", event="died", covar_name="age").residuals
    assert list(got.index) == list(people.IID)
    np.testing.assert_allclose(got, event - expected_events, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"coding": "recessive"}, {"test": "wald", "ci": 0.9}, {"interaction": "age"}])
def test_variants_get_the_rows_of_assoc(model, options):
    want = api.assoc(**STUDY, mac=0, **options).drop(columns=["CHR", "POS", "EFFECT_ALLELE", "OTHER_ALLELE"])
    got = model.test_variants(GENOTYPES, names=NAMES, **options)
    pd.testing.assert_frame_equal(got.drop(columns="EFFECT_ALLELE"), want, rtol=1e-9)
    counts_other_allele = "coding" in options and np.nanmean(GENOTYPES[:, 0]) > 1
    assert got.EFFECT_ALLELE[0] == ("REF" if counts_other_allele else "ALT")


@pytest.mark.parametrize("weights", [None, "flat", np.arange(1, 21) / 3], ids=["default", "flat", "listed"])
def test_a_set_gets_the_row_of_sets(model, weights):
    tests = ["kernel", "burden", "skato", "acat", "minp"]
    as_file = pd.DataFrame({"SNP": NAMES[:20], "WEIGHT": weights}) if isinstance(weights, np.ndarray) else weights
    want = api.sets(**STUDY, extract=NAMES[:20], window=20, test=tests, weights=as_file).iloc[0]
    got = model.test_set(GENOTYPES[:, :20], test=tests, weights=weights)
    assert got.STATUS == "OK"
    pd.testing.assert_series_equal(got, want[4:].rename(None), rtol=1e-9)


def test_dosages_are_tested_as_they_are():
    dosages = np.abs(GENOTYPES[:, :5] - np.random.default_rng(1).uniform(0, 0.4, (len(GENOTYPES), 5)))
    rows = PEOPLE[["months", "died", "age"]].notna().all(axis=1).to_numpy()
    people = PEOPLE[rows]
    outcome = people[["age"]].to_numpy(), people.months.to_numpy(), people.died.to_numpy() == 1
    score, variance, _ = twin.score_tests(dosages[rows], *outcome)
    got = api.fit_null(pheno=PEOPLE, time="months", event="died", covar_name="age").test_variants(dosages)
    np.testing.assert_allclose(got.CHISQ, score**2 / variance, rtol=1e-5, atol=1e-6)


def test_rows_may_be_the_analysed_people_or_have_ids(model):
    want = model.test_variants(GENOTYPES[:, :9])
    analysed = PEOPLE.IID.isin(model.people.IID).to_numpy()
    assert analysed.sum() == 396 < len(PEOPLE)
    pd.testing.assert_frame_equal(model.test_variants(GENOTYPES[analysed, :9]), want)
    pd.testing.assert_frame_equal(model.test_variants(GENOTYPES[::-1, :9], ids=PEOPLE.IID[::-1]), want)
    masked = np.ma.masked_equal(np.nan_to_num(GENOTYPES[:, :9], nan=-1).astype(np.int8), -1)
    pd.testing.assert_frame_equal(model.test_variants(masked), want)
    pd.testing.assert_frame_equal(model.test_variants(GENOTYPES[:, 0]), want[:1])


def test_a_frame_needs_no_ids(model):
    got = api.fit_null(pheno=PEOPLE.drop(columns=["FID", "IID"]), **DESIGN)
    pd.testing.assert_frame_equal(got.test_variants(GENOTYPES), model.test_variants(GENOTYPES))
    assert got.people.IID[0] == "0"


def test_a_saved_model_serves_python_and_the_command(model):
    model.save("fit.null.npz")
    assert [path.name for path in Path().iterdir()] == ["fit.null.npz"]
    pd.testing.assert_frame_equal(api.assoc(bfile=TRIAL, null="fit.null.npz"), api.assoc(**STUDY))
    api.null(**STUDY, out="command")
    for path in "fit.null.npz", Path("command.null.npz"):
        loaded = api.load_null(path)
        pd.testing.assert_series_equal(loaded.residuals, model.residuals)
        pd.testing.assert_frame_equal(loaded.test_variants(GENOTYPES, ids=PEOPLE.IID), model.test_variants(GENOTYPES))


@pytest.mark.parametrize(
    "design",
    [
        {"model": "po", "time": "months", "event": "died"},
        {"model": "copula", "time": "months", "event": "died"},
        {"model": "rank", "trait": "months", "resamples": 50},
    ],
    ids=lambda design: design["model"],
)
def test_the_other_models_with_a_kinship(design):
    first, second = PEOPLE.IID[0:200:2].to_numpy(), PEOPLE.IID[1:200:2].to_numpy()
    kinship = pd.DataFrame({"IID1": first, "IID2": second, "KINSHIP": 0.25})
    design = design | {"pheno": PEOPLE, "covar_name": "age,PC1", "kinship": kinship, "kinship_scale": "kinship"}
    fitted = api.fit_null(**design)
    np.testing.assert_allclose(fitted.test_variants(GENOTYPES).P, api.assoc(bfile=TRIAL, mac=0, **design).P, rtol=1e-9)
    assert len(fitted.residuals) == len(fitted.people)
    assert abs(fitted.residuals.mean()) < 1e-6 * fitted.residuals.std()


@pytest.mark.parametrize(
    ("genotypes", "options", "kind", "message"),
    [
        (GENOTYPES.T, {}, api.InputError, "has 80 rows, and the model needs 403 or 396"),
        (
            np.nan_to_num(GENOTYPES[:, :1] * np.nan, nan=-9),
            {},
            api.InputError,
            "row 0, column 0: -9 is not from 0 to 2",
        ),
        (GENOTYPES[:, :0], {}, api.InputError, r"shape is \(403, 0\)"),
        ([["A/G"]], {}, api.InputError, "not an array of numbers"),
        (GENOTYPES, {"ids": PEOPLE.IID[:5]}, api.UsageError, "5 ids for 403 rows"),
        (GENOTYPES[99:], {"ids": PEOPLE.IID[99:]}, api.InputError, "of the 396 people in the model are not here"),
        (GENOTYPES, {"ids": ["a"] * 403}, api.InputError, "'a' is listed twice"),
        (GENOTYPES, {"names": ["a"]}, api.UsageError, "1 names for 80 variants"),
        (GENOTYPES, {"test": "wald", "tail": "saddlepoint"}, api.UsageError, "cannot go with"),
        (GENOTYPES, {"tails": "normal"}, TypeError, "Did you mean 'tail'"),
    ],
)
def test_errors(model, genotypes, options, kind, message):
    with pytest.raises(kind, match=message):
        model.test_variants(genotypes, **options)


def test_fit_null_refuses_what_needs_files_or_several_models():
    with pytest.raises(api.UsageError, match=r"reads no \.fam"):
        api.fit_null(pheno=PEOPLE, **DESIGN, kinship="fam")
    with pytest.raises(api.UsageError, match="takes one endpoint"):
        api.fit_null(pheno=PEOPLE, time="months", event=["died", "cause"])
