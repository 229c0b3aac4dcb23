"""Reading a file of sets in any format, which is told from its name and first lines unless the user gives it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from survscan.errors import InputError
from survscan.io.sets.group_files import is_older_saige, is_regenie, is_saige, read_regenie, read_saige
from survscan.io.sets.set_definitions import ListedSets, RangeSets
from survscan.io.sets.set_tables import (
    count_list_rows,
    count_range_rows,
    is_headed_list,
    is_plink,
    read_list,
    read_plink,
    read_ranges,
)
from survscan.io.tables.positional_tables import PositionalTable

# The reader for each value of --sets-format.
_READERS: dict[str, Callable[[PositionalTable], RangeSets | ListedSets]] = {
    "ranges": partial(read_ranges, is_bed=False),
    "bed": partial(read_ranges, is_bed=True),
    "list": read_list,
    "plink": read_plink,
    "regenie": read_regenie,
    "saige": read_saige,
}


def read_sets(path: Path, form: str | None) -> RangeSets | ListedSets:
    """Read a file of sets. `form` is the value of --sets-format, or None to detect it. The file may be a pipe."""
    table = PositionalTable(path)
    chosen_form = form or _detect_format(table)
    try:
        definitions = _READERS[chosen_form](table)
    except InputError as error:
        if form:
            raise
        raise InputError(f"{str(error).rstrip('.')}. {describe_detected_format(chosen_form)}") from None
    if not definitions.sets:
        raise InputError(f"{path}: the file has no sets")
    return definitions


def describe_detected_format(form: str) -> str:
    """A sentence to end an error message with, in case the format was guessed wrongly."""
    return f"The file was read as --sets-format {form}."


def _detect_format(table: PositionalTable) -> str:
    """Try the formats from the most distinctive to the least."""
    if _is_bed(table):
        return "bed"
    if is_saige(table):
        return "saige"
    if is_headed_list(table):
        return "list"
    if is_regenie(table):
        return "regenie"
    range_rows = count_range_rows(table)
    if not range_rows and is_plink(table):
        return "plink"
    if not range_rows and is_older_saige(table):
        return "saige"
    return "ranges" if range_rows >= count_list_rows(table) else "list"


def _is_bed(table: PositionalTable) -> bool:
    """Only its name tells a .bed from a file of ranges, unless it has a genome browser's track line."""
    if any(suffix.lower() == ".bed" for suffix in table.path.suffixes[-2:]):
        return True
    return any(line.startswith("track ") and "=" in line for line in table.head)
