"""A run's output files. Each is written under a temporary name, and all are renamed once the run has finished.

Writing files safely where many jobs share a folder.
"""

import errno
import fcntl
import gzip
import os
import signal
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from enum import Enum, auto
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

import numpy as np

from survscan.errors import InputError, UsageError
from survscan.io.text.table_text import TableRows


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn a failure to write into a message that names the file. A closed pipe is no failure."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot write it: {error.strerror or error}") from None


def write_atomically(path: Path, content: bytes) -> None:
    """For a small file that several processes may write and read at the same time."""
    own = path.with_name(f"{path.name}.{os.urandom(6).hex()}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            own.write_bytes(content)
            own.replace(path)
        finally:
            own.unlink(missing_ok=True)


def partial_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal between two renames would leave files of two runs side by side."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def lock(stream: BinaryIO, path: Path) -> bool:
    """False if another process has the file. Some cluster file systems have no locks, and we go on without."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    # Its holder may have finished since we opened it, and then it is that run's result.
    return path.exists() and os.path.samestat(path.stat(), os.fstat(stream.fileno()))


STANDARD_OUTPUT = "-"
_finished = ContextVar[list[Path]]("finished")


class OutputFile:
    """One output. Threads `encode` their rows, and one thread writes them in order."""

    def __init__(self, name: str, stream: BinaryIO | None, compress: bool = False) -> None:
        self.name, self.stream, self._compress = name, stream, compress

    def format_rows(self, rows: Iterable[TableRows]) -> bytes:
        """The text of these rows, or no text if the file goes nowhere. Any thread may call this."""
        return b"".join(run.to_text() for run in rows) if self.stream else b""

    def encode(self, text: bytes) -> bytes:
        """A gzip file may be a series of members, so each block is compressed on its own."""
        return gzip.compress(text, compresslevel=3, mtime=0) if self._compress and text and self.stream else text

    def write(self, encoded: bytes) -> None:
        rest = memoryview(encoded)
        with writing(self.name):
            while self.stream and rest:
                rest = rest[self.stream.write(rest) :]

    def truncate(self, size: int) -> None:
        """Keep this many bytes, and write on from there."""
        if self.stream:
            with writing(self.name):
                self.stream.truncate(self.stream.seek(size))


class _KeptTable:
    """A main table that is collected in memory, one run of rows after another."""

    def __init__(self, no_rows: TableRows) -> None:
        self._empty_columns = no_rows.to_arrays()
        self._runs: list[dict[str, np.ndarray]] = []

    def add(self, rows: TableRows) -> None:
        self._runs.append(rows.to_arrays())

    def columns(self) -> dict[str, np.ndarray]:
        """The rows so far. The runs are joined once, and each column's pieces are freed as soon as it is joined."""
        if not self._runs:
            return self._empty_columns
        if len(self._runs) > 1:
            self._runs = [{name: np.concatenate([run.pop(name) for run in self._runs]) for name in self._empty_columns}]
        return self._runs[0]


class _Role(Enum):
    """Files are renamed in this order, so that a table under its final name has all that goes with it."""

    FILE = auto()
    LOG = auto()
    TABLE = auto()
    SCRATCH = auto()  # which is removed


class Outputs:
    """The files that start with one prefix. With the prefix '-', the main table goes to standard output alone.

    With the prefix None, nothing is written anywhere. With `keep_tables`, whatever the prefix, the main tables are
    also collected in `kept_tables`.

    A resumable file is opened as an earlier run left it, and outlives a failure while `has_progress` is set.
    """

    def __init__(self, prefix: str | None, compress: bool = False, keep_tables: bool = False) -> None:
        if prefix is not None:
            check_prefix(prefix)
        self.prefix, self.compress, self.has_progress = prefix or "", compress, False
        self.keep_tables = keep_tables
        self._kept: dict[str, _KeptTable] = {}
        self._open: dict[Path, tuple[BinaryIO, _Role]] = {}
        self._resumable: set[Path] = set()
        self._final_names: dict[Path, Path] = {}
        self._discarded, self._draft = False, list[BinaryIO]()

    @property
    def piped(self) -> bool:
        return self.prefix == STANDARD_OUTPUT

    @property
    def writes_files(self) -> bool:
        return bool(self.prefix) and not self.piped

    @property
    def kept_tables(self) -> dict[str, dict[str, np.ndarray]]:
        """Each main table's columns in order, as `TableRows.to_arrays` gives them. It is empty without `keep_tables`.

        The key is the endpoint's name, as in OUT.NAME.assoc.tsv, or "" if there is only one table.
        """
        return {endpoint: table.columns() for endpoint, table in self._kept.items()}

    def start_kept_table(self, no_rows: TableRows, endpoint: str = "") -> None:
        """Begin a main table in memory, if tables are kept. `no_rows` is what it will be if it gets no rows."""
        if self.keep_tables:
            self._kept[endpoint] = _KeptTable(no_rows)

    def keep_rows(self, rows: TableRows, endpoint: str = "") -> None:
        """Add to a main table in memory, if tables are kept."""
        if self.keep_tables:
            self._kept[endpoint].add(rows)

    def expect_tables(self, count: int) -> None:
        if self.piped and count > 1:
            raise UsageError(f"{count} endpoints give {count} tables, and --out - takes one. Give a prefix.")

    def table(self, suffix: str, resumable: bool = False) -> OutputFile:
        """The command's main table."""
        if self.piped:
            stream = os.fdopen(sys.stdout.fileno(), "wb", buffering=0, closefd=False)
            return OutputFile("standard output", stream, self.compress)
        return self._sink(f"{suffix}.gz" if self.compress else suffix, _Role.TABLE, resumable)

    def single_file(self, inputs: Iterable[Path]) -> OutputFile:
        """The table of a command whose --out is a file's whole name, which could therefore be that of an input."""
        if not self.writes_files:
            return self.table("")
        path = Path(self.prefix)
        with writing(path):
            if path.exists() and not path.is_file():
                raise UsageError(f"--out {path} is a folder, a pipe or a device. Give a file's name, or - for a pipe.")
            if path.is_symlink():  # as /dev/stdout is; the rename would replace the link, and not its file
                path = Path(os.path.realpath(path))
        for source in inputs:
            for written in path, partial_path(path):
                with suppress(OSError):  # one of them is not there
                    if written.samefile(source):
                        raise UsageError(f"--out {self.prefix} would write over {source}, which is an input")
        return self._at(path, _Role.TABLE, resumable=False)

    def draft(self, suffix: str) -> OutputFile:
        """A resumable main table that `rewritten` will replace, and so must not reach standard output."""
        if not self.piped:
            return self.table(suffix, resumable=True)
        with writing(name := f"a temporary file in {tempfile.gettempdir()}"):
            self._draft.append(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        return OutputFile(name, self._draft[-1])

    def rewritten(self, draft: OutputFile) -> OutputFile:
        """What takes a file's place. The file stays whole until the run has finished, for --resume."""
        if not self.writes_files:
            return self.table("") if draft.stream else draft
        path = Path(draft.name)
        stream, role = self._open[path]
        sink = self._at(path.with_name(f"{path.name}.final"), role, False)
        self._open[path], self._final_names[Path(sink.name)] = (stream, _Role.SCRATCH), path
        sink.name = draft.name
        return sink

    def file(self, suffix: str, resumable: bool = False) -> OutputFile:
        """A file that goes with the main table."""
        return self._sink(suffix, _Role.FILE, resumable)

    def log(self, name: str, append: bool = False) -> OutputFile:
        """The log, which stays under its temporary name if the run fails."""
        return self._sink(f"{name}.log", _Role.LOG, append)

    def journal(self, name: str) -> OutputFile:
        """The record of a run's progress, which goes when the run has finished."""
        sink = self._sink(f"{name}.journal", _Role.SCRATCH, resumable=True)
        self.has_progress |= bool(sink.stream and sink.stream.tell())
        return sink

    def temporary_path(self, suffix: str) -> Path:
        """Where a library may write the file with this suffix."""
        return partial_path(Path(self.file(suffix).name))

    def withdraw(self, *sinks: OutputFile) -> None:
        """Leave these files as an earlier run finished them."""
        for path in (Path(sink.name) for sink in sinks):
            with writing(path), self._open.pop(path)[0]:
                partial_path(path).unlink()

    def discard(self) -> None:
        """End with no trace of this run, as there was nothing for it to do."""
        self._discarded, self.has_progress = True, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None and not self._discarded:
                self._finish()
        finally:
            for stream in self._draft:
                stream.close()
            for path, (stream, role) in self._open.items():
                kept = not self._discarded if role == _Role.LOG else self.has_progress and path in self._resumable
                with suppress(OSError), stream:
                    if not (kept and os.fstat(stream.fileno()).st_size):
                        partial_path(path).unlink()

    def _sink(self, suffix: str, role: _Role, resumable: bool) -> OutputFile:
        if not self.writes_files:
            return OutputFile("nowhere", None)
        return self._at(Path(f"{self.prefix}.{suffix}"), role, resumable)

    def _at(self, path: Path, role: _Role, resumable: bool) -> OutputFile:
        if path.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            stream = os.fdopen(os.open(partial_path(path), os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)
            if not lock(stream, partial_path(path)):
                stream.close()
                raise UsageError(f"another run is writing {path}. Give each run its own --out.")
            self._open[path] = stream, role
            if resumable:
                self._resumable.add(path)
                stream.seek(0, os.SEEK_END)
            else:
                stream.truncate(0)
        return OutputFile(str(path), stream, self.compress and role == _Role.TABLE)

    def _finish(self) -> None:
        for path, (stream, _) in self._open.items():
            with writing(path):
                os.fsync(stream.fileno())  # a network file system may report a full disk only now
        with uninterrupted():
            for path, (stream, role) in sorted(self._open.items(), key=lambda item: item[1][1].value):
                if role != _Role.SCRATCH:
                    with writing(path):
                        partial_path(path).replace(final := self._final_names.get(path, path))
                        del self._open[path]
                        stream.close()
                if role == _Role.TABLE:
                    _finished.get([]).append(final)
            self.has_progress = False


def check_prefix(prefix: str) -> None:
    if not prefix or prefix.endswith(os.sep):
        raise UsageError(f"--out {prefix!r} must end in a name for the files, as in {prefix + 'run'!r}")


@contextmanager
def finished_tables() -> Iterator[list[Path]]:
    """The main tables that this thread's runs finish meanwhile."""
    token = _finished.set(paths := list[Path]())
    try:
        yield paths
    finally:
        _finished.reset(token)
