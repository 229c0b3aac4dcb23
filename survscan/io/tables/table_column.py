"""A column of a user's table, and how its cells become numbers or labels.

A number may have a decimal point or a decimal comma. Where a cell could mean two things, such as 1,234 or PLINK's
missing code −9 among other negative values, it is refused with a message that names its line.
"""

import math
import re
import shlex
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NoReturn, Self

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, quoted
from survscan.kernels.text.text_parsing import read_decimals

MISSING_WORDS = frozenset({"", ".", "na", "nan", "n/a", "#n/a", "<na>", "null"})  # in lower case
PLINK_MISSING = -9  # also missing, unless --missing-code gives other codes
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # such as #REF! and #DIV/0!
THOUSANDS_PROBLEM = (
    "may have a thousands separator or a decimal mark. Write it with no separator, or with four decimals."
)

_NEAR_PLINK_MISSING = 5  # with another value this close to −9, a −9 may be a measurement
_LARGEST_MEASUREMENT = 1e100
_POSITION_LIMIT = 1e15  # a float holds every whole number below this exactly
_SAMPLED_ROWS = 2000  # about how many cells are looked at, to tell whether a column is numeric
_MOST_NUMBERED_CATEGORIES = 10  # more different numbers than this suggest a measurement

_NUMBER = re.compile(r"[-+−]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][-+−]?\d+)?", re.ASCII)
# 1,234 or 1.234, where the mark may be a decimal one or may separate thousands.
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
# 1,234,567 or 1.234.567 or 1 234, where it can only separate thousands.
_SURELY_THOUSANDS = re.compile(r"[1-9]\d{0,2}((,\d{3}){2,}|(\.\d{3}){2,}|([ '’\xa0\u202f]\d{3})+)", re.ASCII)
# A short text with no digit, such as unknown or ?, which --missing-code could name. With a digit, it is a typo.
_MAYBE_MISSING_WORD = re.compile(r"[^\d,\x00-\x1f\x7f-\x9f]{1,40}")
_FULL_WIDTH_TO_ASCII = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d{1,2}[A-Za-z]{3}\d{2,4}$")  # 2020-01-31, 31/Jan/20, 31JAN2020


@dataclass(frozen=True)
class TableColumn:
    """Some rows of one column, still as text. The methods take and return one value for each of `rows`.

    Attributes:
        source: The file, for messages.
        name: The column's heading.
        joined_cells: The cell of every row of the file, with "\\0" between them. A list of the cells would take eight
            times the memory.
        all_lines: The line of every row of the file.
        rows: The rows of the file that are chosen, counted from 0.
        semicolon_separated: Whether the file's separator is the semicolon, which suggests decimal commas.
        missing_codes: The codes that --missing-code gives, or None for PLINK's −9.
    """

    source: Path
    name: str
    joined_cells: str
    line_numbers: Integers
    rows: Integers
    semicolon_separated: bool
    missing_codes: tuple[str, ...] | None

    def take(self, rows: Integers) -> Self:
        """The column for some of its chosen rows."""
        return replace(self, rows=self.rows[rows])

    def labels(self) -> list[str | None]:
        """The cells without the white space around them, and None where they are missing."""
        cells = self._cells()
        codes = {str(PLINK_MISSING)} if self.missing_codes is None else set(self.missing_codes)
        numeric_codes = {to_number(code) for code in codes} - {None}
        label_of: dict[str, str | None] = {}
        for cell in set(cells):
            text = unicodedata.normalize("NFC", cell.strip())
            is_missing = text.casefold() in MISSING_WORDS or text in codes or to_number(text) in numeric_codes
            label_of[cell] = None if is_missing else text
        return [label_of[cell] for cell in cells]

    def categories(self) -> list[str | None]:
        """The `labels`, after checking that none is a spreadsheet's error, and that a −9 can only mean missing."""
        labels = self.labels()
        levels = set(filter(None, labels))
        errors = set(filter(SPREADSHEET_ERROR.fullmatch, levels))
        if errors:
            problem = "is a spreadsheet's error. Mend it, or name it in --missing-code."
            self.refuse_where([label in errors for label in labels], problem)
        if self.missing_codes is None and None in labels and any(level[0] in "-−" for level in levels):
            values = np.array([to_number(cell.strip()) for cell in self._cells()], np.float64)
            self._refuse_ambiguous_plink_code(values)
        return labels

    def is_numeric(self) -> bool:
        """Whether most cells are numbers, or many different ones, so that the others are typos and not categories."""
        if self._plain_numbers is not None:
            return True
        step = max(1, len(self.rows) // _SAMPLED_ROWS)
        sample = self.take(np.arange(0, len(self.rows), step))
        labels = list(filter(None, sample.labels())) or list(filter(None, self.labels()))
        numbers = [label for label in labels if to_number(label) is not None]
        if 2 * len(numbers) >= len(labels):
            return True
        return len(set(numbers)) > max(_MOST_NUMBERED_CATEGORIES, len(set(labels)) / 2)

    def numbers(self, advice: str = "") -> Floats:
        """The cells as numbers, and NaN where missing. `advice` ends the message about one that is not a number."""
        values = self._plain_numbers
        if values is None:
            values = self._parse_any_numbers(advice)
        self.refuse_where(np.isinf(values), "is not finite")
        self.refuse_where(np.abs(values) > _LARGEST_MEASUREMENT, "is too large to be a measurement")
        values = self._missing_codes_to_nan(values)
        self._refuse_points_between_thousands(values)
        return values

    def refuse_where(self, wrong: object, problem: str) -> None:
        """Call `refuse_row` for the first row, if any, at which the list or array `wrong` is true."""
        wrong_rows = np.flatnonzero(np.asarray(wrong))
        if len(wrong_rows):
            self.refuse_row(int(wrong_rows[0]), problem)

    def refuse_row(self, row: int, problem: str) -> NoReturn:
        """Raise an `InputError` that gives a row's line and cell, and then `problem`, such as "is negative"."""
        raise InputError(f"{self.place(row)}: {quoted(self._cells()[row].strip())} {problem}")

    def place(self, row: int) -> str:
        """A row's file, line and column, for a message."""
        return f"{self.source}, line {self.line_numbers[self.rows[row]]}, column {quoted(self.name)}"

    def missing_code_option(self, codes: list[str]) -> str:
        """The option, as it is typed in a shell, that makes these codes missing as well as those that it names now."""
        all_codes = ",".join([*(self.missing_codes or ()), *codes])
        return f"--missing-code {shlex.quote(all_codes)}"

    def _cells(self) -> list[str]:
        cells = self.joined_cells.split("\0")
        return [cells[row] for row in self.rows.tolist()]

    @cached_property
    def _plain_numbers(self) -> Floats | None:
        """The numbers by the fast way, for a column as programs write it; None if it holds anything else."""
        if "_" in self.joined_cells:  # Python would read 1_000 as a number
            return None
        if self.semicolon_separated and "." in self.joined_cells:  # the point may separate thousands
            return None
        text = np.frombuffer(bytearray(f"\0{self.joined_cells}\0", "utf-8"), np.uint8)
        edges = np.flatnonzero(text == 0)
        values = np.empty(len(self.rows))
        read_decimals(text, np.column_stack([edges[self.rows] + 1, edges[self.rows + 1]]), values)

        unread = np.flatnonzero(np.isinf(values))  # the kernel gives infinity for what it cannot read exactly
        if len(unread):
            try:
                values[unread] = np.array(self.take(unread)._cells(), np.float64)
            except ValueError:
                return None
        return values

    def _parse_any_numbers(self, advice: str) -> Floats:
        """The numbers by the slow way, which reads decimal commas, and says what is wrong with a cell."""
        cells = [cell.strip() for cell in self._cells()]
        codes = self.missing_codes or ()
        value_of = {
            cell: np.nan if cell.casefold() in MISSING_WORDS or cell in codes else to_number(cell)
            for cell in set(cells)
        }

        def refuse_if(is_wrong: Callable[[str], object], problem: str) -> None:
            self.refuse_where([bool(is_wrong(cell)) for cell in cells], problem)

        if None in value_of.values():
            refuse_if(lambda cell: value_of[cell] is None and _DATE.match(cell), "is a date. Give it as a number.")
            row = next(row for row, cell in enumerate(cells) if value_of[cell] is None)
            if _MAYBE_MISSING_WORD.fullmatch(cells[row]):
                advice = f"If it means a missing value, give {self.missing_code_option([cells[row]])}. {advice}"
            self.refuse_row(row, f"is not a number. {advice}".strip())

        numbers = [cell for cell, value in value_of.items() if value is not None and not math.isnan(value)]
        with_point = [cell for cell in numbers if "." in cell]
        with_comma = [cell for cell in numbers if "," in cell]
        if with_point and with_comma:
            rarer_mark = "." if len(with_point) < len(with_comma) else ","
            refuse_if(lambda cell: rarer_mark in cell and cell != ".", "is in a column that has both points and commas")
        # Where the other mark is the usual decimal one, 1,234 or 1.234 may be a thousand and more.
        if may_separate_thousands(with_point if self.semicolon_separated else with_comma):
            refuse_if(_MAYBE_THOUSANDS.fullmatch, THOUSANDS_PROBLEM)
        return np.array([value_of[cell] for cell in cells], np.float64)

    def _refuse_points_between_thousands(self, values: Floats) -> None:
        """Refuse a column such as 717 and 5.939, where the second probably means 5939.

        The signs are that every point has three digits after it, and that only much larger numbers have no point.
        """
        sizes = np.abs(values[~np.isnan(values)])
        fractional = sizes[sizes != np.floor(sizes)]
        if not len(fractional) or fractional.min() <= 1:
            return
        if not max(100, 10 * np.median(fractional)) <= sizes.max() < 1000:
            return
        cells = self._cells()
        rows_with_point = [row for row, cell in enumerate(cells) if "." in cell and not np.isnan(values[row])]
        if not rows_with_point or not all(_MAYBE_THOUSANDS.fullmatch(cells[row].strip()) for row in rows_with_point):
            return
        sizes_without_point = np.abs(np.delete(values, rows_with_point))
        if (sizes_without_point >= 100).any():
            self.refuse_row(rows_with_point[0], THOUSANDS_PROBLEM)

    def _missing_codes_to_nan(self, values: Floats) -> Floats:
        if self.missing_codes is None:
            self._refuse_ambiguous_plink_code(values)
            return np.where(values == PLINK_MISSING, np.nan, values)
        codes = [number for number in map(to_number, self.missing_codes) if number is not None]
        return np.where(np.isin(values, codes), np.nan, values)

    def _refuse_ambiguous_plink_code(self, values: Floats) -> None:
        """Refuse a −9 in a column that has other values near it."""
        is_code = values == PLINK_MISSING
        nearby = values[~is_code & (np.abs(values - PLINK_MISSING) <= _NEAR_PLINK_MISSING)]
        if len(nearby):
            self.refuse_where(
                is_code,
                f"may be missing or a measurement, as the column also has {nearby[0]:g}. "
                "Give --missing-code -9 if it is missing, or --missing-code NA if it is not.",
            )


def to_number(text: str) -> float | None:
    """The value of a number with a decimal point or comma; None for any other text."""
    if not text.isascii():
        text = text.translate(_FULL_WIDTH_TO_ASCII)
    if not _NUMBER.fullmatch(text):
        return None
    return float(text.replace(",", ".").replace("−", "-"))


def to_position(text: str) -> int | None:
    """A whole number of base pairs, even as R writes it, 1e+05; None for any other text.

    5,000 and 5.000 give None too, since they may be 5.
    """
    if not text.isdecimal() and _SURELY_THOUSANDS.fullmatch(text):  # as genome browsers show it
        text = "".join(filter(str.isdecimal, text))
    if "," in text or _MAYBE_THOUSANDS.fullmatch(text):
        return None
    number = to_number(text)
    if number is None or not number.is_integer() or abs(number) >= _POSITION_LIMIT:
        return None
    return int(number)


def may_separate_thousands(cells: list[str]) -> bool:
    """Whether a mark may separate thousands, given all the cells of a column that have that mark."""
    return bool(cells) and all(map(_MAYBE_THOUSANDS.fullmatch, cells))


def plain_spelling(label: str) -> str:
    """A label without the letter case, full-width forms and final point that differ between typists."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")
