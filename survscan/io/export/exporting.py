"""`export`: a scan's table, as another program reads it."""

import logging
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from survscan.errors import InputError
from survscan.io.export.export_format import Export
from survscan.io.export.export_format_tally import Selection, Tally
from survscan.io.export.exporting_registry import EXPORTS
from survscan.io.export.exporting_spool import Spool
from survscan.io.results.output_files import Outputs, Sink
from survscan.io.results.output_files_files import writing
from survscan.io.results.result_file import ResultFile, companions
from survscan.io.text.table_text import format_header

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
        sink, tally = outputs.sole_table(inputs=[path, *companions(path)]), Tally()
        # Beside the output, as a cluster's TMPDIR is often small.
        folder = tempfile.gettempdir() if outputs.piped else Path(sink.name).parent
        with closing(ResultFile(path)) as table:
            _require_variants(table)
            export = EXPORTS[kind](table)
            with writing(f"a temporary file in {folder}"), tempfile.TemporaryFile(dir=folder) as file:
                names, read = _convert(export, spool := Spool(file), tally)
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


def _convert(export: Export, spool: Spool, tally: Tally) -> tuple[list[str], int]:
    """Returns the names of the new columns, and the number of rows read."""
    names, read = list[str](), 0
    for rows in export.table:
        selection = Selection(rows, tally)
        columns = export.columns(selection)
        spool.add(selection, list(columns.values()), export.keyed)
        names, read = list(columns), read + len(rows)
        if export.reads_genotypes:
            spool.reserve(rows.texts("SNP").take(np.flatnonzero(~selection.kept)))
    if export.reads_genotypes:
        for rows in export.table.skipped():
            spool.reserve(rows.texts("SNP"))
    return names, read


def _write(spool: Spool, names: list[str], sink: Sink, tally: Tally) -> int:
    """Returns the number of rows. With none, there is no header either."""
    written = 0
    for text in filter(None, spool.unique_rows(tally)):
        sink.write(sink.encode(text if written else format_header(names) + text))
        written += text.count(b"\n")
    return written
