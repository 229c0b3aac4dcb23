"""The columns of a result table in memory, and how they become text.

A table's text has tabs between cells, NA for a missing or infinite number, and six significant digits. Its rows are
held as columns (`TableRows`) until they are written. A column is a numpy array, or one of the small classes here, which
say how its cells are to be written.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from survscan.arrays import Bytes, Floats, IntegerMatrix, Integers
from survscan.kernels.text import row_writing

# In the log, each column but the first is at least this wide, which holds any number of six digits.
_LOG_COLUMN_WIDTH = 14


@dataclass(frozen=True)
class TextColumn:
    """A column of text that needs no Python object for each cell.

    Attributes:
        buffer: (bytes,), the UTF-8 text that the cells are cut from. Cells and columns may share it.
        spans: (cells, 2), the start and the end of each cell in `buffer`.
    """

    buffer: Bytes
    spans: IntegerMatrix

    @classmethod
    def of(cls, words: Sequence[str]) -> Self:
        """A cell for each of the words."""
        return cls.of_bytes([word.encode() for word in words])

    @classmethod
    def of_bytes(cls, encoded: Sequence[bytes]) -> Self:
        edges = np.cumsum([0, *map(len, encoded)])
        return cls(np.frombuffer(b"".join(encoded), np.uint8), np.column_stack([edges[:-1], edges[1:]]))

    @classmethod
    def repeated(cls, word: str, times: int) -> Self:
        return cls.of([word]).take(np.zeros(times, np.int64))

    @classmethod
    def from_lines(cls, text: Bytes, edges: Integers, number: int, width: int) -> Self:
        """Column `number`, counted from 0, of lines that each have `width` cells.

        `edges` is -1, and then the place in `text` of the separator after each cell.
        """
        starts = edges[number:-1:width] + 1
        ends = edges[number + 1 :: width]
        return cls(text, np.column_stack([starts, ends]))

    @classmethod
    def concatenate(cls, columns: Sequence[Self]) -> Self:
        """The cells of all the columns, one column after another."""
        offsets = np.cumsum([0, *(len(column.buffer) for column in columns[:-1])])
        spans = [column.spans + offset for column, offset in zip(columns, offsets, strict=True)]
        return cls(np.concatenate([column.buffer for column in columns]), np.concatenate(spans))

    def __len__(self) -> int:
        return len(self.spans)

    def take(self, cells: Integers) -> Self:
        """The cells at these indices, as `numpy.take` picks them. No text is copied."""
        return type(self)(self.buffer, self.spans.take(cells, axis=0))

    def to_list(self) -> list[bytes]:
        text = self.buffer.tobytes()
        return [text[start:end] for start, end in self.spans.tolist()]


@dataclass(frozen=True)
class Exponentials:
    """A column that is held as natural logarithms and written as numbers, even beyond the range of a double."""

    logarithms: Floats

    def __len__(self) -> int:
        return len(self.logarithms)


@dataclass(frozen=True)
class OptionalIntegers:
    """A column of whole numbers that may have NA, and is therefore held as floats with NaN."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True)
class FixedDecimals:
    """A column that is written with a fixed number of decimals, however many significant digits that takes."""

    values: Floats
    decimals: int

    def __len__(self) -> int:
        return len(self.values)

    def as_text(self) -> TextColumn:
        return TextColumn.of(["NA" if np.isnan(value) else f"{value:.{self.decimals}f}" for value in self.values])


# One column of a table, with a cell for each row.
Cells = TextColumn | Exponentials | OptionalIntegers | FixedDecimals | Floats | Integers


@dataclass(frozen=True)
class TableRows:
    """Consecutive rows of a table, held as columns at full precision until they are written.

    `columns` has the cells by column name, in the table's order. All are of one length.
    """

    columns: Mapping[str, Cells]

    @classmethod
    def interleave(cls, runs: Sequence[Self], order: Integers) -> Self:
        """The runs end to end, with their rows then taken in this order. Their columns must be text or plain arrays."""
        columns: dict[str, Cells] = {}
        for name, first in runs[0].columns.items():
            pieces: list[Any] = [run.columns[name] for run in runs]
            joined = TextColumn.concatenate(pieces) if isinstance(first, TextColumn) else np.concatenate(pieces)
            columns[name] = joined.take(order)
        return cls(columns)

    def to_text(self) -> bytes:
        """The rows as lines, without a header."""
        return format_rows(list(self.columns.values()))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Each column as a new array, not rounded.

        Text becomes an array of `str` objects, and whole numbers with no NA become int64. Every other column becomes
        float64, with NaN where the text has NA.
        """
        return {name: _to_array(column) for name, column in self.columns.items()}


class KeptTable:
    """A main table that is collected in memory, one run of rows after another."""

    def __init__(self, no_rows: TableRows) -> None:
        self._empty_columns = no_rows.to_arrays()
        self._runs: list[dict[str, np.ndarray]] = []

    def add(self, rows: TableRows) -> None:
        self._runs.append(rows.to_arrays())

    def columns(self) -> dict[str, np.ndarray]:
        """The rows so far. The runs are joined once, and each column's pieces are freed as soon as it is joined."""
        if not self._runs:
            return self._empty_columns
        if len(self._runs) > 1:
            joined = {name: np.concatenate([run.pop(name) for run in self._runs]) for name in self._empty_columns}
            self._runs = [joined]
        return self._runs[0]


def _to_array(column: Cells) -> np.ndarray:
    if isinstance(column, TextColumn):
        # Cells that share a span, as those of STATUS do, share one string.
        span_keys = column.spans[:, 0] * (len(column.buffer) + 1) + column.spans[:, 1]
        _, first_cells, word_of_cell = np.unique(span_keys, return_index=True, return_inverse=True)
        words = [word.decode(errors="replace") for word in column.take(first_cells).to_list()]
        return np.array(words, object)[word_of_cell]
    if isinstance(column, Exponentials):
        return np.exp(_finite_or_nan(column.logarithms))
    if isinstance(column, OptionalIntegers):
        values = _finite_or_nan(column.values)
        return values if np.isnan(values).any() else values.astype(np.int64)
    if isinstance(column, FixedDecimals):
        return column.values.copy()
    return column.astype(np.int64) if column.dtype.kind == "i" else _finite_or_nan(column)


def _finite_or_nan(values: Floats | Integers) -> Floats:
    """As in the text, an infinity becomes NA. Adding 0 takes the sign off a negative zero."""
    return np.where(np.isfinite(values), values.astype(np.float64) + 0.0, np.nan)


def format_header(names: Sequence[str]) -> bytes:
    return "\t".join(names).encode() + b"\n"


def format_rows(columns: Sequence[Cells]) -> bytes:
    """Columns of one length, as lines of text.

    The kernel takes all cells as one matrix of floats, (columns, rows), in which a cell of text is the index of its
    span. So the columns of text are first given one buffer and one list of spans.
    """
    row_count = len(columns[0])
    if not row_count:
        return b""
    kinds = np.empty(len(columns), np.int64)
    cells = np.empty((len(columns), row_count))
    buffers: list[Bytes] = [np.empty(0, np.uint8)]
    spans: list[IntegerMatrix] = [np.empty((0, 2), np.int64)]
    last_buffer_start = 0
    span_count = 0
    for k, column in enumerate(columns):
        if isinstance(column, FixedDecimals):
            column = column.as_text()
        if isinstance(column, TextColumn):
            if column.buffer is not buffers[-1]:  # neighbours that share a buffer need only one copy of it
                last_buffer_start += len(buffers[-1])
                buffers.append(column.buffer)
            kinds[k] = row_writing.TEXT
            cells[k] = np.arange(row_count) + span_count
            spans.append(column.spans + last_buffer_start)
            span_count += len(column)
        elif isinstance(column, Exponentials):
            kinds[k] = row_writing.LOGARITHM
            cells[k] = column.logarithms
        elif isinstance(column, OptionalIntegers):
            kinds[k] = row_writing.WHOLE
            cells[k] = column.values
        else:
            kinds[k] = row_writing.WHOLE if column.dtype.kind == "i" else row_writing.REAL
            cells[k] = column
    all_spans = np.concatenate(spans)
    text_bytes = int((all_spans[:, 1] - all_spans[:, 0]).sum())
    lines = np.empty(text_bytes + cells.size * row_writing.MAX_NUMBER_BYTES, np.uint8)
    length = row_writing.write_rows(kinds, cells, np.concatenate(buffers), all_spans, lines)
    return lines[:length].tobytes()


def format_table(columns: Mapping[str, Cells]) -> bytes:
    """A whole small table: its header, and then its rows."""
    return format_header(list(columns)) + format_rows(list(columns.values()))


def align_for_log(table: bytes) -> str:
    """A small table's text, indented, with its first column aligned left and the others right."""
    rows = [line.split("\t") for line in table.decode().split("\n")[:-1]]
    label_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for label, *cells in rows:
        padded = (cell.rjust(max(width + 2, _LOG_COLUMN_WIDTH)) for cell, width in zip(cells, widths, strict=True))
        lines.append("  " + label.ljust(label_width) + "".join(padded))
    return "\n".join(lines)
