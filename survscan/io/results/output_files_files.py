"""Writing files safely where many jobs share a folder."""

import errno
import fcntl
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from survscan.errors import InputError


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn a failure to write into a message that names the file. A closed pipe is no failure."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot write it: {error.strerror or error}") from None


def write_at_once(path: Path, content: bytes) -> None:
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
