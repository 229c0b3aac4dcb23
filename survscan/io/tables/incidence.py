"""A table of the population's incidence by age band."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from survscan.errors import InputError
from survscan.io.tables.positional_tables import PositionalTable, RowFormat
from survscan.io.tables.table_column import MISSING_WORDS, to_number

_HEADINGS = ({"start", "from", "agestart", "agefrom"}, {"end", "to", "ageend", "ageto"}, {"rate", "incidence"})
_OPEN_END = {"inf", "+inf", "infinity", *MISSING_WORDS}
MOST_BANDS = 100_000


@dataclass(frozen=True)
class IncidenceBand:
    """From `start` up to, but without, `end`. The rate is of events for a person and a unit of time."""

    start: float
    end: float
    rate: float
    place: str


def read_incidence(path: Path) -> list[IncidenceBand]:
    """In order of age, with no gap."""
    bands: list[IncidenceBand] = []
    shape = RowFormat("three numbers, START END RATE", _HEADINGS, lambda x: bool(_numbers(x)), _is_heading)
    for place, fields in PositionalTable(path).rows(shape):
        start, end, rate = _numbers(fields)
        if not 0 <= start < end:
            raise InputError(f"{place}: a band from {start:g} to {end:g} needs a START from 0, and a later END")
        if not 0 <= rate < math.inf:
            raise InputError(f"{place}: the rate {rate:g} is negative or not finite")
        if len(bands) == MOST_BANDS:
            raise InputError(f"{place}: more than {MOST_BANDS:,} bands, which is the limit")
        bands.append(IncidenceBand(start, end, rate, place))
    bands.sort(key=lambda band: band.start)
    for before, band in pairwise(bands):
        if band.start != before.end:
            raise InputError(
                f"{band.place}: this band starts at {band.start:g}, and the one before ends at {before.end:g}. Each "
                "END must be the next START: the ages 35 to 39 are the band from 35 to 40."
            )
    return bands


def _numbers(fields: list[str]) -> list[float]:
    """Empty if they are not a band."""
    found = [math.inf if k == 1 and x.casefold() in _OPEN_END else to_number(x) for k, x in enumerate(fields)]
    return [x for x in found if x is not None] if len(found) == 3 and None not in found else []


def _is_heading(fields: list[str]) -> bool:
    return not fields or (to_number(fields[0]) is None and not fields[0][:1].isdigit())
