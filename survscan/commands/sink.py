"""Where a command's results go: its output files, its log, and the tables that the Python API keeps in memory."""

import logging
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from survscan import __version__
from survscan.errors import SurvscanError
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.progress import peak_memory, print_message

log = logging.getLogger("survscan")


class Sink:
    """What the command line or the Python API gives a command, besides its settings.

    command_line: the words after `survscan` that the log shows.
    keep_tables: whether to keep the main tables. They are then in `tables` after the run, as columns by endpoint.
    started: when the run began, by `time.monotonic`, if that was before now.
    """

    def __init__(self, command_line: Sequence[str], keep_tables: bool = False, started: float | None = None) -> None:
        self._command_line = command_line
        self._keep_tables = keep_tables
        self._started = time.monotonic() if started is None else started
        self.tables: dict[str, dict[str, Any]] = {}

    @contextmanager
    def open(
        self, out: str | None, name: str, quiet: bool, compress: bool = False, resume: bool = False
    ) -> Iterator[Outputs]:
        """Open the files that start with the prefix `out`, and log to standard error and to OUT.NAME.log.

        With the prefix None or "-" there are no files. A run that is resumed adds to the interrupted one's log.
        """
        with Outputs(out, compress, self._keep_tables) as outputs:
            handler = _LogHandler(outputs.log(name, append=resume), quiet)
            log.setLevel(logging.INFO)
            log.addHandler(handler)
            try:
                log.info("survscan %s", __version__)
                handler.write_to_file(f"Started {time.strftime('%Y-%m-%d %H:%M:%S %z')} in {Path.cwd()}")
                log.info("Command: %s", shlex.join(["survscan", *self._command_line]))
                yield outputs
                log.info("Time %.1f s; peak memory %.0f MB", time.monotonic() - self._started, peak_memory() / 1e6)
            except BrokenPipeError:  # the reader of a pipe has all that it wants, which is no failure to log
                raise
            except BaseException as error:
                _log_failure(handler, error, outputs.has_progress)
                raise
            finally:
                log.removeHandler(handler)
        self.tables = outputs.kept_tables


class _LogHandler(logging.Handler):
    """Writes every message to the log file, and to standard error too unless it is quiet and no warning."""

    def __init__(self, file: OutputFile, quiet: bool) -> None:
        super().__init__()
        self._file = file
        self._quiet = quiet

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        line = f"Warning: {record.getMessage()}" if is_warning else record.getMessage()
        self.write_to_file(line)
        if is_warning or not self._quiet:
            print_message(line)

    def write_to_file(self, line: str) -> None:
        self._file.write(f"{line}\n".encode(errors="surrogateescape"))


def _log_failure(handler: _LogHandler, error: BaseException, can_resume: bool) -> None:
    with suppress(SurvscanError):  # the log may be what failed
        handler.write_to_file(f"Error: {error}" if isinstance(error, SurvscanError) else f"Stopped: {error!r}")
    is_signal = not isinstance(error, Exception)
    if can_resume and is_signal:  # which has no other message
        print_message("Stopped. The same command with --resume goes on from here.")
