"""Files that define sets of variants. Lines with the same name make one set."""

from dataclasses import dataclass
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.formats.column import to_position
from survscan.formats.records import Records

_VARIANT_HEADINGS = {"id", "marker", "markerid", "rsid", "snp", "snpid", "snps", "variant", "variantid", "variants"}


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
        form = "ranges" if records.count(_is_interval) >= max(1, records.count(_is_pair)) else "list"
    return _read_list(records) if form == "list" else _read_ranges(records, form == "bed")


def _read_list(records: Records) -> ListedSets:
    def is_heading(fields: list[str]) -> bool:
        if len(fields) == 2:
            return "".join(filter(str.isalnum, fields[1])).lower() in _VARIANT_HEADINGS
        return len(fields) < 2 or not any(map(str.isdigit, fields[1]))

    sets: dict[str, list[bytes]] = {}
    for _, (name, variant) in records.rows(_is_pair, is_heading, "a set's name and a variant's ID"):
        sets.setdefault(name, []).append(variant.encode())
    return ListedSets(records.path, sets)


def _read_ranges(records: Records, bed: bool) -> RangeSets:
    def fits(fields: list[str]) -> bool:
        return _is_interval(fields) and (bed or any(fields[3:4]))

    def is_heading(fields: list[str]) -> bool:
        return not any(field[:1].isdigit() for field in fields[1:2]) and not any(map(str.isdecimal, fields[2:3]))

    sets: dict[str, list[Range]] = {}
    expected = "a chromosome, a start, an end and a set's name"
    for place, fields in records.rows(fits, is_heading, expected):
        start, end = (to_position(field) or 0 for field in fields[1:3])
        if start > end:
            raise InputError(f"{place}: the start {quoted(fields[1])} is after the end {quoted(fields[2])}")
        found = Range(fields[0], start + bed, end)
        name = fields[3] if fields[3:4] not in ([], [""], ["."]) else f"{found.chromosome}:{found.start}-{found.end}"
        sets.setdefault(name, []).append(found)
    return RangeSets(records.path, sets)


def _is_interval(fields: list[str]) -> bool:
    return len(fields) >= 3 and len(fields[0].split()) == 1 and None not in map(to_position, fields[1:3])


def _is_pair(fields: list[str]) -> bool:
    return len(fields) == 2 and bool(fields[0]) and len(fields[1].split()) == 1
