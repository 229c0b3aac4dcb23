"""What surrounds every command: its output files, and its log on standard error and in OUT.COMMAND.log."""

import logging
import resource
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import typer

from survscan import __version__
from survscan.errors import SurvscanError
from survscan.io.results.output_files import OutputFile, Outputs

log = logging.getLogger("survscan")

_CLOSED_PIPE = 141  # as a shell reports any program that SIGPIPE ended
_started = [time.monotonic()]  # the first run's time includes its imports


class _Messages(logging.Handler):
    def __init__(self, file: OutputFile, quiet: bool) -> None:
        super().__init__()
        self._file, self._quiet = file, quiet

    def emit(self, record: logging.LogRecord) -> None:
        warning = record.levelno >= logging.WARNING
        line = f"{'Warning: ' if warning else ''}{record.getMessage()}"
        self.record(line)
        if warning or not self._quiet:
            print(line, file=sys.stderr, flush=True)

    def record(self, line: str) -> None:
        self._file.write(f"{line}\n".encode(errors="surrogateescape"))


@contextmanager
def logged_run(
    context: typer.Context, out: str, quiet: bool, compress: bool = False, name: str = "", resume: bool = False
) -> Iterator[Outputs]:
    """The log is OUT.NAME.log, by default with the command's name. A resumed run adds to the interrupted one's."""
    started = _started.pop() if _started else time.monotonic()
    with Outputs(out, compress) as outputs:
        messages = _Messages(outputs.log(name or context.info_name or "", append=resume), quiet)
        log.setLevel(logging.INFO)
        log.addHandler(messages)
        try:
            log.info("survscan %s", __version__)
            messages.record(f"Started {time.strftime('%Y-%m-%d %H:%M:%S %z')} in {Path.cwd()}")
            log.info("Command: %s", shlex.join(["survscan", *context.obj]))
            yield outputs
            log.info("Time %.1f s; peak memory %.0f MB", time.monotonic() - started, _peak_megabytes())
        except BrokenPipeError:
            raise typer.Exit(_CLOSED_PIPE) from None
        except BaseException as error:
            with suppress(SurvscanError):  # the log may be what failed
                messages.record(f"Error: {error}" if isinstance(error, SurvscanError) else f"Stopped: {error!r}")
            if outputs.has_progress and not isinstance(error, Exception):  # a signal, which has no other message
                print("Stopped. The same command with --resume goes on from here.", file=sys.stderr)
            raise
        finally:
            log.removeHandler(messages)


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
