"""Reading a table of the population's incidence by age band, whose columns are START, END and RATE."""

import math
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from survscan.errors import InputError
from survscan.io.tables.positional_tables import PositionalTable, RowFormat
from survscan.io.tables.table_column import MISSING_WORDS, to_number

MOST_BANDS = 100_000  # a longer table is refused before it fills memory

_START_HEADINGS = {"start", "from", "agestart", "agefrom"}
_END_HEADINGS = {"end", "to", "ageend", "ageto"}
_RATE_HEADINGS = {"rate", "incidence"}
_OPEN_END_WORDS = {"inf", "+inf", "infinity", *MISSING_WORDS}  # an END that means no upper limit


@dataclass(frozen=True)
class IncidenceBand:
    """An interval of age, [start, end), in which the incidence is constant.

    Attributes:
        start: The age at which it begins, in the unit of --time.
        end: The age at which the next begins. It may be infinite.
        rate: The events for one person and one unit of time.
        place: Its file and line, for messages.
    """

    start: float
    end: float
    rate: float
    place: str


def read_incidence(path: Path) -> list[IncidenceBand]:
    """The bands in order of age. Each must start where the one before ends."""
    row_format = RowFormat(
        expected="three numbers, START END RATE",
        headings=(_START_HEADINGS, _END_HEADINGS, _RATE_HEADINGS),
        fits=_is_band,
        is_heading=_is_heading,
    )
    bands: list[IncidenceBand] = []
    for place, fields in PositionalTable(path).rows(row_format):
        start, end, rate = _band_numbers(fields)
        if not 0 <= start < end:
            raise InputError(f"{place}: a band from {start:g} to {end:g} needs a START from 0, and a later END")
        if not 0 <= rate < math.inf:
            raise InputError(f"{place}: the rate {rate:g} is negative or not finite")
        if len(bands) == MOST_BANDS:
            raise InputError(f"{place}: more than {MOST_BANDS:,} bands, which is the limit")
        bands.append(IncidenceBand(start=start, end=end, rate=rate, place=place))

    bands.sort(key=lambda band: band.start)
    for previous, band in pairwise(bands):
        if band.start != previous.end:
            raise InputError(
                f"{band.place}: this band starts at {band.start:g}, and the one before ends at {previous.end:g}. Each "
                "END must be the next START: the ages 35 to 39 are the band from 35 to 40."
            )
    return bands


def _band_numbers(fields: list[str]) -> list[float]:
    """The start, the end and the rate; or an empty list if the fields are not a band."""
    if len(fields) != 3:
        return []
    start = to_number(fields[0])
    end = math.inf if fields[1].casefold() in _OPEN_END_WORDS else to_number(fields[1])
    rate = to_number(fields[2])
    if start is None or end is None or rate is None:
        return []
    return [start, end, rate]


def _is_band(fields: list[str]) -> bool:
    return bool(_band_numbers(fields))


def _is_heading(fields: list[str]) -> bool:
    """A line that starts with a digit or a number is a band, even if it has a typo."""
    return not fields or (to_number(fields[0]) is None and not fields[0][:1].isdigit())
