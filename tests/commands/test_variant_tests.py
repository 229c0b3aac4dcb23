"""Every single-variant test, coding and design, against R's survival package."""

import re
from pathlib import Path

import numpy as np
import pytest

from survscan.models.cox.cox_model import CoxFitter
from tests.studies import PHENO, PLAIN, TESTDATA, TRIAL, expected, read_table, trial, write_table

R = read_table(TESTDATA / "expected" / "tests.tsv")


@pytest.fixture(autouse=True)
def sampled():
    """With the columns that tests/reference/variant_tests.R adds."""
    people = read_table(PHENO)
    write_table("more.pheno", people.assign(w=1 + people.age % 5 * (2 - people.died), known=people.PC2 / 2))


@pytest.mark.parametrize("way", ["compiled", "slow"])
@pytest.mark.parametrize("case", R.CASE.unique())
def test_equals_r(survscan, monkeypatch, case, way):
    if way == "slow":
        monkeypatch.delattr(CoxFitter, "_fit_with_kernel")
    else:
        monkeypatch.setattr(CoxFitter, "_fit_with_numpy", None)
    (design, *options), want = case.split(), R[R.CASE == case].dropna(axis=1, how="all").set_index("SNP")
    Path("chosen").write_text("\n".join(want.index))
    options += ["--ph-check"] * ("P_PH" in want) + ["--extract", "chosen"]
    got = survscan.assoc(*trial(design, "more.pheno"), *options, *PLAIN).set_index("SNP").loc[want.index]
    digits = 1e-4 if "firth" in case else 2e-5  # R's is from a general optimiser
    assert len(want.columns) > 1
    for column in want.columns.drop("CASE"):
        known = want[column].notna()
        scale = want[column.replace("BETA", "SE")] if "BETA" in column else 0.1 * (column == "CHISQ")
        error = abs(got[column] - want[column]) / np.maximum(abs(want[column]), scale)
        assert (error[known] < digits * (10 if column.startswith("P") else 1)).all(), (column, error)


@pytest.mark.parametrize("design", ["adjusted", "full"])
def test_null_logs_the_test_of_proportional_hazards(survscan, design):
    survscan.table("null", *trial(design))
    logged = Path("run.null.log").read_text().partition("COVARIATE")[2]
    want = expected("drifts", design)
    assert len(want)
    for name, chisq, df in want.itertuples(index=False):
        found = re.search(rf"^  {name} +(\S+) +(\S+)", logged, re.MULTILINE)
        assert (float(found[1]), int(found[2])) == pytest.approx((chisq, df), rel=1e-5)


def test_null_table_has_the_sandwich(survscan):
    got = survscan.table("null", *trial("full", "more.pheno"), "--weight", "w", "--cluster", "FID")
    np.testing.assert_allclose(got[["BETA", "SE"]], read_table(TESTDATA / "expected" / "sandwich.tsv"), rtol=6e-6)


def test_stored_model_with_weights_and_clusters(survscan):
    scan = ["--interaction", "sex", "--test", "wald"]
    got = survscan.assoc("--bfile", TRIAL, "--null", TESTDATA / "trial-sampled-v2.null.npz", *scan)
    want = survscan.assoc(*trial("full", "more.pheno"), "--weight", "w", "--cluster", "FID", *scan)
    assert got.P.notna().sum() > 50
    np.testing.assert_allclose(got[["BETA", "SE"]], want[["BETA", "SE"]], rtol=1e-4)
