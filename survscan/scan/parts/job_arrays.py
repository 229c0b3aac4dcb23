"""`survscan slurm`: submit a scan as a chain of SLURM jobs.

The chain has a job that fits and saves the null model, if the model can be saved; a job array with one task for each
part of the scan, or several arrays if the cluster allows none so large; and a job that merges the parts. Each job asks
for an upper bound on its memory, and docs/cluster.md compares these bounds with measured peaks.
"""

import logging
import math
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from survscan.errors import UsageError
from survscan.io.results.output_files import Outputs
from survscan.io.results.sidecar import EXTREMES_SUFFIX
from survscan.progress import peak_memory
from survscan.scan.familywise_adjustment import check_endpoint_names
from survscan.scan.null_models import ModelToFit, endpoint_prefixes
from survscan.scan.parts.sbatch import (
    BashCode,
    CommandWords,
    SbatchOptions,
    SlurmJob,
    Stage,
    job_script,
    largest_array,
    quote_for_bash,
    sbatch_command,
    submit_jobs,
)
from survscan.scan.plan import PreparedScan, Scan, StudyInputs

log = logging.getLogger(__name__)

_STARTUP_BYTES = 500_000_000  # for Python, numba, and compiling the kernels on a cold cache
_BYTES_PER_PERSON = 700  # for each person in the genotype file
_SCAN_BYTES_PER_VARIANT = 40
_MERGE_BYTES_PER_VARIANT = 16
# The family-wise adjustment of `permute` sorts the variants' p-values and the resamples' extremes.
_ADJUSTMENT_BYTES_PER_VARIANT = 64
_ADJUSTMENT_BYTES_PER_RESAMPLE = 500  # for each endpoint
_SAFETY_FACTOR = 1.25  # every request is this multiple of its estimate
_USUAL_LARGEST_ARRAY = 1000  # under SLURM's default MaxArraySize


@dataclass(frozen=True)
class SlurmSubmission:
    """A scan's command line, divided among its jobs."""

    out: str  # the prefix of the output files
    null_options: Sequence[str]  # the words to pass to `survscan null`
    scan_options: Sequence[str]  # the words to pass to each task of the array
    merge_options: Sequence[str]  # the words to pass to `survscan merge`
    resume: bool
    gzip: bool
    threads: int | None  # for each task
    parts: int  # the number of tasks in all
    at_once: int | None  # the most tasks that may run at the same time
    sbatch: SbatchOptions

    @property
    def table_suffix(self) -> str:
        return "tsv.gz" if self.gzip else "tsv"


@dataclass(frozen=True)
class JobMemory:
    """The memory to request for the null fit, for each task of the array, and for the merge.

    The unit is SLURM's megabyte, which is 2^20 bytes.
    """

    null: int
    scan: int
    merge: int

    @classmethod
    def needed(cls, plan: PreparedScan, threads: int) -> Self:
        """Upper bounds for this scan, when each task of the array runs `threads` threads."""
        genotypes = plan.genotypes
        model_bytes = sum(
            endpoint.model_class.peak_bytes(endpoint.data, endpoint.settings) for endpoint in plan.endpoints
        )
        resident_bytes = (
            _STARTUP_BYTES
            + _BYTES_PER_PERSON * len(genotypes.people)
            + _SCAN_BYTES_PER_VARIANT * genotypes.variant_count
            + genotypes.memory
            + model_bytes
        )
        working_bytes = sum(plan.workload.working_memory(endpoint.data, threads) for endpoint in plan.endpoints)
        working_bytes += threads * genotypes.thread_memory
        # Reading a dense kinship or a deep pedigree may take more than the model does. This process has just read
        # them, so its own peak is a measure of that.
        own_peak_bytes = peak_memory()
        merge_bytes = _STARTUP_BYTES + _MERGE_BYTES_PER_VARIANT * genotypes.variant_count
        if EXTREMES_SUFFIX in plan.scan.headers:
            resamples = int(plan.scan.options["--resamples"])
            adjustment_bytes = _ADJUSTMENT_BYTES_PER_VARIANT * genotypes.variant_count
            adjustment_bytes += _ADJUSTMENT_BYTES_PER_RESAMPLE * resamples * len(plan.endpoints)
            working_bytes += adjustment_bytes
            merge_bytes += adjustment_bytes
        return cls(
            null=_megabytes_to_request(max(resident_bytes, own_peak_bytes)),
            scan=_megabytes_to_request(resident_bytes + working_bytes),
            merge=_megabytes_to_request(merge_bytes),
        )


def _megabytes_to_request(estimated_bytes: int) -> int:
    """The estimate with its safety margin, rounded up to a multiple of 100 megabytes."""
    return 100 * math.ceil(_SAFETY_FACTOR * estimated_bytes / (100 << 20))


def run_slurm(scan: Scan, study: StudyInputs, submission: SlurmSubmission, outputs: Outputs) -> str | None:
    """Write the scripts of the jobs, submit them, and return the job ID of the merge.

    If `outputs` is standard output (--dry-run), print the scripts, submit nothing, and return None.
    This reads all inputs but the genotypes themselves, so a mistake shows before any job waits in a queue.
    """
    cpus = submission.sbatch.cpus or submission.threads or 1
    prefixes = endpoint_prefixes(study.model)
    plan = PreparedScan.prepare(scan, study)
    analysis_keys = {
        prefix: plan.fingerprint(endpoint).key for prefix, endpoint in zip(prefixes, plan.endpoints, strict=True)
    }
    memory = JobMemory.needed(plan, submission.threads or cpus)
    log.info("Memory: each task of the array needs at most %s MB", f"{memory.scan:,}")
    chain = _JobChain(
        scan=scan,
        submission=submission,
        saves_null_model=isinstance(study.model, ModelToFit) and study.model.can_be_saved,
        memory=memory,
        cpus_per_task=cpus,
        tasks_per_array=_tasks_per_array(submission, dry_run=outputs.piped),
        analysis_keys=analysis_keys,
    )
    stages = chain.stages()
    if outputs.piped:
        _show_jobs(stages, submission.sbatch, outputs)
        return None
    for stage in stages:
        for job in stage:
            outputs.file(f"{scan.command}.slurm/{job.name}").write(job.script)
    merge_id = submit_jobs(stages, submission.sbatch)
    tables = " and ".join(f"{submission.out}.{prefix}{scan.command}.{submission.table_suffix}" for prefix in prefixes)
    log.info("The results will be in %s. The scripts and their messages are in %s", tables, chain.folder)
    return merge_id


def _tasks_per_array(submission: SlurmSubmission, dry_run: bool) -> int:
    """All the tasks, unless the cluster allows fewer in an array. A dry run of a usual size asks no cluster."""
    if dry_run and submission.parts <= _USUAL_LARGEST_ARRAY:
        return submission.parts
    limit = largest_array(submission.sbatch)
    if limit is None or submission.parts <= limit:
        return submission.parts
    if limit < 1:
        raise UsageError("this cluster's MaxArraySize allows no job array. Submit each part with --parallel K N.")
    log.info(
        "An array here may have %d tasks, so there are %d arrays. Task K of a script NAME+N.sh runs part K + N",
        limit,
        math.ceil(submission.parts / limit),
    )
    return limit


def _show_jobs(stages: Sequence[Stage], user_options: SbatchOptions, outputs: Outputs) -> None:
    """Log the sbatch command of each job, with placeholders for the IDs of the jobs before, and print the scripts."""
    previous_ids: list[str] = []
    for stage in stages:
        for job in stage:
            log.info("%s", shlex.join([*sbatch_command(job, user_options, previous_ids), job.name]))
        previous_ids = [f"ID_OF_{job.name.removesuffix('.sh').upper()}" for job in stage]
    outputs.table("sh").write(b"\n".join(job.script for stage in stages for job in stage))


@dataclass(frozen=True)
class _JobChain:
    """All that goes into the scripts of one submission."""

    scan: Scan
    submission: SlurmSubmission
    saves_null_model: bool  # if not, there is no null job, and each task loads or fits the model itself
    memory: JobMemory
    cpus_per_task: int
    tasks_per_array: int
    # Each endpoint's `Fingerprint.key`, by its file prefix: "NAME.", or "" for the only endpoint.
    analysis_keys: dict[str, str]

    @property
    def folder(self) -> str:
        """Where the scripts, their messages and the saved null models go."""
        return f"{self.submission.out}.{self.scan.command}.slurm"

    def stages(self) -> list[Stage]:
        """The jobs, in the order in which they must run."""
        stages: list[Stage] = [[self._null_job()]] if self.saves_null_model else []
        arrays = [self._array_job(offset) for offset in range(0, self.submission.parts, self.tasks_per_array)]
        if self.submission.at_once:  # SLURM limits each array on its own, so they take turns
            stages += [[array] for array in arrays]
        else:
            stages.append(arrays)
        return [*stages, [self._merge_job()]]

    def _null_job(self) -> SlurmJob:
        command = ["null", *self.submission.null_options, "--out", f"{self.folder}/fit"]
        return self._job("null", self.memory.null, [command])

    def _array_job(self, offset: int) -> SlurmJob:
        """The array whose task K runs the part K + `offset`."""
        submission = self.submission
        command: list[str | BashCode] = [self.scan.command, *submission.scan_options]
        if self.saves_null_model:
            for prefix in self.analysis_keys:
                command += ["--null", f"{self.folder}/fit.{prefix}null.npz"]
        # Within $(( )), a variable that is named without $ would count as 0 if it were not set.
        part = f'"$(($SLURM_ARRAY_TASK_ID + {offset}))"' if offset else '"$SLURM_ARRAY_TASK_ID"'
        command += ["--out", submission.out, "--parallel", BashCode(part), str(submission.parts)]
        if submission.resume:
            command.append("--resume")
        else:  # resume only if SLURM has restarted the task, as it does after pre-emption
            command.append(BashCode("${SLURM_RESTART_COUNT:+--resume}"))
        tasks = f"1-{min(self.tasks_per_array, submission.parts - offset)}"
        if submission.at_once:
            tasks += f"%{submission.at_once}"
        name = f"{self.scan.command}+{offset}" if offset else self.scan.command
        return self._job(name, self.memory.scan, [command], array_tasks=tasks)

    def _merge_job(self) -> SlurmJob:
        prefixes = list(self.analysis_keys)
        if EXTREMES_SUFFIX in self.scan.headers:  # the endpoints of `permute` have a joint threshold, so one merge
            check_endpoint_names(prefixes)
            commands = [self._merge_command(self.submission.out, prefixes)]
        else:
            commands = [self._merge_command(self._endpoint_stem(prefix), [prefix]) for prefix in prefixes]
        return self._job("merge", self.memory.merge, commands)

    def _merge_command(self, out: str, prefixes: list[str]) -> CommandWords:
        """The command that merges the parts of these endpoints, and refuses any that are from another analysis."""
        command: list[str | BashCode] = ["merge", *self.submission.merge_options]
        for prefix in prefixes:
            command += ["--expect", self.analysis_keys[prefix]]
        command += ["--out", out, "--"]
        count = self.submission.parts
        all_parts = f"{self.scan.command}.{{1..{count}}}-of-{count}.{self.submission.table_suffix}"  # bash expands it
        for prefix in prefixes:
            command.append(BashCode(f"{quote_for_bash(self._endpoint_stem(prefix))}.{all_parts}"))
        return command

    def _endpoint_stem(self, prefix: str) -> str:
        """How an endpoint's file names start: OUT.NAME, or OUT for the only endpoint."""
        return f"{self.submission.out}.{prefix}".removesuffix(".")

    def _job(self, name: str, megabytes: int, commands: list[CommandWords], array_tasks: str | None = None) -> SlurmJob:
        """A job that runs these survscan commands in turn. With `array_tasks`, such as 1-50, it is a job array."""
        directives = [f"--job-name=survscan-{name}"]
        if array_tasks:
            directives += [f"--array={array_tasks}", f"--cpus-per-task={self.cpus_per_task}"]
        else:
            directives.append("--cpus-per-task=1")
        if not self.submission.sbatch.sets_memory:
            directives.append(f"--mem={megabytes}M")
        directives += ["--requeue", "--open-mode=append"]

        # In a file name, sbatch takes % for a pattern (%a is the task's number), and has no way to spell a backslash.
        options = []
        if "\\" not in self.folder:
            messages_file = f"{name}.%a.out" if array_tasks else f"{name}.out"
            options.append(f"--output={self.folder.replace('%', '%%')}/{messages_file}")

        # With -P, Python does not take a file in the user's folder for a module.
        python_commands = [[sys.executable, "-P", "-m", "survscan", *command] for command in commands]
        return SlurmJob(name=f"{name}.sh", script=job_script(directives, Path.cwd(), python_commands), options=options)
