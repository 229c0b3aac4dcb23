"""Questions about a column of text, answered with no Python object a cell."""

import numpy as np

from survscan.arrays import Flags, Integers, Words
from survscan.io.text.table_text import Cells, Texts, format_rows
from survscan.kernels.text.text_parsing import all_among, hash_cells


def as_texts(numbers: Cells) -> Texts:
    return Texts.of(format_rows([numbers]).decode().split())


def split_columns(lines: list[str], separator: str, fields: list[int]) -> list[str]:
    """Each of these fields' cells, with "\\0" between them. Each line must have the same number of cells."""
    text = np.frombuffer(bytearray(separator.join([*lines, ""]), "utf-8"), np.uint8)
    edges = np.append(-1, np.flatnonzero(text == ord(separator)))
    width = (len(edges) - 1) // len(lines)
    columns = (Texts.column(text, edges, k, width) for k in fields)
    return [format_rows([column])[:-1].replace(b"\n", b"\0").decode() for column in columns]


def lengths(cells: Texts) -> Integers:
    return cells.spans[:, 1] - cells.spans[:, 0]


def made_of(cells: Texts, characters: bytes) -> Flags:
    """False for an empty cell."""
    allowed, found = np.zeros(256, np.uint8), np.empty(len(cells), np.uint8)
    allowed[list(characters)] = 1
    all_among(cells.text, cells.spans, allowed, found)
    return found.view(bool)


def starts_with(cells: Texts, prefix: bytes) -> Flags:
    found = lengths(cells) >= len(prefix)
    for k, byte in enumerate(prefix):
        found &= cells.text.take(cells.spans[:, 0] + k, mode="clip") == byte
    return found


def equal_to(cells: Texts, word: bytes) -> Flags:
    return starts_with(cells, word) & (lengths(cells) == len(word))


def hashes(cells: Texts) -> Words:
    found = np.empty(len(cells), np.uint64)
    hash_cells(cells.text, cells.spans, found)
    return found


def distinct(cells: Texts) -> tuple[list[str], Integers]:
    """The different words, and which of them each cell has."""
    _, firsts, which = np.unique(hashes(cells), return_index=True, return_inverse=True)
    return [word.decode(errors="replace") for word in cells.take(firsts).to_list()], which


def replaced(cells: Texts, where: Flags, others: Texts) -> Texts:
    """`others` has a cell for each place, or one for them all."""
    if not where.any():
        return cells
    chosen = np.arange(len(cells))
    chosen[where] = len(cells) + np.arange(len(others))
    return Texts.joined([cells, others]).take(chosen)
