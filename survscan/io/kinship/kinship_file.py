"""The cells of a kinship text, in batches: such a file can have many millions of lines.

What every kinship reader returns.

The list of people that comes beside a matrix.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, product
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.io.tables.table_column import MISSING_WORDS, to_number
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import SEPARATORS, WHITE_SPACE, has_data, is_blank, look_ahead, split_fields, trimmed

_BATCH = 4000
_END = "\0"  # marks the end of a line; no text has one
_NO_ESTIMATE = MISSING_WORDS | {"-nan", "-inf"}


class KinshipText:
    """A file whose first lines have been seen. The rest is read once, so it may be a pipe."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rest = read_lines(path)
        self._start = look_ahead(self._rest)
        self.head = [(number, line) for number, line in enumerate(self._start, 1) if not is_blank(line)]
        if not self.head:
            raise InputError(f"{path}: the file is empty")
        self.data = [(number, line) for number, line in self.head if has_data(line)]
        self.separator = _separator([line for _, line in self.data[len(self.data) // 2 :]])  # clear of any title

    def fields(self, line: str) -> list[str]:
        """Without the empty ones that trailing separators leave."""
        return trimmed(split_fields(line, self.separator))

    def rows(self, above: int) -> Iterator[tuple[int, list[str]]]:
        """The number and the fields of each line with data below this one."""
        for number, line in enumerate(chain(self._start[above:], self._rest), above + 1):
            if has_data(line):
                yield number, split_fields(line, self.separator)

    def columns(self, above: int, width: int, wanted: Sequence[int]) -> Iterator[tuple[Integers, list[list[str]]]]:
        """Line numbers and the wanted columns, below a header on line `above`. Joined files repeat the header."""
        header = self._start[above - 1] if above and any(map(str.isalpha, self._start[above - 1])) else None
        lines, first = chain(self._start[above:], self._rest), above + 1
        while batch := list(islice(lines, _BATCH)):
            numbers = np.arange(first, first + len(batch))
            cells = None if header in batch else self._plain_cells(batch, width)
            if cells is None:
                kept = [k for k, line in enumerate(batch) if has_data(line) and line != header]
                cells = [cell for k in kept for cell in self._cells(batch[k], first + k, width)]
                numbers = numbers[kept]
            first += len(batch)
            yield numbers, [cells[column :: width + 1] for column in wanted]

    def numbers(self, cells: list[str], lines: Integers | int) -> Floats:
        """NaN where there is no estimate. `lines` is the line of each cell, or of all."""
        try:
            values = np.array(cells, np.float64)
            if "_" not in "".join(cells):  # Python reads 1_000
                return values
        except ValueError:
            pass
        meaning = {cell: to_estimate(cell) for cell in set(cells)}
        self.refuse(cells, lines, lambda cell: meaning[cell] is None, "is not a number")
        return np.array([meaning[cell] for cell in cells], np.float64)

    def refuse(self, cells: list[str], lines: Integers | int, is_wrong: Callable[[str], bool], problem: str) -> None:
        """Stop at the first cell that is wrong."""
        for k, cell in enumerate(cells):
            if is_wrong(cell):
                raise InputError(f"{self.path}, line {np.broadcast_to(lines, len(cells))[k]}: {quoted(cell)} {problem}")

    def _plain_cells(self, lines: list[str], width: int) -> list[str] | None:
        """The fast way, for lines as programs write them; None if any is different."""
        mark = self.separator
        text = _unquoted(f"{mark}{_END}{mark}".join(lines), mark)
        padded = mark != WHITE_SPACE and any(space in text for space in " \t\xa0" if space != mark)
        blank = mark * width + _END in f"{text}{mark}{_END}"
        if padded or blank or '"' in text or "#" in text:
            return None
        cells = text.split() if mark == WHITE_SPACE else text.split(mark)
        fits = len(cells) + 1 == len(lines) * (width + 1) and set(cells[width :: width + 1]) <= {_END}
        return cells if fits else None

    def _cells(self, line: str, number: int, width: int) -> list[str]:
        fields = split_fields(line, self.separator)
        if len(fields) < width and self.separator == "\t":  # an editor has put spaces for some tabs
            fields = split_fields(line, WHITE_SPACE)
        if len(fields) < width or any(fields[width:]):
            raise InputError(f"{self.path}, line {number}: expected {width} fields, found {quoted(line)}")
        return [*fields[:width], _END]


def to_estimate(cell: str) -> float | None:
    """A number; NaN for what programs write where they have none; None for any other text."""
    return math.nan if cell.casefold() in _NO_ESTIMATE else to_number(cell)


def _unquoted(text: str, separator: str) -> str:
    """Without quotation marks, if they only enclose whole fields. A separator inside one then gives too many fields."""
    if '"' not in text:
        return text
    bounded = f"{separator}{text}{separator}"
    whole = 2 * bounded.count(f'{separator}"') == 2 * bounded.count(f'"{separator}') == text.count('"')
    return text.replace('"', "") if whole else text


def _separator(lines: list[str]) -> str:
    """The first that parts a line into three fields or more; with a value among them, unless there is only a header."""
    fallback = None
    for line, separator in product(lines, SEPARATORS):
        fields = split_fields(line, separator)
        if len(fields) >= 3 and len(fields[0].split()) <= 1:
            if any(to_estimate(field) is not None for field in fields if field):
                return separator
            fallback = fallback or separator
    return fallback or WHITE_SPACE


KINSHIP, RELATEDNESS = "kinship", "relatedness"
FULL_SIBLING_VALUE = {KINSHIP: 0.25, RELATEDNESS: 0.5}


class KinshipEntries(NamedTuple):
    """Values as the file has them, NaN where missing. The two people are rows of the file's `people`."""

    first: Integers
    second: Integers
    value: Floats
    line: Integers

    def take(self, chosen: Flags | Integers) -> Self:
        return type(self)(self.first[chosen], self.second[chosen], self.value[chosen], self.line[chosen])

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        nobody = np.empty(0, np.int64)
        return cls(*map(np.concatenate, zip((nobody, nobody, np.empty(0), nobody), *batches, strict=True)))

    @classmethod
    def of_matrix_row(cls, row: int, values: Floats, line: int) -> Self:
        """Zeros are left out: they may only pad the other triangle."""
        columns = np.flatnonzero(values != 0)
        return cls(np.full(len(columns), row), columns, values[columns], np.full(len(columns), line))


@dataclass(frozen=True)
class KinshipFile:
    """A file whose format is known, and whose entries can be read once."""

    path: Path
    format: str  # for the log
    scale: str | None  # None where the format does not fix it
    people: People  # complete once the entries have been read
    entries: Iterator[KinshipEntries]
    lists_everyone: bool = True  # a list of pairs need only name those who have relatives
    dense: bool = False  # known to hold noisy estimates, even if none is negative
    only_pairs: Literal["within", "between"] | None = None  # KING parts pairs into two files, by family
    line_unit: str = "line"  # what `Entries.line` counts


def read_ids(matrix: Path, ending: str = ".id") -> People:
    """a.grm.bin, a.grm.sp and a.grm.gz all have theirs in a.grm.id."""
    path = matrix.with_name(matrix.name.removesuffix(".gz").removesuffix(".bin").removesuffix(".sp") + ending)
    path = next((found for found in (path, Path(f"{path}.gz")) if found.exists()), path)
    if not path.exists():
        raise InputError(f"{matrix}: its people must be listed in {path}, and there is no such file")
    people = read_people_list(path, None)
    if not len(people):
        raise InputError(f"{path}: the file lists no people")
    if len(set(people.matching_keys(with_family=True))) < len(people):
        lines = [number for number, line in enumerate(read_lines(path), 1) if has_data(line)]
        people.refuse_repeats(lines[-len(people) :])
    return people


def misfit(matrix: Path, found: str, people: People) -> InputError:
    return InputError(
        f"{matrix}: {found}, which does not fit the {len(people):,} people in {people.source}. "
        "The file is cut short, or the two do not belong together."
    )
