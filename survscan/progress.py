"""Progress on standard error: a bar on a terminal, and an occasional plain line in a job's log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta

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
            print(f"{self._done:,} of {self._total:,} {self._unit}, {left} left", file=sys.stderr, flush=True)
            self._last_printed = now
