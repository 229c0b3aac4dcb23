"""`export`: a scan's table, as another program reads it.

The export formats, by their names in --format.

Rows that wait on disk until all are known: a pipe cannot take one back, and an ID may repeat in the last line.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import IO

import numpy as np

from survscan.arrays import Words
from survscan.errors import InputError
from survscan.io.export.downstream_tools import LdscFormat, MetalFormat, PlinkClumpFormat
from survscan.io.export.export_format import LEFT_OUT, ExportFormat, ExportReport, ExportSelection
from survscan.io.export.gwas_ssf import GwasSsfFormat
from survscan.io.results.output_files import OutputFile, Outputs, writing
from survscan.io.results.result_file import ResultFile, companion_files
from survscan.io.text.cells import cell_hashes
from survscan.io.text.table_text import TextColumn, format_header, format_rows

EXPORT_FORMATS: dict[str, type[ExportFormat]] = {
    "gwas-ssf": GwasSsfFormat,
    "ldsc": LdscFormat,
    "metal": MetalFormat,
    "plink": PlinkClumpFormat,
}


class RowSpool:
    """Memory holds only a hash of each ID. Two of 10 million different IDs share one in 3 tables of a million."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._ids, self._batches = file, bytearray(), 0

    def add(self, selection: ExportSelection, columns: list[TextColumn | np.ndarray], keyed: bool) -> None:
        """If `keyed`, the first column has IDs."""
        kept = np.flatnonzero(selection.kept)
        cells = [column.take(kept) for column in columns]
        ids = cell_hashes(cells[0]) if keyed and isinstance(cells[0], TextColumn) else np.empty(0, np.uint64)
        text = np.frombuffer(format_rows(cells), np.uint8)
        for array in text, ids, selection.rows.first_line + kept, selection.significant[kept]:
            np.save(self._file, array)
        self._ids += ids.tobytes()
        self._batches += 1

    def reserve(self, ids: TextColumn) -> None:
        """IDs that no row may have."""
        self._ids += cell_hashes(ids).tobytes()

    def unique_rows(self, tally: ExportReport) -> Iterator[bytes]:
        """Runs of lines, without those that share an ID: a program would take any one of them for it."""
        repeated = self._repeated_ids()
        self._file.seek(0)
        for _ in range(self._batches):
            text, ids, lines, significant = (np.load(self._file) for _ in range(4))
            shared = repeated.searchsorted(ids, "right") > repeated.searchsorted(ids)
            if shared.any():
                edges, first = np.append(0, np.flatnonzero(text == ord("\n")) + 1), shared.argmax()
                name = text[edges[first] : edges[first + 1]].tobytes().split(b"\t")[0].decode(errors="replace")
                tally.add(LEFT_OUT, "another variant has the same ID", name, int(lines[first]), significant[shared])
                text = text[(~shared).repeat(np.diff(edges))]
            yield text.tobytes()

    def _repeated_ids(self) -> Words:
        ids = np.frombuffer(self._ids, np.uint64)
        ids.sort()
        return ids[1:][ids[1:] == ids[:-1]]


log = logging.getLogger(__name__)

_NEEDED = ("CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "P", "NEG_LOG10_P", "STATUS")  # by every format
# By a column that only they have
_OTHER_TABLES = {
    "N_VARIANTS": "a table of sets, whose rows are not variants",
    "HAPLOTYPE": "a table of haplo, whose rows are not variants",
    "N_0": "a table of curves, which has no alleles and no effect",
    "REASON": "a list of skipped variants",
}


def run_export(path: Path, kind: str, out: str) -> None:
    with Outputs(out, compress=out.endswith(".gz")) as outputs:
        sink, tally = outputs.single_file(inputs=[path, *companion_files(path)]), ExportReport()
        # Beside the output, as a cluster's TMPDIR is often small.
        folder = tempfile.gettempdir() if outputs.piped else Path(sink.name).parent
        with closing(ResultFile(path)) as table:
            _require_variants(table)
            export = EXPORT_FORMATS[kind](table)
            with writing(f"a temporary file in {folder}"), tempfile.TemporaryFile(dir=folder) as file:
                names, read = _convert(export, spool := RowSpool(file), tally)
                written = _write(spool, names, sink, tally)
        tally.report()
        if not written:
            raise InputError(f"{path}: " + (f"no row is left for --format {kind}" if read else "the table has no rows"))
        export.finish(written, out)
    log.info("Wrote %s of %s rows to %s", f"{written:,}", f"{read:,}", sink.name)


def _require_variants(table: ResultFile) -> None:
    for column, what in _OTHER_TABLES.items():
        if column in table.columns and not {*_NEEDED} <= {*table.columns}:
            raise InputError(f"{table.path}: this is {what}. Give a table of assoc or permute.")
    table.require(_NEEDED, "a table of assoc or permute")


def _convert(export: ExportFormat, spool: RowSpool, tally: ExportReport) -> tuple[list[str], int]:
    """Returns the names of the new columns, and the number of rows read."""
    names, read = list[str](), 0
    for rows in export.table:
        selection = ExportSelection(rows, tally)
        columns = export.columns(selection)
        spool.add(selection, list(columns.values()), export.keyed_by_id)
        names, read = list(columns), read + len(rows)
        if export.reads_genotypes:
            spool.reserve(rows.texts("SNP").take(np.flatnonzero(~selection.kept)))
    if export.reads_genotypes:
        for rows in export.table.skipped():
            spool.reserve(rows.texts("SNP"))
    return names, read


def _write(spool: RowSpool, names: list[str], sink: OutputFile, tally: ExportReport) -> int:
    """Returns the number of rows. With none, there is no header either."""
    written = 0
    for text in filter(None, spool.unique_rows(tally)):
        sink.write(sink.encode(text if written else format_header(names) + text))
        written += text.count(b"\n")
    return written
