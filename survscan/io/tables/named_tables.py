"""Reading phenotype and covariate tables, whose columns are known by their names in a header.

Only the columns that are asked for are kept, however wide the file is. A column is held as one string, with "\\0"
between its cells, and is called a joined column here.
"""

import csv
import difflib
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import People, refuse_too_many_people
from survscan.io.tables.table_column import TableColumn, to_number
from survscan.io.text.cells import split_columns
from survscan.io.text.lines import LONGEST_LINE, read_line_batches
from survscan.io.text.table_layout import (
    ID_NAMES,
    ROW_NAMES,
    TableLayout,
    columns_named,
    find_layout,
    find_row_name_layout,
    has_data,
    is_plain,
    look_ahead,
    split_fields,
    split_rows,
)

log = logging.getLogger(__name__)

_MOST_NAMED_COLUMNS = 1000  # that an option may name, as many as a model may have terms
_BATCH_ROWS = 2000  # rows that are held as Python objects at a time
_NUMBERED_NAME = re.compile(r"(?P<stem>.*?)(?P<number>\d+)")  # such as PC10
# A range as REGENIE, a shell or R has it, such as PC{1:10}, PC{1..10}, PC[1-10] or PC1:PC10.
_FOREIGN_RANGE = re.compile(
    r"(?P<stem>[^{\[:]*?)[{\[]?(?P<first>\d+)(:|\.\.|-(?=\d+[}\]]))(?P=stem)?(?P<last>\d+)[}\]]?"
)

csv.field_size_limit(LONGEST_LINE)


@dataclass(frozen=True)
class PeopleTable:
    """The part of a table that was asked for: the person of each row, and some columns by their names in the header."""

    people: People
    columns: dict[str, TableColumn]


class TableFile:
    """A table whose header has been read. `read` takes the rest, and can be called once, so the file may be a pipe.

    Args:
        path: The file.
        id_column: The heading that --id-col gives, if any.
        missing_codes: The codes that --missing-code gives, or None for PLINK's −9.
    """

    def __init__(self, path: Path, id_column: str | None, missing_codes: tuple[str, ...] | None) -> None:
        self.path = path
        self._missing_codes = missing_codes

        line_batches = read_line_batches(path)
        lines_taken: list[str] = []
        head = look_ahead(_lines_with_copy(line_batches, lines_taken))
        layout = find_layout(head, id_column, least_columns=2) or _layout_with_row_names_as_ids(path, head, id_column)
        if layout is None:
            raise _no_header_error(path, head, id_column)
        self.layout: TableLayout = layout
        self._line_batches = chain([lines_taken[layout.header_line :]], line_batches)

        # A row with one of these IDs needs a closer look. A heading may belong to a second header, in joined files.
        headings = {spelling for name in layout.names for spelling in (name, name.upper(), name.lower())}
        self._suspect_ids = {"", *headings, *(f"#{heading}" for heading in headings)}

    @property
    def data_names(self) -> list[str]:
        """The names of all the columns that are not IDs."""
        id_columns = (self.layout.id_column, self.layout.fid_column)
        return [
            name
            for column, name in enumerate(self.layout.names)
            if name and column not in id_columns and name.lower() not in ID_NAMES
        ]

    def has_column(self, name: str) -> bool:
        """Whether a column has this name, in any letter case."""
        return name.casefold() in self._columns_by_folded_name

    @cached_property
    def _columns_by_folded_name(self) -> dict[str, list[int]]:
        """The columns of each name in lower case, so that a wide header is not searched for every name."""
        columns: dict[str, list[int]] = {}
        for column, name in enumerate(self.layout.names):
            columns.setdefault(name.casefold(), []).append(column)
        return columns

    def resolve_name(self, name: str, option: str) -> str:
        """The header's spelling of a name that the user gave to `option`. Exactly one column must match."""
        names = self.layout.names
        candidates = self._columns_by_folded_name.get(name.casefold(), [])
        columns = [candidates[index] for index in columns_named([names[column] for column in candidates], name)]
        place = f"{self.path}, line {self.layout.header_line}"
        if len(columns) > 1:
            raise InputError(f"{place}: {option} {quoted(name)} could be column {columns[0] + 1} or {columns[1] + 1}")
        if not columns:
            suggestion = _suggest_name(name, names)
            listed = examples(filter(None, names), 30)
            raise InputError(f"{place}: no column {quoted(name)} for {option}.{suggestion} The columns are {listed}.")
        return names[columns[0]]

    def expand_range(self, name: str, option: str) -> list[str]:
        """The header's spellings of the columns that a name or a range stands for.

        PC1-PC10 is a range by number, and age-sex is one by position in the header, as in PLINK.
        """
        if not self.has_column(name):
            hyphens = [index for index, character in enumerate(name) if character == "-"]
            for hyphen in hyphens:
                first = name[:hyphen]
                last = name[hyphen + 1 :]
                names = self._range_by_number(first, last, option) or self._range_by_position(first, last, option)
                if names:
                    return names
        return [self.resolve_name(name, option)]

    def _range_by_number(self, first: str, last: str, option: str) -> list[str]:
        """The columns from PC1 to PC10, or from PC1 to 10. It is empty if the two are not such a range."""
        low = _NUMBERED_NAME.fullmatch(first)
        high = _NUMBERED_NAME.fullmatch(last)
        if not low or not high or high["stem"] not in (low["stem"], ""):
            return []
        digits = len(low["number"])  # PC01 is followed by PC02
        numbers = range(int(low["number"]), int(high["number"]) + 1)
        self.refuse_too_many_columns(numbers.stop - numbers.start, f"{option} {quoted(f'{first}-{last}')}")
        return [self.resolve_name(f"{low['stem']}{number:0{digits}}", option) for number in numbers]

    def _range_by_position(self, first: str, last: str, option: str) -> list[str]:
        """The columns from one to another. It is empty unless both exist, and are in that order."""
        if not (first and last and self.has_column(first) and self.has_column(last)):
            return []
        names = self.layout.names
        start = names.index(self.resolve_name(first, option))
        end = names.index(self.resolve_name(last, option))
        in_range = list(filter(None, names[start : end + 1]))
        self.refuse_too_many_columns(len(in_range), f"{option} {quoted(f'{first}-{last}')}")
        return [self.resolve_name(name, option) for name in in_range]

    def refuse_too_many_columns(self, count: int, option: str) -> None:
        """Raise `InputError` if an option names more columns than the limit."""
        if count > _MOST_NAMED_COLUMNS:
            raise InputError(f"{self.path}: {option} names {count:,} columns, and the limit is {_MOST_NAMED_COLUMNS:,}")

    def read(self, names: Sequence[str], repeats: bool = False) -> PeopleTable:
        """Read the people, and the columns with these names, which must be spelled as in the header.

        With `repeats`, a person may have several rows, as in a table of episodes.
        """
        layout = self.layout
        wanted = list(dict.fromkeys(names))
        fid_column = layout.id_column if layout.fid_column is None else layout.fid_column
        id_columns = [layout.id_column, fid_column, *layout.other_id_columns]
        data_columns = [layout.names.index(name) for name in wanted]
        line_numbers, joined_columns = self._read_joined_columns(id_columns + data_columns, repeats)

        people = self._people_of(joined_columns[: len(id_columns)], line_numbers)
        if not repeats:
            people.refuse_repeats(line_numbers)

        all_rows = np.arange(len(line_numbers))
        columns = {
            name: TableColumn(
                source=self.path,
                name=name,
                joined_cells=joined_cells,
                line_numbers=line_numbers,
                rows=all_rows,
                semicolon_separated=layout.separator == ";",
                missing_codes=self._missing_codes,
            )
            for name, joined_cells in zip(wanted, joined_columns[len(id_columns) :], strict=True)
        }
        return PeopleTable(people, columns)

    def _people_of(self, joined_ids: list[str], line_numbers: Integers) -> People:
        """The people, from the joined columns of IIDs, of FIDs, and of any other IDs, which must equal the IIDs."""
        layout = self.layout
        iids, fids, *other_ids = (list(map(str.strip, joined.split("\0"))) for joined in joined_ids)
        for column, ids in zip(layout.other_id_columns, other_ids, strict=True):
            for row, other_id in enumerate(ids):
                if other_id != iids[row]:
                    place = f"{self.path}, line {line_numbers[row]}"
                    raise layout.conflicting_ids_error(place, column, iids[row], other_id)
        return People(self.path, None if layout.fid_column is None else fids, iids)

    def _read_joined_columns(self, columns: list[int], repeats: bool) -> tuple[Integers, list[str]]:
        """The line number of each row, and these columns, joined. The first two must be the IIDs and the FIDs."""
        pieces: list[list[str]] = [[] for _ in columns]
        line_numbers: list[int] = []
        for batch in self._joined_batches(columns, line_numbers):
            for column_pieces, piece in zip(pieces, batch, strict=True):
                column_pieces.append(piece)
            refuse_too_many_people(self.path, len(line_numbers))
            if not repeats and _has_repeated_person(joined_iids=batch[0], joined_fids=batch[1]):
                break  # that is an error whatever follows
        if not line_numbers:
            raise InputError(f"{self.path}: no rows below the header on line {self.layout.header_line}")
        return np.array(line_numbers), ["\0".join(column_pieces) for column_pieces in pieces]

    def _joined_batches(self, columns: list[int], line_numbers: list[int]) -> Iterator[list[str]]:
        """These columns, joined, for some rows at a time. Each row's line number is appended to `line_numbers`.

        Plain lines are split in bulk. From the first batch that is not plain, the file is read row by row.
        """
        lines_above = self.layout.header_line
        for lines in filter(None, self._line_batches):
            batch = self._split_in_bulk(lines, columns)
            if batch is None:
                remaining_lines = chain(lines, chain.from_iterable(self._line_batches))
                rows = map(itemgetter(*columns), self._person_rows(remaining_lines, lines_above, line_numbers))
                while some_rows := list(islice(rows, _BATCH_ROWS)):
                    yield list(map("\0".join, zip(*some_rows, strict=True)))
                return
            line_numbers += range(lines_above + 1, lines_above + 1 + len(lines))
            lines_above += len(lines)
            yield batch

    def _split_in_bulk(self, lines: list[str], columns: list[int]) -> list[str] | None:
        """These columns, joined; or None if some line needs a closer look."""
        if not is_plain(lines, self.layout.separator, len(self.layout.names)):
            return None
        batch = split_columns(lines, self.layout.separator, columns)
        iids = batch[0].split("\0")
        return batch if self._suspect_ids.isdisjoint(iids) else None

    def _person_rows(self, lines: Iterator[str], lines_above: int, line_numbers: list[int]) -> Iterator[list[str]]:
        """The fields of each row that holds a person. Its line number is appended to `line_numbers`."""
        reader = split_rows(lines, self.layout.separator)
        width = len(self.layout.names)
        id_column = self.layout.id_column
        suspect_ids = self._suspect_ids
        last_line = 0
        try:
            for row in reader:
                first_line = last_line + 1
                last_line = reader.line_num
                is_ordinary = len(row) == width and row[id_column] not in suspect_ids and first_line == last_line
                if is_ordinary or self._holds_person(row, lines_above + first_line):
                    line_numbers.append(lines_above + first_line)
                    yield row
        except csv.Error as error:
            raise InputError(f"{self.path}, line {lines_above + last_line + 1}: {error}") from None

    def _holds_person(self, row: list[str], line_number: int) -> bool:
        """Judge a row that is out of the ordinary: True to take it, False to skip it, or else an `InputError`."""
        layout = self.layout
        width = len(layout.names)
        place = f"{self.path}, line {line_number}"
        shown = quoted(layout.separator.join(row))
        if any("\n" in field and field.count(layout.separator) >= width - 1 for field in row):
            raise InputError(f"{place}: a quotation mark is not closed, in {shown}")
        if not any(map(str.strip, row)) or layout.is_header(row):
            return False
        if len(row) == width and layout.has_id_heading(row) and row[0] != "#" and self._has_several_headings(row):
            raise InputError(f"{place}: a second header, with other columns or another order: {shown}")
        if row[0].startswith("#"):
            return False
        if len(row) < width or any(map(str.strip, row[width:])):
            raise InputError(f"{place}: {len(row)} fields, where the header has {width}: {shown}")
        if not row[layout.id_column].strip():
            raise InputError(f"{place}: no ID in {shown}")
        return True

    def _has_several_headings(self, row: list[str]) -> bool:
        """One heading does not make a header, since a person may be called ID."""
        cells = {cell.lstrip("#").casefold() for cell in row if cell}
        return len(cells.intersection(map(str.casefold, self.layout.names))) > 1


def _lines_with_copy(line_batches: Iterator[list[str]], copy: list[str]) -> Iterator[str]:
    """The lines one at a time. Each batch that is begun is added whole to `copy`, so that none of it is lost."""
    for lines in line_batches:
        copy += lines
        yield from lines


def _layout_with_row_names_as_ids(path: Path, head: list[str], id_column: str | None) -> TableLayout | None:
    """The layout of a table with row names and no ID column. Numbers are taken for IDs only if --id-col says so."""
    layout = find_row_name_layout(head)
    if layout is None:
        return None
    rows = (split_fields(line, layout.separator) for line in head[layout.header_line :] if has_data(line))
    row_names = [row[0] for row in rows if row]
    is_asked_for = (id_column or "").casefold() == ROW_NAMES
    if not is_asked_for and any(to_number(name) is not None for name in row_names):
        raise InputError(
            f"{path}: found no header with a column IID, ID or eid, and the row names ({examples(row_names, 3)}) may "
            f"only count the rows. If they are the IDs, give --id-col {ROW_NAMES}; else name the ID column."
        )
    log.info("%s has no ID column, so its row names are the IDs (%s)", path, examples(row_names, 3))
    return layout


def _suggest_name(name: str, headings: Sequence[str]) -> str:
    """A sentence, after a space, on what a name that is no heading may have meant. It may be empty."""
    foreign = _FOREIGN_RANGE.fullmatch(name)
    if foreign:
        own_spelling = f"{foreign['stem']}{foreign['first']}-{foreign['stem']}{foreign['last']}"
        return f" Write a range as {quoted(own_spelling)}."
    similar = difflib.get_close_matches(name, headings, n=1)
    return f" Did you mean {quoted(similar[0])}?" if similar else ""


def _no_header_error(path: Path, head: list[str], id_column: str | None) -> InputError:
    first_line = next((line for line in head if line.strip()), None)
    if first_line is None:
        return InputError(f"{path}: the file is empty")
    wanted = f"{quoted(id_column)}, IID, ID or eid" if id_column else "IID, ID or eid (--id-col names another)"
    return InputError(f"{path}: found no header with a column {wanted}. The file starts with {quoted(first_line)}.")


def _has_repeated_person(joined_iids: str, joined_fids: str) -> bool:
    iids = joined_iids.split("\0")
    if len(set(iids)) == len(iids):
        return False
    return len(set(zip(iids, joined_fids.split("\0"), strict=True))) < len(iids)
