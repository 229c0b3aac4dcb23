"""Genome-wide association scans of time-to-event traits. The names in `__all__` are public; modules are internal."""

from typing import TYPE_CHECKING

from survscan.errors import FitError, InputError, SurvscanError, UsageError

if TYPE_CHECKING:
    from survscan.api.analyses import assoc, curves, haplo, kinship, null, permute, plot, predict, sets
    from survscan.api.data_frames import read_table

__version__ = "0.2.0"
__all__ = [
    "FitError",
    "InputError",
    "SurvscanError",
    "UsageError",
    "assoc",
    "curves",
    "haplo",
    "kinship",
    "null",
    "permute",
    "plot",
    "predict",
    "read_table",
    "sets",
]


def __getattr__(name: str) -> object:
    """The functions need pandas, which a command must not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'survscan' has no attribute {name!r}")
    from survscan.api import analyses as commands
    from survscan.api import data_frames as frames

    return getattr(frames if name == "read_table" else commands, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
