"""The rows of a table, with SNP as `export --variant-ids` makes it."""

import logging
from collections.abc import Iterator
from itertools import chain
from typing import IO

import numpy as np

from survscan.io.results.result_file import ResultFile
from survscan.io.results.result_rows import ResultRows
from survscan.io.tables.place_names import PlaceNaming, place_names
from survscan.io.text.table_text import TextColumn, format_rows

log = logging.getLogger(__name__)


class RenamedRows:
    """Stands in for a `ResultFile`. OTHER_ALLELE is taken for REF, and EFFECT_ALLELE for ALT.

    To find the IDs that repeat, the table is read through first. It may be a pipe, so its rows then wait in the
    temporary `file`. An ID repeats even if the other variant is in the scan's skipped list.
    """

    def __init__(self, table: ResultFile, variant_ids: str, file: IO[bytes]) -> None:
        self._table = table
        self._file = file
        self._first_lines: list[int] = []  # of each chunk in the file
        all_ids = (rows.texts("SNP") for rows in chain(self._store_while_reading(), table.skipped()))
        self._naming = PlaceNaming.of(variant_ids, all_ids)
        if table.coding != "additive":
            log.warning(
                "%s: under --coding %s, the table does not show which allele is REF, so a place has the major one "
                "first. For REF and ALT, give --variant-ids to the scan.",
                table.path,
                table.coding,
            )

    def __iter__(self) -> Iterator[ResultRows]:
        return map(self._renamed, iter(self._table) if self._naming.every_variant else self._stored_rows())

    def skipped(self) -> Iterator[ResultRows]:
        return map(self._renamed, self._table.skipped())

    def _store_while_reading(self) -> Iterator[ResultRows]:
        for rows in self._table:
            np.save(self._file, np.frombuffer(_lines_with_names(rows, rows.texts("SNP")), np.uint8))
            self._first_lines.append(rows.first_line)
            yield rows

    def _stored_rows(self) -> Iterator[ResultRows]:
        self._file.seek(0)
        for first_line in self._first_lines:
            yield ResultRows(self._table.path, self._table.columns, np.load(self._file).tobytes(), first_line)

    def _renamed(self, rows: ResultRows) -> ResultRows:
        places = place_names(
            rows.texts("CHR"), rows.integers("POS"), rows.texts("OTHER_ALLELE"), rows.texts("EFFECT_ALLELE")
        )
        names = self._naming.names(rows.texts("SNP"), places)
        return ResultRows(rows.path, rows.columns, _lines_with_names(rows, names), rows.first_line)


def _lines_with_names(rows: ResultRows, names: TextColumn) -> bytes:
    return format_rows([names if column == "SNP" else rows.texts(column) for column in rows.columns])
