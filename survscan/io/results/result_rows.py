"""Rows of a scan that a user gives back to us. They may have been edited, so every cell is checked."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.results.stored_scans import cell_ends
from survscan.io.text.cells import replace_cells
from survscan.io.text.lines import LONGEST_LINE
from survscan.io.text.table_text import TextColumn
from survscan.kernels.text.text_parsing import read_decimals, read_scientific
from survscan.stats.normal_tails import upper_deviates

# The least and the greatest value, and what a message calls that
_RANGES = {
    "EAF": (0, 1, "a frequency"),
    "SE": (0, math.inf, "a standard error"),
    "NEG_LOG10_P": (0, 1e9, "the logarithm of a p-value"),
    "N": (0, 1e15, "a count"),
    "N_EVENT": (0, 1e15, "a count"),
    **dict.fromkeys(("POS", "START", "END"), (-1e15, 1e15, "a position")),
}
_WHOLE = ("N", "N_EVENT", "POS", "START", "END")
_NEWLINE = ord("\n")
_UNDERFLOW = 307  # from about here, a double loses digits


class ResultRows:
    """A run of whole lines. Columns are found by name, and read when they are first asked for."""

    def __init__(self, path: Path, columns: list[str], lines: bytes, first_line: int) -> None:
        self.path, self.columns, self.first_line = path, columns, first_line
        self._lines, self._text = lines, np.frombuffer(bytearray(lines), np.uint8)
        self._numbers: dict[str, Floats] = {}
        self._edges = self._find_edges()

    def __len__(self) -> int:
        return (len(self._edges) - 1) // len(self.columns)

    def texts(self, name: str) -> TextColumn:
        if name not in self.columns:
            raise InputError(f"{self.path}, line 1: there is no column {quoted(name)}, which this format needs")
        return TextColumn.from_lines(self._text, self._edges, self.columns.index(name), len(self.columns))

    def upper_case_texts(self, name: str) -> TextColumn:
        return TextColumn(self._capitals, self.texts(name).spans)

    def numbers(self, name: str) -> Floats:
        """NaN for NA, and for an empty cell."""
        if name not in self._numbers:
            read_decimals(self._text, self.texts(name).spans, values := np.empty(len(self)))
            if len(hard := np.flatnonzero(np.isinf(values))):
                wholes, powers = (x[hard] for x in self._scientific(name))
                with np.errstate(all="ignore"):
                    values[hard] = np.where(powers < 0, wholes / 10**-powers, wholes * 10**powers)
                self._refuse(name, np.isin(np.arange(len(self)), hard) & ~np.isfinite(values), "is too large")
            least, greatest, what = _RANGES.get(name, (-math.inf, math.inf, ""))
            broken = (np.floor(values) < values) & (name in _WHOLE)
            self._refuse(name, (values < least) | (values > greatest) | broken, f"is not {what}")
            self._numbers[name] = values
        return self._numbers[name]

    def number_texts(self, name: str) -> TextColumn:
        """Numbers that are checked and then copied, so that no digit changes."""
        return replace_cells(
            self.texts(name), np.isnan(self.numbers(name)), TextColumn.of(["NA"])
        )  # pandas writes nothing

    def integers(self, name: str) -> Integers:
        """0 for NA. R writes 100000 as 1e+05, which few programs read as a whole number."""
        return np.nan_to_num(self.numbers(name)).astype(np.int64)

    @cached_property
    def neg_log10_p(self) -> Floats:
        """NaN where P is NA. Some programs get P and some this, so an edit to just one of them must not pass."""
        found, stated = self._found, self.numbers("NEG_LOG10_P")
        wrong = ~np.isnan(found) & ~self._p_agrees & ~self.underflowed
        self._refuse("P", wrong, "does not agree with NEG_LOG10_P")
        return np.where(np.isnan(found), np.nan, stated)

    def neg_log10(self, name: str) -> Floats:
        """Of any column of p-values. Only P has its logarithm beside it."""
        if name == "P" and "NEG_LOG10_P" in self.columns:
            return self.neg_log10_p
        found = self._logarithms(name)
        self._refuse(
            name, np.isinf(found), "is no p-value. R and pandas round the least ones, so give the scan's table."
        )
        return found.clip(min=0)

    @cached_property
    def underflowed(self) -> Flags:
        """Where R or pandas has rounded P, often to 0, and only NEG_LOG10_P still has it."""
        return (np.minimum(self._found, self.numbers("NEG_LOG10_P")) > _UNDERFLOW) & ~self._p_agrees

    @cached_property
    def abs_z_scores(self) -> Floats:
        """The size of the normal score that has this two-sided P."""
        log_tail = -np.nan_to_num(self.neg_log10_p) * math.log(10) - math.log(2)
        return np.where(self.neg_log10_p > 0, np.abs(upper_deviates(log_tail)), 0)

    def cell(self, name: str, row: int) -> str:
        return self.texts(name).take(np.array([row])).to_list()[0].decode(errors="replace")

    @cached_property
    def _found(self) -> Floats:
        return self._logarithms("P")

    def _logarithms(self, name: str) -> Floats:
        """-log10 of a column of p-values."""
        wholes, powers = self._scientific(name)
        with np.errstate(divide="ignore", invalid="ignore"):
            found = -np.log10(wholes) - powers
        self._refuse(name, (wholes < 0) | (found < -1e-12), "is not a p-value")
        return found

    @cached_property
    def _p_agrees(self) -> Flags:
        stated = self.numbers("NEG_LOG10_P")
        return np.abs(stated - self._found) <= 1e-5 * (1 + stated)  # both have six digits

    def _refuse(self, name: str, wrong: Flags, problem: str) -> None:
        for row in np.flatnonzero(wrong)[:1].tolist():
            place = f"{self.path}, line {self.first_line + row}, column {quoted(name)}"
            raise InputError(f"{place}: {quoted(self.cell(name, row))} {problem}")

    def _scientific(self, name: str) -> tuple[Floats, Floats]:
        wholes, powers = np.empty((2, len(self)))
        read_scientific(self._text, self.texts(name).spans, wholes, powers)
        self._refuse(name, np.isinf(wholes), "is neither a number nor NA")
        return wholes, powers

    @cached_property
    def _capitals(self) -> Bytes:
        return np.frombuffer(bytearray(self._lines.upper()), np.uint8)

    def _find_edges(self) -> Integers:
        """-1, and then the place of each tab and newline."""
        ends, width = cell_ends(self._lines, 1).ravel(), len(self.columns)
        widths = np.diff(ends.searchsorted(np.flatnonzero(self._text == _NEWLINE)), prepend=-1)
        for row in np.flatnonzero(widths != width)[:1].tolist():
            raise self._bad_line(row, f"{widths[row]} fields, where the header has {width}")
        if not self._lines.endswith(b"\n"):
            raise self._bad_line(len(widths), f"it is cut short, or has over {LONGEST_LINE:,} characters")
        return np.append(-1, ends)

    def _bad_line(self, row: int, problem: str) -> InputError:
        line = self._lines.split(b"\n")[row].decode(errors="replace")
        return InputError(f"{self.path}, line {self.first_line + row}: {problem}: {quoted(line)}")
