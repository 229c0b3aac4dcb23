"""Genome-wide association scans of time-to-event traits. The names in `__all__` are public; modules are internal."""

import importlib
import sys
from typing import TYPE_CHECKING

from survscan.errors import FitError, InputError, SurvscanError, UsageError

if TYPE_CHECKING:
    from survscan.api.analyses import assoc, curves, haplo, kinship, null, permute, plot, predict, sets
    from survscan.api.data_frames import read_table
    from survscan.api.in_memory import NullModel, fit_null, load_null

__version__ = "0.2.0"
__all__ = [
    "FitError",
    "InputError",
    "NullModel",
    "SurvscanError",
    "UsageError",
    "assoc",
    "curves",
    "fit_null",
    "haplo",
    "kinship",
    "load_null",
    "null",
    "permute",
    "plot",
    "predict",
    "read_table",
    "sets",
]
_API_MODULE_OF = {
    "read_table": "data_frames",
    **dict.fromkeys(("NullModel", "fit_null", "load_null"), "in_memory"),
}
_NOT_ON_WINDOWS = "survscan does not run on Windows itself. Install it in the Windows Subsystem for Linux (WSL)."


def __getattr__(name: str) -> object:
    """Import the Python API on first use. It needs pandas, which a command must not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'survscan' has no attribute {name!r}")
    if sys.platform == "win32":
        raise ImportError(_NOT_ON_WINDOWS)
    return getattr(importlib.import_module(f"survscan.api.{_API_MODULE_OF.get(name, 'analyses')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
