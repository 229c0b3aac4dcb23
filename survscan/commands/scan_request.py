"""What the scanning commands share: a scan with its options checked, and how one part of it is started."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.study_options import PeopleOptions, VariantOptions
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT, check_prefix

if TYPE_CHECKING:
    from survscan.scan.null_models import ModelSource
    from survscan.scan.plan import Scan, StudyInputs
    from survscan.study.variants.genotype_source import GenotypeSource

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ScanRequest:
    """A scan whose options have been checked, and whose files have not been read yet.

    A command runs it here, and `survscan slurm` submits it as jobs instead.

    scan: what is tested, and how.
    study: the genotypes, people, variants and null model that it is tested on.
    """

    scan: "Scan"
    study: "StudyInputs"
    running: RunOptions
    parts: PartOptions

    def run(self, sink: Sink) -> None:
        """Run the part that the options ask for, which by default is the whole scan."""
        from survscan.io.results.sidecar import part_name
        from survscan.scan.parts.splitting import record_job_array
        from survscan.scan.runner import run_scan

        self._check_out()
        out = self.running.out
        command = self.scan.command
        array_record = Path(f"{out}.{command}.array.json")
        part, is_rerun = self.parts.scan_part(array_record)
        execution = self.running.execution()
        if self.parts.slurm_array:
            execution = replace(execution, on_inputs_checked=partial(record_job_array, part, array_record))
        name = part_name(command, part) if self.parts.split else command
        with sink.open(out, name, self.running.quiet, self.running.gzip, self.parts.resume) as outputs:
            if is_rerun:
                message = "this array reruns tasks of the one of %s in %s. To split anew, remove that file."
                log.warning(message, part.count, array_record)
            run_scan(self.scan, self.study, part, self.parts.resume, name, outputs, execution)

    def _check_out(self) -> None:
        out = self.running.out
        if out is not None:
            check_prefix(out)
        if self.parts.resume and out == STANDARD_OUTPUT:
            raise UsageError("--resume goes on with a file, and --out - writes none")
        if self.parts.slurm_array and out == STANDARD_OUTPUT:
            raise UsageError("--slurm-array knows a rerun by a file, and --out - writes none. Give --parallel K N.")


def study_inputs(
    genotypes: "GenotypeSource", people: PeopleOptions, variants: VariantOptions, model: "ModelSource"
) -> "StudyInputs":
    """Gather what a scan is run on."""
    from survscan.scan.plan import StudyInputs

    return StudyInputs(
        open_genotypes=genotypes.open, people=people.people_choice(), variants=variants.variant_choice(), model=model
    )
