"""`survscan slurm`."""

import os
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from survscan.commands.options.model_options import ModelOptions
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions, option
from survscan.commands.scan_request import MOST_PARTS, ScanCall
from survscan.commands.sink import logged_run
from survscan.errors import UsageError, quoted
from survscan.io.results.output_files import STANDARD_OUTPUT, check_prefix

_jobs = partial(option, "Jobs")


def slurm(
    context: typer.Context,
    words: Annotated[list[str], typer.Argument(metavar="COMMAND OPTIONS...", help="The scan, as you would run it.")],
    jobs: Annotated[int, _jobs("N", "Tasks in the array.", min=1, max=MOST_PARTS)],
    at_once: Annotated[int | None, _jobs("N", "The most tasks that run together.", min=1)] = None,
    sbatch: Annotated[str | None, _jobs("'OPTIONS'", "For sbatch, in every job.")] = None,
    dry_run: Annotated[bool, _jobs(None, "Print the scripts, and submit nothing.", "--dry-run")] = False,
) -> None:
    """Submit a scan to SLURM as a null fit, a job array and a merge, and print the ID of the merge.

    survscan slurm --jobs 100 --sbatch '--time=1:00:00' assoc --bfile 'chr{1..22}' --null fit.null.npz --out run
    """
    call, given = _parse(context, words[0], words[1:])
    out, running = call.running.out, call.running
    check_prefix(out)
    if out == STANDARD_OUTPUT:
        raise UsageError("jobs write files, so --out - cannot go with survscan slurm")
    if call.parts.parallel or call.parts.slurm_array:
        raise UsageError("--jobs splits the scan, so --parallel and --slurm-array cannot go with it")
    _refuse_pipes(given)
    from survscan.scan.parts.job_arrays import SlurmSubmission, run_slurm
    from survscan.scan.parts.sbatch import SbatchOptions

    def options(names: set[str]) -> list[str]:
        return [word for name, spelled in given.items() if name in names for word in spelled]

    fitting = set[str]()
    if not isinstance(call.model, tuple) and call.model.can_be_saved:
        fitting = (
            _names(ModelOptions) | _names(PeopleOptions) | ({"resamples"} if call.model.phenotypes.ranked else set())
        )
    asked = SlurmSubmission(
        out=out,
        null_options=options(fitting | _names(GenotypeOptions) | {"interaction", "seed", "quiet"}),
        scan_options=options(given.keys() - fitting - {"out", "resume"}),
        merge_options=options({"gzip", "quiet"}),
        resume=call.parts.resume,
        gzip=running.gzip,
        threads=running.threads,
        parts=jobs,
        at_once=at_once,
        sbatch=SbatchOptions.parse(sbatch or ""),
    )
    with logged_run(context, STANDARD_OUTPUT if dry_run else out, running.quiet, name=f"{words[0]}.slurm") as outputs:
        last = run_slurm(call.scan, call.study, asked, outputs)
    if last:  # only now, lest a closed pipe cost the scripts of jobs that will run
        with suppress(OSError):
            print(last)


def _parse(context: typer.Context, name: str, arguments: list[str]) -> tuple[ScanCall, dict[str, list[str]]]:
    """The scan, and each option that was given, as it was typed."""
    root: Any = context.find_root()
    scans = {key: x for key, x in root.command.commands.items() if any(p.name == "parallel" for p in x.params)}
    if name not in scans:
        raise UsageError(f"survscan slurm takes its own options and then {' or '.join(scans)}, not {quoted(name)}")
    command = scans[name]
    with command.make_context(name, list(arguments), parent=root) as inner:
        call = command.invoke(inner)
        values, _, parameters = command.make_parser(inner).parse_args(args=list(arguments))
    return call, {parameter.name: _spell(parameter, values[parameter.name]) for parameter in parameters}


def _spell(parameter: Any, value: Any) -> list[str]:
    name = parameter.opts[0]
    if parameter.is_flag:
        return [name]
    uses = value if parameter.multiple else [value]
    return [word for use in uses for word in (name, *(use if parameter.nargs > 1 else [use]))]


def _names(group: type[Any]) -> set[str]:
    return {field.name for field in fields(group)}


def _refuse_pipes(given: dict[str, list[str]]) -> None:
    for name, *values in given.values():
        for value in values:
            # Path.is_fifo alone would fail on a list of columns that is too long for a file's name.
            is_pipe = os.path.exists(value) and Path(value).is_fifo()  # noqa: PTH110
            if is_pipe or value.startswith(("/dev/fd/", "/dev/stdin", "/proc/self/")):
                raise UsageError(f"{name} {value} is a pipe, which a job cannot read later. Write it to a file.")
