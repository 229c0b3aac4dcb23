"""Classes of people who are about equally likely to have the event, as far as the design can tell."""

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.models.regression.likelihood import Likelihood
from survscan.models.survival_data import SurvivalData

_MOST_CLASSES = 8
_EVENTS_A_CLASS = 25
_PEOPLE_A_CLASS = 250
_LARGEST_LOG_RATIO = 8.0


def risk_classes(
    data: SurvivalData, at: Likelihood, design: FloatMatrix, predictor: Floats, part: Integers
) -> Integers:
    """Each person's class, counted from 0. People are in the order of the risk sets, and no class spans two parts."""
    risk = _expected_from_design(data, at, design, predictor)
    classes = np.empty(len(risk), np.int64)
    first = 0
    for people in (part == k for k in range(part.max() + 1)):
        classes[people] = first + _by_rising_risk(risk[people], int(at.risk_sets.event[people].sum()))
        first = classes[people].max() + 1
    return classes


def _by_rising_risk(risk: Floats, events: int) -> Integers:
    """Classes with equal sums of the risk's square root. People of the same risk are never parted.

    Equal numbers of people would lump together those who have most of the events, and equal numbers of events those
    who have few.
    """
    count = min(_MOST_CLASSES, events // _EVENTS_A_CLASS, len(risk) // _PEOPLE_A_CLASS)
    # Rounding error, which differs with the order of the people, must not part those of the same risk.
    levels, level = np.unique(np.log(risk).round(6), return_inverse=True)
    weights = np.bincount(level) * np.exp(levels / 2)
    middles = (weights.cumsum() - weights / 2) / weights.sum()
    return np.unique((count * middles).astype(np.int64), return_inverse=True)[1][level]


def _expected_from_design(data: SurvivalData, at: Likelihood, design: FloatMatrix, predictor: Floats) -> Floats:
    """The events that a person's stratum, covariates and entry time foretell, with no regard to their own exit.

    A stratum's events are first shared out by the hazard ratios. Covariates and entry also go with the length and
    the period of follow-up, so one Newton step of a Poisson regression of the expected events on them comes next.
    """
    sets = at.risk_sets
    stratum = np.unique(data.stratum[sets.order], return_inverse=True)[1]
    hazard_ratio = np.exp((predictor + sets.offset).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    shared_out = hazard_ratio * (np.bincount(stratum, sets.event) / np.bincount(stratum, hazard_ratio))[stratum]
    columns = [*design.T]
    if data.has_entry:
        entry = data.entry[sets.order]
        columns.append(np.maximum(entry, entry[np.isfinite(entry)].min()) / max(np.abs(data.time).max(), 1e-300))
    if not columns:
        return shared_out
    totals = np.bincount(stratum, shared_out)
    centred = np.array([x - (np.bincount(stratum, shared_out * x) / totals)[stratum] for x in columns])
    information = (centred * shared_out) @ centred.T
    step = np.linalg.lstsq(information, centred @ (at.expected - shared_out), rcond=1e-9)[0]
    return shared_out * np.exp((step @ centred).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
