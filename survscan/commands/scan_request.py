"""What all scanning commands share: their parts, and how they start."""

import logging
import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from survscan.commands.options.study_options import RunOptions, option
from survscan.commands.sink import logged_run
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT, check_prefix

if TYPE_CHECKING:
    from survscan.io.results.sidecar import ScanPart
    from survscan.scan.null_models import ModelSource
    from survscan.scan.plan import Scan, StudyInputs
    from survscan.study.people.people_selection import PeopleChoice
    from survscan.study.variants.genotype_source import GenotypeSource
    from survscan.study.variants.variant_selection import VariantChoice

log = logging.getLogger(__name__)

MOST_PARTS = 1_000_000
_parts = partial(option, "Parts")


@dataclass(frozen=True)
class PartOptions:
    parallel: Annotated[tuple[int, int] | None, _parts("K N", "Run part K of N, counted from 1.")] = None
    slurm_array: Annotated[bool, _parts(None, "Take K and N from the SLURM job array.", "--slurm-array")] = False
    resume: Annotated[bool, _parts(None, "Go on from where an interrupted run stopped.", "--resume")] = False

    def part(self, record: Path) -> tuple["ScanPart", bool]:
        """And whether it is a rerun of a task in the job array that `record` describes."""
        from survscan.io.results.sidecar import ScanPart
        from survscan.scan.parts.splitting import part_of_task

        if self.slurm_array:
            if self.parallel:
                raise UsageError("give one of --parallel and --slurm-array")
            return part_of_task(os.environ, record)
        number, count = self.parallel or (1, 1)
        if not 1 <= number <= count <= MOST_PARTS:
            raise UsageError(
                f"--parallel {number} {count} needs K from 1 to N, and N up to {MOST_PARTS:,}. "
                "For a job array that counts from 0, use --slurm-array."
            )
        return ScanPart(number, count), False


@dataclass(frozen=True)
class ScanCall:
    """A scanning command returns this, with its options checked, so that `survscan slurm` can submit it instead."""

    context: typer.Context
    scan: "Scan"
    genotypes: "GenotypeSource"
    people: "PeopleChoice"
    variants: "VariantChoice"
    model: "ModelSource"
    running: RunOptions
    parts: PartOptions

    @property
    def study(self) -> "StudyInputs":
        from survscan.scan.plan import StudyInputs

        return StudyInputs(self.genotypes.open, self.people, self.variants, self.model)

    def run(self) -> None:
        from survscan.io.results.sidecar import part_name
        from survscan.scan.parts.splitting import record_job_array
        from survscan.scan.runner import run_scan

        out, command, resume = self.running.out, self.scan.command, self.parts.resume
        check_prefix(out)
        if resume and out == STANDARD_OUTPUT:
            raise UsageError("--resume goes on with a file, and --out - writes none")
        if self.parts.slurm_array and out == STANDARD_OUTPUT:
            raise UsageError("--slurm-array knows a rerun by a file, and --out - writes none. Give --parallel K N.")
        record, running = Path(f"{out}.{command}.array.json"), self.running.how()
        part, rerun = self.parts.part(record)
        if self.parts.slurm_array:
            running = replace(running, on_inputs_checked=partial(record_job_array, part, record))
        name = part_name(command, part) if self.parts.parallel or self.parts.slurm_array else command
        with logged_run(self.context, out, self.running.quiet, self.running.gzip, name, resume) as outputs:
            if rerun:
                log.warning(
                    "this array reruns tasks of the one of %s in %s. To split anew, remove that file.",
                    part.count,
                    record,
                )
            run_scan(self.scan, self.study, part, resume, name, outputs, running)
