"""`survscan slurm`: submit a scan as a null fit, a job array and a merge.

How much memory to ask a scheduler for. docs/cluster.md compares these bounds with measured peaks.
"""

import logging
import math
import resource
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from survscan.io.results.output_files import Outputs
from survscan.io.results.sidecar import EXTREMES_SUFFIX
from survscan.scan.familywise_adjustment import check_endpoint_names
from survscan.scan.null_models import ModelToFit, endpoint_prefixes
from survscan.scan.parts.sbatch import (
    BashCode,
    CommandWords,
    SbatchOptions,
    SlurmJob,
    job_script,
    quote_for_bash,
    sbatch_command,
    submit_jobs,
)
from survscan.scan.plan import PreparedScan, Scan, StudyInputs

_START = 500_000_000  # Python, numba, and compiling the kernels on a cold cache
_SPARE = 1.25


@dataclass(frozen=True)
class JobMemory:
    """In megabytes, as SLURM counts them, for each job of a scan."""

    null: int
    scan: int
    merge: int

    @classmethod
    def needed(cls, plan: PreparedScan, threads: int) -> Self:
        genotypes, models = plan.genotypes, sum(x.model_class.peak_bytes(x.data, x.settings) for x in plan.endpoints)
        held = _START + 700 * len(genotypes.people) + 40 * genotypes.variant_count + genotypes.memory + models
        working = sum(plan.workload.working_memory(cohort.data, threads) for cohort in plan.endpoints)
        working += threads * genotypes.thread_memory
        # Reading a dense kinship or a deep pedigree may take more than the model does, and we have just done that.
        null = max(held, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        merge = _START + 16 * genotypes.variant_count
        if EXTREMES_SUFFIX in plan.scan.headers:  # the adjustment sorts the variants' P and the resamples' extremes
            adjusting = 64 * genotypes.variant_count + 500 * int(plan.scan.options["--resamples"]) * len(plan.endpoints)
            working, merge = working + adjusting, merge + adjusting
        return cls(*map(_megabytes, (null, held + working, merge)))


def _megabytes(size: int) -> int:
    return 100 * math.ceil(_SPARE * size / (100 << 20))


log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SlurmSubmission:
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


def run_slurm(scan: Scan, study: StudyInputs, asked: SlurmSubmission, outputs: Outputs) -> str | None:
    """Returns the ID of the merge. With piped `outputs`, print the scripts and submit nothing.

    This reads all inputs but the genotypes themselves, so a mistake shows before any job waits in a queue.
    """
    cpus, prefixes, plan = (
        asked.sbatch.cpus or asked.threads or 1,
        endpoint_prefixes(study.model),
        PreparedScan.prepare(scan, study),
    )
    expected = {prefix: plan.fingerprint(cohort).key for prefix, cohort in zip(prefixes, plan.endpoints, strict=True)}
    memory = JobMemory.needed(plan, asked.threads or cpus)
    log.info("Memory: each task of the array needs at most %s MB", f"{memory.scan:,}")
    jobs = _jobs(scan, asked, isinstance(study.model, ModelToFit) and study.model.can_be_saved, memory, cpus, expected)
    if outputs.piped:
        for before, job in zip([None, *jobs], jobs, strict=False):
            after = f"ID_OF_{before.name.removesuffix('.sh').upper()}" if before else None
            log.info("%s", shlex.join([*sbatch_command(job, asked.sbatch, after), job.name]))
        outputs.table("sh").write(b"\n".join(job.script for job in jobs))
        return None
    for job in jobs:
        outputs.file(f"{scan.command}.slurm/{job.name}").write(job.script)
    last = submit_jobs(jobs, asked.sbatch)
    table = " and ".join(f"{asked.out}.{prefix}{scan.command}.tsv{'.gz' * asked.gzip}" for prefix in prefixes)
    log.info(
        "The results will be in %s. The scripts and their messages are in %s.%s.slurm", table, asked.out, scan.command
    )
    return last


def _jobs(
    scan: Scan, asked: SlurmSubmission, fits: bool, memory: JobMemory, cpus: int, expected: dict[str, str]
) -> list[SlurmJob]:
    """`expected` has the key of each endpoint's analysis, by its prefix."""
    command, count = scan.command, asked.parts
    folder = f"{asked.out}.{command}.slurm"

    def job(name: str, megabytes: int, commands: list[CommandWords], *array: str) -> SlurmJob:
        requests = [f"--job-name=survscan-{name}", *array, f"--cpus-per-task={cpus if array else 1}"]
        requests += [f"--mem={megabytes}M"] * (not asked.sbatch.sets_memory) + ["--requeue", "--open-mode=append"]
        # In a file name, sbatch takes % for a pattern, and has no way to spell a backslash.
        messages = [f"--output={folder.replace('%', '%%')}/{name}{'.%a' if array else ''}.out"] * ("\\" not in folder)
        # -P, lest a file in the user's folder be taken for a module.
        script = job_script(requests, Path.cwd(), [[sys.executable, "-P", "-m", "survscan", *x] for x in commands])
        return SlurmJob(f"{name}.sh", script, messages)

    null = job("null", memory.null, [["null", *asked.null_options, "--out", f"{folder}/fit"]])
    part: CommandWords = [
        *(word for prefix in expected if fits for word in ("--null", f"{folder}/fit.{prefix}null.npz")),
        *("--out", asked.out, "--parallel", BashCode('"$SLURM_ARRAY_TASK_ID"'), str(count)),
        "--resume" if asked.resume else BashCode("${SLURM_RESTART_COUNT:+--resume}"),  # as after pre-emption
    ]
    tasks = f"--array=1-{count}" + (f"%{asked.at_once}" if asked.at_once else "")
    array = job(command, memory.scan, [[command, *asked.scan_options, *part]], tasks)

    def merging(out: str, prefixes: list[str]) -> CommandWords:
        keys = (word for prefix in prefixes for word in ("--expect", expected[prefix]))
        parts = f"{command}.{{1..{count}}}-of-{count}.tsv{'.gz' * asked.gzip}"
        tables = (BashCode(f"{quote_for_bash(f'{asked.out}.{prefix}'[:-1])}.{parts}") for prefix in prefixes)
        return ["merge", *asked.merge_options, *keys, "--out", out, "--", *tables]

    if EXTREMES_SUFFIX in scan.headers:  # the endpoints have a joint threshold
        check_endpoint_names(list(expected))
        merges = [merging(asked.out, list(expected))]
    else:
        merges = [merging(f"{asked.out}.{prefix}"[:-1], [prefix]) for prefix in expected]
    merge = job("merge", memory.merge, merges)
    return [null, array, merge] if fits else [array, merge]
