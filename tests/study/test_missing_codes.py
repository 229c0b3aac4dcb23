"""Values that look like a code for a missing value, but are not known as one."""

import shlex

import numpy as np
import pytest

from tests.studies import write_study

PEOPLE = 80
AGES = np.linspace(40, 70, PEOPLE).round()
CENTRES = ["Cork", "Leeds"] * (PEOPLE // 2)


def study(values, code, column="x"):
    """A study in which every tenth person has `code` in place of their value."""
    rng = np.random.default_rng(0)
    columns = {"time": rng.exponential(size=PEOPLE), "event": rng.integers(0, 2, PEOPLE)}
    columns[column] = [code if row % 10 == 3 else value for row, value in enumerate(values)]
    return write_study(rng.binomial(2, 0.4, (PEOPLE, 2)).astype(float), **columns)


@pytest.mark.parametrize(
    ("values", "code", "options"),
    [
        *((AGES, code, ["--covar-name", "x"]) for code in (-999, -99, 999, 9999)),
        (AGES**2, -99, ["--covar-name", "x"]),
        ([0, 1] * 40, 99, ["--covar-name", "x", "--factor", "x"]),
        *((CENTRES, code, ["--covar-name", "x"]) for code in ("?", "-", "None", "\\N", "-999")),
        (CENTRES, "?", ["--strata", "x"]),
    ],
)
def test_likely_code_is_warned_of_and_the_advice_works(survscan, values, code, options):
    options = [*study(values, code), *options, "--quiet"]
    assert set(survscan.assoc(*options).N) == {80}
    (warning,) = survscan.messages.splitlines()
    assert "made.pheno, line 5, column 'x'" in warning and "8 of the rows" in warning
    advice = shlex.split(warning[warning.index("--missing-code") :].removesuffix("."))
    assert advice == ["--missing-code", str(code)]
    assert set(survscan.assoc(*options, *advice).N) == {72} and survscan.messages == ""


@pytest.mark.parametrize(("values", "code"), [(AGES * 14, 999), (AGES * 3 - 215, -99), (AGES, 85), (CENTRES, "Oslo")])
def test_ordinary_value_is_not_warned_of(survscan, values, code):
    survscan.assoc(*study(values, code), "--covar-name", "x", "--quiet")
    assert survscan.messages == ""


def test_advice_keeps_the_codes_that_were_given(survscan):
    survscan.assoc(*study(AGES, -9), "--covar-name", "x", "--missing-code", "-1")
    assert "--missing-code -1,-9." in survscan.messages


def test_code_among_times(survscan):
    survscan.assoc(*study(AGES, 999, column="time"))
    assert "--missing-code 999" in survscan.messages


def test_word_among_numbers(survscan):
    options = [*study(AGES, "unknown"), "--covar-name", "x"]
    survscan.refuses(*options, code=3, naming=["line 5", "--missing-code unknown"])
    assert set(survscan.assoc(*options, "--missing-code", "unknown").N) == {72}
    survscan.refuses(*study(AGES, "6o"), "--covar-name", "x", code=3, naming=["'6o' is not a number"])
    assert "--missing-code" not in survscan.messages
