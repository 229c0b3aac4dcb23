"""The decorators that compile kernels. This is the one place that sets numba's flags and its cache of compiled code.

`kernel` marks an entry point, which Python calls. `helper` and `summing_helper` mark functions that only compiled code
calls.
"""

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

# There is no fastmath: NaN must stay NaN, and a sum must keep its order.
_NUMBA_FLAGS = {
    "nogil": True,  # threads run kernels side by side
    "_nrt": False,  # kernels allocate nothing, so they need no runtime to count references
    "error_model": "numpy",  # division by zero gives infinity or NaN, and raises nothing
    "no_cfunc_wrapper": True,  # nothing calls them from C
}
_SCALAR_TYPES = {int: "int64", float: "float64", bool: "boolean"}
_compile_lock = threading.Lock()


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile an entry point on its first call, for the one signature that its annotations give.

    Each parameter must be an `int`, a `float`, a `bool` or an annotated type of `survscan.arrays`.

    There is only one signature because numba's cache index can pair two signatures with the wrong code when processes
    race. A kernel whose first parameter is `GenotypeRows` is therefore compiled under a separate name for each dtype.
    """
    compiled_by_dtype: dict[Any, Any] = {}
    first_annotation = next(iter(function.__annotations__.values()))
    takes_genotype_rows = first_annotation is GenotypeRows

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        dtype = args[0].dtype if takes_genotype_rows else None  # type: ignore[attr-defined]
        if dtype not in compiled_by_dtype:
            with _compile_lock:
                if dtype not in compiled_by_dtype:  # another thread may have compiled it while this one waited
                    compiled_by_dtype[dtype] = _compile(function, dtype)
        return compiled_by_dtype[dtype](*args, **kwargs)

    return call


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only kernels call. It is inlined into its callers, and takes its types from them."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_NUMBA_FLAGS)(function)


def summing_helper(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper whose sums the compiler may reorder, and fuse with products, in order to vectorise them.

    The order that it chooses is still fixed for one kind of processor.
    """
    fastmath = {"reassoc", "contract"}
    return numba.njit(no_cpython_wrapper=True, forceinline=True, fastmath=fastmath, **_NUMBA_FLAGS)(function)


def processor_features() -> str:
    """The instruction sets that code is compiled for, as in '+avx2,-avx512f'."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    if numba.config.CPU_NAME is not None:
        return ""
    return llvmlite.binding.get_host_cpu_features().flatten()


def _compile(function: Callable[..., Any], genotype_dtype: Any) -> Any:
    """Compile a kernel, or load it from the cache. `genotype_dtype` is None unless it takes `GenotypeRows`."""
    signature = _numba_signature(function, genotype_dtype)
    if genotype_dtype is not None:
        # A copy under another name gets its own files in the cache.
        function = FunctionType(function.__code__, function.__globals__)
        function.__qualname__ += f"_{genotype_dtype}"
    folder = _cache_folder()
    if folder is not None:
        with suppress(Exception):  # a full disk or a damaged cache costs time; a real fault is raised again below
            return _compile_cached(function, signature, folder)
    return numba.njit(signature, **_NUMBA_FLAGS)(function)


def _numba_signature(function: Callable[..., Any], genotype_dtype: Any) -> str:
    """The types of a kernel's parameters in numba's notation, such as '(float64[::1], int64, )'."""
    numba_types = []
    for parameter in inspect.signature(function).parameters.values():
        annotation = parameter.annotation
        if annotation in _SCALAR_TYPES:
            numba_types.append(_SCALAR_TYPES[annotation])
        else:
            numba_types.append(annotation.__metadata__[0].format(genotype_dtype))
    return "(" + "".join(f"{numba_type}, " for numba_type in numba_types) + ")"


def _compile_cached(function: Callable[..., Any], signature: str, folder: Path) -> Any:
    # numba reads this global setting when it wraps the function, and other users of numba must get theirs back.
    previous_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher = numba.njit(cache=True, **_NUMBA_FLAGS)(function)
    finally:
        numba.config.CACHE_DIR = previous_folder
    # Before it loads cached code, numba imports its whole compiler and scipy, which takes half a second. Kernels need
    # neither. If a later numba drops this private method, they load the slow way.
    with suppress(AttributeError):
        dispatcher._cache.load_overload = dispatcher._cache._load_overload
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@functools.cache
def _cache_folder() -> Path | None:
    """A writable folder for the compiled code of this processor and these sources, or None if there is none.

    Its name depends on every source file of the kernels, since numba does not notice when a helper changes.
    """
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
    """The places where the cache may go, best first."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "survscan"
    with suppress(RuntimeError):  # no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "survscan"
    with suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"survscan-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        # The code that is found there gets run, so nobody else may have access to the folder.
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private
