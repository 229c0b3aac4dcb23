"""Weights that give a sample the population's incidence (Antoniou et al. 2005; Leclerc 2016, appendix A).

This is the weighted cohort method, for people who were sampled by their age and outcome. Each person belongs to the
age band in which their follow-up ends. In one band:

    r, s    the people whose follow-up ends there with the event, and with censoring
    p, q    the time that those two groups spend in the band
    t       the time that the people of later bands spend in it: its width times their number
    λ       the population's rate of events

The weight w of the events and the weight v of the censored make the weights add up to the band's people, and the
weighted rate equal to the population's:

    w r + v s = r + s    and    w r / (w p + v q + t) = λ,

so that w = λ (q (r + s) + s t) / (r s + λ (q r − p s)), and v = (r + s − w r) / s.
"""

import logging
import math
from typing import NoReturn

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, IntegerMatrix
from survscan.errors import InputError
from survscan.io.tables.incidence import IncidenceBand
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import Cells, TextColumn, align_for_log, format_table
from survscan.models.survival_data import SurvivalData

log = logging.getLogger(__name__)

_MIN_WEIGHT = 1e-15  # a weight up to this does not count as positive
# The columns of the matrices that have a row for each band.
_EVENT = 0
_CENSORED = 1


def ascertainment_weights(bands: list[IncidenceBand], time: Floats, event: Flags) -> Floats:
    """Each person's weight, from their `time` and `event`. All three have the shape (people,).

    `bands` are in order, with no gaps. It is an error if they do not cover every time, or if one has no positive
    weights. The weights of each band are logged.
    """
    _require_coverage(bands, time)
    starts = np.array([band.start for band in bands])
    band_of_person = starts.searchsorted(time, "right") - 1
    outcome = np.where(event, _EVENT, _CENSORED)
    cell = 2 * band_of_person + outcome
    people = np.bincount(cell, minlength=2 * len(bands)).reshape(-1, 2)
    time_in_band = time - starts[band_of_person]
    time_spent = np.bincount(cell, time_in_band, minlength=2 * len(bands)).astype(np.float64).reshape(-1, 2)
    weights = np.array([_band_weights(bands, index, people, time_spent) for index in range(len(bands))])

    table: dict[str, Cells] = {
        "START": starts,
        "END": TextColumn.of([f"{band.end:g}" for band in bands]),
        "EVENTS": people[:, _EVENT],
        "WEIGHT_EVENT": weights[:, _EVENT],
        "CENSORED": people[:, _CENSORED],
        "WEIGHT_CENSORED": weights[:, _CENSORED],
    }
    log.info("Weights from the incidence:\n%s", align_for_log(format_table(table)))
    return weights[band_of_person, outcome]


def _require_coverage(bands: list[IncidenceBand], time: Floats) -> None:
    def refuse(band: IncidenceBand, age: float) -> NoReturn:
        span = f"{bands[0].start:g} to {bands[-1].end:g}"
        raise InputError(f"{band.place}: the bands run from {span}, and someone's time is {age:g}. Widen this one.")

    if time.min() < bands[0].start:
        refuse(bands[0], time.min())
    if time.max() > bands[-1].end:
        refuse(bands[-1], time.max())


def _band_weights(bands: list[IncidenceBand], index: int, people: IntegerMatrix, time_spent: FloatMatrix) -> Floats:
    """The weights w and v of one band, or NaN for a group that has nobody. Both matrices are (bands, 2)."""
    band = bands[index]
    r, s = people[index].tolist()
    p, q = time_spent[index].tolist()
    weights = np.full(2, np.nan)
    if r == 0 and s == 0:
        return weights
    if r == 0 and band.rate == 0:  # the sample has the population's rate as it is
        weights[_CENSORED] = 1
        return weights

    later_people = int(people[index + 1 :].sum())
    later_time = (band.end - band.start) * later_people if later_people else 0  # t; the last band may have no end
    divisor = r * s + band.rate * (q * r - p * s)
    if r and s and divisor:
        weights[_EVENT] = band.rate * (q * (r + s) + s * later_time) / divisor
        weights[_CENSORED] = (r + s - weights[_EVENT] * r) / s
    if not (weights > _MIN_WEIGHT).all():
        time_at_risk = p + q + later_time
        observed_rate = r / time_at_risk if time_at_risk else math.inf
        _refuse_band(bands, index, people, observed_rate)
    return weights


def _refuse_band(bands: list[IncidenceBand], index: int, people: IntegerMatrix, observed_rate: float) -> NoReturn:
    """Advise merging the band with the next one that has people, or failing that with the one before."""
    band = bands[index]
    events, censored = people[index]
    advice = "Check that RATE is for one person and one unit of --time."
    occupied = [other for other in np.flatnonzero(people.any(axis=1)).tolist() if other != index]
    if occupied:
        neighbour = next((other for other in occupied if other > index), occupied[-1])
        start = bands[min(index, neighbour)].start
        end = bands[max(index, neighbour)].end
        advice += (
            f" If it is, merge bands: give one line from {start:g} to {end:g}, with the population's "
            "events over its time at risk in them."
        )
    raise InputError(
        f"{band.place}: no positive weights give the rate {band.rate:g} to the band from {band.start:g} to "
        f"{band.end:g}, which has {events:,} with the event, {censored:,} censored and the rate {observed_rate:.3g}. "
        + advice
    )


def format_weights_table(people: People, data: SurvivalData) -> bytes:
    """The table of each person's outcome and weight, for the user to check. `people` are the rows of `data`."""
    assert data.weight is not None
    return format_table(
        {
            "FID": TextColumn.of(people.fids or people.iids),
            "IID": TextColumn.of(people.iids),
            "TIME": data.time,
            "EVENT": data.event.astype(np.int64),
            "WEIGHT": data.weight,
        }
    )
