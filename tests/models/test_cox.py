"""Null fits that are hard or impossible."""

import numpy as np

from tests.studies import MONTHS, PHENO, PLAIN, TRIAL, assert_equals_r, read_table, write_table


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
