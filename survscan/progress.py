"""How a run tells of itself: its messages and progress on standard error, and its peak memory.

Progress is a bar on a terminal, and an occasional plain line in a job's log.
"""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta
from pathlib import Path

SECONDS_BETWEEN_LINES = 60

# Given the total and its unit, a context whose value is called with each amount done.
Progress = Callable[[int, str], AbstractContextManager[Callable[[int], None]]]


def show_progress(total: int, unit: str, quiet: bool) -> AbstractContextManager[Callable[[int], None]]:
    """A `Progress` for `total` units, such as variants, which shows nothing if it is `quiet`."""
    if quiet:
        return nullcontext(lambda done: None)
    return _progress_bar(total, unit) if sys.stderr.isatty() else nullcontext(_ProgressLines(total, unit))


@contextmanager
def _progress_bar(total: int, unit: str) -> Iterator[Callable[[int], None]]:
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), unit, progress.TimeRemainingColumn(), "left")
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(unit, total=total)
        yield lambda done: bar.advance(task, done)


class _ProgressLines:
    """Prints the units done and the time left, at most once in SECONDS_BETWEEN_LINES."""

    def __init__(self, total: int, unit: str) -> None:
        self._total = total
        self._unit = unit
        self._done = 0
        self._started = time.monotonic()
        self._last_printed = self._started

    def __call__(self, done: int) -> None:
        self._done += done
        now = time.monotonic()
        if now - self._last_printed >= SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - self._started) * (self._total / self._done - 1)))
            print_message(f"{self._done:,} of {self._total:,} {self._unit}, {left} left")
            self._last_printed = now


def print_message(line: str) -> None:
    """Print a line on standard error. If that has no room, as on a full disk, the line is lost and the run goes on."""
    try:
        print(line, file=sys.stderr, flush=True)
    except BrokenPipeError:  # the reader of a pipe has all that it wants, which ends the run
        raise
    except OSError:
        with suppress(OSError):
            _drop_unwritten_messages()


def _drop_unwritten_messages() -> None:
    """Empty the buffer of standard error. Python ends with the exit code 120 if it cannot flush it."""
    descriptor = sys.stderr.fileno()
    with os.fdopen(os.dup(descriptor), "wb") as original, Path(os.devnull).open("wb") as nowhere:
        try:
            os.dup2(nowhere.fileno(), descriptor)
            sys.stderr.flush()
        finally:
            os.dup2(original.fileno(), descriptor)


def peak_memory() -> int:
    """The most resident memory that this program has had, in bytes.

    On Linux, `getrusage` also counts the program that started this one, such as a large session of R.
    """
    with suppress(OSError):  # there is no /proc
        for line in Path("/proc/self/status").read_bytes().splitlines():
            if line.startswith(b"VmHWM:"):
                return 1024 * int(line.split()[1])
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return bytes_per_unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
