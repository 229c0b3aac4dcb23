"""The cache of compiled code, which takes the place of numba's own.

numba runs whatever machine code it finds, and reads only a folder that it can write. Here each kernel has one file,
which is a SHA-256 and then the code that it is the digest of. A file is only ever replaced whole, by a rename, so
processes may race without a lock.
"""

import hashlib
import logging
import os
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult

log = logging.getLogger(__name__)

_SUBFOLDER = "survscan"  # of a folder that holds other programs' caches too
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class CacheFolders:
    """The folders for the code of one processor and one version of the sources."""

    read_only: Sequence[Path]  # these are searched first
    writable: Path | None
    must_save: bool = False  # whether a failure to write is an error, and not just a loss of time for the next run

    @classmethod
    def find(cls, name: str) -> Self:
        """The first folder of this name that can be written, and those in better places that cannot."""
        read_only: list[Path] = []
        for root in _cache_roots():
            folder = root / name
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                if os.access(folder, os.W_OK):
                    return cls(read_only, folder)
                read_only.append(folder)
        return cls(read_only, None)

    @classmethod
    def to_fill(cls, cache_dir: Path, name: str) -> Self:
        """The one folder that `find` would look in first, if NUMBA_CACHE_DIR were `cache_dir`."""
        folder = cache_dir / _SUBFOLDER / name
        folder.mkdir(parents=True, exist_ok=True)
        return cls([], folder, must_save=True)


@dataclass(frozen=True)
class CachedKernel:
    """One kernel's file in the cache. Its public methods are those that numba's dispatcher calls on a cache."""

    folders: CacheFolders
    file_name: str

    def load_overload(self, signature: str, target_context: Any) -> Any:
        """The compiled kernel from the first sound file, or None if it must be compiled.

        numba's own cache would first import the whole compiler and scipy, which takes half a second.
        """
        damaged = None
        for folder in filter(None, [*self.folders.read_only, self.folders.writable]):
            path = folder / self.file_name
            try:
                content = memoryview(path.read_bytes())
            except OSError:
                continue
            code = content[_DIGEST_BYTES:]
            if content[:_DIGEST_BYTES] == _digest(path, code):
                return CompileResult._rebuild(target_context, *pickle.loads(code))
            damaged = path
        if damaged:
            log.warning("%s is damaged, so that kernel is compiled again", damaged)
        return None

    def save_overload(self, signature: str, compiled: Any) -> None:
        """Write the kernel's file, in place of any that is there."""
        if self.folders.writable is None or compiled.library.has_dynamic_globals:  # which are this process's addresses
            return
        path = self.folders.writable / self.file_name
        code = serialize.dumps(compiled._reduce())
        private_path = path.with_name(f"{path.name}.{os.urandom(6).hex()}")
        try:
            private_path.write_bytes(_digest(path, code) + code)
            private_path.replace(path)
        except OSError:
            if self.folders.must_save:
                raise
        finally:
            with suppress(OSError):
                private_path.unlink()


def _digest(path: Path, code: bytes | memoryview) -> bytes:
    """It covers the names of the file and its folder, so the code of another kernel or processor does not pass."""
    digest = hashlib.sha256(f"{path.parent.name}/{path.name}".encode())
    digest.update(code)
    return digest.digest()


def _cache_roots() -> Iterator[Path]:
    """The places where the cache may go, best first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR).absolute() / _SUBFOLDER
    with suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / _SUBFOLDER
    with suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"survscan-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # The code that is found there gets run, so nobody else may have access to the folder.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
