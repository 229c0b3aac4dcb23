"""Estimates that are infinite along a direction that mixes the coefficients."""

from contextlib import suppress

import numpy as np
import pytest

from survscan.association.risk_prediction import PredictionStatus, RiskPredictor
from survscan.errors import FitError
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData

PEOPLE = 400


def outcomes(rng, risk, design):
    """The first five people outlast everyone."""
    time = np.where(np.arange(PEOPLE) < 5, np.inf, rng.exponential(np.exp(-risk)))
    layout, terms = (np.full(PEOPLE, -np.inf), np.zeros(PEOPLE, np.int64)), tuple("abc"[: design.shape[1]])
    return SurvivalData(time.clip(max=1), time < 1, *layout, design, terms, "breslow")


@pytest.mark.parametrize("model", ["cox", "po"])
def test_both_are_infinite_even_if_only_rounding_is_left_of_their_information(model):
    """Only two censored people have a ≠ b, so the likelihood rises for ever along b − a."""
    fitted = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        design = rng.normal(size=(PEOPLE, 2))[:, [0, 0, 1]]
        design[:2, 0] += 1, 10 ** rng.uniform(-3.5, -2.5)  # so one risk falls far faster than the other
        with suppress(FitError):
            fitted.append(MODELS[model].fit(outcomes(rng, design[:, 2] / 2, design)))
    assert len(fitted) >= 10
    for fit in fitted:
        assert list(np.isnan(fit.estimates.beta)) == list(np.isnan(fit.estimates.se)) == [True, True, False]


@pytest.mark.parametrize(("outlier", "status"), [(-5, PredictionStatus.OK), (-50, PredictionStatus.INFINITE)])
def test_a_set_whose_finite_risks_are_as_good_as_infinite(outlier, status):
    rng = np.random.default_rng(1)
    values, training = np.append(outlier, rng.normal(size=PEOPLE - 1)), np.arange(PEOPLE) < 300
    predictor = RiskPredictor(MODELS["cox"], outcomes(rng, values, np.empty((PEOPLE, 0))), training, 0.95)
    found = predictor(values[:, None] - values[training].mean())
    assert found.status == status and abs(found.effects[0] - 1) < 0.3
