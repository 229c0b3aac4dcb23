"""The decorators that compile kernels. This is the one place that sets numba's flags.

`kernel` marks an entry point, which Python calls. `helper` and `summing_helper` mark functions that only compiled code
calls. `code_cache` keeps the compiled code between runs.

Both modules use private parts of numba, such as the flag `_nrt`. So pyproject.toml allows no numba that is newer than
the tests have been run with.
"""

import functools
import hashlib
import importlib
import inspect
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import llvmlite.binding
import numba
from numba.core.registry import cpu_target

from survscan.arrays import GenotypeRows
from survscan.kernels.code_cache import CachedKernel, CacheFolders
from survscan.progress import Progress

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
_GENOTYPE_DTYPES = ("uint8", "float32")  # those of `GenotypeRows`
_compile_lock = threading.Lock()
# Each kernel that has been imported, with each dtype that it is compiled for, as `_compile` takes them.
_kernels: list[tuple[Callable[..., Any], str | None]] = []


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile an entry point on its first call, for the one signature that its annotations give.

    Each parameter must be an `int`, a `float`, a `bool` or an annotated type of `survscan.arrays`.
    A kernel whose first parameter is `GenotypeRows` has a signature for each dtype.
    """
    compiled_by_dtype: dict[Any, Any] = {}
    first_annotation = next(iter(function.__annotations__.values()))
    takes_genotype_rows = first_annotation is GenotypeRows
    _kernels.extend((function, dtype) for dtype in (_GENOTYPE_DTYPES if takes_genotype_rows else [None]))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        dtype = args[0].dtype if takes_genotype_rows else None  # type: ignore[attr-defined]
        if dtype not in compiled_by_dtype:
            with _compile_lock:
                if dtype not in compiled_by_dtype:  # another thread may have compiled it while this one waited
                    compiled_by_dtype[dtype] = _compile(function, dtype, _cache_folders())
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


def fill_cache(cache_dir: Path, show_progress: Progress) -> int:
    """Compile each kernel that has no sound file under this value of NUMBA_CACHE_DIR. Return the number of all kernels.

    Raises OSError if a file cannot be written.
    """
    folders = CacheFolders.to_fill(cache_dir, _cache_name())
    kernels = _all_kernels()
    with show_progress(len(kernels), "kernels") as advance:
        for function, genotype_dtype in kernels:
            _compile(function, genotype_dtype, folders)
            advance(1)
    return len(kernels)


def _all_kernels() -> list[tuple[Callable[..., Any], str | None]]:
    """Import every module of this package, and list its kernels."""
    import pkgutil

    prefix = f"{__package__}."
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], prefix):
        importlib.import_module(module.name)
    return [(function, dtype) for function, dtype in _kernels if function.__module__.startswith(prefix)]


def _compile(function: Callable[..., Any], genotype_dtype: Any, folders: CacheFolders) -> Any:
    """Compile a kernel, or load it from the cache. `genotype_dtype` is None unless it takes `GenotypeRows`."""
    if numba.config.DISABLE_JIT:
        return function
    signature = _numba_signature(function, genotype_dtype)
    module = function.__module__.removeprefix(f"{__package__}.")
    signature_key = hashlib.sha256(signature.encode()).hexdigest()[:8]
    dispatcher = numba.njit(**_NUMBA_FLAGS)(function)
    dispatcher._cache = CachedKernel(folders, f"{module}.{function.__name__}.{signature_key}.code")
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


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


@functools.cache
def _cache_folders() -> CacheFolders:
    return CacheFolders.find(_cache_name())


def _cache_name() -> str:
    """The name of the folder for the compiled code of this processor, these libraries and these sources.

    It depends on every source file of the kernels, since a kernel holds the code of its helpers. It does not depend on
    where they are installed.
    """
    versions = (sys.implementation.cache_tag, sys.abiflags, numba.__version__, llvmlite.__version__)
    processor = (cpu_target.target_context.codegen().magic_tuple(), processor_features())
    key = hashlib.sha256(f"{versions} {processor} {numba.config.BOUNDSCHECK}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        key.update(source.read_bytes())
    return key.hexdigest()[:16]
