"""Reading back the cells of some rows of a scan's table. The rows are made in `result_columns`.

A user may have edited the table, so every cell that is read is checked.

A p-value can be far below the range of a double, as 3.2e-412 is. So p-values are parsed into a significand and a power
of ten, and are held as −log10 P.
"""

import math
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Bytes, Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.results.stored_scans import cell_ends
from survscan.io.text.cells import replace_cells
from survscan.io.text.lines import LONGEST_LINE
from survscan.io.text.table_text import TextColumn
from survscan.kernels.text.text_parsing import read_decimals, read_scientific
from survscan.stats.normal_tails import upper_deviates


class _ValidValues(NamedTuple):
    """The numbers that a column may hold."""

    least: float
    greatest: float
    description: str  # for the message about a cell that is not one of them
    whole: bool = False


_ANY_NUMBER = _ValidValues(-math.inf, math.inf, "")
_COUNT = _ValidValues(0, 1e15, "a count", whole=True)
_POSITION = _ValidValues(-1e15, 1e15, "a position", whole=True)
_VALID_VALUES = {
    "EAF": _ValidValues(0, 1, "a frequency"),
    "SE": _ValidValues(0, math.inf, "a standard error"),
    "NEG_LOG10_P": _ValidValues(0, 1e9, "the logarithm of a p-value"),
    "N": _COUNT,
    "N_EVENT": _COUNT,
    "POS": _POSITION,
    "START": _POSITION,
    "END": _POSITION,
}
_UNDERFLOW_NEG_LOG10_P = 307  # below about 1e-307, a double loses digits
_AGREEMENT_TOLERANCE = 1e-5  # between P and NEG_LOG10_P, which are both written with six digits
_NEWLINE = ord("\n")


class _ScientificNumbers(NamedTuple):
    """Numbers as significand × 10^exponent, each with shape `(rows,)`. The significand of NA is NaN."""

    significands: Floats
    exponents: Floats


class ResultRows:
    """A chunk of a table's rows. Columns are found by name, and parsed when they are first asked for.

    Every array and column that a method returns has shape `(rows,)`. A bad line or cell raises InputError.

    Args:
        path: the table's file, for messages.
        columns: the names in the table's header.
        lines: whole lines, with tabs between their cells.
        first_line: the number in the file of the first of those lines, counted from 1.
    """

    def __init__(self, path: Path, columns: list[str], lines: bytes, first_line: int) -> None:
        self.path = path
        self.columns = columns
        self.first_line = first_line
        self._lines = lines
        self._text = np.frombuffer(bytearray(lines), np.uint8)
        self._parsed_columns: dict[str, Floats] = {}
        self._cell_edges = self._find_cell_edges()

    def __len__(self) -> int:
        return (len(self._cell_edges) - 1) // len(self.columns)

    def texts(self, name: str) -> TextColumn:
        """A column's cells as they are written."""
        if name not in self.columns:
            raise InputError(f"{self.path}, line 1: there is no column {quoted(name)}, which this format needs")
        return TextColumn.from_lines(self._text, self._cell_edges, self.columns.index(name), len(self.columns))

    def upper_case_texts(self, name: str) -> TextColumn:
        return TextColumn(self._upper_case_text, self.texts(name).spans)

    def cell(self, name: str, row: int) -> str:
        """The text of one cell, for a message. `row` counts from 0 within this chunk."""
        return self.texts(name).take(np.array([row])).to_list()[0].decode(errors="replace")

    def numbers(self, name: str) -> Floats:
        """A column's numbers, with NaN for NA and for an empty cell."""
        if name not in self._parsed_columns:
            values = self._parse_numbers(name)
            valid = _VALID_VALUES.get(name, _ANY_NUMBER)
            invalid = (values < valid.least) | (values > valid.greatest)
            if valid.whole:
                invalid |= np.floor(values) < values
            self._refuse_cells(name, invalid, f"is not {valid.description}")
            self._parsed_columns[name] = values
        return self._parsed_columns[name]

    def number_texts(self, name: str) -> TextColumn:
        """A column of numbers, checked but left as text so that no digit changes.

        An empty cell, which is how pandas writes a missing value, becomes NA.
        """
        return replace_cells(self.texts(name), np.isnan(self.numbers(name)), TextColumn.of(["NA"]))

    def integers(self, name: str) -> Integers:
        """A column of counts or positions, with 0 for NA.

        Export these and not their text: R writes 100000 as 1e+05, which few programs read as a whole number.
        """
        return np.nan_to_num(self.numbers(name)).astype(np.int64)

    @cached_property
    def neg_log10_p(self) -> Floats:
        """The column NEG_LOG10_P, but NaN where P is NA.

        Some programs are given P and some its logarithm, so an edit to just one of the two columns is refused.
        """
        from_p = self._neg_log10_from_p
        stated = self.numbers("NEG_LOG10_P")
        disagrees = ~np.isnan(from_p) & ~self._p_columns_agree & ~self.underflowed
        self._refuse_cells("P", disagrees, "does not agree with NEG_LOG10_P")
        return np.where(np.isnan(from_p), np.nan, stated)

    def neg_log10(self, name: str) -> Floats:
        """−log10 of any column of p-values. Only P has its logarithm beside it, so a 0 in another one is refused."""
        if name == "P" and "NEG_LOG10_P" in self.columns:
            return self.neg_log10_p
        values = self._parse_neg_log10(name)
        self._refuse_cells(
            name, np.isinf(values), "is no p-value. R and pandas round the least ones, so give the scan's table."
        )
        return values.clip(min=0)

    @cached_property
    def underflowed(self) -> Flags:
        """The rows where R or pandas has rounded a tiny P, often to 0, so that only NEG_LOG10_P still has it."""
        both_tiny = np.minimum(self._neg_log10_from_p, self.numbers("NEG_LOG10_P")) > _UNDERFLOW_NEG_LOG10_P
        return both_tiny & ~self._p_columns_agree

    @cached_property
    def abs_z_scores(self) -> Floats:
        """|z| = Φ⁻¹(1 − P/2), the size of the normal score that has this two-sided P. It is 0 where P is NA."""
        log_one_tail = -np.nan_to_num(self.neg_log10_p) * math.log(10) - math.log(2)
        return np.where(self.neg_log10_p > 0, np.abs(upper_deviates(log_one_tail)), 0)

    @cached_property
    def _neg_log10_from_p(self) -> Floats:
        return self._parse_neg_log10("P")

    @cached_property
    def _p_columns_agree(self) -> Flags:
        stated = self.numbers("NEG_LOG10_P")
        return np.abs(stated - self._neg_log10_from_p) <= _AGREEMENT_TOLERANCE * (1 + stated)

    @cached_property
    def _upper_case_text(self) -> Bytes:
        return np.frombuffer(bytearray(self._lines.upper()), np.uint8)

    def _parse_numbers(self, name: str) -> Floats:
        values = np.empty(len(self))
        read_decimals(self._text, self.texts(name).spans, values)
        # The kernel gives infinity for a cell that is no number, or that it cannot round correctly.
        unparsed = np.isinf(values)
        if unparsed.any():
            scientific = self._parse_scientific(name)
            significands = scientific.significands[unparsed]
            exponents = scientific.exponents[unparsed]
            with np.errstate(all="ignore"):
                values[unparsed] = np.where(exponents < 0, significands / 10**-exponents, significands * 10**exponents)
            self._refuse_cells(name, unparsed & ~np.isfinite(values), "is too large")
        return values

    def _parse_neg_log10(self, name: str) -> Floats:
        """−log10 of a column of p-values, which is infinite where a cell is 0."""
        significands, exponents = self._parse_scientific(name)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = -np.log10(significands) - exponents
        above_one = values < -1e-12  # by more than rounding error
        self._refuse_cells(name, (significands < 0) | above_one, "is not a p-value")
        return values

    def _parse_scientific(self, name: str) -> _ScientificNumbers:
        significands = np.empty(len(self))
        exponents = np.empty(len(self))
        read_scientific(self._text, self.texts(name).spans, significands, exponents)
        self._refuse_cells(name, np.isinf(significands), "is neither a number nor NA")
        return _ScientificNumbers(significands, exponents)

    def _refuse_cells(self, name: str, invalid: Flags, problem: str) -> None:
        """Raise InputError for the first invalid cell of a column, if there is one."""
        if invalid.any():
            row = int(invalid.argmax())
            place = f"{self.path}, line {self.first_line + row}, column {quoted(name)}"
            raise InputError(f"{place}: {quoted(self.cell(name, row))} {problem}")

    def _find_cell_edges(self) -> Integers:
        """-1, and then the offset of each tab and newline. Each line must have as many cells as the header."""
        header_width = len(self.columns)
        ends = cell_ends(self._lines, 1).ravel()
        last_cell_of_line = ends.searchsorted(np.flatnonzero(self._text == _NEWLINE))
        widths = np.diff(last_cell_of_line, prepend=-1)
        wrong_width = widths != header_width
        if wrong_width.any():
            row = int(wrong_width.argmax())
            raise self._line_error(row, f"{widths[row]} fields, where the header has {header_width}")
        if not self._lines.endswith(b"\n"):
            raise self._line_error(len(widths), f"it is cut short, or has over {LONGEST_LINE:,} characters")
        return np.append(-1, ends)

    def _line_error(self, row: int, problem: str) -> InputError:
        line = self._lines.split(b"\n")[row].decode(errors="replace")
        return InputError(f"{self.path}, line {self.first_line + row}: {problem}: {quoted(line)}")
