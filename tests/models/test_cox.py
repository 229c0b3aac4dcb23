"""Null fits that are hard or impossible."""

import numpy as np
import pytest

from tests.studies import MONTHS, PHENO, PLAIN, TRIAL, assert_equals_r, read_table, trial, write_table


def study(**columns):
    return ["--bfile", TRIAL, "--pheno", write_table("mine.tsv", read_table(PHENO).assign(**columns)), *MONTHS]


def test_redundant_covariates_are_dropped_by_name(survscan):
    table = read_table(PHENO)
    extra = {"tenth": 0.1, "word": "same", "cork": 1 * (table.site == "Cork"), "mix": table.age / 3 - table.PC1}
    design = ["--entry", "entry", "--strata", "arm,sex", "--covar-name", "tenth,age,site,PC1,arm,word,cork,mix"]
    assert_equals_r(survscan.assoc(*study(**extra), *design, *PLAIN), "full")
    assert "Warning: dropped tenth, arm, word, cork, mix:" in survscan.messages


def test_covariate_that_gives_away_the_outcome(survscan):
    table = read_table(PHENO)
    options = [*study(months=table.years, leak=table.years.rank()), "--covar-name", "leak"]
    survscan.refuses(*options, code=4, naming=["covariates", "events"])


def test_strata_of_one(survscan):
    survscan.refuses(*study(), "--strata", "IID", code=4, naming=["strata", "nothing to test"])


def test_few_events_for_the_terms(survscan):
    survscan.assoc(*study(died=1 * (np.arange(399) < 12)), "--covar-name", "PC1,PC2")
    assert "Warning: only 12 events for 2 terms" in survscan.messages


@pytest.mark.parametrize("outlier", [-300, -9999])
def test_refits_are_not_upset_by_a_person_with_no_risk(survscan, outlier):
    table = read_table(PHENO)
    odd = table.index == table.index[(table.died == 0) & table.age.notna()][0]
    options = ["--mac", 1, "--refit-below", 1]
    want = survscan.assoc(*trial("untied", write_table("a.tsv", table.assign(PC1=table.PC1.mask(odd, -100)))), *options)
    got = survscan.assoc(
        *trial("untied", write_table("b.tsv", table.assign(PC1=table.PC1.mask(odd, outlier)))), *options
    )
    assert got.METHOD.equals(want.METHOD) and got.METHOD.str.endswith("firth").sum() > 1
    np.testing.assert_allclose(got[["BETA", "SE"]], want[["BETA", "SE"]], rtol=1e-4)


def test_firth_with_nearly_collinear_covariates(survscan):
    """Powers of the birth year and of the centred age span the same model."""
    table, options = read_table(PHENO), ["--covar-name", "x1-x3", "--mac", 1, "--refit-below", 1]
    got, want = (
        survscan.assoc(*study(**{f"x{k}": x**k for k in (1, 2, 3)}), *options).set_index("SNP")
        for x in (table.born, table.born - 1955.5)
    )
    assert got.METHOD.equals(want.METHOD) and got.METHOD["v79"] == "saddlepoint,firth"
    np.testing.assert_allclose(got.BETA, want.BETA, rtol=1e-4, atol=1e-5)
