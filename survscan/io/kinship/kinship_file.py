"""What the readers of kinship files share.

Every reader returns a `KinshipFile`, whose values come in batches of `KinshipEntries`. Those of text formats read
through a `KinshipText`, and those of matrices with no IDs inside find their people with `read_matrix_ids`.

Values are on one of two scales. The kinship coefficient of full siblings is 0.25, and their relatedness is twice that.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.io.tables.table_column import MISSING_WORDS, to_number
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    LINE_END,
    WHITE_SPACE,
    drop_trailing_empty,
    has_data,
    is_blank,
    look_ahead,
    separator_of_value_table,
    split_fields,
    split_plain_lines,
)

KINSHIP = "kinship"
RELATEDNESS = "relatedness"
FULL_SIBLING_VALUE = {KINSHIP: 0.25, RELATEDNESS: 0.5}  # on each scale

_BATCH_LINES = 4000  # lines that are split at a time
_NO_ESTIMATE_WORDS = MISSING_WORDS | {"-nan", "-inf"}  # what programs write where they have no estimate


class KinshipEntries(NamedTuple):
    """A batch of a kinship file's values. Each field has the shape `(entries,)`.

    Attributes:
        first: One person of each pair, as a row of the file's `people`.
        second: The other person, who is the same on the diagonal.
        value: The value on the file's own scale, or NaN where it is missing.
        line: The line that it is on, or its row in a binary matrix, counted from 1.
    """

    first: Integers
    second: Integers
    value: Floats
    line: Integers

    def take(self, chosen: Flags | Integers) -> Self:
        """The chosen entries. If all are flagged, they are not copied."""
        if chosen.dtype == bool and chosen.all():
            return self
        return type(self)(
            first=self.first[chosen], second=self.second[chosen], value=self.value[chosen], line=self.line[chosen]
        )

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        """The entries of any number of batches, even none, as one batch."""
        if len(batches) == 1:
            return batches[0]
        no_integers = np.empty(0, np.int64)
        return cls(
            first=np.concatenate([no_integers, *(batch.first for batch in batches)]),
            second=np.concatenate([no_integers, *(batch.second for batch in batches)]),
            value=np.concatenate([np.empty(0), *(batch.value for batch in batches)]),
            line=np.concatenate([no_integers, *(batch.line for batch in batches)]),
        )

    @classmethod
    def of_matrix_row(cls, row: int, values: Floats, line: int) -> Self:
        """The entries in one row of a matrix. Zeros are left out, since they may only pad the other triangle."""
        columns = np.flatnonzero(values != 0)
        count = len(columns)
        return cls(first=np.full(count, row), second=columns, value=values[columns], line=np.full(count, line))


@dataclass(frozen=True)
class KinshipFile:
    """A kinship file whose format is known, and whose entries can be read once.

    Attributes:
        path: The file.
        format: The name of its format, for the log.
        scale: `KINSHIP` or `RELATEDNESS`, or None if the format does not fix it.
        people: The people whom the entries refer to. They are complete only once the entries have been read.
        entries: Its values, in batches.
        lists_everyone: False for a list of pairs, which need only name those who have relatives.
        dense: Whether the format is known to hold noisy estimates for all pairs, even if none is negative.
        only_pairs: Which pairs it holds if it is one of KING's two files: those within families, or between them.
        line_unit: What `KinshipEntries.line` counts, for messages.
    """

    path: Path
    format: str
    scale: str | None
    people: People
    entries: Iterator[KinshipEntries]
    lists_everyone: bool = True
    dense: bool = False
    only_pairs: Literal["within", "between"] | None = None
    line_unit: str = "line"


class KinshipText:
    """A kinship file in text, whose first lines have been read so that its format can be told.

    Either `rows` or `column_batches` then reads it through, once, so the file may be a pipe.

    Attributes:
        head: The number and the text of each of the first lines that is not blank.
        data: The same without the comments.
        separator: The separator of its rows.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._later_lines = read_lines(path)
        self._first_lines = look_ahead(self._later_lines)
        self.head = [(number, line) for number, line in enumerate(self._first_lines, 1) if not is_blank(line)]
        if not self.head:
            raise InputError(f"{path}: the file is empty")
        self.data = [(number, line) for number, line in self.head if has_data(line)]
        second_half = [line for _, line in self.data[len(self.data) // 2 :]]  # which is clear of any title
        self.separator = separator_of_value_table(second_half, is_estimate)

    def fields(self, line: str) -> list[str]:
        """A line's fields, without the empty ones that trailing separators leave."""
        return drop_trailing_empty(split_fields(line, self.separator))

    def rows(self, header_line: int) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line with data below `header_line`, which is 0 if there is no header."""
        for number, line in enumerate(self._lines_below(header_line), header_line + 1):
            if has_data(line):
                yield number, split_fields(line, self.separator)

    def column_batches(
        self, header_line: int, width: int, wanted: Sequence[int]
    ) -> Iterator[tuple[Integers, list[list[str]]]]:
        """Read a table of `width` columns in batches, since it can have many millions of lines.

        Yields the line numbers of a batch's rows, and the cells of each of the `wanted` columns. `header_line` is 0 if
        there is no header. Joined files repeat the header, so its copies are skipped.
        """
        header = None
        if header_line and any(map(str.isalpha, self._first_lines[header_line - 1])):
            header = self._first_lines[header_line - 1]
        lines = self._lines_below(header_line)
        first_number = header_line + 1
        while batch := list(islice(lines, _BATCH_LINES)):
            line_numbers = np.arange(first_number, first_number + len(batch))
            cells = None if header in batch else split_plain_lines(batch, self.separator, width)
            if cells is None:
                kept = [k for k, line in enumerate(batch) if has_data(line) and line != header]
                cells = [cell for k in kept for cell in self._checked_cells(batch[k], first_number + k, width)]
                line_numbers = line_numbers[kept]
            first_number += len(batch)
            yield line_numbers, [cells[column :: width + 1] for column in wanted]

    def numbers(self, cells: list[str], line_numbers: Integers | int) -> Floats:
        """The cells as numbers, with NaN where there is no estimate. `line_numbers` has each one's line, or all's."""
        try:
            values = np.array(cells, np.float64)
            if "_" not in "".join(cells):  # Python would read 1_000 as a number
                return values
        except ValueError:
            pass
        value_of = {cell: to_estimate(cell) for cell in set(cells)}
        for k, cell in enumerate(cells):
            if value_of[cell] is None:
                line_number = np.broadcast_to(line_numbers, len(cells))[k]
                raise InputError(f"{self.path}, line {line_number}: {quoted(cell)} is not a number")
        return np.array([value_of[cell] for cell in cells], np.float64)

    def _lines_below(self, header_line: int) -> Iterator[str]:
        return chain(self._first_lines[header_line:], self._later_lines)

    def _checked_cells(self, line: str, number: int, width: int) -> list[str]:
        """One line's cells, followed by `LINE_END` as in `split_plain_lines`.

        A line with too few tabs is split again at any white space, since an editor may have put spaces for some.
        """
        fields = split_fields(line, self.separator)
        if len(fields) < width and self.separator == "\t":
            fields = split_fields(line, WHITE_SPACE)
        if len(fields) < width or any(fields[width:]):
            raise InputError(f"{self.path}, line {number}: expected {width} fields, found {quoted(line)}")
        return [*fields[:width], LINE_END]


def to_estimate(cell: str) -> float | None:
    """The number in a cell; NaN for what programs write where they have none; None for any other text."""
    return math.nan if cell.casefold() in _NO_ESTIMATE_WORDS else to_number(cell)


def is_estimate(cell: str) -> bool:
    """Whether a cell is a number, or a word for a missing one."""
    return to_estimate(cell) is not None


def uncompressed_name(path: Path) -> str:
    """A file's name without the ending of gzip or zstd."""
    return path.stem if path.suffix.lower() in (".gz", ".zst") else path.name


def read_matrix_ids(matrix: Path, ending: str = ".id") -> People:
    """Read the people of a matrix from the list beside it. a.grm.bin, a.grm.sp and a.grm.gz all use a.grm.id."""
    stem = uncompressed_name(matrix).removesuffix(".bin").removesuffix(".sp")
    path = matrix.with_name(stem + ending)
    if not path.exists():
        gzipped = Path(f"{path}.gz")
        if not gzipped.exists():
            raise InputError(f"{matrix}: its people must be listed in {path}, and there is no such file")
        path = gzipped

    people = read_people_list(path, None)
    if not len(people):
        raise InputError(f"{path}: the file lists no people")
    if len(set(people.matching_keys(with_family=True))) < len(people):
        data_lines = [number for number, line in enumerate(read_lines(path), 1) if has_data(line)]
        people.refuse_repeats(data_lines[-len(people) :])  # the last lines, so as to leave out any header
    return people


def size_mismatch_error(matrix: Path, found: str, people: People) -> InputError:
    """The error for a matrix that does not fit its list of people. `found` says what it has, such as "7 rows"."""
    return InputError(
        f"{matrix}: {found}, which does not fit the {len(people):,} people in {people.source}. "
        "The file is cut short, or the two do not belong together."
    )
