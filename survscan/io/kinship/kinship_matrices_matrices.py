"""Triangles and squares of bare values: plink's .rel and .king, as text or binary, and GCTA's .grm.bin."""

from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.io.kinship.kinship_file import Text
from survscan.io.kinship.kinship_file_base import KINSHIP, Entries, KinshipFile
from survscan.io.kinship.kinship_file_ids import misfit, read_ids
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import reading
from survscan.io.text.table_layout import trimmed


def open_text_matrix(path: Path, name: str, scale: str) -> KinshipFile:
    people = read_ids(path)
    return KinshipFile(path, name, scale, people, _text_rows(Text(path), people, _shapes(people, scale)))


def open_binary_matrix(path: Path, name: str, scale: str) -> KinshipFile:
    """Only the size tells the shape and the precision."""
    people = read_ids(path)
    with reading(path):
        size = path.stat().st_size
    for widths, precision in product(_shapes(people, scale), (4, 8)):
        if widths.sum() * precision == size:
            return KinshipFile(path, name, scale, people, _binary_rows(path, widths, precision), unit="row")
    raise misfit(path, f"{size:,} bytes", people)


def _shapes(people: People, scale: str) -> tuple[Integers, Integers]:
    """The values in each row of a triangle and of a square. A triangle of KING's estimates has no diagonal."""
    return np.arange(len(people)) + (scale != KINSHIP), np.full(len(people), len(people))


def _text_rows(text: Text, people: People, shapes: tuple[Integers, Integers]) -> Iterator[Entries]:
    triangle, square = shapes
    widths = square if text.data and len(text.fields(text.data[0][1])) == len(people) else triangle
    rows = np.flatnonzero(widths).tolist()
    lines = text.rows(0)
    for row, (line, fields) in zip(rows, chain(lines, [(0, [])]), strict=False):
        if not line:
            raise misfit(text.path, f"{rows.index(row):,} rows", people)
        if len(trimmed(fields)) != widths[row]:
            raise misfit(text.path, f"line {line} has {len(fields):,} values", people)
        yield Entries.of_matrix_row(row, text.numbers(fields, line), line)
    for line, _ in lines:
        raise misfit(text.path, f"line {line} is row {len(rows) + 1:,}", people)


def _binary_rows(path: Path, widths: Integers, precision: int) -> Iterator[Entries]:
    with reading(path), path.open("rb") as file:
        for row, width in enumerate(widths.tolist()):
            with np.errstate(invalid="ignore"):  # a signalling NaN
                values = np.frombuffer(file.read(width * precision), f"<f{precision}").astype(np.float64)
            yield Entries.of_matrix_row(row, values, row + 1)
