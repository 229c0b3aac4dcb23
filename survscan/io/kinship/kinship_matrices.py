"""Lists of pairs by row number: GCTA's .grm.gz and .grm.sp, and SAIGE's Matrix Market file.

Triangles and squares of bare values: plink's .rel and .king, as text or binary, and GCTA's .grm.bin.

A square matrix under a header of IDs, as R and pandas write it.
"""

import logging
import re
from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.kinship.kinship_file import (
    KINSHIP,
    RELATEDNESS,
    KinshipEntries,
    KinshipFile,
    KinshipText,
    misfit,
    read_ids,
    to_estimate,
)
from survscan.io.tables.people_ids import People
from survscan.io.tables.table_column import to_number
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_layout import split_fields, trimmed

log = logging.getLogger(__name__)

SAIGE_IDS = ".sampleIDs.txt"
_BANNER = re.compile(r"%%matrixmarket\s+matrix\s+coordinate\s+(real|integer)\s+(symmetric|general)\b", re.IGNORECASE)
_SIZES = re.compile(r"(\d{1,18}) (\d{1,18}) (\d{1,18})")


def open_grm(path: Path, name: str, scale: str) -> KinshipFile:
    """Two rows counted from 1, the number of variants, and the value."""
    people = read_ids(path)
    entries = _entries(KinshipText(path), people, above=0, width=4, origin=1)
    return KinshipFile(path, name, scale, people, _reaching_the_end(entries, path, people))


def open_sparse_grm(path: Path, name: str, scale: str) -> KinshipFile:
    """Two rows counted from 0, and the value."""
    people = read_ids(path)
    entries = _entries(KinshipText(path), people, above=0, width=3, origin=0)
    return KinshipFile(path, name, scale, people, _reaching_the_end(entries, path, people))


def open_matrix_market(text: KinshipText) -> KinshipFile | None:
    number, banner = text.head[0]
    if not banner.lstrip().lower().startswith("%%matrixmarket"):
        return None
    if not _BANNER.match(banner.lstrip()):
        expected = "a coordinate matrix of real values, symmetric or general"
        raise InputError(f"{text.path}, line {number}: expected {expected}, found {quoted(banner)}")
    people = read_ids(text.path, SAIGE_IDS)
    number, line = next(((n, line) for n, line in text.data if not line.lstrip().startswith("%")), text.head[-1])
    sizes = _SIZES.fullmatch(" ".join(line.split()))
    if not sizes:
        raise InputError(f"{text.path}, line {number}: expected rows, columns and entries, found {quoted(line)}")
    rows, columns, count = map(int, sizes.groups())
    if not rows == columns == len(people):
        raise misfit(text.path, f"{rows:,} rows and {columns:,} columns", people)
    entries = _counted(_entries(text, people, above=number, width=3, origin=1), text.path, count)
    return KinshipFile(text.path, "SAIGE .mtx", RELATEDNESS, people, entries)


def _entries(text: KinshipText, people: People, above: int, width: int, origin: int) -> Iterator[KinshipEntries]:
    for lines, (*pair, values) in text.columns(above, width, (0, 1, width - 1)):
        first, second = (_rows(text, cells, lines, people, origin) for cells in pair)
        yield KinshipEntries(first, second, text.numbers(values, lines), lines)


def _rows(text: KinshipText, cells: list[str], lines: Integers, people: People, origin: int) -> Integers:
    rows = text.numbers(cells, lines) - origin
    for k in np.flatnonzero(~((rows >= 0) & (rows < len(people)) & (rows == np.floor(rows))))[:1]:
        raise InputError(
            f"{text.path}, line {lines[k]}: {quoted(cells[k])} is not a row of {people.source}, "
            f"which this format counts from {origin} to {len(people) - 1 + origin}"
        )
    return rows.astype(np.int64)


def _reaching_the_end(batches: Iterator[KinshipEntries], path: Path, people: People) -> Iterator[KinshipEntries]:
    """GCTA writes everyone's diagonal, so it is a bad sign if the last person never comes."""
    reached = False
    for batch in batches:
        reached = reached or len(people) - 1 in batch.first or len(people) - 1 in batch.second
        yield batch
    if not reached:
        log.warning("%s", misfit(path, "no line has the last row", people))


def _counted(batches: Iterator[KinshipEntries], path: Path, expected: int) -> Iterator[KinshipEntries]:
    found = 0
    for batch in batches:
        found += len(batch.value)
        yield batch
    if found != expected:
        raise InputError(f"{path}: {found:,} entries, where its header says {expected:,}")


def open_text_matrix(path: Path, name: str, scale: str) -> KinshipFile:
    people = read_ids(path)
    return KinshipFile(path, name, scale, people, _text_rows(KinshipText(path), people, _shapes(people, scale)))


def open_binary_matrix(path: Path, name: str, scale: str) -> KinshipFile:
    """Only the size tells the shape and the precision."""
    people = read_ids(path)
    with report_read_errors(path):
        size = path.stat().st_size
    for widths, precision in product(_shapes(people, scale), (4, 8)):
        if widths.sum() * precision == size:
            return KinshipFile(path, name, scale, people, _binary_rows(path, widths, precision), line_unit="row")
    raise misfit(path, f"{size:,} bytes", people)


def _shapes(people: People, scale: str) -> tuple[Integers, Integers]:
    """The values in each row of a triangle and of a square. A triangle of KING's estimates has no diagonal."""
    return np.arange(len(people)) + (scale != KINSHIP), np.full(len(people), len(people))


def _text_rows(text: KinshipText, people: People, shapes: tuple[Integers, Integers]) -> Iterator[KinshipEntries]:
    triangle, square = shapes
    widths = square if text.data and len(text.fields(text.data[0][1])) == len(people) else triangle
    rows = np.flatnonzero(widths).tolist()
    lines = text.rows(0)
    for row, (line, fields) in zip(rows, chain(lines, [(0, [])]), strict=False):
        if not line:
            raise misfit(text.path, f"{rows.index(row):,} rows", people)
        if len(trimmed(fields)) != widths[row]:
            raise misfit(text.path, f"line {line} has {len(fields):,} values", people)
        yield KinshipEntries.of_matrix_row(row, text.numbers(fields, line), line)
    for line, _ in lines:
        raise misfit(text.path, f"line {line} is row {len(rows) + 1:,}", people)


def _binary_rows(path: Path, widths: Integers, precision: int) -> Iterator[KinshipEntries]:
    with report_read_errors(path), path.open("rb") as file:
        for row, width in enumerate(widths.tolist()):
            with np.errstate(invalid="ignore"):  # a signalling NaN
                values = np.frombuffer(file.read(width * precision), f"<f{precision}").astype(np.float64)
            yield KinshipEntries.of_matrix_row(row, values, row + 1)


_WIDEST_LIST = 6  # a file with no more columns than this may be a list of pairs


def open_named_matrix(text: KinshipText) -> KinshipFile | None:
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
            return KinshipFile(text.path, "named matrix", None, people, _named_entries(text, number, names, row_names))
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


def _refuse_repeats(text: KinshipText, header: int, names: list[str]) -> None:
    seen: dict[str, int] = {}
    for column, name in enumerate(names):
        if seen.setdefault(name, column) != column:
            raise InputError(f"{text.path}, line {header}: the header of the matrix lists {quoted(name)} twice")


def _named_entries(text: KinshipText, header: int, names: list[str], row_names: bool) -> Iterator[KinshipEntries]:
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
        yield KinshipEntries.of_matrix_row(row, text.numbers(fields[row_names:width], line), line)
    if unread:
        raise InputError(f"{text.path}: the matrix has no row for {examples(unread)}. The file may be cut short.")
