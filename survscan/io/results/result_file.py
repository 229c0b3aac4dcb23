"""A scan's table, read once, so that it may be a pipe.

A scan's table as R, pandas or an editor saved it, brought back to the form that we write.
"""

import logging
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from itertools import chain
from pathlib import Path

from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.results.result_rows import ResultRows
from survscan.io.results.sidecar import SIDECAR_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX, Sidecar
from survscan.io.results.stored_scans import StoredScan, read_line_chunks, table_stem
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_layout import WHITE_SPACE, split_fields


def normalise_table_text(runs: Iterator[bytes]) -> Generator[bytes, None, None]:
    """The header, and then runs of whole lines, with tabs and no quotation marks. Each line keeps its number."""
    header = next(runs, b"")
    quoted = header.startswith(b'"')  # as R leaves it
    marks = ("\t", ",", ";", WHITE_SPACE) if quoted else ("\t", ",", ";")
    separator = next((mark for mark in marks if mark.encode() in header), "\t")
    runs = (_with_tabs(_plain_ends(run), separator, quoted) for run in chain([header], runs))
    header, first = next(runs), next(runs, b"")
    if quoted and first.partition(b"\n")[0].count(b"\t") == header.count(b"\t") + 1:
        header = b"\t" + header  # R's write.table gives its row names no heading
    yield header.upper() if header.islower() else header
    yield from filter(None, chain([first], runs))


def _plain_ends(run: bytes) -> bytes:
    """Without the line ends of Windows, or the empty lines that an editor leaves last."""
    run = run.replace(b"\r\n", b"\n") if b"\r" in run else run
    return run.rstrip(b"\n") + b"\n" if run.endswith(b"\n\n") else run


def _with_tabs(run: bytes, separator: str, quoted: bool) -> bytes:
    if separator == "\t":
        return run.replace(b'"', b"") if quoted else run
    lines = run.decode(errors="surrogateescape").split("\n")
    return "\n".join("\t".join(split_fields(line, separator)) for line in lines).encode(errors="surrogateescape")


log = logging.getLogger(__name__)


def companion_files(table: Path) -> list[Path]:
    """The files that may be read with it."""
    return [Path(f"{table_stem(table)}.{end}") for end in (SIDECAR_SUFFIX, SKIPPED_SUFFIX, f"{SKIPPED_SUFFIX}.gz")]


def _sidecar_path(table: Path) -> Path:
    return Path(f"{table_stem(table)}.{SIDECAR_SUFFIX}")


class ResultFile:
    """Where its sidecar lies beside it, the table must be as it was written: the sidecar then speaks for it."""

    def __init__(self, path: Path) -> None:
        with report_read_errors(path):
            described = table_stem(path) != str(path).removesuffix(".gz") and _sidecar_path(path).exists()
        stored = StoredScan.open(path) if described else None
        self.path, self._stored = path, stored
        self.sidecar: Sidecar | None = stored.sidecar if stored else None
        self._runs = normalise_table_text(_read_checked(stored) if stored else _read(path))
        self.columns = _columns(path, next(self._runs))
        if self.sidecar and (part := self.sidecar.part).count > 1:
            log.warning("%s is only part %s of %s. Merge the parts first.", path, part.number, part.count)

    def require(self, names: Sequence[str], what: str) -> None:
        if lacking := [name for name in names if name not in self.columns]:
            header = quoted("\t".join(self.columns))
            raise InputError(
                f"{self.path}, line 1: {header} lacks the columns {examples(lacking)}. "
                f"Give {what}, with tabs or commas, plain or gzipped."
            )

    def __iter__(self) -> Iterator[ResultRows]:
        return _rows(self.path, self.columns, self._runs)

    def skipped(self) -> Iterator[ResultRows]:
        """The variants that the scan's filters removed, if their list is still beside the table."""
        if (stored := self._stored) and SKIPPED_SUFFIX in stored.sidecar.files and stored.path(SKIPPED_SUFFIX).exists():
            runs = stored.read(SKIPPED_SUFFIX)
            yield from _rows(stored.path(SKIPPED_SUFFIX), next(runs, b"").decode(errors="replace").split(), runs)

    def close(self) -> None:
        self._runs.close()

    def option(self, name: str, default: str) -> str:
        """An option of the scan, or its default if there is no sidecar."""
        fingerprint = self.sidecar.fingerprint if self.sidecar else None
        return (fingerprint.analysis | fingerprint.data).get(name, default) if fingerprint else default

    @property
    def karyotype(self) -> Karyotype:
        if not (autosomes := self.option("--autosomes", str(HUMAN.autosomes))).isdecimal():
            raise InputError(f"{_sidecar_path(self.path)}: --autosomes {quoted(autosomes)} is not a number")
        return Karyotype(int(autosomes))

    @property
    def coding(self) -> str:
        return "genotypic" if "BETA_HET" in self.columns else self.option("--coding", "additive")

    @property
    def has_interaction(self) -> bool:
        return "P_JOINT" in self.columns or self.option("--interaction", "not given") != "not given"


def _rows(path: Path, columns: list[str], runs: Iterator[bytes]) -> Iterator[ResultRows]:
    line = 2
    for run in runs:
        yield (rows := ResultRows(path, columns, run, line))
        line += len(rows)


def _read(path: Path) -> Iterator[bytes]:
    with report_read_errors(path), path.open("rb") as raw:
        yield from read_line_chunks(raw)


def _read_checked(stored: StoredScan) -> Iterator[bytes]:
    try:
        yield from stored.read(TABLE_SUFFIX)
    except InputError as error:
        raise InputError(f"{error}. If you edited it, give it a name of its own.") from None


def _columns(path: Path, header: bytes) -> list[str]:
    if not header:
        raise InputError(f"{path}: the file is empty")
    columns = [name.strip() for name in header.decode("utf-8-sig", "replace").split("\t")]
    if doubled := [name for name, times in Counter(columns).items() if times > 1]:
        raise InputError(f"{path}, line 1: more than one column is named {examples(doubled)}")
    return columns
