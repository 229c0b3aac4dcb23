"""The options that say where a command writes, and how it runs: threads, the seed, and parts of a scan."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from survscan.commands.options.declarations import Option
from survscan.errors import UsageError
from survscan.progress import show_progress

if TYPE_CHECKING:
    from survscan.io.results.sidecar import ScanPart
    from survscan.scan.threads import Execution

MAX_PARTS = 1_000_000

_running = partial(Option, "Running")
_parts = partial(Option, "Parts")

# The Python API gives None, with which no file is written.
OutOption = Annotated[
    str | None, _running("PREFIX", "Start of the output files' names; - sends the table to standard output.")
]
GzipOption = Annotated[bool, _running(None, "Compress the table.")]
SeedOption = Annotated[int, _running("N", "For methods that draw random numbers.", min=0)]
QuietOption = Annotated[bool, _running(None, "Show only warnings and errors.")]


@dataclass(frozen=True)
class RunOptions:
    """Where the results go, and how the command runs."""

    out: OutOption = "survscan"
    gzip: GzipOption = False
    threads: Annotated[int | None, _running("N", "The most threads.", min=1, show_default="the CPUs allotted")] = None
    seed: SeedOption = 1
    quiet: QuietOption = False

    def execution(self) -> "Execution":
        from survscan.scan.threads import Execution

        return Execution(threads=self.thread_count(), progress=partial(show_progress, quiet=self.quiet))

    def thread_count(self) -> int:
        """The threads that were asked for, or else the CPUs that the scheduler gave this process."""
        if self.threads:
            return self.threads
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
        if allotted.isdecimal():
            return max(1, min(allowed, int(allotted)))
        return allowed


@dataclass(frozen=True)
class PartOptions:
    """Which part of a scan this run is, and whether it goes on from an interrupted one."""

    parallel: Annotated[tuple[int, int] | None, _parts("K N", "Run part K of N, counted from 1.")] = None
    slurm_array: Annotated[bool, _parts(None, "Take K and N from the SLURM job array.")] = False
    resume: Annotated[bool, _parts(None, "Go on from where an interrupted run stopped.")] = False

    @property
    def split(self) -> bool:
        """Whether a part was asked for, even if it is the only one."""
        return bool(self.parallel) or self.slurm_array

    def scan_part(self, array_record: Path) -> tuple["ScanPart", bool]:
        """The part, and whether it is a rerun of a task in the job array that `array_record` describes."""
        from survscan.io.results.sidecar import ScanPart
        from survscan.scan.parts.splitting import part_of_task

        if self.slurm_array:
            if self.parallel:
                raise UsageError("give one of --parallel and --slurm-array")
            return part_of_task(os.environ, array_record)
        number, count = self.parallel or (1, 1)
        if not 1 <= number <= count <= MAX_PARTS:
            raise UsageError(
                f"--parallel {number} {count} needs K from 1 to N, and N up to {MAX_PARTS:,}. "
                "For a job array that counts from 0, use --slurm-array."
            )
        return ScanPart(number, count), False
