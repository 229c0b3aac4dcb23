import numpy as np
import pytest

from survscan.models.curves.kaplan_meier import KaplanMeier
from survscan.models.survival_data import SurvivalData
from tests.studies import PHENO, expected, read_table


@pytest.mark.parametrize("design", ["plain", "entry", "weights"])
def test_equals_survfit(design):
    people = read_table(PHENO).dropna(subset=["entry", "months", "died", "age"]).query("entry < months")
    time, entry, age = (people[name].to_numpy(float) for name in ("months", "entry", "age"))
    entry = np.full(len(time), -np.inf) if design == "plain" else entry
    event, weight = people.died.to_numpy() == 1, age if design == "weights" else None
    data = SurvivalData(
        time, event, entry, np.zeros(len(time), int), np.empty((len(time), 0)), (), "efron", weight=weight
    )
    got, want = KaplanMeier.of(data, np.ones(len(time), bool)), expected("kaplan_meier", design)
    np.testing.assert_allclose([got.times, got.survival], want[["TIME", "SURVIVAL"]].T, rtol=1e-8)
    if weight is None:
        np.testing.assert_allclose(got.confidence_limits(0.95), want[["LOW", "HIGH"]].T, rtol=1e-8)
    assert got.number_at_risk(np.array([0, 12.5])) == [(entry <= 0).sum(), ((entry < 12.5) & (time > 12.5)).sum()]
