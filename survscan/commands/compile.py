"""`survscan compile`: fill a cache with every kernel. The work is in `kernels.jit`."""

import logging
import shlex
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from survscan.commands.options.declarations import Option
from survscan.commands.options.run_options import QuietOption
from survscan.commands.sink import Sink
from survscan.io.results.output_files import writing
from survscan.progress import show_progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CompileSettings:
    """Compile every kernel for this kind of processor, into a cache for a container or a cluster's module.

    survscan compile /opt/survscan-cache
    """

    folder: Annotated[Path, Option("", "FOLDER", "What NUMBA_CACHE_DIR will name in later runs.", positional=True)]
    quiet: QuietOption = False


def run(settings: CompileSettings, sink: Sink) -> None:
    from survscan.kernels.jit import fill_cache

    folder = settings.folder.absolute()
    with sink.open(None, "compile", settings.quiet):
        with writing(folder):
            count = fill_cache(folder, partial(show_progress, quiet=settings.quiet))
        log.info("All %d kernels are compiled. To use them, set NUMBA_CACHE_DIR=%s", count, shlex.quote(str(folder)))
