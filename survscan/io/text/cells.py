"""Questions about a column of text, answered with no Python object a cell."""

import numpy as np

from survscan.arrays import Flags, Integers, Words
from survscan.io.text.table_text import Cells, TextColumn, format_rows
from survscan.kernels.text.text_parsing import flag_cells_of_allowed_bytes, hash_cells


def format_numbers(numbers: Cells) -> TextColumn:
    return TextColumn.of(format_rows([numbers]).decode().split())


def split_columns(lines: list[str], separator: str, fields: list[int]) -> list[str]:
    """Each of these fields' cells, with "\\0" between them. Each line must have the same number of cells."""
    text = np.frombuffer(bytearray(separator.join([*lines, ""]), "utf-8"), np.uint8)
    edges = np.append(-1, np.flatnonzero(text == ord(separator)))
    width = (len(edges) - 1) // len(lines)
    columns = (TextColumn.from_lines(text, edges, k, width) for k in fields)
    return [format_rows([column])[:-1].replace(b"\n", b"\0").decode() for column in columns]


def cell_lengths(cells: TextColumn) -> Integers:
    return cells.spans[:, 1] - cells.spans[:, 0]


def consists_of(cells: TextColumn, characters: bytes) -> Flags:
    """False for an empty cell."""
    allowed, found = np.zeros(256, np.uint8), np.empty(len(cells), np.uint8)
    allowed[list(characters)] = 1
    flag_cells_of_allowed_bytes(cells.buffer, cells.spans, allowed, found)
    return found.view(bool)


def starts_with(cells: TextColumn, prefix: bytes) -> Flags:
    found = cell_lengths(cells) >= len(prefix)
    for k, byte in enumerate(prefix):
        found &= cells.buffer.take(cells.spans[:, 0] + k, mode="clip") == byte
    return found


def equal_to(cells: TextColumn, word: bytes) -> Flags:
    return starts_with(cells, word) & (cell_lengths(cells) == len(word))


def cell_hashes(cells: TextColumn) -> Words:
    found = np.empty(len(cells), np.uint64)
    hash_cells(cells.buffer, cells.spans, found)
    return found


def distinct_words(cells: TextColumn) -> tuple[list[str], Integers]:
    """The different words, and which of them each cell has."""
    _, firsts, which = np.unique(cell_hashes(cells), return_index=True, return_inverse=True)
    return [word.decode(errors="replace") for word in cells.take(firsts).to_list()], which


def replace_cells(cells: TextColumn, where: Flags, others: TextColumn) -> TextColumn:
    """`others` has a cell for each place, or one for them all."""
    if not where.any():
        return cells
    chosen = np.arange(len(cells))
    chosen[where] = len(cells) + np.arange(len(others))
    return TextColumn.concatenate([cells, others]).take(chosen)
