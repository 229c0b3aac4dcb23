"""A square matrix under a header of IDs, as R and pandas write it."""

import re
from collections.abc import Iterator

from survscan.errors import InputError, examples, quoted
from survscan.io.kinship.kinship_file import Text, to_estimate
from survscan.io.kinship.kinship_file_base import Entries, KinshipFile
from survscan.io.tables.people_ids import People
from survscan.io.tables.table_column import to_number
from survscan.io.text.table_layout import split_fields

_WIDEST_LIST = 6  # a file with no more columns than this may be a list of pairs


def open_named_matrix(text: Text) -> KinshipFile | None:
    for number, line in text.head:
        below = [row for after, row in text.data if after > number]
        header = text.fields(line.lstrip("# "))
        first = split_fields(below[0], text.separator) if below else []
        if len(header) < 2 or len(first) < len(header):
            continue
        typos = int(first[0] in header)  # a row that has its column may have one, which is then named
        if sum(to_estimate(cell) is None for cell in first[1:]) > typos:
            continue
        if _are_values(header[1:]):
            return None  # values have begun, and no IDs came first
        names, row_names = _column_names(header, first)
        if len(first) > _WIDEST_LIST or _is_whole(names, [name for row in below for name in text.fields(row)[:1]]):
            _refuse_repeats(text, number, names)
            people = People(text.path, None, names)
            return KinshipFile(text.path, "named matrix", None, people, _entries(text, number, names, row_names))
    return None


def _are_values(cells: list[str]) -> bool:
    """IDs can be numbers too, even 12.3, but not all small ones."""
    numbers = [number for number in map(to_number, cells) if number is not None]
    return any(not number.is_integer() for number in numbers) and max(numbers) < 2


def _column_names(header: list[str], first: list[str]) -> tuple[list[str], bool]:
    """The IDs, without any heading for the row names; and whether the rows have names."""
    if not header[0]:
        return header[1:], True
    if any(first[len(header) :]) or (len(first) > len(header) and header[0] in _spellings(first[0])):
        return header, True
    if to_number(first[0]) is None or not set(header[1:]).isdisjoint(_spellings(first[0])):
        return header[1:], True
    return header, False


def _spellings(name: str) -> tuple[str, str]:
    """An ID, and the column name that R's data.frame makes of it: X007 for 007, and a.b for a-b."""
    valid = "NA." if name == "NA" else name if name[:1].isalpha() else f"X{name}"
    return name, re.sub(r"[^\w.]", ".", valid)


def _is_whole(names: list[str], rows: list[str]) -> bool:
    return len(set(rows)) == len(rows) == len(names) and all(set(_spellings(row)) & set(names) for row in rows)


def _refuse_repeats(text: Text, header: int, names: list[str]) -> None:
    seen: dict[str, int] = {}
    for column, name in enumerate(names):
        if seen.setdefault(name, column) != column:
            raise InputError(f"{text.path}, line {header}: the header of the matrix lists {quoted(name)} twice")


def _entries(text: Text, header: int, names: list[str], row_names: bool) -> Iterator[Entries]:
    """Puts R's column names right, in `names`, as their rows come."""
    unread, width = {name: row for row, name in enumerate(names)}, len(names) + row_names
    for line, fields in text.rows(header):
        place = f"{text.path}, line {line}"
        if len(fields) < width or any(fields[width:]):
            raise InputError(f"{place}: {len(fields):,} fields, where the {len(names):,} IDs above need {width:,}")
        if not unread:
            raise InputError(f"{place}: more rows than the {len(names):,} IDs in the header")
        name = fields[0] if row_names else names[-len(unread)]
        heading = next((spelling for spelling in _spellings(name) if spelling in unread), None)
        if heading is None:
            raise InputError(f"{place}: the row {quoted(name)} is repeated, or has no column in the header")
        row = unread.pop(heading)
        names[row] = name
        yield Entries.of_matrix_row(row, text.numbers(fields[row_names:width], line), line)
    if unread:
        raise InputError(f"{text.path}: the matrix has no row for {examples(unread)}. The file may be cut short.")
