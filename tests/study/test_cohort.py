"""Outcomes, covariates and strata."""

import numpy as np
import pytest

from tests.studies import (
    MONTHS,
    PHENO,
    PLAIN,
    TRIAL,
    assert_equals_r,
    read_table,
    trial,
    write_genotypes,
    write_study,
    write_table,
)

TABLE = read_table(PHENO)


def changed(design="adjusted", **columns):
    return trial(design, write_table("mine.tsv", TABLE.assign(**columns)))


@pytest.mark.parametrize(
    ("censored", "event", "options"),
    [
        ("FALSE", "TRUE", []),
        ("no", "Yes", []),
        ("0.0", "1.0", []),
        (1, 2, ["--event-value", 2]),
        (1, 0, ["--event-value", 0]),
        ("alive", "Dead", ["--event-value", "dead"]),
    ],
)
def test_codings_of_the_event(survscan, censored, event, options):
    study = changed(died=TABLE.died.map({0: censored, 1: event}))
    assert_equals_r(survscan.assoc(*study, *options, *PLAIN), "adjusted")


def test_several_event_values(survscan):
    study = changed(died=TABLE.cause.where(TABLE.died.notna()))
    assert_equals_r(survscan.assoc(*study, "--event-value", "heart,cancer,lung", *PLAIN), "adjusted")
    assert "count as censored: 'alive'" in survscan.messages and "nobody has --event-value 'lung'" in survscan.messages
    survscan.refuses(*study, "--event-value", "lung", code=3, naming=["'lung'", "'alive', 'cancer', 'heart'"])


@pytest.mark.parametrize(
    ("columns", "naming"),
    [
        ({"died": TABLE.died + 1}, ["line 145", "'died'", "'1.0', '2.0'", "--event-value"]),
        ({"died": TABLE.index % 3}, ["'died'", "'0', '1', '2'", "--event-value"]),
        ({"died": TABLE.died.map({0: "alive", 1: "dead"})}, ["'died'", "'alive', 'dead'", "--event-value"]),
        ({"died": 0}, ["'died'", "none of the"]),
        ({"months": TABLE.months.where(TABLE.index != 7, -3)}, ["line 9", "'months'", "'-3'", "negative"]),
        ({"entry": TABLE.entry.where(TABLE.index != 7, 500)}, ["line 9", "'entry'", "'500'", "after"]),
        ({"age": TABLE.age.where(TABLE.index % 3 == 0, "unknown")}, ["'age'", "'unknown'"]),
        ({"age": None}, ["'age'", "missing for everyone"]),
        ({"PC1": TABLE.PC1.astype(str) + "%"}, ["'PC1'", "too many", "%"]),
    ],
)
def test_impossible_values(survscan, columns, naming):
    survscan.refuses(*changed("full", **columns), code=3, naming=["mine.tsv", *naming])


def test_everyone_has_the_event(survscan):
    got = survscan.assoc(*changed("unadjusted", died=1)).dropna(subset="P")
    assert len(got) > 60 and (got.N_EVENT == got.N).all()


def test_time_zero_is_at_risk(survscan):
    want = survscan.assoc(*trial())
    assert survscan.assoc(*changed(months=TABLE.months - TABLE.months.min())).equals(want)


def test_covariate_that_is_constant_among_those_kept(survscan):
    keep = ["--keep", write_table("keep.tsv", TABLE[TABLE.sex == "F"])]
    want = survscan.assoc(*trial("unadjusted"), *keep, "--covar-name", "age")
    assert survscan.assoc(*trial("unadjusted"), *keep, "--covar-name", "sex,age").equals(want)
    assert "Warning: dropped sex:" in survscan.messages


def test_plink2s_word_for_a_missing_level(survscan):
    want = survscan.assoc(*changed(site=TABLE.site.where(TABLE.index % 9 > 0)))
    study = changed(site=TABLE.site.where(TABLE.index % 9 > 0, "NONE"))
    assert not survscan.assoc(*study).equals(want) and "--missing-code NONE" in survscan.messages
    assert survscan.assoc(*study, "--missing-code", "NONE").equals(want)


def test_values_of_people_outside_the_study_do_not_matter(survscan):
    table = TABLE.astype(object)
    table.loc[len(table)] = ["f0", "stranger", *["-1x"] * 14]
    assert_equals_r(survscan.assoc(*trial(pheno=write_table("mine.tsv", table)), *PLAIN), "adjusted")


def test_entry_at_exit_is_dropped_and_counted(survscan):
    want = survscan.assoc(*trial("full", write_table("fewer.tsv", TABLE[3:])))
    assert survscan.assoc(*changed("full", entry=TABLE.entry.where(TABLE.index > 2, TABLE.months))).equals(want)
    assert "3 leave the study when they enter it" in survscan.messages


def test_covariate_file(survscan):
    write_table("covar.tsv", TABLE[["IID", "age", "site", "PC1"]][::-1])
    study = ["--bfile", TRIAL, "--pheno", PHENO, *MONTHS, "--entry", "entry", "--covar", "covar.tsv"]
    assert_equals_r(survscan.assoc(*study, "--strata", "arm,sex", *PLAIN), "full")


def test_levels_and_their_reference(survscan):
    study = changed(
        "unadjusted", dose=TABLE.site.map({"Bern": 10, "Cork": 2, "Graz": 9}), arm=TABLE.arm.map({1: "b", 2: "C"})
    )
    assert list(survscan.table("null", *study, "--covar-name", "dose,arm", "--factor", "dose").TERM) == [
        "dose=9",
        "dose=10",
        "arm=C",
    ]


@pytest.mark.parametrize("other", ["cork", "Cork.", "Ｃork"])
def test_levels_that_look_alike(survscan, other):
    survscan.assoc(*changed(site=TABLE.site.where(TABLE.index % 5 > 0, other)))
    assert f"'Cork' and '{other}' count as two levels" in survscan.messages


def test_two_encodings_of_one_accent_are_one_level(survscan):
    site = TABLE.site.mask(TABLE.site == "Cork", "C\u00f3rk").mask(
        (TABLE.site == "Cork") & (TABLE.arm == 1), "Co\u0301rk"
    )
    assert_equals_r(survscan.assoc(*changed(site=site), *PLAIN), "adjusted")


@pytest.mark.parametrize(
    ("options", "naming"),
    [(["--factor", "arm"], ["'arm' is not a covariate"]), (["--covar", PHENO], ["'months' is --time"])],
)
def test_column_in_the_wrong_part(survscan, options, naming):
    survscan.refuses(*trial("unadjusted"), *options, code=2, naming=naming)


def test_people_with_no_fid_are_no_cluster_however_it_is_written(survscan):
    rng, found = np.random.default_rng(0), []
    copies = rng.binomial(2, 0.3, (200, 3))
    study = write_study(copies, time=rng.random(200), event=rng.integers(0, 2, 200))
    for alone in (["0"] * 100, ["NA"] * 100, [f"own{k}" for k in range(100)]):
        write_genotypes("made", copies, fid=alone + [f"f{k // 2}" for k in range(100)])
        found.append(survscan.assoc(*study, "--cluster", "FID").P)
    np.testing.assert_allclose(found[:2], [found[2]] * 2, rtol=1e-5)
