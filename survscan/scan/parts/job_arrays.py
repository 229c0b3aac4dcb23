"""`survscan slurm`: submit a scan as a null fit, a job array and a merge."""

import logging
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from survscan.io.results.output_files import Outputs
from survscan.io.results.sidecar import EXTREMES
from survscan.scan.familywise_adjustment import check_endpoints
from survscan.scan.null_models import ModelToFit, endpoint_prefixes
from survscan.scan.parts.job_arrays_memory import Memory
from survscan.scan.parts.sbatch import Job, SbatchOptions, command_line, submit
from survscan.scan.parts.sbatch_job_scripts import Code, Words, as_text, job_script
from survscan.scan.plan import Plan, Scan, Study

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Submission:
    """A scan's command line, shared out among its jobs."""

    out: str
    null_options: Sequence[str]
    scan_options: Sequence[str]
    merge_options: Sequence[str]
    resume: bool
    gzip: bool
    threads: int | None
    parts: int
    at_once: int | None
    sbatch: SbatchOptions


def run_slurm(scan: Scan, study: Study, asked: Submission, outputs: Outputs) -> str | None:
    """Returns the ID of the merge. With piped `outputs`, print the scripts and submit nothing.

    This reads all inputs but the genotypes themselves, so a mistake shows before any job waits in a queue.
    """
    cpus, prefixes, plan = asked.sbatch.cpus or asked.threads or 1, endpoint_prefixes(study.model), Plan.of(scan, study)
    expected = {prefix: plan.fingerprint(cohort).key for prefix, cohort in zip(prefixes, plan.cohorts, strict=True)}
    memory = Memory.needed(plan, asked.threads or cpus)
    log.info("Memory: each task of the array needs at most %s MB", f"{memory.scan:,}")
    jobs = _jobs(scan, asked, isinstance(study.model, ModelToFit) and study.model.can_be_saved, memory, cpus, expected)
    if outputs.piped:
        for before, job in zip([None, *jobs], jobs, strict=False):
            after = f"ID_OF_{before.name.removesuffix('.sh').upper()}" if before else None
            log.info("%s", shlex.join([*command_line(job, asked.sbatch, after), job.name]))
        outputs.table("sh").write(b"\n".join(job.script for job in jobs))
        return None
    for job in jobs:
        outputs.file(f"{scan.command}.slurm/{job.name}").write(job.script)
    last = submit(jobs, asked.sbatch)
    table = " and ".join(f"{asked.out}.{prefix}{scan.command}.tsv{'.gz' * asked.gzip}" for prefix in prefixes)
    log.info(
        "The results will be in %s. The scripts and their messages are in %s.%s.slurm", table, asked.out, scan.command
    )
    return last


def _jobs(scan: Scan, asked: Submission, fits: bool, memory: Memory, cpus: int, expected: dict[str, str]) -> list[Job]:
    """`expected` has the key of each endpoint's analysis, by its prefix."""
    command, count = scan.command, asked.parts
    folder = f"{asked.out}.{command}.slurm"

    def job(name: str, megabytes: int, commands: list[Words], *array: str) -> Job:
        requests = [f"--job-name=survscan-{name}", *array, f"--cpus-per-task={cpus if array else 1}"]
        requests += [f"--mem={megabytes}M"] * (not asked.sbatch.sets_memory) + ["--requeue", "--open-mode=append"]
        # In a file name, sbatch takes % for a pattern, and has no way to spell a backslash.
        messages = [f"--output={folder.replace('%', '%%')}/{name}{'.%a' if array else ''}.out"] * ("\\" not in folder)
        # -P, lest a file in the user's folder be taken for a module.
        script = job_script(requests, Path.cwd(), [[sys.executable, "-P", "-m", "survscan", *x] for x in commands])
        return Job(f"{name}.sh", script, messages)

    null = job("null", memory.null, [["null", *asked.null_options, "--out", f"{folder}/fit"]])
    part: Words = [
        *(word for prefix in expected if fits for word in ("--null", f"{folder}/fit.{prefix}null.npz")),
        *("--out", asked.out, "--parallel", Code('"$SLURM_ARRAY_TASK_ID"'), str(count)),
        "--resume" if asked.resume else Code("${SLURM_RESTART_COUNT:+--resume}"),  # as after pre-emption
    ]
    tasks = f"--array=1-{count}" + (f"%{asked.at_once}" if asked.at_once else "")
    array = job(command, memory.scan, [[command, *asked.scan_options, *part]], tasks)

    def merging(out: str, prefixes: list[str]) -> Words:
        keys = (word for prefix in prefixes for word in ("--expect", expected[prefix]))
        parts = f"{command}.{{1..{count}}}-of-{count}.tsv{'.gz' * asked.gzip}"
        tables = (Code(f"{as_text(f'{asked.out}.{prefix}'[:-1])}.{parts}") for prefix in prefixes)
        return ["merge", *asked.merge_options, *keys, "--out", out, "--", *tables]

    if EXTREMES in scan.headers:  # the endpoints have a joint threshold
        check_endpoints(list(expected))
        merges = [merging(asked.out, list(expected))]
    else:
        merges = [merging(f"{asked.out}.{prefix}"[:-1], [prefix]) for prefix in expected]
    merge = job("merge", memory.merge, merges)
    return [null, array, merge] if fits else [array, merge]
