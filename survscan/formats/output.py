"""A run's output files. Each is written under a temporary name, and all are renamed once the run has finished."""

import errno
import fcntl
import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

from survscan.errors import InputError, UsageError

STANDARD_OUTPUT = "-"


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn a failure to write into a message that names the file. A closed pipe is no failure."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot write it: {error.strerror or error}") from None


class Sink:
    """One output. Threads `encode` their rows, and one thread writes them in order."""

    def __init__(self, name: str, stream: BinaryIO | None, compress: bool = False) -> None:
        self.name, self.stream, self._compress = name, stream, compress

    def encode(self, text: bytes) -> bytes:
        """A gzip file may be a series of members, so each block is compressed on its own."""
        return gzip.compress(text, compresslevel=3, mtime=0) if self._compress and text and self.stream else text

    def write(self, encoded: bytes) -> None:
        rest = memoryview(encoded)
        with writing(self.name):
            while self.stream and rest:
                rest = rest[self.stream.write(rest) :]


class Outputs:
    """The files that start with one prefix. With the prefix '-', the main table goes to standard output alone."""

    def __init__(self, prefix: str, compress: bool = False) -> None:
        if not prefix or prefix.endswith(os.sep):
            raise UsageError(f"--out {prefix!r} must end in a name for the files, as in {prefix + 'run'!r}")
        self.prefix, self._compress = prefix, compress
        self._open: dict[Path, BinaryIO] = {}
        self._kept_on_failure: set[Path] = set()

    @property
    def piped(self) -> bool:
        return self.prefix == STANDARD_OUTPUT

    def table(self, suffix: str) -> Sink:
        """The command's main table."""
        if self.piped:
            stream = os.fdopen(sys.stdout.fileno(), "wb", buffering=0, closefd=False)
            return Sink("standard output", stream, self._compress)
        return self._sink(f"{suffix}.gz" if self._compress else suffix, self._compress)

    def file(self, suffix: str) -> Sink:
        """A file that goes with the main table."""
        return Sink("nowhere", None) if self.piped else self._sink(suffix, compress=False)

    def log(self, command: str) -> Sink:
        """The log, which stays under its temporary name if the run fails."""
        sink = self.file(f"{command}.log")
        self._kept_on_failure.add(Path(sink.name))
        return sink

    def temporary_path(self, suffix: str) -> Path:
        """Where a library may write the file with this suffix."""
        return _partial(Path(self._sink(suffix, compress=False).name))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        try:
            if error is None:
                self._finish()
        finally:
            for path, stream in self._open.items():
                with suppress(OSError):
                    if path not in self._kept_on_failure:
                        _partial(path).unlink()
                    stream.close()

    def _sink(self, suffix: str, compress: bool) -> Sink:
        path = Path(f"{self.prefix}.{suffix}")
        if path.is_dir():
            raise InputError(f"{path}: cannot write it: it is a folder")
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            stream = os.fdopen(os.open(_partial(path), os.O_WRONLY | os.O_CREAT, 0o666), "wb", buffering=0)
            if not _lock(stream):
                stream.close()
                raise UsageError(f"another run is writing {path}. Give each run its own --out.")
            self._open[path] = stream
            stream.truncate(0)
        return Sink(str(path), stream, compress)

    def _finish(self) -> None:
        for path, stream in self._open.items():
            with writing(path):
                os.fsync(stream.fileno())  # a network file system may report a full disk only now
        for path in list(self._open):
            with writing(path):
                _partial(path).replace(path)
                self._open.pop(path).close()


def _partial(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


def _lock(stream: BinaryIO) -> bool:
    """False if another process has the file. Some cluster file systems have no locks, and we go on without."""
    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
