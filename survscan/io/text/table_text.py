"""Result tables as text: tabs, NA for missing, six significant digits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from survscan.arrays import Bytes, Floats, IntegerMatrix, Integers
from survscan.kernels.text import row_writing as rows


@dataclass(frozen=True)
class TextColumn:
    """A column of text, with no Python object a cell: each is a start and an end in `text`."""

    buffer: Bytes
    spans: IntegerMatrix

    @classmethod
    def of(cls, words: Sequence[str]) -> Self:
        encoded = [word.encode() for word in words]
        edges = np.cumsum([0, *map(len, encoded)])
        return cls(np.frombuffer(b"".join(encoded), np.uint8), np.column_stack([edges[:-1], edges[1:]]))

    @classmethod
    def repeated(cls, word: str, times: int) -> Self:
        return cls.of([word]).take(np.zeros(times, np.int64))

    @classmethod
    def from_lines(cls, text: Bytes, edges: Integers, number: int, width: int) -> Self:
        """Of lines with `width` cells. `edges` is -1, and then the place of the separator after each cell."""
        return cls(text, np.column_stack([edges[number:-1:width] + 1, edges[number + 1 :: width]]))

    @classmethod
    def concatenate(cls, columns: Sequence[Self]) -> Self:
        offsets = np.cumsum([0, *(len(column.buffer) for column in columns[:-1])])
        spans = [column.spans + offset for column, offset in zip(columns, offsets, strict=True)]
        return cls(np.concatenate([column.buffer for column in columns]), np.concatenate(spans))

    def __len__(self) -> int:
        return len(self.spans)

    def take(self, cells: Integers) -> Self:
        return type(self)(self.buffer, self.spans.take(cells, axis=0))

    def to_list(self) -> list[bytes]:
        text = self.buffer.tobytes()
        return [text[start:end] for start, end in self.spans.tolist()]


@dataclass(frozen=True)
class Exponentials:
    """A column that is held as logarithms and written as numbers, even beyond the range of a double."""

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
    """As in the text, which has NA for an infinity and no sign on a zero."""
    return np.where(np.isfinite(values), values.astype(np.float64) + 0.0, np.nan)


def format_header(names: Sequence[str]) -> bytes:
    return "\t".join(names).encode() + b"\n"


def format_rows(columns: Sequence[Cells]) -> bytes:
    """Columns of one length, as lines."""
    count = len(columns[0])
    if not count:
        return b""
    kinds, cells = np.empty(len(columns), np.int64), np.empty((len(columns), count))
    texts: list[Any] = [np.empty(0, np.uint8)]
    spans: list[Any] = [np.empty((0, 2), np.int64)]
    for k, column in enumerate(columns):
        if isinstance(column, FixedDecimals):
            column = column.as_text()
        if isinstance(column, TextColumn):
            if column.buffer is not texts[-1]:
                texts.append(column.buffer)
            kinds[k], cells[k] = rows.TEXT, np.arange(count) + sum(map(len, spans))
            spans.append(column.spans + sum(map(len, texts[:-1])))
        elif isinstance(column, Exponentials):
            kinds[k], cells[k] = rows.LOGARITHM, column.logarithms
        elif isinstance(column, OptionalIntegers):
            kinds[k], cells[k] = rows.WHOLE, column.values
        else:
            kinds[k], cells[k] = rows.WHOLE if column.dtype.kind == "i" else rows.REAL, column
    all_spans = np.concatenate(spans)
    out = np.empty(int((all_spans[:, 1] - all_spans[:, 0]).sum()) + cells.size * rows.MAX_NUMBER_BYTES, np.uint8)
    return out[: rows.write_rows(kinds, cells, np.concatenate(texts), all_spans, out)].tobytes()


def format_table(columns: Mapping[str, Cells]) -> bytes:
    """A small table, header and all."""
    return format_header(list(columns)) + format_rows(list(columns.values()))


def align_for_log(table: bytes) -> str:
    """A small table, for the log."""
    rows = [line.split("\t") for line in table.decode().split("\n")[:-1]]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    line = f"  {{:{first}}}" + "".join(f"{{:>{max(width + 2, 14)}}}" for width in widths)
    return "\n".join(line.format(*row) for row in rows)
