"""Tables whose columns are known by their place, unless a header that we recognise gives another order."""

import logging
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import SPREADSHEET_ERROR
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import SEPARATORS, WHITE_SPACE, is_blank, look_ahead, split_fields, trimmed

log = logging.getLogger(__name__)

VARIANT_HEADINGS = {
    *("id", "marker", "markerid", "markername", "rsid"),
    *("snp", "snpid", "snps", "variant", "variantid", "variants"),
}
UNNAMED = (["V1", "V2"], ["", "0"])  # how R heads two columns that have no names, and pandas a series


@dataclass(frozen=True)
class RowFormat:
    """One kind of file."""

    expected: str  # what a line holds, for messages
    headings: Sequence[Collection[str]]  # the usual names of each column, in lower case and without punctuation
    fits: Callable[[list[str]], bool]
    is_heading: Callable[[list[str]], bool]  # whether a line above the data is a title or a header, and not a typo


@dataclass(frozen=True)
class _Reading:
    separator: str
    header: int = 0  # the number of its line, if it was recognised
    columns: Sequence[int] | None = None
    row_names: bool = False
    width: int = 0  # of the header
    rivals: Sequence[str] = ()  # headings with an equal claim to be one of the columns

    def fields(self, line: str) -> list[str]:
        fields = split_fields(line, self.separator)[self.row_names :]
        if self.columns is not None:
            fields = [] if self._is_shifted(fields) else [fields[k] if k < len(fields) else "" for k in self.columns]
        return trimmed(fields)

    def _is_shifted(self, fields: list[str]) -> bool:
        """A separator within a cell, or an empty cell between spaces, would put values under other headings."""
        short = self.separator == WHITE_SPACE and 2 < self.width > len(fields)
        return short or any(fields[self.width :])


class PositionalTable:
    """The file is read once, so it may be a pipe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = (unicodedata.normalize("NFC", line) for line in read_lines(path))  # an accent has two encodings
        self._lines = ((number, line) for number, line in enumerate(lines, 1) if not is_blank(line))
        self._head = look_ahead(self._lines, size=lambda numbered: len(numbered[1]))
        if not self._head:
            raise InputError(f"{path}: the file is empty")

    @property
    def head(self) -> list[str]:
        """The first lines that are not comments."""
        return [line for _, line in self._head if not _is_comment(line)]

    def sample(self, shape: RowFormat) -> list[list[str]]:
        """The fields of those of the first lines that fit."""
        return self._sample(shape, self._reading(shape))

    def is_headed(self, shape: RowFormat) -> bool:
        """Whether a header names its columns, and the first lines below all fit."""
        reading = self._reading(shape)
        below = sum(number > reading.header and not _is_comment(line) for number, line in self._head)
        return bool(reading.header) and len(self._sample(shape, reading)) == below

    def lines(self) -> Iterator[tuple[str, str]]:
        """The place and the text of each line that is not a comment, for a form that has no columns."""
        lines = chain(self._head, self._lines)
        return ((f"{self.path}, line {number}", line) for number, line in lines if not _is_comment(line))

    def rows(self, shape: RowFormat) -> Iterator[tuple[str, list[str]]]:
        """The place and the fields of each line below any title and header. All must fit."""
        reading, started = self._reading(shape), False
        if reading.rivals:
            rivals = " or ".join(map(quoted, reading.rivals))
            raise InputError(f"{self.path}, line {reading.header}: {rivals} could be meant. Rename all but one.")
        for number, line in chain(self._head, self._lines):
            if number <= reading.header or _is_comment(line):
                continue
            place, fields = f"{self.path}, line {number}", reading.fields(line)
            if not started and not reading.header and shape.is_heading(fields):
                log_heading(place, line)
                continue
            if not shape.fits(fields) or any("\t" in field for field in fields):
                raise InputError(f"{place}: expected {shape.expected}, found {quoted(line)}")
            started = True
            yield place, fields
        if not started:
            raise InputError(f"{self.path}: expected {shape.expected} on each line, found {quoted(self._head[-1][1])}")

    def _sample(self, shape: RowFormat, reading: _Reading) -> list[list[str]]:
        rows = (reading.fields(line) for n, line in self._head if n > reading.header and not _is_comment(line))
        return [fields for fields in rows if shape.fits(fields) and not shape.is_heading(fields)]

    def _reading(self, shape: RowFormat) -> _Reading:
        lines, options = self.head, []
        tabs = {line.rstrip().count("\t") for line in lines}
        for separator in SEPARATORS[:1] if len(tabs) == 1 and tabs != {0} else SEPARATORS:
            row_names = has_row_names([split_fields(line, separator) for line in lines])
            for skip in (True, False) if row_names else (False,):
                options += [*self._by_header(shape, separator, skip), _Reading(separator, row_names=skip)]
        # A header that gives another order is never overruled by rows that happen to fit without it.
        moved = [x for x in options if x.columns and list(x.columns) != list(range(len(x.columns)))]
        options = [x for x in moved if self._sample(shape, x)] or options
        best = max(options, key=lambda reading: len(self._sample(shape, reading)))
        if self._sample(shape, best):
            return best
        return max(options, key=lambda reading: len(reading.fields(self._head[-1][1])))  # for the clearest message

    def _by_header(self, shape: RowFormat, separator: str, row_names: bool) -> Iterator[_Reading]:
        for number, line in self._head:
            names = [plain_heading(name) for name in split_fields(line.lstrip("# "), separator)]
            names = names[1:] if row_names and names[:1] == [""] else names
            places = [[k for k, name in enumerate(names) if name in known] for known in shape.headings]
            if places and all(places):
                # Of several, one that is in its usual place is meant.
                places = [[usual] if usual in found else found for usual, found in enumerate(places)]
                rivals = next(([names[k] for k in found[:5]] for found in places if len(found) > 1), [])
                yield _Reading(separator, number, [found[0] for found in places], row_names, len(names), rivals)
            if not _is_comment(line) and not shape.is_heading(split_fields(line, separator)):
                return


def log_heading(place: str, line: str) -> None:
    log.info("%s is taken as a heading: %s", place, quoted(line))


def plain_heading(name: str) -> str:
    return "".join(filter(str.isalnum, name)).lower()


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not SPREADSHEET_ERROR.match(line.lstrip())


def has_row_names(rows: list[list[str]]) -> bool:
    """R's write.csv leaves their heading empty, and write.table leaves it out."""
    if len(rows) < 2 or not rows[0] or not all(row and row[0].isdecimal() for row in rows[1:]):
        return False
    header, *body = rows
    distinct = len({row[0] for row in body}) == len(body)
    short = distinct and not any(map(str.isdecimal, header)) and len(header) + 1 == len(body[0])
    return not header[0] or short
