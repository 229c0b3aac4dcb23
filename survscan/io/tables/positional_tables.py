"""Reading tables whose columns are known by their position, unless a recognised header gives another order.

Files of sets, of weights and of incidence are such tables. They need no header, and may have titles above the data, so
`table_layout.find_layout` cannot serve. Instead the caller describes a row with a `RowFormat`. Each separator that
`table_layout` offers is tried on the first lines, with and without a header, and the way that fits the most rows wins.

A "place" is a file and a line as a message names them, such as "sets.txt, line 7".
"""

import logging
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import SPREADSHEET_ERROR
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    WHITE_SPACE,
    drop_trailing_empty,
    has_row_numbers,
    is_blank,
    look_ahead,
    plain_heading,
    possible_separators,
    split_fields,
    split_header,
)

log = logging.getLogger(__name__)

# The headings of a column of variants' IDs, as `plain_heading` spells them.
VARIANT_HEADINGS = {
    "id",
    "marker",
    "markerid",
    "markername",
    "rsid",
    "snp",
    "snpid",
    "snps",
    "variant",
    "variantid",
    "variants",
}
UNNAMED_HEADERS = (["V1", "V2"], ["", "0"])  # how R heads two columns that have no names, and pandas a series
_MOST_SHOWN_HEADINGS = 5  # in the message about an ambiguous header


@dataclass(frozen=True)
class RowFormat:
    """What the rows of one kind of file look like.

    Attributes:
        expected: What a line holds, in words, for messages.
        headings: For each column in its usual order, the headings that name it, as `plain_heading` spells them.
        fits: Whether a line's fields are a valid row.
        is_heading: Whether the fields of a line above the data are a title or a header, and not a row with a typo.
    """

    expected: str
    headings: Sequence[Collection[str]]
    fits: Callable[[list[str]], bool]
    is_heading: Callable[[list[str]], bool]


@dataclass(frozen=True)
class _Interpretation:
    """One way to read the lines of a file."""

    separator: str
    first_column: int  # 1 to skip R's row numbers, and otherwise 0
    header_line: int = 0  # 0 if no header was recognised, in which case the fields below are not used
    header_width: int = 0
    columns: Sequence[int] | None = None  # where the header has each column of the `RowFormat`
    ambiguous_headings: Sequence[str] = ()  # headings with an equal claim to be one of those columns

    @property
    def reorders_columns(self) -> bool:
        return self.columns is not None and list(self.columns) != list(range(len(self.columns)))

    def fields(self, line: str) -> list[str]:
        """A line's fields, in the order of the `RowFormat`. There are none if they do not line up with the header."""
        fields = split_fields(line, self.separator)[self.first_column :]
        if self.columns is not None:
            if self._is_misaligned(fields):
                return []
            fields = [fields[column] if column < len(fields) else "" for column in self.columns]
        return drop_trailing_empty(fields)

    def _is_misaligned(self, fields: list[str]) -> bool:
        """A separator within a cell, or an empty cell between spaces, would put values under other headings."""
        lacks_cell = self.separator == WHITE_SPACE and self.header_width > 2 and len(fields) < self.header_width
        return lacks_cell or any(fields[self.header_width :])


class PositionalTable:
    """A file whose first lines have been read, so that several formats can be tried on them.

    Either `rows` or `lines` then reads it through, once, so the file may be a pipe.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = (unicodedata.normalize("NFC", line) for line in read_lines(path))  # an accent has two encodings
        self._numbered_rest = ((number, line) for number, line in enumerate(lines, 1) if not is_blank(line))
        self._numbered_head = look_ahead(self._numbered_rest, size=lambda numbered: len(numbered[1]))
        if not self._numbered_head:
            raise InputError(f"{path}: the file is empty")

    @property
    def head(self) -> list[str]:
        """The first lines that are neither blank nor comments."""
        return self._head_below(0)

    def sample(self, row_format: RowFormat) -> list[list[str]]:
        """The fields of those of the first lines that fit a format."""
        return self._fitting_rows(row_format, self._best_interpretation(row_format))

    def has_header(self, row_format: RowFormat) -> bool:
        """Whether a header names the columns of a format, and the first lines below it all fit."""
        best = self._best_interpretation(row_format)
        if not best.header_line:
            return False
        return len(self._fitting_rows(row_format, best)) == len(self._head_below(best.header_line))

    def lines(self) -> Iterator[tuple[str, str]]:
        """The place and the text of each line that is not a comment, for a format that has no columns."""
        numbered_lines = chain(self._numbered_head, self._numbered_rest)
        return ((f"{self.path}, line {number}", line) for number, line in numbered_lines if not _is_comment(line))

    def rows(self, row_format: RowFormat) -> Iterator[tuple[str, list[str]]]:
        """The place and the fields of each line below any title and header. One that does not fit is an error."""
        best = self._best_interpretation(row_format)
        if best.ambiguous_headings:
            headings = " or ".join(map(quoted, best.ambiguous_headings))
            raise InputError(f"{self.path}, line {best.header_line}: {headings} could be meant. Rename all but one.")

        data_has_begun = False
        for number, line in chain(self._numbered_head, self._numbered_rest):
            if number <= best.header_line or _is_comment(line):
                continue
            place = f"{self.path}, line {number}"
            fields = best.fields(line)
            if not data_has_begun and not best.header_line and row_format.is_heading(fields):
                log_heading(place, line)
                continue
            if not row_format.fits(fields) or any("\t" in field for field in fields):
                raise InputError(f"{place}: expected {row_format.expected}, found {quoted(line)}")
            data_has_begun = True
            yield place, fields
        if not data_has_begun:
            _, last_line = self._numbered_head[-1]
            raise InputError(f"{self.path}: expected {row_format.expected} on each line, found {quoted(last_line)}")

    def _head_below(self, line_number: int) -> list[str]:
        return [line for number, line in self._numbered_head if number > line_number and not _is_comment(line)]

    def _fitting_rows(self, row_format: RowFormat, interpretation: _Interpretation) -> list[list[str]]:
        rows = map(interpretation.fields, self._head_below(interpretation.header_line))
        return [fields for fields in rows if row_format.fits(fields) and not row_format.is_heading(fields)]

    def _best_interpretation(self, row_format: RowFormat) -> _Interpretation:
        """The way of reading under which the most of the first lines fit. Of equally good ones, the first."""

        def fitting_count(interpretation: _Interpretation) -> int:
            return len(self._fitting_rows(row_format, interpretation))

        candidates = list(self._interpretations(row_format))
        # A header that gives another order is never overruled by rows that happen to fit without it.
        reordering = [candidate for candidate in candidates if candidate.reorders_columns and fitting_count(candidate)]
        candidates = reordering or candidates
        best = max(candidates, key=fitting_count)
        if fitting_count(best):
            return best
        # Nothing fits. The way that finds the most fields gives the clearest message.
        _, last_line = self._numbered_head[-1]
        return max(candidates, key=lambda candidate: len(candidate.fields(last_line)))

    def _interpretations(self, row_format: RowFormat) -> Iterator[_Interpretation]:
        """Every way to read the file, in order of preference."""
        lines = self.head
        for separator in possible_separators(lines):
            rows = [split_fields(line, separator) for line in lines]
            first_columns = (1, 0) if has_row_numbers(rows) else (0,)
            for first_column in first_columns:
                yield from self._interpretations_with_header(row_format, separator, first_column)
                yield _Interpretation(separator, first_column)

    def _interpretations_with_header(
        self, row_format: RowFormat, separator: str, first_column: int
    ) -> Iterator[_Interpretation]:
        """One for each line above the data that names all the columns."""
        for number, line in self._numbered_head:
            names = [plain_heading(name) for name in split_header(line, separator)]
            if first_column == 1 and names[:1] == [""]:
                names = names[1:]
            matches = [_matching_columns(names, known, usual) for usual, known in enumerate(row_format.headings)]
            if matches and all(matches):
                ambiguous = next((columns for columns in matches if len(columns) > 1), [])
                yield _Interpretation(
                    separator=separator,
                    first_column=first_column,
                    header_line=number,
                    header_width=len(names),
                    columns=[columns[0] for columns in matches],
                    ambiguous_headings=[names[column] for column in ambiguous[:_MOST_SHOWN_HEADINGS]],
                )
            if not _is_comment(line) and not row_format.is_heading(split_fields(line, separator)):
                return  # the data have begun


def log_heading(place: str, line: str) -> None:
    """Tell the user that a line was skipped as a title or a header."""
    log.info("%s is taken as a heading: %s", place, quoted(line))


def _matching_columns(names: list[str], known_headings: Collection[str], usual_column: int) -> list[int]:
    """The columns that have one of these headings. Of several, one that is in the usual position is meant."""
    columns = [column for column, name in enumerate(names) if name in known_headings]
    return [usual_column] if usual_column in columns else columns


def _is_comment(line: str) -> bool:
    """Unlike in `table_layout.has_data`, a line that starts with #N/A or #REF! is a row, and is not dropped unseen."""
    return line.lstrip().startswith("#") and not SPREADSHEET_ERROR.match(line.lstrip())
