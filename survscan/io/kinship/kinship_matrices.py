"""Reading kinship matrices, which come in three kinds.

1. Entries by row and column number: GCTA's .grm.gz and .grm.sp, and SAIGE's Matrix Market file.
2. A triangle or a square of bare values: plink's .rel and .king, as text or binary, and GCTA's .grm.bin.
3. A square under a header of IDs, as R and pandas write it.

The first two have their people in a list beside them. The readers that `kinship_formats` chooses by a file's ending
take the name of the format, for the log, and its scale. The others return None for a text in another format.
"""

import logging
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.kinship.kinship_file import (
    KINSHIP,
    RELATEDNESS,
    KinshipEntries,
    KinshipFile,
    KinshipText,
    is_estimate,
    read_matrix_ids,
    size_mismatch_error,
)
from survscan.io.tables.people_ids import People
from survscan.io.tables.table_column import to_number
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_layout import drop_trailing_empty, split_fields, split_header

log = logging.getLogger(__name__)

SAIGE_IDS_ENDING = ".sampleIDs.txt"  # follows the name of the matrix

_MATRIX_MARKET_BANNER = re.compile(
    r"%%matrixmarket\s+matrix\s+coordinate\s+(real|integer)\s+(symmetric|general)\b", re.IGNORECASE
)
_MATRIX_MARKET_SIZES = re.compile(r"(\d{1,18}) (\d{1,18}) (\d{1,18})")  # rows, columns and entries
_FLOAT_SIZES = (4, 8)  # the bytes of a value in a binary matrix
_WIDEST_PAIR_LIST = 6  # a file with no more columns than this may be a list of pairs


# 1. Entries by row and column number


def open_grm(path: Path, format_name: str, scale: str) -> KinshipFile:
    """Open GCTA's text matrix. A line has a row and a column counted from 1, the number of variants, and the value."""
    return _open_gcta_text(path, format_name, scale, width=4, first_row=1)


def open_sparse_grm(path: Path, format_name: str, scale: str) -> KinshipFile:
    """Open GCTA's sparse matrix. A line has a row and a column counted from 0, and the value."""
    return _open_gcta_text(path, format_name, scale, width=3, first_row=0)


def _open_gcta_text(path: Path, format_name: str, scale: str, width: int, first_row: int) -> KinshipFile:
    people = read_matrix_ids(path)
    entries = _numbered_entries(KinshipText(path), people, header_line=0, width=width, first_row=first_row)
    checked_entries = _warn_if_last_person_absent(entries, path, people)
    return KinshipFile(path=path, format=format_name, scale=scale, people=people, entries=checked_entries)


def open_matrix_market(text: KinshipText) -> KinshipFile | None:
    """Open SAIGE's sparse matrix: a banner, a line of sizes, and then a row, a column and a value on each line."""
    banner_number, banner = text.head[0]
    if not banner.lstrip().lower().startswith("%%matrixmarket"):
        return None
    if not _MATRIX_MARKET_BANNER.match(banner.lstrip()):
        expected = "a coordinate matrix of real values, symmetric or general"
        raise InputError(f"{text.path}, line {banner_number}: expected {expected}, found {quoted(banner)}")
    people = read_matrix_ids(text.path, SAIGE_IDS_ENDING)

    uncommented = ((number, line) for number, line in text.data if not line.lstrip().startswith("%"))
    sizes_number, sizes_line = next(uncommented, text.head[-1])
    sizes = _MATRIX_MARKET_SIZES.fullmatch(" ".join(sizes_line.split()))
    if not sizes:
        raise InputError(
            f"{text.path}, line {sizes_number}: expected rows, columns and entries, found {quoted(sizes_line)}"
        )
    rows, columns, entry_count = map(int, sizes.groups())
    if not rows == columns == len(people):
        raise size_mismatch_error(text.path, f"{rows:,} rows and {columns:,} columns", people)

    entries = _numbered_entries(text, people, header_line=sizes_number, width=3, first_row=1)
    checked_entries = _refuse_wrong_count(entries, text.path, entry_count)
    return KinshipFile(path=text.path, format="SAIGE .mtx", scale=RELATEDNESS, people=people, entries=checked_entries)


def _numbered_entries(
    text: KinshipText, people: People, header_line: int, width: int, first_row: int
) -> Iterator[KinshipEntries]:
    """Read lines of `width` fields that start with two people's numbers, from `first_row`, and end with a value."""
    for line_numbers, (firsts, seconds, values) in text.column_batches(header_line, width, (0, 1, width - 1)):
        yield KinshipEntries(
            first=_to_rows(text, firsts, line_numbers, people, first_row),
            second=_to_rows(text, seconds, line_numbers, people, first_row),
            value=text.numbers(values, line_numbers),
            line=line_numbers,
        )


def _to_rows(text: KinshipText, cells: list[str], line_numbers: Integers, people: People, first_row: int) -> Integers:
    """The people's numbers in these cells, as rows of `people` counted from 0."""
    rows = text.numbers(cells, line_numbers) - first_row
    is_valid = (rows >= 0) & (rows < len(people)) & (rows == np.floor(rows))
    if not is_valid.all():
        wrong = np.flatnonzero(~is_valid)[0]
        raise InputError(
            f"{text.path}, line {line_numbers[wrong]}: {quoted(cells[wrong])} is not a row of {people.source}, "
            f"which this format counts from {first_row} to {len(people) - 1 + first_row}"
        )
    return rows.astype(np.int64)


def _warn_if_last_person_absent(
    batches: Iterator[KinshipEntries], path: Path, people: People
) -> Iterator[KinshipEntries]:
    """Pass the batches on. GCTA writes everyone's diagonal, so it is a bad sign if the last person never comes."""
    last_row = len(people) - 1
    has_come = False
    for batch in batches:
        has_come = has_come or last_row in batch.first or last_row in batch.second
        yield batch
    if not has_come:
        log.warning("%s", size_mismatch_error(path, "no line has the last row", people))


def _refuse_wrong_count(batches: Iterator[KinshipEntries], path: Path, expected: int) -> Iterator[KinshipEntries]:
    """Pass the batches on, and raise `InputError` at the end unless they held the expected number of entries."""
    count = 0
    for batch in batches:
        count += len(batch.value)
        yield batch
    if count != expected:
        raise InputError(f"{path}: {count:,} entries, where its header says {expected:,}")


# 2. A triangle or a square of bare values


def open_text_matrix(path: Path, format_name: str, scale: str) -> KinshipFile:
    """Open a lower triangle or a square in text. The length of its first line tells which it is."""
    people = read_matrix_ids(path)
    entries = _text_matrix_entries(KinshipText(path), people, scale)
    return KinshipFile(path=path, format=format_name, scale=scale, people=people, entries=entries)


def open_binary_matrix(path: Path, format_name: str, scale: str) -> KinshipFile:
    """Open a lower triangle or a square of floats. Only the file's size tells its shape and its precision."""
    people = read_matrix_ids(path)
    with report_read_errors(path):
        file_size = path.stat().st_size
    shapes = (_triangle_widths(people, scale), _square_widths(people))
    for widths, float_size in product(shapes, _FLOAT_SIZES):
        if widths.sum() * float_size == file_size:
            entries = _binary_matrix_entries(path, widths, float_size)
            return KinshipFile(
                path=path, format=format_name, scale=scale, people=people, entries=entries, line_unit="row"
            )
    raise size_mismatch_error(path, f"{file_size:,} bytes", people)


def _triangle_widths(people: People, scale: str) -> Integers:
    """The number of values in each row of a lower triangle. One of KING's estimates has no diagonal."""
    below_diagonal = np.arange(len(people))
    return below_diagonal if scale == KINSHIP else below_diagonal + 1


def _square_widths(people: People) -> Integers:
    return np.full(len(people), len(people))


def _text_matrix_entries(text: KinshipText, people: People, scale: str) -> Iterator[KinshipEntries]:
    first_width = len(text.fields(text.data[0][1])) if text.data else 0
    widths = _square_widths(people) if first_width == len(people) else _triangle_widths(people, scale)
    rows = np.flatnonzero(widths).tolist()  # a triangle with no diagonal has no line for the first person
    lines = text.rows(header_line=0)
    for rows_read, row in enumerate(rows):
        line = next(lines, None)
        if line is None:
            raise size_mismatch_error(text.path, f"{rows_read:,} rows", people)
        number, fields = line
        values = drop_trailing_empty(fields)
        if len(values) != widths[row]:
            raise size_mismatch_error(text.path, f"line {number} has {len(values):,} values", people)
        yield KinshipEntries.of_matrix_row(row, text.numbers(values, number), number)

    extra_line = next(lines, None)
    if extra_line is not None:
        number, _ = extra_line
        raise size_mismatch_error(text.path, f"line {number} is row {len(rows) + 1:,}", people)


def _binary_matrix_entries(path: Path, widths: Integers, float_size: int) -> Iterator[KinshipEntries]:
    with report_read_errors(path), path.open("rb") as file:
        for row, width in enumerate(widths.tolist()):
            with np.errstate(invalid="ignore"):  # the file may hold a signalling NaN
                values = np.frombuffer(file.read(width * float_size), f"<f{float_size}").astype(np.float64)
            yield KinshipEntries.of_matrix_row(row, values, line=row + 1)


# 3. A square under a header of IDs


class _MatrixHeader(NamedTuple):
    ids: list[str]  # of the columns, without any heading for the row names
    has_row_names: bool


def open_named_matrix(text: KinshipText) -> KinshipFile | None:
    """Open a square matrix under a header of IDs.

    Its header has no known heading for `table_layout` to find. It is the first line that has a row of values below it.
    """
    for number, line in text.head:
        lines_below = [below for below_number, below in text.data if below_number > number]
        headings = drop_trailing_empty(split_header(line, text.separator))
        first_row = split_fields(lines_below[0], text.separator) if lines_below else []
        if not _is_matrix_row(first_row, headings):
            continue
        if _are_kinship_values(headings[1:]):
            return None  # the values have begun, and no IDs came first
        header = _parse_header(headings, first_row)
        if len(first_row) > _WIDEST_PAIR_LIST or _has_row_for_each_id(text, header.ids, lines_below):
            _refuse_repeated_ids(text, number, header.ids)
            return KinshipFile(
                path=text.path,
                format="named matrix",
                scale=None,
                people=People(text.path, None, header.ids),
                entries=_named_matrix_entries(text, number, header),
            )
    return None


def _is_matrix_row(row: list[str], headings: list[str]) -> bool:
    """Whether a row has a field for each heading, and values in all but the first."""
    if len(headings) < 2 or len(row) < len(headings):
        return False
    # A row whose name is in the header may have one typo, so that the message can name it.
    allowed_typos = 1 if row[0] in headings else 0
    typos = sum(1 for cell in row[1:] if not is_estimate(cell))
    return typos <= allowed_typos


def _are_kinship_values(cells: list[str]) -> bool:
    """Whether these are values, and not IDs. IDs can be numbers too, even 12.3, but not all small ones."""
    numbers = [number for number in map(to_number, cells) if number is not None]
    return any(not number.is_integer() for number in numbers) and max(numbers) < 2


def _parse_header(headings: list[str], first_row: list[str]) -> _MatrixHeader:
    """Tell whether the rows have names, and whether the header has a heading for those."""
    if not headings[0]:  # R's write.csv and pandas leave that heading empty
        return _MatrixHeader(headings[1:], has_row_names=True)
    first_cell = first_row[0]
    extra_fields = first_row[len(headings) :]
    if any(extra_fields) or (extra_fields and headings[0] in _spellings(first_cell)):  # write.table leaves it out
        return _MatrixHeader(headings, has_row_names=True)
    if to_number(first_cell) is None or not set(headings[1:]).isdisjoint(_spellings(first_cell)):  # it is a word
        return _MatrixHeader(headings[1:], has_row_names=True)
    return _MatrixHeader(headings, has_row_names=False)


def _spellings(name: str) -> tuple[str, str]:
    """An ID, and the column name that R's data.frame makes of it: X007 for 007, and a.b for a-b."""
    if name == "NA":
        return name, "NA."
    prefixed = name if name[:1].isalpha() else f"X{name}"
    return name, re.sub(r"[^\w.]", ".", prefixed)


def _has_row_for_each_id(text: KinshipText, ids: list[str], lines: list[str]) -> bool:
    """Whether these lines are named by the IDs, once each. That tells a small matrix from a list of pairs."""
    row_names = [name for line in lines for name in text.fields(line)[:1]]
    if not len(set(row_names)) == len(row_names) == len(ids):
        return False
    return all(set(_spellings(name)) & set(ids) for name in row_names)


def _refuse_repeated_ids(text: KinshipText, header_line: int, ids: list[str]) -> None:
    seen = set()
    for name in ids:
        if name in seen:
            raise InputError(f"{text.path}, line {header_line}: the header of the matrix lists {quoted(name)} twice")
        seen.add(name)


def _named_matrix_entries(text: KinshipText, header_line: int, header: _MatrixHeader) -> Iterator[KinshipEntries]:
    """The entries, a row at a time. Where R has altered a column's name, the row's name replaces it in `header.ids`."""
    ids = header.ids
    unread_rows = {name: row for row, name in enumerate(ids)}
    first_value = 1 if header.has_row_names else 0
    width = first_value + len(ids)
    for number, fields in text.rows(header_line):
        place = f"{text.path}, line {number}"
        if len(fields) < width or any(fields[width:]):
            raise InputError(f"{place}: {len(fields):,} fields, where the {len(ids):,} IDs above need {width:,}")
        if not unread_rows:
            raise InputError(f"{place}: more rows than the {len(ids):,} IDs in the header")
        name = fields[0] if header.has_row_names else ids[len(ids) - len(unread_rows)]
        heading = next((spelling for spelling in _spellings(name) if spelling in unread_rows), None)
        if heading is None:
            raise InputError(f"{place}: the row {quoted(name)} is repeated, or has no column in the header")
        row = unread_rows.pop(heading)
        ids[row] = name
        yield KinshipEntries.of_matrix_row(row, text.numbers(fields[first_value:width], number), number)
    if unread_rows:
        raise InputError(f"{text.path}: the matrix has no row for {examples(unread_rows)}. The file may be cut short.")
