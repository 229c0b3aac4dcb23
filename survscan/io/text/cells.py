"""Operations on a whole column of text, such as comparing each cell with a word.

A result table can have many millions of rows, so these work on the bytes of a `TextColumn`, and avoid making a Python
string for each cell. Every array that they take or return has the shape `(cells,)`.
"""

from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Integers, Words
from survscan.io.text.table_text import Cells, TextColumn, format_rows
from survscan.kernels.text.text_parsing import flag_cells_of_allowed_bytes, hash_cells


class DistinctWords(NamedTuple):
    """A column of text in the form of R's `factor`."""

    words: list[str]  # the different words, in no useful order
    codes: Integers  # for each cell, the index of its word


def format_numbers(numbers: Cells) -> TextColumn:
    """The numbers as text, spelled as in a result table."""
    return TextColumn.of(format_rows([numbers]).decode().split())


def split_columns(lines: list[str], separator: str, fields: list[int]) -> list[str]:
    """Cut the columns numbered `fields` (from 0) out of lines that pass `table_layout.is_plain`.

    Returns one string for each of those columns, which holds its cells with "\\0" between them.
    """
    text = np.frombuffer(bytearray(separator.join([*lines, ""]), "utf-8"), np.uint8)
    edges = np.append(-1, np.flatnonzero(text == ord(separator)))
    width = (len(edges) - 1) // len(lines)
    columns = (TextColumn.from_lines(text, edges, field, width) for field in fields)
    return [format_rows([column])[:-1].replace(b"\n", b"\0").decode() for column in columns]


def cell_lengths(cells: TextColumn) -> Integers:
    """The length of each cell, in bytes."""
    return cells.spans[:, 1] - cells.spans[:, 0]


def consists_of(cells: TextColumn, characters: bytes) -> Flags:
    """Whether each cell holds only these characters. An empty cell gives False."""
    allowed = np.zeros(256, np.uint8)
    allowed[list(characters)] = 1
    flags = np.empty(len(cells), np.uint8)
    flag_cells_of_allowed_bytes(cells.buffer, cells.spans, allowed, flags)
    return flags.view(bool)


def starts_with(cells: TextColumn, prefix: bytes) -> Flags:
    """Whether each cell starts with `prefix`."""
    matches = cell_lengths(cells) >= len(prefix)
    for offset, byte in enumerate(prefix):
        matches &= cells.buffer.take(cells.spans[:, 0] + offset, mode="clip") == byte
    return matches


def equal_to(cells: TextColumn, word: bytes) -> Flags:
    """Whether each cell is exactly `word`."""
    return starts_with(cells, word) & (cell_lengths(cells) == len(word))


def cell_hashes(cells: TextColumn) -> Words:
    """A 64-bit hash of each cell."""
    hashes = np.empty(len(cells), np.uint64)
    hash_cells(cells.buffer, cells.spans, hashes)
    return hashes


def distinct_words(cells: TextColumn) -> DistinctWords:
    """The different words in a column, and which of them each cell holds. Words are told apart by their hashes."""
    _, first_cells, codes = np.unique(cell_hashes(cells), return_index=True, return_inverse=True)
    words = [word.decode(errors="replace") for word in cells.take(first_cells).to_list()]
    return DistinctWords(words, codes)


def replace_cells(cells: TextColumn, where: Flags, others: TextColumn) -> TextColumn:
    """The column with other cells wherever `where` is true. `others` has a cell for each such place, or one for all."""
    if not where.any():
        return cells
    chosen = np.arange(len(cells))
    chosen[where] = len(cells) + np.arange(len(others))
    return TextColumn.concatenate([cells, others]).take(chosen)
