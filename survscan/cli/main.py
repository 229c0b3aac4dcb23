"""The `survscan` command: how its process is set up, and its exit codes."""

import ctypes
import gc
import os
import signal
import sys
import time
import traceback
from contextlib import suppress
from typing import NoReturn

from survscan.cli.parsing import CommandLine, parse_and_run
from survscan.errors import SurvscanError
from survscan.progress import print_message

# The parameters of glibc's mallopt.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def main() -> NoReturn:
    """The entry point of the installed command and of `python -m survscan`."""
    _fill_closed_streams()
    # We thread over blocks. A threaded BLAS would compete with that, and make sums depend on the number of cores.
    # This works only because numpy has not been imported yet.
    for library in ("OPENBLAS", "MKL", "OMP", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Imports and tables make millions of objects and few cycles: the collector would keep walking them.
    gc.set_threshold(1_000_000)
    _keep_freed_memory()
    exit_code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # nobody reads it, and Python would complain of that as it ends
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()  # which spares the collector a last walk over everything
    sys.exit(exit_code)


def run(arguments: list[str]) -> int:
    """Run one command line, print any error, and return the exit code."""
    try:
        return parse_and_run(CommandLine(arguments, started=time.monotonic()))
    except SurvscanError as error:
        print_message(f"Error: {error}")
        return error.exit_code
    except MemoryError:
        print_message("Error: out of memory. Ask for more, or use fewer --threads or covariates.")
        return 1
    except Exception as error:
        if hasattr(error, "show") and hasattr(error, "exit_code"):  # typer's own, without the box that breaks lines
            error.show()
            return error.exit_code
        print_message(traceback.format_exc().rstrip())
        print_message("This is a fault in survscan. Please report it, with the log.")
        return 1


def _keep_freed_memory() -> None:
    """glibc returns freed arrays to the system, and faulting them in again takes a third of a scan of windows."""
    with suppress(AttributeError, OSError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 64 << 20)


def _fill_closed_streams() -> None:
    """After >&- or 2>&-, a table would take the stream's number, and print would send messages to the other one."""
    if sys.stdout is None:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 1)  # so that a table sent there is an error
        sys.stdout = os.fdopen(1, "w")
    if sys.stderr is None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stderr = os.fdopen(2, "w", errors="backslashreplace")
