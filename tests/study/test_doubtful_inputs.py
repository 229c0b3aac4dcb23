"""Inputs that are valid, but often not what was meant, and the like ones that get no warning."""

from pathlib import Path

import numpy as np
import pytest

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
