"""Phenotype and covariate tables. Only the columns that are asked for are kept, however wide the file."""

import csv
import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import People, refuse_too_many
from survscan.io.tables.table_column import TableColumn
from survscan.io.text.cells import split_columns
from survscan.io.text.lines import LONGEST_LINE, read_runs
from survscan.io.text.table_layout import ID_NAMES, TableLayout, find_layout, is_plain, look_ahead, matching, split_rows

_BATCH = 2000  # rows held as Python objects at a time
_NUMBERED = re.compile(r"(.*?)(\d+)")

csv.field_size_limit(LONGEST_LINE)


@dataclass(frozen=True)
class PeopleTable:
    people: People
    columns: dict[str, TableColumn]  # by the name in the header


class TableFile:
    """A table whose header has been read. `read` takes the rest, once, so the file may be a pipe."""

    def __init__(self, path: Path, id_column: str | None, missing_codes: tuple[str, ...] | None) -> None:
        self.path, self._missing_codes = path, missing_codes
        runs, seen = read_runs(path), list[str]()
        head = look_ahead(_kept(runs, seen))
        layout = find_layout(head, id_column, least_columns=2)
        if layout is None:
            first = next((line for line in head if line.strip()), None)
            if first is None:
                raise InputError(f"{path}: the file is empty")
            wanted = (
                f"{quoted(id_column)}, IID, ID or eid"
                if id_column
                else "IID, ID or eid (--id-col names another; row names need a heading)"
            )
            raise InputError(f"{path}: found no header with a column {wanted}. The file starts with {quoted(first)}.")
        self.layout: TableLayout = layout
        self._runs = chain([seen[layout.header_line :]], runs)
        # A heading in the place of an ID may be a second header, in files that were joined.
        headings = {spelling for name in layout.names for spelling in (name, name.upper(), name.lower())}
        self._odd_ids = {"", *headings, *(f"#{heading}" for heading in headings)}

    @property
    def data_names(self) -> list[str]:
        """Every named column that is not an ID."""
        ids = (self.layout.iid, self.layout.fid)
        return [
            name for k, name in enumerate(self.layout.names) if name and k not in ids and name.lower() not in ID_NAMES
        ]

    def has_column(self, name: str) -> bool:
        return bool(matching(self.layout.names, name))

    def resolve_name(self, name: str, option: str) -> str:
        """The header's spelling of a name that the user gave."""
        names = self.layout.names
        found = matching(names, name)
        place = f"{self.path}, line {self.layout.header_line}"
        if len(found) > 1:
            raise InputError(f"{place}: {option} {quoted(name)} could be column {found[0] + 1} or {found[1] + 1}")
        if not found:
            close = "".join(f" Did you mean {quoted(other)}?" for other in difflib.get_close_matches(name, names, 1))
            listed = examples(filter(None, names), 30)
            raise InputError(f"{place}: no column {quoted(name)} for {option}.{close} The columns are {listed}.")
        return names[found[0]]

    def expand_range(self, name: str, option: str) -> list[str]:
        """A name, or a range: PC1-PC10 by number, and age-sex by position in the header, as in PLINK."""
        splits = (
            [] if self.has_column(name) else [(name[:k], name[k + 1 :]) for k, mark in enumerate(name) if mark == "-"]
        )
        for first, last in splits:
            low, high = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
            if low and high and high[1] in (low[1], "") and int(low[2]) <= int(high[2]):
                numbers = range(int(low[2]), int(high[2]) + 1)
                return [self.resolve_name(f"{low[1]}{number:0{len(low[2])}}", option) for number in numbers]
            if first and last and self.has_column(first) and self.has_column(last):
                start, end = (self.layout.names.index(self.resolve_name(side, option)) for side in (first, last))
                if start <= end:
                    return [
                        self.resolve_name(column, option) for column in self.layout.names[start : end + 1] if column
                    ]
        return [self.resolve_name(name, option)]

    def read(self, names: Sequence[str], repeats: bool = False) -> PeopleTable:
        """The people, and the columns with these resolved names. With `repeats`, a person may have many rows."""
        layout = self.layout
        wanted = list(dict.fromkeys(names))
        ids = [layout.iid, layout.iid if layout.fid is None else layout.fid, *layout.rivals]
        lines, texts = self._columns([*ids, *map(layout.names.index, wanted)], repeats)
        iids, fids, *rivals = (list(map(str.strip, text.split("\0"))) for text in texts[: len(ids)])
        for rival, others in zip(layout.rivals, rivals, strict=True):
            for row in (row for row, other in enumerate(others) if other != iids[row]):
                raise layout.rivalry(f"{self.path}, line {lines[row]}", rival, iids[row], others[row])
        people = People(self.path, None if layout.fid is None else fids, iids)
        if not repeats:
            people.refuse_repeats(lines)
        common = (lines, np.arange(len(lines)), layout.separator == ";", self._missing_codes)
        columns = zip(wanted, texts[len(ids) :], strict=True)
        return PeopleTable(people, {name: TableColumn(self.path, name, text, *common) for name, text in columns})

    def _columns(self, fields: list[int], repeats: bool) -> tuple[Integers, list[str]]:
        """The line of each row, and each field's cells, joined. The first two fields name the person."""
        pieces: list[list[str]] = [[] for _ in fields]
        numbers: list[int] = []
        for columns in self._batches(fields, numbers):
            for piece, cells in zip(pieces, columns, strict=True):
                piece.append(cells)
            refuse_too_many(self.path, len(numbers))
            iids = columns[0].split("\0")
            suspect = not repeats and len(set(iids)) < len(iids)
            if suspect and len(set(zip(iids, columns[1].split("\0"), strict=True))) < len(iids):
                break  # someone is here twice, which is an error whatever follows
        if not numbers:
            raise InputError(f"{self.path}: no rows below the header on line {self.layout.header_line}")
        return np.array(numbers), ["\0".join(piece) for piece in pieces]

    def _batches(self, fields: list[int], numbers: list[int]) -> Iterator[list[str]]:
        """The same for some rows, adding their lines to `numbers`. Plain runs need no look at each row."""
        above, separator, width = self.layout.header_line, self.layout.separator, len(self.layout.names)
        for run in filter(None, self._runs):
            columns = split_columns(run, separator, fields) if is_plain(run, separator, width) else None
            if not columns or not self._odd_ids.isdisjoint(columns[0].split("\0")):
                lines = chain(run, chain.from_iterable(self._runs))
                rows = map(itemgetter(*fields), self._rows(lines, above, numbers))
                while batch := list(islice(rows, _BATCH)):
                    yield list(map("\0".join, zip(*batch, strict=True)))
                return
            numbers += range(above + 1, above + 1 + len(run))
            above += len(run)
            yield columns

    def _rows(self, lines: Iterator[str], above: int, numbers: list[int]) -> Iterator[list[str]]:
        """The rows that hold a person."""
        reader: Any = split_rows(lines, self.layout.separator)
        width, iid, done, odd = len(self.layout.names), self.layout.iid, 0, self._odd_ids
        try:
            for row in reader:
                line, done = done + 1, reader.line_num
                ordinary = len(row) == width and row[iid] not in odd and line == done
                if ordinary or self._is_person(row, above + line):
                    numbers.append(above + line)
                    yield row
        except csv.Error as error:
            raise InputError(f"{self.path}, line {above + done + 1}: {error}") from None

    def _is_person(self, row: list[str], line: int) -> bool:
        """Judge a row that is out of the ordinary: skip it, take it or stop."""
        width, separator = len(self.layout.names), self.layout.separator
        place, shown = f"{self.path}, line {line}", quoted(separator.join(row))
        if any("\n" in field and field.count(separator) >= width - 1 for field in row):
            raise InputError(f"{place}: a quotation mark is not closed, in {shown}")
        if not any(map(str.strip, row)) or self.layout.is_header(row):
            return False
        if len(row) == width and self.layout.has_id_heading(row) and row[0] != "#" and self._names_a_column(row):
            raise InputError(f"{place}: a second header, with other columns or another order: {shown}")
        if row[0].startswith("#"):
            return False
        if len(row) < width or any(map(str.strip, row[width:])):
            raise InputError(f"{place}: {len(row)} fields, where the header has {width}: {shown}")
        if not row[self.layout.iid].strip():
            raise InputError(f"{place}: no ID in {shown}")
        return True

    def _names_a_column(self, row: list[str]) -> bool:
        """Besides the ID's: one person may be called ID."""
        cells = {cell.lstrip("#").casefold() for cell in row if cell}
        return len(cells.intersection(map(str.casefold, self.layout.names))) > 1


def _kept(runs: Iterator[list[str]], seen: list[str]) -> Iterator[str]:
    for run in runs:
        seen += run
        yield from run
