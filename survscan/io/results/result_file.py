"""Reading a scan's table as the input of `export` or of a plot.

The table is read only once, so it may be a pipe. It may also have been saved again by R, pandas or an editor, and its
text is then brought back to the form that survscan writes.
"""

import logging
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from pathlib import Path

from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.results.escaped_names import restore_names
from survscan.io.results.result_rows import ResultRows
from survscan.io.results.sidecar import SIDECAR_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX, Sidecar
from survscan.io.results.stored_scans import StoredScan, karyotype_of, read_line_chunks, sidecar_path, table_stem
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_layout import separator_of_result_header, split_fields

log = logging.getLogger(__name__)


class ResultFile:
    """An open table of results. Iterate over it once for its rows, a chunk at a time, and then close it.

    If the table has a sidecar beside it, the table must be exactly as it was written, and the sidecar tells the
    options of its scan.

    Attributes:
        path: the table's file.
        columns: the names in its header.
        sidecar: its sidecar, or None.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        named_like_a_table = str(path).removesuffix(".gz").endswith(f".{TABLE_SUFFIX}")
        with report_read_errors(path):
            has_sidecar = named_like_a_table and sidecar_path(path).exists()
        self._stored = StoredScan.open(path) if has_sidecar else None
        self.sidecar: Sidecar | None = self._stored.sidecar if self._stored else None
        self._chunks = normalise_table_text(_read_verified(self._stored) if self._stored else _read_unverified(path))
        self.columns = _column_names(path, next(self._chunks))
        if self.sidecar and self.sidecar.part.count > 1:
            part = self.sidecar.part
            log.warning("%s is only part %s of %s. Merge the parts first.", path, part.number, part.count)

    def require(self, names: Sequence[str], description: str) -> None:
        """Raise InputError unless the table has these columns. `description` tells the user what table to give."""
        missing = [name for name in names if name not in self.columns]
        if missing:
            header = quoted("\t".join(self.columns))
            raise InputError(
                f"{self.path}, line 1: {header} lacks the columns {examples(missing)}. "
                f"Give {description}, with tabs or commas, plain or gzipped."
            )

    def __iter__(self) -> Iterator[ResultRows]:
        return _parse_chunks(self.path, self.columns, self._chunks)

    def skipped(self) -> Iterator[ResultRows]:
        """The variants that the scan's filters removed, if their list is still beside the table."""
        stored = self._stored
        if not stored or SKIPPED_SUFFIX not in stored.sidecar.files:
            return
        path = stored.path(SKIPPED_SUFFIX)
        if path.exists():
            chunks = stored.read(SKIPPED_SUFFIX)
            columns = next(chunks, b"").decode(errors="replace").split()
            yield from _parse_chunks(path, columns, chunks)

    def close(self) -> None:
        self._chunks.close()

    def option(self, name: str, default: str) -> str:
        """The value of one of the scan's options, such as --model, or `default` if no sidecar gives it."""
        if not self.sidecar:
            return default
        return self.sidecar.fingerprint.entries.get(name, default)

    @property
    def karyotype(self) -> Karyotype:
        """The chromosomes of the scan's species, which are human unless the sidecar says otherwise."""
        return karyotype_of(self.path, self.sidecar)

    @property
    def coding(self) -> str:
        """The scan's --coding. Without a sidecar, only the genotypic coding can be told from the additive."""
        return "genotypic" if "BETA_HET" in self.columns else self.option("--coding", "additive")

    @property
    def has_interaction(self) -> bool:
        """Whether the scan had --interaction, so that BETA and P are those of the product term."""
        return "P_JOINT" in self.columns or self.option("--interaction", "not given") != "not given"


def companion_files(table: Path) -> list[Path]:
    """The other files that a `ResultFile` of this table may read. They need not exist."""
    suffixes = (SIDECAR_SUFFIX, SKIPPED_SUFFIX, f"{SKIPPED_SUFFIX}.gz")
    return [Path(f"{table_stem(table)}.{suffix}") for suffix in suffixes]


def _read_unverified(path: Path) -> Iterator[bytes]:
    with report_read_errors(path), path.open("rb") as raw:
        yield from read_line_chunks(raw)


def _read_verified(stored: StoredScan) -> Iterator[bytes]:
    try:
        yield from stored.read(TABLE_SUFFIX)
    except InputError as error:
        raise InputError(f"{error}. If you edited it, give it a name of its own.") from None


def _column_names(path: Path, header: bytes) -> list[str]:
    if not header:
        raise InputError(f"{path}: the file is empty")
    columns = [name.strip() for name in header.decode("utf-8-sig", "replace").split("\t")]
    repeated = [name for name, times in Counter(columns).items() if times > 1]
    if repeated:
        raise InputError(f"{path}, line 1: more than one column is named {examples(repeated)}")
    return columns


def _parse_chunks(path: Path, columns: list[str], chunks: Iterator[bytes]) -> Iterator[ResultRows]:
    first_line = 2  # the header is line 1
    for chunk in chunks:
        rows = ResultRows(path, columns, restore_names(chunk), first_line)
        yield rows
        first_line += len(rows)


def normalise_table_text(chunks: Iterator[bytes]) -> Generator[bytes, None, None]:
    """Rewrite a table with tabs between its cells, Unix line ends and no quotation marks.

    Both `chunks` and the result are the header, and then chunks of whole lines. Each line keeps its number.
    """
    header = next(chunks, b"")
    is_quoted = header.startswith(b'"')  # as R leaves it
    separator = separator_of_result_header(header, is_quoted)
    normalised = (_with_tabs(_with_unix_line_ends(chunk), separator, is_quoted) for chunk in chain([header], chunks))
    header = next(normalised)
    first_chunk = next(normalised, b"")
    if is_quoted:
        tabs_in_first_row = first_chunk.partition(b"\n")[0].count(b"\t")
        if tabs_in_first_row == header.count(b"\t") + 1:
            header = b"\t" + header  # R's write.table gives its row names no heading
    yield header.upper() if header.islower() else header
    for chunk in chain([first_chunk], normalised):
        if chunk:
            yield chunk


def _with_unix_line_ends(chunk: bytes) -> bytes:
    """Replace the line ends of Windows, and drop the empty lines that an editor leaves last."""
    if b"\r" in chunk:
        chunk = chunk.replace(b"\r\n", b"\n")
    if chunk.endswith(b"\n\n"):
        chunk = chunk.rstrip(b"\n") + b"\n"
    return chunk


def _with_tabs(chunk: bytes, separator: str, is_quoted: bool) -> bytes:
    if separator == "\t":
        return chunk.replace(b'"', b"") if is_quoted else chunk
    lines = chunk.decode(errors="surrogateescape").split("\n")
    return "\n".join("\t".join(split_fields(line, separator)) for line in lines).encode(errors="surrogateescape")
