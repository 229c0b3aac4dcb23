"""A column of a user's table, and how its cells become numbers or labels."""

import re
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

MISSING_WORDS = frozenset({"", ".", "na", "nan", "n/a", "#n/a", "<na>", "null"})
PLINK_MISSING = -9
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+−]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_PLAINLY_GROUPED = re.compile(r"[1-9]\d{0,2}((,\d{3}){2,}|(\.\d{3}){2,}|([ '’\xa0\u202f]\d{3})+)", re.ASCII)
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
THOUSANDS = "may have a thousands separator or a decimal mark. Write it with no separator, or with four decimals."
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d{1,2}[A-Za-z]{3}\d{2,4}$")


@dataclass(frozen=True)
class TableColumn:
    """Some rows of one column. The cells are kept as one text: a list of them takes eight times the memory."""

    source: Path
    name: str
    joined: str  # every row's cell, with "\0" between them
    all_lines: Integers
    rows: Integers
    semicolons: bool  # the file's separator, which suggests decimal commas
    missing_codes: tuple[str, ...] | None  # None for PLINK's −9

    def take(self, rows: Integers) -> Self:
        return replace(self, rows=self.rows[rows])

    def labels(self) -> list[str | None]:
        """The trimmed cells, None where missing."""
        cells = self._cells()
        distinct = {cell: unicodedata.normalize("NFC", cell.strip()) for cell in set(cells)}
        codes = {str(PLINK_MISSING)} if self.missing_codes is None else set(self.missing_codes)
        coded = {to_number(code) for code in codes} - {None}
        meaning = {
            cell: None if text.casefold() in MISSING_WORDS or text in codes or to_number(text) in coded else text
            for cell, text in distinct.items()
        }
        return [meaning[cell] for cell in cells]

    def categories(self) -> list[str | None]:
        """The labels, once it is clear that none is a formula's error, and what −9 means."""
        labels = self.labels()
        given = set(filter(None, labels))
        if errors := set(filter(SPREADSHEET_ERROR.fullmatch, given)):
            advice = "Mend it, or name it in --missing-code."
            self.refuse_where([label in errors for label in labels], f"is a spreadsheet's error. {advice}")
        if self.missing_codes is None and None in labels and any(label[0] in "-−" for label in given):
            self._without_codes(np.array([to_number(cell.strip()) for cell in self._cells()], np.float64))
        return labels

    def is_numeric(self) -> bool:
        """Whether most cells are numbers, or many different ones, so that the others are typos and not categories."""
        if self._plain_numbers is not None:
            return True
        sample = self.take(np.arange(0, len(self.rows), max(1, len(self.rows) // 2000)))
        given = list(filter(None, sample.labels())) or list(filter(None, self.labels()))
        numbers = [text for text in given if to_number(text) is not None]
        return 2 * len(numbers) >= len(given) or len(set(numbers)) > max(10, len(set(given)) / 2)

    def numbers(self, advice: str = "") -> Floats:
        """The cells as numbers, NaN where missing. `advice` ends the message about one that is not a number."""
        values = self._plain_numbers
        if values is None:
            values = self._any_numbers([cell.strip() for cell in self._cells()], advice)
        self.refuse_where(np.isinf(values), "is not finite")
        self.refuse_where(np.abs(values) > 1e100, "is too large to be a measurement")
        values = self._without_codes(values)
        self._refuse_thousands(values)
        return values

    def refuse_where(self, wrong: object, problem: str) -> None:
        """Stop at the first row for which `wrong` is true."""
        for row in np.flatnonzero(np.asarray(wrong))[:1]:
            self.refuse_row(int(row), problem)

    def refuse_row(self, row: int, problem: str) -> NoReturn:
        place = f"{self.source}, line {self.all_lines[self.rows[row]]}, column {quoted(self.name)}"
        raise InputError(f"{place}: {quoted(self._cells()[row].strip())} {problem}")

    def _cells(self) -> list[str]:
        cells = self.joined.split("\0")
        return [cells[row] for row in self.rows.tolist()]

    @cached_property
    def _plain_numbers(self) -> Floats | None:
        """The fast way, for a column as programs write it; None if it holds anything else."""
        if "_" in self.joined or (self.semicolons and "." in self.joined):  # Python reads 1_000
            return None
        text, values = np.frombuffer(bytearray(f"\0{self.joined}\0", "utf-8"), np.uint8), np.empty(len(self.rows))
        edges = np.flatnonzero(text == 0)
        read_decimals(text, np.column_stack([edges[self.rows] + 1, edges[self.rows + 1]]), values)
        unread = np.flatnonzero(np.isinf(values))
        try:
            values[unread] = np.array(self.take(unread)._cells() if len(unread) else [], np.float64)
        except ValueError:
            return None
        return values

    def _any_numbers(self, cells: list[str], advice: str) -> Floats:
        codes = self.missing_codes or ()
        meaning = {
            cell: np.nan if cell.casefold() in MISSING_WORDS or cell in codes else to_number(cell)
            for cell in set(cells)
        }

        def refuse(test: Callable[[str], object], problem: str) -> None:
            self.refuse_where([bool(test(cell)) for cell in cells], problem)

        if None in meaning.values():
            refuse(lambda cell: meaning[cell] is None and _DATE.match(cell), "is a date. Give it as a number.")
            refuse(lambda cell: meaning[cell] is None, f"is not a number. {advice}".strip())
        given = [cell for cell, value in meaning.items() if value == value]
        points, commas = ([cell for cell in given if mark in cell] for mark in ".,")
        if points and commas:
            rarer = "." if len(points) < len(commas) else ","
            refuse(lambda cell: rarer in cell and cell != ".", "is in a column that has both points and commas")
        # Where the other mark is the usual decimal one, 1,234 or 1.234 may be a thousand and more.
        if may_part_thousands(points if self.semicolons else commas):
            refuse(_GROUPED.fullmatch, THOUSANDS)
        return np.array([meaning[cell] for cell in cells], np.float64)

    def _refuse_thousands(self, values: Floats) -> None:
        """717 beside 5.939: every point has three digits after it, and only much larger numbers have none."""
        sizes = np.abs(values[~np.isnan(values)])
        parts = sizes[sizes != np.floor(sizes)]
        if len(parts) and parts.min() > 1 and max(100, 10 * np.median(parts)) <= sizes.max() < 1000:
            pointed = [(row, cell.strip()) for row, cell in enumerate(self._cells()) if "." in cell]
            pointed = [(row, cell) for row, cell in pointed if not np.isnan(values[row])]
            bare = np.abs(np.delete(values, [row for row, _ in pointed]))
            if pointed and all(_GROUPED.fullmatch(cell) for _, cell in pointed) and (bare >= 100).any():
                self.refuse_row(pointed[0][0], THOUSANDS)

    def _without_codes(self, values: Floats) -> Floats:
        if self.missing_codes is not None:
            codes = [number for number in map(to_number, self.missing_codes) if number is not None]
            return np.where(np.isin(values, codes), np.nan, values)
        coded = values == PLINK_MISSING
        near = values[~coded & (np.abs(values - PLINK_MISSING) <= 5)]
        if len(near):
            self.refuse_where(
                coded,
                f"may be missing or a measurement, as the column also has {near[0]:g}. "
                "Give --missing-code -9 if it is missing, or --missing-code NA if it is not.",
            )
        return np.where(coded, np.nan, values)


def to_number(text: str) -> float | None:
    """A number with a decimal point or comma; None for any other text."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    return float(text.replace(",", ".").replace("−", "-")) if _NUMBER.fullmatch(text) else None


def may_part_thousands(cells: list[str]) -> bool:
    """Of all of a column's cells that have one kind of mark."""
    return bool(cells) and all(map(_GROUPED.fullmatch, cells))


def to_position(text: str) -> int | None:
    """A whole number of base pairs, even as R writes it, 1e+05. None for 5,000 and 5.000: they may be 5."""
    if not text.isdecimal() and _PLAINLY_GROUPED.fullmatch(text):  # as genome browsers show it
        text = "".join(filter(str.isdecimal, text))
    number = None if "," in text or _GROUPED.fullmatch(text) else to_number(text)
    return int(number) if number is not None and number.is_integer() and abs(number) < 1e15 else None


def plain_spelling(label: str) -> str:
    """A label without the letter case, full-width forms and final point that differ between typists."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")
