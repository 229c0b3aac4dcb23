"""The one place that sets numba's flags and its cache of compiled code."""

import functools
import hashlib
import inspect
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding
import numba

P = ParamSpec("P")
R = TypeVar("R")

# No fastmath: NaN must stay NaN, and a sum must not depend on the processor.
_FLAGS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: "int64", float: "float64", bool: "boolean"}
_compiling = threading.Lock()


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile an entry point on its first call, for the one signature that its annotations give.

    One signature, because numba's cache index can pair two signatures with the wrong code when processes race.
    """
    compiled: Any = None

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        nonlocal compiled
        if compiled is None:
            with _compiling:
                compiled = compiled or _compile(function)
        return compiled(*args, **kwargs)

    return call


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_FLAGS)(function)


def processor_features() -> str:
    """The instruction sets that code is compiled for, as in '+avx2,-avx512f'."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    if numba.config.CPU_NAME is not None:
        return ""
    return llvmlite.binding.get_host_cpu_features().flatten()


def _compile(function: Callable[..., Any]) -> Any:
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = "(" + "".join(f"{_SCALARS.get(kind) or kind.__metadata__[0]}, " for kind in annotations) + ")"
    folder = _cache_folder()
    if folder is not None:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            # A full disk or a damaged cache costs time, not the run. A real fault is raised again below.
            with suppress(Exception):
                return numba.njit(signature, cache=True, _nrt=False, **_FLAGS)(function)
        finally:
            numba.config.CACHE_DIR = before
    return numba.njit(signature, _nrt=False, **_FLAGS)(function)


@functools.cache
def _cache_folder() -> Path | None:
    """A writable folder for this processor and these sources: numba does not notice when a helper changes."""
    key = hashlib.sha256(f"{numba.__version__} {numba.config.CPU_NAME} {processor_features()}".encode())
    key.update(f"{llvmlite.binding.get_host_cpu_name()} {numba.config.BOUNDSCHECK}".encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        key.update(source.read_bytes())
    for root in _cache_roots():
        with suppress(OSError):
            folder = root / key.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


def _cache_roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "survscan"
    with suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "survscan"
    with suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"survscan-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:  # we run what we find there
            yield private
