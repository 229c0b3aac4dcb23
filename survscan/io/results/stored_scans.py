"""Reading back the files that a scan wrote, and verifying them against the checksums in their sidecar.

A file is read as a series of byte strings: first its header line, and then chunks of whole lines.
"""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Floats, IntegerMatrix
from survscan.errors import InputError, quoted
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.results.sidecar import SIDECAR_SUFFIX, TABLE_SUFFIX, Checksum, Sidecar, read_sidecar
from survscan.io.text.lines import LONGEST_LINE, report_read_errors
from survscan.kernels.text.text_parsing import read_decimals

_CHUNK = 1 << 22  # the bytes in a chunk, before it is extended to the end of a line
_GZIP_MAGIC = b"\x1f\x8b"  # how a gzipped file starts
_TAB = ord("\t")
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class StoredScan:
    """The finished table of a scan or of one part, with the files that go with it. Any of them may be gzipped."""

    table: Path
    sidecar: Sidecar

    @classmethod
    def open(cls, table: Path) -> Self:
        """Read the table's sidecar. Raises InputError if the table or the sidecar is missing."""
        if not table.name.endswith((f".{TABLE_SUFFIX}", f".{TABLE_SUFFIX}.gz")):
            raise InputError(f"{table}: this is not a table of a scan, whose name ends in .tsv or .tsv.gz")
        if not table.is_file():
            raise InputError(f"{table}: there is no such file")
        path = sidecar_path(table)
        if not path.exists():
            raise InputError(f"{table}: its sidecar {path} is missing. Move and rename a table's files together.")
        return cls(table, read_sidecar(path))

    def path(self, suffix: str) -> Path:
        """The scan's file with this suffix. A file beside the table is taken gzipped only if it is not there plain."""
        if suffix == TABLE_SUFFIX:
            return self.table
        plain = Path(f"{table_stem(self.table)}.{suffix}")
        gzipped = Path(f"{plain}.gz")
        return gzipped if gzipped.exists() and not plain.exists() else plain

    def read(self, suffix: str) -> Iterator[bytes]:
        """Yield the header of the file with this suffix, and then chunks of whole lines.

        After the last chunk, raises InputError if the text does not match the sidecar's checksum.
        """
        path = self.path(suffix)
        expected = self.sidecar.files[suffix]
        found = Checksum()
        with report_read_errors(path), path.open("rb") as raw:
            for chunk in read_line_chunks(raw):
                found = found.extended_by(chunk)
                yield chunk
        if found.rows < expected.rows:
            raise InputError(f"{path}: it is cut short, with {max(found.rows, 0):,} of its {expected.rows:,} rows")
        if found != expected:
            raise InputError(f"{path}: it has changed since it was written, or its sidecar is from another run")

    def verify(self) -> None:
        """Read every file to its end. Raises InputError if one is not as it was written."""
        for suffix in self.sidecar.files:
            for _ in self.read(suffix):
                pass


def table_stem(table: Path) -> str:
    """The table's path without .tsv or .tsv.gz. The names of the scan's other files start with it."""
    return str(table).removesuffix(".gz").removesuffix(f".{TABLE_SUFFIX}")


def sidecar_path(table: Path) -> Path:
    """Where the table's sidecar is, if it has one."""
    return Path(f"{table_stem(table)}.{SIDECAR_SUFFIX}")


def karyotype_of(table: Path, sidecar: Sidecar | None) -> Karyotype:
    """The chromosomes of a scan's species, which are human unless the table's sidecar says otherwise."""
    autosomes = sidecar.fingerprint.entries.get("--autosomes") if sidecar else None
    if autosomes is None:
        return HUMAN
    if not autosomes.isdecimal():
        raise InputError(f"{sidecar_path(table)}: --autosomes {quoted(autosomes)} is not a number")
    return Karyotype(int(autosomes))


def read_line_chunks(raw: BufferedReader) -> Iterator[bytes]:
    """Yield the header line of a file that may be gzipped, and then chunks of whole lines."""
    is_gzipped = raw.peek(2)[:2] == _GZIP_MAGIC
    file = gzip.GzipFile(fileobj=raw) if is_gzipped else raw
    chunk = file.readline(LONGEST_LINE)
    while chunk:
        yield chunk
        chunk = file.read(_CHUNK) + file.readline(LONGEST_LINE)


def cell_ends(rows: bytes, width: int) -> IntegerMatrix:
    """The offset in `rows` of the tab or newline after each cell, with shape `(lines, width)`.

    Every line must have `width` cells, as it does in a file that survscan wrote.
    """
    text = np.frombuffer(rows, np.uint8)
    return np.flatnonzero((text == _TAB) | (text == _NEWLINE)).reshape(-1, width)


def read_column(header: bytes, rows: bytes, name: str) -> Floats:
    """The numbers in the column `name` of some whole lines, with shape `(lines,)` and NaN for NA.

    This is for text that survscan wrote, and checks nothing. `ResultRows` reads text that a user may have edited.
    """
    names = header.decode().split()
    all_ends = cell_ends(rows, len(names))
    column = names.index(name)
    if column == 0:
        line_ends = all_ends[:, -1]
        starts = np.append(0, line_ends + 1)[:-1]
    else:
        starts = all_ends[:, column - 1] + 1
    ends = all_ends[:, column]
    values = np.empty(len(ends))
    read_decimals(np.frombuffer(bytearray(rows), np.uint8), np.column_stack([starts, ends]), values)
    # The kernel gives infinity for a number that it cannot round correctly, such as one with a large exponent.
    for row in np.flatnonzero(np.isinf(values)):
        values[row] = float(rows[starts[row] : ends[row]])
    return values
