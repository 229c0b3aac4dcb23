"""`survscan export`: write a scan's table in the format that another program reads.

It takes two passes. The first converts the rows and holds them in a temporary file, and the second writes them out.
They have to wait because an ID may be repeated in the very last line, and a pipe cannot take a row back.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from survscan.errors import InputError
from survscan.io.export.downstream_tools import LdscFormat, MetalFormat, PlinkClumpFormat
from survscan.io.export.export_format import LEFT_OUT, REPEATED_ID, ExportFormat, ExportReport, ExportSelection
from survscan.io.export.gwas_ssf import GwasSsfFormat
from survscan.io.export.renamed_rows import RenamedRows
from survscan.io.results.output_files import OutputFile, Outputs, writing
from survscan.io.results.result_file import ResultFile, companion_files
from survscan.io.tables.place_names import is_among, repeated_hashes
from survscan.io.text.cells import cell_hashes
from survscan.io.text.table_text import TextColumn, format_header, format_rows

log = logging.getLogger(__name__)

# The formats, by their names in --format.
EXPORT_FORMATS: dict[str, type[ExportFormat]] = {
    "gwas-ssf": GwasSsfFormat,
    "ldsc": LdscFormat,
    "metal": MetalFormat,
    "plink": PlinkClumpFormat,
}

# The columns that every format needs.
_REQUIRED_COLUMNS = ("CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "P", "NEG_LOG10_P", "STATUS")
# The tables that cannot be exported, each by a column that only it has.
_UNSUITABLE_TABLES = {
    "N_VARIANTS": "a table of sets, whose rows are not variants",
    "HAPLOTYPE": "a table of haplo, whose rows are not variants",
    "N_0": "a table of curves, which has no alleles and no effect",
    "REASON": "a list of skipped variants",
}


def run_export(path: Path, format_name: str, out: str, variant_ids: str | None = None) -> None:
    """Export the table of `assoc` or `permute` at `path` in one of EXPORT_FORMATS.

    `out` is the whole name of a file, which is gzipped if it ends in .gz, or - for standard output.
    `variant_ids` is the value of --variant-ids.
    """
    with Outputs(out, compress=out.endswith(".gz")) as outputs:
        output = outputs.single_file(inputs=[path, *companion_files(path)])
        report = ExportReport()
        # The rows wait beside the output, as a cluster's TMPDIR is often small.
        folder = tempfile.gettempdir() if outputs.piped else Path(output.name).parent
        with closing(ResultFile(path)) as table:
            _require_table_of_variants(table)
            export_format = EXPORT_FORMATS[format_name](table)
            with writing(f"a temporary file in {folder}"), ExitStack() as files:
                spool = RowSpool(files.enter_context(tempfile.TemporaryFile(dir=folder)))
                source: ResultFile | RenamedRows = table
                if variant_ids:
                    source = RenamedRows(table, variant_ids, files.enter_context(tempfile.TemporaryFile(dir=folder)))
                column_names, rows_read = _convert_rows(source, export_format, spool, report)
                rows_written = _write_rows(spool, column_names, output, report)
        report.log_warnings(id_advice="" if variant_ids else " --variant-ids missing names such rows by place.")
        if not rows_written:
            problem = f"no row is left for --format {format_name}" if rows_read else "the table has no rows"
            raise InputError(f"{path}: {problem}")
        export_format.finish(rows_written, out)
    log.info("Wrote %s of %s rows to %s", f"{rows_written:,}", f"{rows_read:,}", output.name)


def _require_table_of_variants(table: ResultFile) -> None:
    if not set(_REQUIRED_COLUMNS) <= set(table.columns):
        for column, description in _UNSUITABLE_TABLES.items():
            if column in table.columns:
                raise InputError(f"{table.path}: this is {description}. Give a table of assoc or permute.")
    table.require(_REQUIRED_COLUMNS, "a table of assoc or permute")


class RowSpool:
    """Holds the converted rows in a temporary file, until it is known which IDs are repeated.

    Memory holds only a 64-bit hash of each ID. Among 10 million different IDs, two share a hash in about 3 tables of a
    million.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._id_hashes = bytearray()
        self._chunk_count = 0

    def add(self, selection: ExportSelection, columns: list[TextColumn | np.ndarray], keyed_by_id: bool) -> None:
        """Store the rows of `columns` that `selection` has kept. If `keyed_by_id`, the first column has their IDs."""
        kept = np.flatnonzero(selection.kept)
        cells = [column.take(kept) for column in columns]
        if keyed_by_id and isinstance(cells[0], TextColumn):
            id_hashes = cell_hashes(cells[0])
        else:
            id_hashes = np.empty(0, np.uint64)
        # `unique_rows` loads these four arrays in the same order.
        np.save(self._file, np.frombuffer(format_rows(cells), np.uint8))
        np.save(self._file, id_hashes)
        np.save(self._file, selection.rows.first_line + kept)
        np.save(self._file, selection.significant[kept])
        self._id_hashes += id_hashes.tobytes()
        self._chunk_count += 1

    def reserve(self, ids: TextColumn) -> None:
        """Count these IDs as taken, so that any row which has one of them is left out."""
        self._id_hashes += cell_hashes(ids).tobytes()

    def unique_rows(self, report: ExportReport) -> Iterator[bytes]:
        """Yield the stored lines in chunks, without any whose ID is repeated.

        All the rows of a repeated ID are left out, since a program would take any one of them for that variant.
        """
        repeated = repeated_hashes(np.frombuffer(self._id_hashes, np.uint64))
        self._file.seek(0)
        for _ in range(self._chunk_count):
            text = np.load(self._file)
            id_hashes = np.load(self._file)
            line_numbers = np.load(self._file)
            significant = np.load(self._file)
            is_repeated = is_among(id_hashes, repeated)
            if is_repeated.any():
                line_starts = np.append(0, np.flatnonzero(text == ord("\n")) + 1)
                first = is_repeated.argmax()
                first_row = text[line_starts[first] : line_starts[first + 1]].tobytes()
                report.add(
                    LEFT_OUT,
                    REPEATED_ID,
                    first_id=first_row.split(b"\t")[0].decode(errors="replace"),
                    first_line=int(line_numbers[first]),
                    significant=significant[is_repeated],
                )
                line_lengths = np.diff(line_starts)
                text = text[(~is_repeated).repeat(line_lengths)]
            yield text.tobytes()


class _Conversion(NamedTuple):
    column_names: list[str]  # of the exported table
    rows_read: int


def _convert_rows(
    source: ResultFile | RenamedRows, export_format: ExportFormat, spool: RowSpool, report: ExportReport
) -> _Conversion:
    """The first pass: read the whole table, and put its converted rows in the spool."""
    column_names: list[str] = []
    rows_read = 0
    for rows in source:
        selection = ExportSelection(rows, report)
        columns = export_format.columns(selection)
        spool.add(selection, list(columns.values()), export_format.keyed_by_id)
        column_names = list(columns)
        rows_read += len(rows)
        if export_format.reads_genotypes:
            spool.reserve(rows.texts("SNP").take(np.flatnonzero(~selection.kept)))
    if export_format.reads_genotypes:
        for rows in source.skipped():
            spool.reserve(rows.texts("SNP"))
    return _Conversion(column_names, rows_read)


def _write_rows(spool: RowSpool, column_names: list[str], output: OutputFile, report: ExportReport) -> int:
    """The second pass: write the rows, and return their number. If there are none, no header is written either."""
    rows_written = 0
    for text in spool.unique_rows(report):
        if not text:
            continue
        header = b"" if rows_written else format_header(column_names)
        output.write(output.encode(header + text))
        rows_written += text.count(b"\n")
    return rows_written
