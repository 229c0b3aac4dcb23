"""Files that define sets of variants. Lines with the same name make one set."""

import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.formats.column import MISSING_WORDS, to_position
from survscan.formats.records import VARIANT_HEADINGS, Records, Shape, plain_heading

_SET_HEADINGS = {"gene", "geneid", "genename", "name", "pathway", "set", "setid", "setname", "symbol"}


@dataclass(frozen=True)
class Range:
    """Counted from 1, and closed."""

    chromosome: str
    start: int
    end: int


@dataclass(frozen=True)
class RangeSets:
    path: Path
    sets: dict[str, list[Range]]


@dataclass(frozen=True)
class ListedSets:
    path: Path
    sets: dict[str, list[bytes]]  # variant IDs


def read_sets(path: Path, form: str | None) -> RangeSets | ListedSets:
    """The forms are `ranges`, `bed` and `list`. Only its name tells a .bed from a file of ranges."""
    records = Records(path)
    if form is None and ".bed" in (suffix.lower() for suffix in path.suffixes[-2:]):
        form = "bed"
    if form is None:
        form = "ranges" if records.count(_BED) >= records.count(_LIST) else "list"
    if form == "list":
        listed: dict[str, list[bytes]] = {}
        for _, (name, variant) in records.rows(_LIST):
            listed.setdefault(name, []).append(variant.encode())
        return ListedSets(path, listed)
    ranges: dict[str, list[Range]] = {}
    for place, fields in records.rows(_BED if form == "bed" else _RANGES):
        found = _range(place, fields, form == "bed")
        name = fields[3] if fields[3:4] not in ([], [""], ["."]) else f"{found.chromosome}:{found.start}-{found.end}"
        ranges.setdefault(name, []).append(found)
    return RangeSets(path, ranges)


def _range(place: str, fields: list[str], from_zero: bool) -> Range:
    start, end = (to_position(field) or 0 for field in fields[1:3])
    if start > end:
        raise InputError(f"{place}: the start {quoted(fields[1])} is after the end {quoted(fields[2])}")
    chromosome = unicodedata.normalize("NFKC", fields[0])
    return Range(str(to_position(chromosome) or chromosome), start + from_zero, end)  # pandas may write 7 as 7.0


def _is_interval(fields: list[str]) -> bool:
    named = len(fields) >= 3 and len(fields[0].split()) == 1 and fields[0].casefold() not in MISSING_WORDS
    return named and None not in map(to_position, fields[1:3])


def _is_range_heading(fields: list[str]) -> bool:
    return len(fields) < 2 or not any(field.lower().removeprefix("chr")[:1].isdigit() for field in fields[:3])


def _is_list_heading(fields: list[str]) -> bool:
    if len(fields) == 2:
        return plain_heading(fields[1]) in VARIANT_HEADINGS or plain_heading(fields[0]) in VARIANT_HEADINGS
    return len(fields) < 2 or not any(map(str.isdigit, fields[1]))


_LIST = Shape(
    "a set's name and a variant's ID",
    (_SET_HEADINGS, VARIANT_HEADINGS),
    lambda fields: len(fields) == 2 and bool(fields[0]) and len(fields[1].split()) == 1,
    _is_list_heading,
)
_BED = Shape(
    "a chromosome, a start, an end and a set's name",
    ({"chr", "chrom", "chromosome"}, {"start", "chromstart", "from"}, {"end", "chromend", "stop", "to"}, _SET_HEADINGS),
    _is_interval,
    _is_range_heading,
)
_RANGES = replace(_BED, fits=lambda fields: _is_interval(fields) and any(fields[3:4]))
