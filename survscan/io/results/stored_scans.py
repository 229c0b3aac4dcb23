"""Reading back the files that a scan wrote."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Floats, IntegerMatrix
from survscan.errors import InputError
from survscan.io.results.sidecar import SIDECAR_SUFFIX, TABLE_SUFFIX, Checksum, Sidecar, read_sidecar
from survscan.io.text.lines import LONGEST_LINE, report_read_errors
from survscan.kernels.text.text_parsing import read_decimals

_CHUNK = 1 << 22
_TAB, _NEWLINE = b"\t\n"


@dataclass(frozen=True)
class StoredScan:
    """A finished table or part, with the files that go with it. Any of them may have been gzipped."""

    table: Path
    sidecar: Sidecar

    @classmethod
    def open(cls, table: Path) -> Self:
        stem, name = table_stem(table), table.name
        if not name.endswith((f".{TABLE_SUFFIX}", f".{TABLE_SUFFIX}.gz")):
            raise InputError(f"{table}: this is not a table of a scan, whose name ends in .tsv or .tsv.gz")
        if not table.is_file():
            raise InputError(f"{table}: there is no such file")
        if not (path := Path(f"{stem}.{SIDECAR_SUFFIX}")).exists():
            raise InputError(f"{table}: its sidecar {path} is missing. Move and rename a table's files together.")
        return cls(table, read_sidecar(path))

    def path(self, end: str) -> Path:
        plain, zipped = (Path(f"{table_stem(self.table)}.{end}{more}") for more in ("", ".gz"))
        return self.table if end == TABLE_SUFFIX else zipped if zipped.exists() and not plain.exists() else plain

    def read(self, end: str) -> Iterator[bytes]:
        """The header, and then runs of whole lines. Raises InputError at the end if they are not as written."""
        path, found, written = self.path(end), Checksum(), self.sidecar.files[end]
        with report_read_errors(path), path.open("rb") as raw:
            for text in read_line_chunks(raw):
                found = found.extended_by(text)
                yield text
        if found.rows < written.rows:
            raise InputError(f"{path}: it is cut short, with {max(found.rows, 0):,} of its {written.rows:,} rows")
        if found != written:
            raise InputError(f"{path}: it has changed since it was written, or its sidecar is from another run")

    def verify(self) -> None:
        for end in self.sidecar.files:
            for _ in self.read(end):
                pass


def read_line_chunks(raw: BufferedReader) -> Iterator[bytes]:
    """The header of a file that may be gzipped, and then runs of whole lines."""
    file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    text = file.readline(LONGEST_LINE)
    while text:
        yield text
        text = file.read(_CHUNK) + file.readline(LONGEST_LINE)


def table_stem(table: Path) -> str:
    return str(table).removesuffix(".gz").removesuffix(f".{TABLE_SUFFIX}")


def cell_ends(rows: bytes, width: int) -> IntegerMatrix:
    """The place of the tab or newline after each cell, in lines that we wrote."""
    text = np.frombuffer(rows, np.uint8)
    return np.flatnonzero((text == _TAB) | (text == _NEWLINE)).reshape(-1, width)


def read_column(header: bytes, rows: bytes, name: str) -> Floats:
    """The numbers in one column of lines that we wrote."""
    names = header.decode().split()
    ends, column = cell_ends(rows, len(names)), names.index(name)
    before, end = ends[:, column - 1] if column else np.append(-1, ends[:, -1])[:-1], ends[:, column]
    values = np.empty(len(ends))
    read_decimals(np.frombuffer(bytearray(rows), np.uint8), np.column_stack([before + 1, end]), values)
    for row in np.flatnonzero(np.isinf(values)):  # those with a large exponent
        values[row] = float(rows[before[row] + 1 : end[row]])
    return values
