"""Lists of pairs by row number: GCTA's .grm.gz and .grm.sp, and SAIGE's Matrix Market file."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, quoted
from survscan.io.kinship.kinship_file import Text
from survscan.io.kinship.kinship_file_base import RELATEDNESS, Entries, KinshipFile
from survscan.io.kinship.kinship_file_ids import misfit, read_ids
from survscan.io.tables.people_ids import People

log = logging.getLogger(__name__)

SAIGE_IDS = ".sampleIDs.txt"
_BANNER = re.compile(r"%%matrixmarket\s+matrix\s+coordinate\s+(real|integer)\s+(symmetric|general)\b", re.IGNORECASE)
_SIZES = re.compile(r"(\d{1,18}) (\d{1,18}) (\d{1,18})")


def open_grm(path: Path, name: str, scale: str) -> KinshipFile:
    """Two rows counted from 1, the number of variants, and the value."""
    people = read_ids(path)
    entries = _entries(Text(path), people, above=0, width=4, origin=1)
    return KinshipFile(path, name, scale, people, _reaching_the_end(entries, path, people))


def open_sparse_grm(path: Path, name: str, scale: str) -> KinshipFile:
    """Two rows counted from 0, and the value."""
    people = read_ids(path)
    entries = _entries(Text(path), people, above=0, width=3, origin=0)
    return KinshipFile(path, name, scale, people, _reaching_the_end(entries, path, people))


def open_matrix_market(text: Text) -> KinshipFile | None:
    number, banner = text.head[0]
    if not banner.lstrip().lower().startswith("%%matrixmarket"):
        return None
    if not _BANNER.match(banner.lstrip()):
        expected = "a coordinate matrix of real values, symmetric or general"
        raise InputError(f"{text.path}, line {number}: expected {expected}, found {quoted(banner)}")
    people = read_ids(text.path, SAIGE_IDS)
    number, line = next(((n, line) for n, line in text.data if not line.lstrip().startswith("%")), text.head[-1])
    sizes = _SIZES.fullmatch(" ".join(line.split()))
    if not sizes:
        raise InputError(f"{text.path}, line {number}: expected rows, columns and entries, found {quoted(line)}")
    rows, columns, count = map(int, sizes.groups())
    if not rows == columns == len(people):
        raise misfit(text.path, f"{rows:,} rows and {columns:,} columns", people)
    entries = _counted(_entries(text, people, above=number, width=3, origin=1), text.path, count)
    return KinshipFile(text.path, "SAIGE .mtx", RELATEDNESS, people, entries)


def _entries(text: Text, people: People, above: int, width: int, origin: int) -> Iterator[Entries]:
    for lines, (*pair, values) in text.columns(above, width, (0, 1, width - 1)):
        first, second = (_rows(text, cells, lines, people, origin) for cells in pair)
        yield Entries(first, second, text.numbers(values, lines), lines)


def _rows(text: Text, cells: list[str], lines: Integers, people: People, origin: int) -> Integers:
    rows = text.numbers(cells, lines) - origin
    for k in np.flatnonzero(~((rows >= 0) & (rows < len(people)) & (rows == np.floor(rows))))[:1]:
        raise InputError(
            f"{text.path}, line {lines[k]}: {quoted(cells[k])} is not a row of {people.source}, "
            f"which this format counts from {origin} to {len(people) - 1 + origin}"
        )
    return rows.astype(np.int64)


def _reaching_the_end(batches: Iterator[Entries], path: Path, people: People) -> Iterator[Entries]:
    """GCTA writes everyone's diagonal, so it is a bad sign if the last person never comes."""
    reached = False
    for batch in batches:
        reached = reached or len(people) - 1 in batch.first or len(people) - 1 in batch.second
        yield batch
    if not reached:
        log.warning("%s", misfit(path, "no line has the last row", people))


def _counted(batches: Iterator[Entries], path: Path, expected: int) -> Iterator[Entries]:
    found = 0
    for batch in batches:
        found += len(batch.value)
        yield batch
    if found != expected:
        raise InputError(f"{path}: {found:,} entries, where its header says {expected:,}")
