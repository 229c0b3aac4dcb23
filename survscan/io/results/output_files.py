"""Where a run's results go: to files under a prefix, to standard output, or into memory.

Many jobs may share a folder, and any of them may be killed. So each file is locked and written under a temporary name,
NAME.partial, and all of a run's files are renamed together once it has finished.
"""

import errno
import fcntl
import gzip
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum, auto
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, Self
from weakref import WeakValueDictionary

from survscan.errors import InputError, UsageError

if TYPE_CHECKING:  # the command line imports this module before it has set up numpy
    import numpy as np

    from survscan.io.text.table_text import KeptTable, TableRows

STANDARD_OUTPUT = "-"  # as the value of --out

# The files that this process has locked, by device and inode. One whose stream is closed is free again.
_locked_streams: WeakValueDictionary[tuple[int, int], BinaryIO] = WeakValueDictionary()
_locked_streams_guard = threading.Lock()


class OutputFile:
    """One output of a run. Any thread may format and `encode` rows for it, and one thread writes them in order.

    Attributes:
        name: the file's final name, or words that stand for it in a message.
        stream: the open file, which is unbuffered. It is None for an output that goes nowhere, and ignores writes.
    """

    def __init__(self, name: str, stream: BinaryIO | None, compress: bool = False) -> None:
        self.name = name
        self.stream = stream
        self._compress = compress
        self._has_warned_of_names = threading.Lock()

    def format_rows(self, rows: Iterable["TableRows"]) -> bytes:
        """The text of these rows, with their names escaped, or no text if the output goes nowhere."""
        from survscan.io.results.escaped_names import NameEscaper

        escaper = NameEscaper(self.name, self._has_warned_of_names)
        return b"".join(map(escaper, rows)) if self.stream else b""

    def encode(self, text: bytes) -> bytes:
        """The text as it is stored. A gzip file may be a series of members, so each block is compressed on its own."""
        if self._compress and text and self.stream:
            return gzip.compress(text, compresslevel=3, mtime=0)
        return text

    def write(self, encoded: bytes) -> None:
        unwritten = memoryview(encoded)
        with writing(self.name):
            while self.stream and unwritten:  # an unbuffered file may take only part of a write
                written = self.stream.write(unwritten)
                unwritten = unwritten[written:]

    def truncate(self, size: int) -> None:
        """Keep this many bytes, and write on from there."""
        if self.stream:
            with writing(self.name):
                self.stream.seek(size)
                self.stream.truncate(size)


class _Role(IntEnum):
    """What a file is for. They are renamed in this order, so a table under its final name has all that goes with it."""

    COMPANION = auto()
    LOG = auto()
    MAIN_TABLE = auto()
    SCRATCH = auto()  # which is removed, and not renamed


class _OpenFile(NamedTuple):
    stream: BinaryIO
    role: _Role


class Outputs:
    """All the outputs of one run. It is a context manager, and its files get their final names when it ends well.

    Args:
        prefix: what the files' names start with. With "-", the main table goes to standard output and no file is
            written. With None, nothing is written anywhere, and the attribute `prefix` is "".
        compress: whether to gzip the main tables.
        keep_tables: whether to collect the main tables in `kept_tables` too, whatever the prefix.

    Attributes:
        has_progress: whether the resumable files hold work that `--resume` could go on from. A resumable file is opened
            as an earlier run left it, and outlives a failure while this is set.
    """

    def __init__(self, prefix: str | None, compress: bool = False, keep_tables: bool = False) -> None:
        if prefix is not None:
            check_prefix(prefix)
        self.prefix = prefix or ""
        self.compress = compress
        self.keep_tables = keep_tables
        self.has_progress = False
        self._open_files: dict[Path, _OpenFile] = {}  # by their names without .partial
        self._resumable: set[Path] = set()
        self._final_names: dict[Path, Path] = {}  # of the files that will take the place of another
        self._temporary_drafts: list[BinaryIO] = []
        self._kept: dict[str, KeptTable] = {}
        self._discarded = False

    @property
    def piped(self) -> bool:
        return self.prefix == STANDARD_OUTPUT

    @property
    def writes_files(self) -> bool:
        return bool(self.prefix) and not self.piped

    def expect_tables(self, count: int) -> None:
        """Refuse more main tables than there is a place for."""
        if self.piped and count > 1:
            raise UsageError(f"{count} endpoints give {count} tables, and --out - takes one. Give a prefix.")

    # Tables in memory

    @property
    def kept_tables(self) -> dict[str, dict[str, "np.ndarray"]]:
        """Each main table's columns in order, as `TableRows.to_arrays` gives them. It is empty without `keep_tables`.

        The key is the endpoint's name, as in OUT.NAME.assoc.tsv, or "" if there is only one table.
        """
        return {endpoint: table.columns() for endpoint, table in self._kept.items()}

    def start_kept_table(self, no_rows: "TableRows", endpoint: str = "") -> None:
        """Begin a main table in memory, if tables are kept. `no_rows` is what it will be if it gets no rows."""
        if self.keep_tables:
            from survscan.io.text.table_text import KeptTable

            self._kept[endpoint] = KeptTable(no_rows)

    def keep_rows(self, rows: "TableRows", endpoint: str = "") -> None:
        """Add to a main table in memory, if tables are kept."""
        if self.keep_tables:
            self._kept[endpoint].add(rows)

    # Opening files. Each is named PREFIX.SUFFIX.

    def table(self, suffix: str, resumable: bool = False) -> OutputFile:
        """Open the command's main table."""
        if self.piped:
            stream = os.fdopen(sys.stdout.fileno(), "wb", buffering=0, closefd=False)
            return OutputFile("standard output", stream, self.compress)
        return self._open_suffix(f"{suffix}.gz" if self.compress else suffix, _Role.MAIN_TABLE, resumable)

    def file(self, suffix: str, resumable: bool = False) -> OutputFile:
        """Open a file that goes with the main table."""
        return self._open_suffix(suffix, _Role.COMPANION, resumable)

    def log(self, name: str, append: bool = False) -> OutputFile:
        """Open the log, which stays under its temporary name if the run fails."""
        return self._open_suffix(f"{name}.log", _Role.LOG, resumable=append)

    def journal(self, name: str) -> OutputFile:
        """Open the record of a run's progress, which is removed when the run has finished."""
        journal = self._open_suffix(f"{name}.journal", _Role.SCRATCH, resumable=True)
        if journal.stream and journal.stream.tell():
            self.has_progress = True
        return journal

    def temporary_path(self, suffix: str) -> Path:
        """The path at which a library may write the file with this suffix.

        The file loses its lock when the library closes it. The lock on the run's log still keeps other runs out.
        """
        return partial_path(Path(self.file(suffix).name))

    def single_file(self, inputs: Iterable[Path]) -> OutputFile:
        """Open the only output of a command whose --out is a file's whole name. It must not be one of the `inputs`."""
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
        return self._open_path(path, _Role.MAIN_TABLE, resumable=False)

    def draft_table(self, suffix: str) -> OutputFile:
        """Open a resumable main table that `replacement_for` will replace, and so must not reach standard output."""
        if not self.piped:
            return self.table(suffix, resumable=True)
        name = f"a temporary file in {tempfile.gettempdir()}"
        with writing(name):
            stream = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._temporary_drafts.append(stream)
        return OutputFile(name, stream)

    def replacement_for(self, draft: OutputFile) -> OutputFile:
        """Open a file that will take the draft's place. The draft stays whole until the run ends, for --resume."""
        if not self.writes_files:
            return self.table("") if draft.stream else draft
        path = Path(draft.name)
        stream, role = self._open_files[path]
        replacement = self._open_path(path.with_name(f"{path.name}.final"), role, resumable=False)
        self._open_files[path] = _OpenFile(stream, _Role.SCRATCH)
        self._final_names[Path(replacement.name)] = path
        replacement.name = draft.name
        return replacement

    def _open_suffix(self, suffix: str, role: _Role, resumable: bool) -> OutputFile:
        if not self.writes_files:
            return OutputFile("nowhere", None)
        return self._open_path(Path(f"{self.prefix}.{suffix}"), role, resumable)

    def _open_path(self, path: Path, role: _Role, resumable: bool) -> OutputFile:
        if path.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            stream = _open_locked(partial_path(path))
            if stream is None:
                raise UsageError(f"another run is writing {path}. Give each run its own --out.")
            self._open_files[path] = _OpenFile(stream, role)
            if resumable:
                self._resumable.add(path)
                stream.seek(0, os.SEEK_END)
            else:
                stream.truncate(0)
        return OutputFile(str(path), stream, self.compress and role == _Role.MAIN_TABLE)

    # Ending the run

    def withdraw(self, *files: OutputFile) -> None:
        """Give up writing these files, which leaves them as an earlier run finished them."""
        for file in files:
            path = Path(file.name)
            stream = self._open_files.pop(path).stream
            with writing(path), stream:
                partial_path(path).unlink()

    def discard(self) -> None:
        """End with no trace of this run, as there was nothing for it to do."""
        self._discarded = True
        self.has_progress = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None and not self._discarded:
                self._give_final_names()
        finally:
            self._close_leftovers()

    def _give_final_names(self) -> None:
        for path, file in self._open_files.items():
            with writing(path):
                os.fsync(file.stream.fileno())  # a network file system may report a full disk only now
        with _signals_blocked():  # a signal between two renames would leave files of two runs side by side
            for path, file in sorted(self._open_files.items(), key=lambda item: item[1].role):
                if file.role == _Role.SCRATCH:
                    continue
                final_path = self._final_names.get(path, path)
                with writing(path):
                    partial_path(path).replace(final_path)
                    del self._open_files[path]
                    file.stream.close()
            self.has_progress = False

    def _close_leftovers(self) -> None:
        """Close the files that were not renamed, and remove them, but for a log and what `--resume` can use."""
        for stream in self._temporary_drafts:
            stream.close()
        for path, (stream, role) in self._open_files.items():
            can_resume = self.has_progress and path in self._resumable
            worth_keeping = not self._discarded if role == _Role.LOG else can_resume
            with suppress(OSError), stream:
                if not (worth_keeping and os.fstat(stream.fileno()).st_size):
                    partial_path(path).unlink()


def check_prefix(prefix: str) -> None:
    """Refuse a value of --out that is empty, or only a folder."""
    if not prefix or prefix.endswith(os.sep):
        raise UsageError(f"--out {prefix!r} must end in a name for the files, as in {prefix + 'run'!r}")


def partial_path(path: Path) -> Path:
    """The name that a file has while it is being written."""
    return path.with_name(f"{path.name}.partial")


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
    """Write a small file that several processes may write and read at the same time."""
    private_path = path.with_name(f"{path.name}.{os.urandom(6).hex()}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            private_path.write_bytes(content)
            private_path.replace(path)
        finally:
            private_path.unlink(missing_ok=True)


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Hold back SIGTERM and SIGINT until the context ends."""
    earlier_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier_mask)


def _open_locked(path: Path) -> BinaryIO | None:
    """Open or create a file, and lock it. Return None if another run has it.

    The lock is a POSIX one, since on GPFS that of `flock` is local to a node. It belongs to the process, and is lost
    when the process closes any descriptor of the file. So the file must be read only through this stream, and another
    run in this process must be refused before it opens the file.
    """
    with _locked_streams_guard:
        with suppress(FileNotFoundError):
            status = path.stat()
            holder = _locked_streams.get((status.st_dev, status.st_ino))
            if holder is not None and not holder.closed:
                return None
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        stream = os.fdopen(descriptor, "r+b", buffering=0)
        if not _try_to_lock(stream, path):
            stream.close()
            return None
        status = os.fstat(descriptor)
        _locked_streams[status.st_dev, status.st_ino] = stream
        return stream


def _try_to_lock(stream: BinaryIO, path: Path) -> bool:
    """Return False if another process has the file. Some cluster file systems have no locks, and we go on without."""
    # Earlier versions hold the lock of `flock`. It is only tried, since on NFS it would conflict with our own `lockf`.
    if _is_refused(fcntl.flock, stream):
        return False
    with suppress(OSError):
        fcntl.flock(stream, fcntl.LOCK_UN)
    if _is_refused(fcntl.lockf, stream):
        return False
    # The lock's last holder may have renamed the file since we opened it, and then it is that run's result.
    return path.exists() and os.path.samestat(path.stat(), os.fstat(stream.fileno()))


def _is_refused(lock: Callable[[BinaryIO, int], object], stream: BinaryIO) -> bool:
    """Ask for a lock without waiting, and return whether someone else has it."""
    try:
        lock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False
