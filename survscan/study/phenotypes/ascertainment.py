"""Weights that give a sample the population's incidence (Antoniou et al. 2005; Leclerc 2016, appendix A)."""

import logging
import math
from typing import NoReturn

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix
from survscan.errors import InputError
from survscan.io.tables.incidence import IncidenceBand
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import Cells, TextColumn, align_for_log, format_table
from survscan.models.survival_data import SurvivalData

log = logging.getLogger(__name__)

_LEAST_WEIGHT = 1e-15


def ascertainment_weights(bands: list[IncidenceBand], time: Floats, event: Flags) -> Floats:
    """In each band, one for the events and one for the censored, which add up to its people."""
    for band, age, inside in (
        (bands[0], time.min(), bands[0].start <= time.min()),
        (bands[-1], time.max(), time.max() <= bands[-1].end),
    ):
        if not inside:
            span = f"{bands[0].start:g} to {bands[-1].end:g}"
            raise InputError(f"{band.place}: the bands run from {span}, and someone's time is {age:g}. Widen this one.")
    starts = np.array([band.start for band in bands])
    own, weights = starts.searchsorted(time, "right") - 1, np.full((len(bands), 2), np.nan)
    people, spent = (
        np.bincount(2 * own + ~event, x, 2 * len(bands)).reshape(-1, 2) for x in (None, time - starts[own])
    )
    for k, band in enumerate(bands):
        (r, s), (p, q), later = people[k].tolist(), spent[k].tolist(), int(people[k + 1 :].sum())
        if not r and not (s and band.rate):
            weights[k, 1] = 1 if s else np.nan
            continue
        passing, divisor = (band.end - band.start) * later if later else 0, r * s + band.rate * (q * r - p * s)
        if r and s and divisor:
            weights[k, 0] = band.rate * (q * (r + s) + s * passing) / divisor
            weights[k, 1] = (r + s - weights[k, 0] * r) / s
        if not (weights[k] > _LEAST_WEIGHT).all():
            _refuse(bands, k, people, r / (p + q + passing) if p + q + passing else math.inf)
    table: dict[str, Cells] = {"START": starts, "END": TextColumn.of([f"{band.end:g}" for band in bands])}
    table |= {
        "EVENTS": people[:, 0],
        "WEIGHT_EVENT": weights[:, 0],
        "CENSORED": people[:, 1],
        "WEIGHT_CENSORED": weights[:, 1],
    }
    log.info("Weights from the incidence:\n%s", align_for_log(format_table(table)))
    return weights[own, 1 - event]


def _refuse(bands: list[IncidenceBand], k: int, people: IntegerMatrix, observed: float) -> NoReturn:
    band, (events, censored) = bands[k], people[k]
    advice = "Check that RATE is for one person and one unit of --time."
    if others := [j for j in np.flatnonzero(people.any(axis=1)).tolist() if j != k]:
        low, high = (bands[j] for j in sorted([k, next((j for j in others if j > k), others[-1])]))
        advice += (
            f" If it is, merge bands: give one line from {low.start:g} to {high.end:g}, with the population's "
            "events over its time at risk in them."
        )
    raise InputError(
        f"{band.place}: no positive weights give the rate {band.rate:g} to the band from {band.start:g} to "
        f"{band.end:g}, which has {events:,} with the event, {censored:,} censored and the rate {observed:.3g}. "
        + advice
    )


def format_weights_table(people: People, data: SurvivalData) -> bytes:
    assert data.weight is not None
    ids = {"FID": TextColumn.of(people.fids or people.iids), "IID": TextColumn.of(people.iids)}
    return format_table({**ids, "TIME": data.time, "EVENT": data.event.astype(np.int64), "WEIGHT": data.weight})
