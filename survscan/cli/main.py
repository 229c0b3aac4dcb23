"""The `survscan` command: its subcommands and its exit codes."""

import ctypes
import gc
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from survscan import __version__
from survscan.cli.parsing import described, register
from survscan.commands import plot
from survscan.commands.assoc import assoc
from survscan.commands.curves import curves
from survscan.commands.export import export
from survscan.commands.haplo import haplo
from survscan.commands.kinship import kinship
from survscan.commands.merge import merge
from survscan.commands.null import null
from survscan.commands.permute import permute
from survscan.commands.predict import predict
from survscan.commands.scan_request import ScanCall
from survscan.commands.sets import sets
from survscan.commands.simulate import simulate
from survscan.commands.slurm import slurm
from survscan.errors import SurvscanError

_PANELS: dict[str, tuple[Callable[..., object], ...]] = {
    "Analyses": (assoc, sets, permute, curves, haplo, predict),
    "Preparing a study": (null, kinship, simulate),
    "Clusters": (slurm, merge),
    "Results": (export,),
}

app = typer.Typer(add_completion=False, no_args_is_help=True, context_settings={"help_option_names": ["-h", "--help"]})
for panel, commands in _PANELS.items():
    for command in commands:
        register(app, command, panel, allow_interspersed_args=command is not slurm)
pictures = typer.Typer(no_args_is_help=True, **described(plot))
for command in (plot.manhattan, plot.qq, plot.region, plot.survival):
    register(pictures, command, "Pictures")
app.add_typer(pictures, name="plot", rich_help_panel="Results")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"survscan {__version__}")
        raise typer.Exit


def _start(result: object, version: bool) -> None:
    if isinstance(result, ScanCall):
        result.run()


@app.callback(result_callback=_start)
def survscan(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Genome-wide association scans of time-to-event traits."""


def run(arguments: list[str]) -> int:
    """Run one command line, and return its exit code."""
    try:
        command = typer.main.get_command(app)
        return command.main(arguments, "survscan", standalone_mode=False, obj=arguments) or 0
    except SurvscanError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print("Error: out of memory. Ask for more, or use fewer --threads or covariates.", file=sys.stderr)
        return 1
    except Exception as error:
        if hasattr(error, "show") and hasattr(error, "exit_code"):  # typer's own, without the box that breaks lines
            error.show()
            return error.exit_code
        traceback.print_exc()
        print("This is a fault in survscan. Please report it, with the log.", file=sys.stderr)
        return 1


def _keep_freed_memory() -> None:
    """glibc returns freed arrays to the system, and faulting them in again takes a third of a scan of windows."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(AttributeError, OSError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(mmap_threshold, 32 << 20)
        mallopt(trim_threshold, 64 << 20)


def _fill_closed_streams() -> None:
    """After >&- or 2>&-, a table would take the stream's number, and print would send messages to the other one."""
    if sys.stdout is None:
        os.dup2(os.open(os.devnull, os.O_RDONLY), 1)  # so that a table sent there is an error
        sys.stdout = os.fdopen(1, "w")
    if sys.stderr is None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stderr = os.fdopen(2, "w", errors="backslashreplace")


def main() -> NoReturn:
    _fill_closed_streams()
    # We thread over blocks. A threaded BLAS would compete with that, and make sums depend on the number of cores.
    for library in ("OPENBLAS", "MKL", "OMP", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Imports and tables make millions of objects and few cycles: the collector would keep walking them.
    gc.set_threshold(1_000_000)
    _keep_freed_memory()
    code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # nobody reads it, and Python would complain of that as it ends
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    gc.freeze()
    sys.exit(code)
