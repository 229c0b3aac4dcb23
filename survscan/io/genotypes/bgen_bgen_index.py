"""The .bgi beside a BGEN, which spares a seek to every record."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from survscan.io.genotypes.record_files_listing import Record

log = logging.getLogger(__name__)

_SUMMARY = """SELECT count(*), min(file_start_position), max(file_start_position + size_in_bytes), sum(size_in_bytes),
    max(number_of_alleles != 2 OR rsid IN ('', '.')) FROM Variant"""
_ROWS = """SELECT file_start_position, CAST(chromosome AS BLOB), CAST(position AS INTEGER), CAST(rsid AS BLOB),
    CAST(allele1 AS BLOB), CAST(allele2 AS BLOB) FROM Variant ORDER BY file_start_position"""


def index_serves(index: Path, count: int, first: int, size: int) -> bool:
    """It must cover the file's records exactly. It holds only two alleles, and one of a record's two IDs."""
    if not index.exists():
        return False
    try:
        with closing(_connect(index)) as database:
            *extent, lacking = database.execute(_SUMMARY).fetchone()
    except sqlite3.Error as error:
        log.warning("%s is not used, since it cannot be read: %s", index, error)
        return False
    if extent != [count, first, size, size - first]:
        log.warning("%s is not used, since it is the index of another file", index)
        return False
    if lacking:
        log.info("%s is not used, since some records have no rsID, or over two alleles", index)
    return not lacking


def indexed_records(index: Path) -> Iterator[tuple[int, Record]]:
    """Each with its offset, and with its alleles in the file's order."""
    with closing(_connect(index)) as database:
        for offset, chromosome, position, name, first, second in database.execute(_ROWS):
            yield offset, (chromosome, position, name, (first, second or b""))


def _connect(index: Path) -> sqlite3.Connection:
    # Immutable, as locks fail on many network file systems.
    return sqlite3.connect(f"{index.resolve().as_uri()}?immutable=1", uri=True)
