"""Inputs that are valid, but often not what was meant, and the like ones that get no warning."""

from pathlib import Path

import numpy as np
import pytest

from survscan.io.sets.set_definitions import GenomicRange
from survscan.io.sets.set_formats import read_sets
from tests.studies import write_study

PEOPLE = np.arange(220)


def study(**covariates):
    rng = np.random.default_rng(2)
    genotypes = rng.binomial(2, 0.3, (len(PEOPLE), 2))
    return write_study(genotypes, time=rng.exponential(size=len(PEOPLE)), event=PEOPLE % 3 > 0, **covariates)


@pytest.mark.parametrize(
    ("text", "options", "warns"),
    [
        ("G 1 5 v1,v2\n", [], True),
        ("G 1 5 v1,v2\n", ["--max-maf", 0.4], False),
        ("G 1 5 v1,v2\n", ["--extract", "few"], False),
        ("G v1\nG v2\n", [], False),
    ],
)
def test_regenie_set_list_with_nothing_to_choose_its_variants(survscan, text, options, warns):
    Path("genes").write_text(text)
    Path("few").write_text("v1\n")
    survscan.sets(*study(), "--sets", "genes", *options)
    assert ("Warning: genes: REGENIE would choose" in survscan.messages) == warns


@pytest.mark.parametrize(
    ("name", "values", "options", "warns"),
    [
        ("x", 1 + PEOPLE % 22, [], True),
        ("ukb_centre", 11001 + PEOPLE % 4, [], True),
        ("x", 1 + PEOPLE % 22, ["--factor", "x"], False),
        ("age", 1 + PEOPLE % 22, [], False),
        ("x", 40 + PEOPLE % 22, [], False),
        ("stage", 1 + PEOPLE % 4, [], False),
        ("batch", 1 + PEOPLE % 2, [], False),
    ],
)
def test_codes_of_categories_as_a_covariate(survscan, name, values, options, warns):
    survscan.does("null", *study(**{name: values}), "--covar-name", name, *options)
    assert (f"one linear trend. If these are categories, give --factor {name}." in survscan.messages) == warns


@pytest.mark.parametrize(
    ("values", "options", "warns"),
    [
        (1 + PEOPLE % 2, [], True),
        (-20 - PEOPLE / 7, [], True),
        (1 + PEOPLE % 2, ["--factor", "x"], False),
        (PEOPLE % 2, [], False),
        (PEOPLE - 99.5, [], False),
    ],
)
def test_main_effect_where_nobody_is(survscan, values, options, warns):
    survscan.assoc(*study(x=values), "--covar-name", "x", "--interaction", "x", *options)
    assert survscan.messages.count("BETA_MAIN, the effect where it is 0, describes nobody") == warns


@pytest.mark.parametrize(
    "text",
    [
        'CHR,START,END,GENE\n1,"200,000","1,300,500",G\n',
        "1\t200,000\t1,300,500\tG\n",
        "1 200,000 1300500 G\n",
        "1;200,000;1,300,500;G\n",
    ],
)
def test_commas_between_thousands_in_ranges(text):
    Path("genes").write_text(text)
    assert read_sets(Path("genes"), None).sets == {"G": [GenomicRange("1", 200_000, 1_300_500)]}


@pytest.mark.parametrize(("end", "warns"), [("300,000", True), ("300,001", False)])
def test_ranges_whose_commas_could_all_be_decimal_marks(survscan, end, warns):
    Path("genes").write_text(f"1\t200,000\t{end}\tG\n")
    survscan.sets(*study(), "--sets", "genes")
    assert ("Warning: genes: positions such as '300,000' are read as thousands" in survscan.messages) == warns
