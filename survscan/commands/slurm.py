"""`survscan slurm`: a scan as a chain of SLURM jobs. The scripts are written by `scan.parts.job_arrays`."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from survscan.commands.options.declarations import Option, option_names
from survscan.commands.options.model_options import SEX_OPTIONS, ModelOptions
from survscan.commands.options.run_options import MAX_PARTS
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions
from survscan.commands.scan_request import ScanRequest
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT, check_prefix

_jobs = partial(Option, "Jobs")


@dataclass(frozen=True)
class SlurmSettings:
    """Submit a scan to SLURM as a null fit, a job array and a merge, and print the ID of the merge.

    survscan slurm --jobs 100 --sbatch '--time=1:00:00' assoc --bfile 'chr{1..22}' --null fit.null.npz --out run
    """

    words: Annotated[list[str], Option("", "COMMAND OPTIONS...", "The scan, as you would run it.", positional=True)]
    jobs: Annotated[int, _jobs("N", "Tasks in the array.", min=1, max=MAX_PARTS)]
    at_once: Annotated[int | None, _jobs("N", "The most tasks that run together.", min=1)] = None
    sbatch: Annotated[str | None, _jobs("'OPTIONS'", "For sbatch, in every job.")] = None
    dry_run: Annotated[bool, _jobs(None, "Print the scripts, and submit nothing.")] = False


@dataclass(frozen=True)
class TypedScan:
    """The scan in `SlurmSettings.words`, as the command line has parsed it.

    words_by_option: each option that was given, as it was typed, such as {"maf": ["--maf", "0.01"]}.
    """

    request: ScanRequest
    words_by_option: dict[str, list[str]]

    def words_of(self, names: set[str]) -> list[str]:
        """The words of those of these options that were given, in the order in which they were typed."""
        return [word for name, words in self.words_by_option.items() if name in names for word in words]


def run(settings: SlurmSettings, sink: Sink, scan: TypedScan) -> None:
    request = scan.request
    running = request.running
    assert running.out is not None  # only the Python API runs with no prefix
    check_prefix(running.out)
    if running.out == STANDARD_OUTPUT:
        raise UsageError("jobs write files, so --out - cannot go with survscan slurm")
    if request.parts.split:
        raise UsageError("--jobs splits the scan, so --parallel and --slurm-array cannot go with it")
    _refuse_pipes(scan.words_by_option)

    from survscan.scan.parts.job_arrays import SlurmSubmission, run_slurm
    from survscan.scan.parts.sbatch import SbatchOptions

    for_null_job = _options_for_null_job(request)
    # A saved model holds no sexes, so the tasks read them from the table too.
    for_both = SEX_OPTIONS | {"id_col"} if request.study.model.sex else set()
    submission = SlurmSubmission(
        out=running.out,
        null_options=scan.words_of(for_null_job | option_names(GenotypeOptions) | {"interaction", "seed", "quiet"}),
        scan_options=scan.words_of(scan.words_by_option.keys() - (for_null_job - for_both) - {"out", "resume"}),
        merge_options=scan.words_of({"gzip", "quiet"}),
        resume=request.parts.resume,
        gzip=running.gzip,
        threads=running.threads,
        parts=settings.jobs,
        at_once=settings.at_once,
        sbatch=SbatchOptions.parse(settings.sbatch or ""),
    )
    out = STANDARD_OUTPUT if settings.dry_run else running.out
    with sink.open(out, f"{request.scan.command}.slurm", running.quiet) as outputs:
        merge_job_id = run_slurm(request.scan, request.study, submission, outputs)
    if merge_job_id:  # printed only now, since a closed pipe must not cost the scripts of jobs that will run
        with suppress(OSError):
            print(merge_job_id)


def _options_for_null_job(request: ScanRequest) -> set[str]:
    """The options that go to the job that fits the null model, in place of the tasks. There may be no such job."""
    model = request.study.model
    if isinstance(model, tuple) or not model.can_be_saved:
        return set()
    names = option_names(ModelOptions, PeopleOptions)
    if model.phenotypes.ranked:
        names.add("resamples")
    return names


def _refuse_pipes(words_by_option: dict[str, list[str]]) -> None:
    for option, *values in words_by_option.values():
        for value in values:
            # Path.is_fifo alone would fail on a list of columns that is too long for a file's name.
            is_named_pipe = os.path.exists(value) and Path(value).is_fifo()  # noqa: PTH110
            if is_named_pipe or value.startswith(("/dev/fd/", "/dev/stdin", "/proc/self/")):
                raise UsageError(f"{option} {value} is a pipe, which a job cannot read later. Write it to a file.")
