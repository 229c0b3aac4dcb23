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
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding
import numba

from survscan.arrays import GenotypeRows

P = ParamSpec("P")
R = TypeVar("R")

# No fastmath: NaN must stay NaN, and a sum must keep its order. No runtime (_nrt): kernels allocate nothing.
_FLAGS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SCALARS = {int: "int64", float: "float64", bool: "boolean"}
_compiling = threading.Lock()


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile an entry point on its first call, for the one signature that its annotations give.

    One signature, because numba's cache index can pair two signatures with the wrong code when processes race.
    One that takes `GenotypeRows` therefore has a name for each type of them.
    """
    compiled: dict[Any, Any] = {}
    generic = next(iter(function.__annotations__.values())) is GenotypeRows

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        dtype = args[0].dtype if generic else None  # type: ignore[attr-defined]
        if dtype not in compiled:
            with _compiling:
                compiled[dtype] = compiled.get(dtype) or _compile(function, dtype)
        return compiled[dtype](*args, **kwargs)

    return call


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call, into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function)


def summing(function: Callable[P, R]) -> Callable[P, R]:
    """A helper whose sums may be taken in lanes. Their order is still fixed, for one kind of processor."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, fastmath={"reassoc", "contract"}, **_FLAGS)(function)


def processor_features() -> str:
    """The instruction sets that code is compiled for, as in '+avx2,-avx512f'."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    if numba.config.CPU_NAME is not None:
        return ""
    return llvmlite.binding.get_host_cpu_features().flatten()


def _compile(function: Callable[..., Any], dtype: Any) -> Any:
    annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
    signature = (
        "(" + "".join(f"{_SCALARS.get(kind) or kind.__metadata__[0].format(dtype)}, " for kind in annotations) + ")"
    )
    if dtype is not None:
        function = FunctionType(function.__code__, function.__globals__)
        function.__qualname__ += f"_{dtype}"
    folder = _cache_folder()
    if folder is not None:
        with suppress(Exception):  # a full disk or a damaged cache costs time; a real fault is raised again below
            return _compile_cached(function, signature, folder)
    return numba.njit(signature, **_FLAGS)(function)


def _compile_cached(function: Callable[..., Any], signature: str, folder: Path) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher = numba.njit(cache=True, **_FLAGS)(function)
    finally:
        numba.config.CACHE_DIR = before
    # Before it loads cached code, numba imports its whole compiler and scipy, which takes half a second. Kernels need
    # neither. If a later numba drops this private method, they load the slow way.
    with suppress(AttributeError):
        dispatcher._cache.load_overload = dispatcher._cache._load_overload
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def _cache_folder() -> Path | None:
    """A writable folder for this processor and these sources: numba does not notice when a helper changes."""
    key = hashlib.sha256(f"{numba.__version__} {numba.config.CPU_NAME} {processor_features()}".encode())
    key.update(f"{llvmlite.binding.get_host_cpu_name()} {numba.config.BOUNDSCHECK}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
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
