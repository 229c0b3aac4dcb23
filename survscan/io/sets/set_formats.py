"""Telling the form of a file of sets."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from survscan.errors import InputError
from survscan.io.sets.group_files import is_older_saige, is_regenie, is_saige, read_regenie, read_saige
from survscan.io.sets.set_definitions import ListedSets, RangeSets
from survscan.io.sets.set_tables import (
    count_listed,
    count_ranges,
    is_headed_list,
    is_plink,
    read_list,
    read_plink,
    read_ranges,
)
from survscan.io.tables.positional_tables import PositionalTable

_READERS: dict[str, Callable[[PositionalTable], RangeSets | ListedSets]] = {
    "ranges": partial(read_ranges, from_zero=False),
    "bed": partial(read_ranges, from_zero=True),
    "list": read_list,
    "plink": read_plink,
    "regenie": read_regenie,
    "saige": read_saige,
}


def read_sets(path: Path, form: str | None) -> RangeSets | ListedSets:
    """The file is read once, so it may be a pipe."""
    records = PositionalTable(path)
    found = form or _detect(records)
    try:
        read = _READERS[found](records)
    except InputError as error:
        raise error if form else InputError(f"{str(error).rstrip('.')}. {describe_detected_format(found)}") from None
    if not read.sets:
        raise InputError(f"{path}: the file has no sets")
    return read


def describe_detected_format(form: str) -> str:
    return f"The file was read as --sets-format {form}."


def _detect(records: PositionalTable) -> str:
    """Only its name tells a .bed from a file of ranges, unless it has a browser's track line."""
    named = ".bed" in (suffix.lower() for suffix in records.path.suffixes[-2:])
    if named or any(line.startswith("track ") and "=" in line for line in records.head):
        return "bed"
    if is_saige(records):
        return "saige"
    if is_headed_list(records):
        return "list"
    if is_regenie(records):
        return "regenie"
    ranges = count_ranges(records)
    if not ranges and is_plink(records):
        return "plink"
    if not ranges and is_older_saige(records):
        return "saige"
    return "ranges" if ranges >= count_listed(records) else "list"
