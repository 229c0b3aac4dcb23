"""Writing batch scripts for SLURM, and submitting them with sbatch in stages, each of which waits for the last."""

import argparse
import logging
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, NoReturn, Self

from survscan.errors import UsageError, quoted

log = logging.getLogger(__name__)

_SCRIPT_WIDTH = 100  # once a script's line is longer than this, the next option starts a new line
_BUNDLED_FLAG = re.compile(r"-([HOQsvW])([A-Za-z].*)")  # a short option of sbatch that has no value, and then others
_SCONTROL_SECONDS = 30


@dataclass(frozen=True)
class BashCode:
    """A word of a command that bash is meant to expand. A plain string in a command is quoted instead."""

    source: str


CommandWords = Sequence[str | BashCode]


def job_script(directives: Sequence[str], folder: Path, commands: Sequence[CommandWords]) -> bytes:
    """A bash script that runs `commands` in turn from `folder`, and stops at the first that fails.

    Each of `directives` becomes an #SBATCH line. sbatch reads those by other rules than bash does, so they must hold
    nothing that a user wrote.
    """
    lines = ["#!/usr/bin/env bash"]
    lines += [f"#SBATCH {directive}" for directive in directives]
    lines += ["set -euo pipefail", f"cd {quote_for_bash(str(folder))}"]
    for number, command in enumerate(commands, 1):
        # The last command replaces the shell, so that SLURM's signals reach it.
        line = "exec" if number == len(commands) else "command"
        for word in command:
            source = word.source if isinstance(word, BashCode) else quote_for_bash(word)
            if source.startswith("--") and len(line) > _SCRIPT_WIDTH:
                lines.append(f"{line} \\")
                line = "   "
            line += f" {source}"
        lines.append(line)
    return os.fsencode("\n".join(lines) + "\n")


def quote_for_bash(word: str) -> str:
    """Quote a word so that bash takes it literally.

    Line breaks are spelled as escapes, since sbatch takes a line that starts with #PBS for a directive, even in quotes.
    """
    return shlex.quote(word).replace("\n", r"'$'\n''").replace("\r", r"'$'\r''")


@dataclass(frozen=True)
class SlurmJob:
    """A batch script that is ready to submit."""

    name: str  # the script's file name, such as merge.sh
    script: bytes
    options: Sequence[str]  # for sbatch's command line


Stage = Sequence[SlurmJob]  # jobs that may run at the same time


class _SbatchParser(argparse.ArgumentParser):
    """Finds options among the user's. Like sbatch, argparse takes abbreviations and joined values, such as -c4."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"--sbatch: {message}")


@dataclass(frozen=True)
class SbatchOptions:
    """The options that the user gave in --sbatch."""

    words: Sequence[str]  # to pass on for every job: all of them but --dependency, --clusters and --quiet
    dependency: str | None  # the value of --dependency, which only the first stage needs
    clusters: str | None  # the value of --clusters, among which only the first job may choose
    quiet: bool  # whether they have --quiet, under which sbatch would not print a job's ID
    cpus: int | None  # the value of --cpus-per-task
    sets_memory: bool  # whether they have a memory request, which then replaces the estimate

    @classmethod
    def parse(cls, text: str) -> Self:
        """Split the value of --sbatch as a shell would. Raises UsageError if it would change the job array."""
        try:
            words = shlex.split(text)
        except ValueError as error:
            raise UsageError(f"--sbatch {quoted(text)}: {str(error).lower()}") from None
        if words and not words[0].startswith("-"):
            raise UsageError(f"--sbatch takes options of sbatch, as in '--time=2:00:00', and not {quoted(words[0])}")

        # The first pass removes the options that are not passed on.
        parser = _SbatchParser(add_help=False)
        parser.add_argument("-d", "--dependency")
        parser.add_argument("-M", "--clusters")
        parser.add_argument("-Q", "--quiet", action="store_true")
        parser.add_argument("-a", "--array", "--wrap", dest="forbidden")
        removed, passed_on = parser.parse_known_args(_unbundle_flags(words))
        if removed.forbidden is not None:
            raise UsageError("--sbatch cannot take --array or --wrap: --jobs and --at-once lay out the array")

        # The second pass only looks at the requests for resources.
        parser.add_argument("-c", "--cpus-per-task", type=int)
        parser.add_argument("--mem", "--mem-per-cpu", "--mem-per-gpu")
        resources, _ = parser.parse_known_args(passed_on)
        return cls(
            words=passed_on,
            dependency=removed.dependency,
            clusters=removed.clusters,
            quiet=removed.quiet,
            cpus=resources.cpus_per_task,
            sets_memory=resources.mem is not None,
        )


def _unbundle_flags(words: Sequence[str]) -> list[str]:
    """The words, with one such as -HQc4 spelled as -H -Q -c4."""
    separate = []
    for word in words:
        while bundle := _BUNDLED_FLAG.fullmatch(word):
            separate.append(f"-{bundle[1]}")
            word = f"-{bundle[2]}"
        separate.append(word)
    return separate


def largest_array(user_options: SbatchOptions) -> int | None:
    """The most tasks, numbered from 1, that an array may have on any cluster that the jobs may go to.

    It is None if scontrol does not tell.
    """
    clusters = user_options.clusters or os.environ.get("SBATCH_CLUSTERS")
    choices = [[f"--clusters={name}"] for name in clusters.split(",")] if clusters else [[]]
    limits = []
    for choice in choices:
        command = ["scontrol", *choice, "show", "config"]
        try:
            process = subprocess.run(command, capture_output=True, timeout=_SCONTROL_SECONDS, check=False)
        except (OSError, subprocess.TimeoutExpired):
            continue
        if size := re.search(rb"^MaxArraySize\s*=\s*(\d+)", process.stdout, re.MULTILINE):
            limits.append(int(size[1]) - 1)  # a task's number must be below it
        if tasks := re.search(rb"\bmax_array_tasks=(\d+)", process.stdout):
            limits.append(int(tasks[1]))
    return min(limits, default=None)


def sbatch_command(job: SlurmJob, user_options: SbatchOptions, previous_ids: Sequence[str]) -> list[str]:
    """The command that submits a job, without its script.

    `previous_ids` are the IDs of the stage before it in the chain, or none for the first. If one of those jobs fails,
    this one is cancelled, and does not wait for ever.
    """
    command = ["sbatch", "--parsable"]
    if user_options.clusters:
        command.append(f"--clusters={user_options.clusters}")
    dependency = f"afterok:{':'.join(previous_ids)}" if previous_ids else user_options.dependency
    if dependency:
        command += [f"--dependency={dependency}", "--kill-on-invalid-dep=yes"]
    return [*command, *job.options, *user_options.words]


class _SubmittedJob(NamedTuple):
    job_id: str
    cluster: str | None  # if sbatch names one


def submit_jobs(stages: Sequence[Stage], user_options: SbatchOptions) -> str:
    """Submit the stages as a chain, and return the ID of the last job. If one is refused, cancel those before it."""
    job_ids: list[str] = []
    previous_ids: list[str] = []
    cluster = None
    try:
        for stage in stages:
            for job in stage:
                command = sbatch_command(job, user_options, previous_ids)
                job_id, cluster = _run_sbatch(command, job, user_options.quiet)
                job_ids.append(job_id)
                log.info("Submitted %s as job %s%s", job.name, job_id, f" on cluster {cluster}" if cluster else "")
                if cluster:  # a job can wait only for those of its own cluster
                    user_options = replace(user_options, clusters=cluster)
            previous_ids = job_ids[-len(stage) :]
    except BaseException:
        if job_ids:
            _cancel_jobs(job_ids, cluster)
        raise
    return job_ids[-1]


def _run_sbatch(command: list[str], job: SlurmJob, quiet: bool) -> _SubmittedJob:
    """Run the command, with the job's script as its standard input. With `quiet`, pass on only sbatch's errors."""
    log.info("%s", shlex.join(command))
    try:
        process = subprocess.run(command, input=job.script, capture_output=True, check=False)
    except OSError as error:
        raise UsageError(
            f"cannot run sbatch: {error.strerror}. Run this on a SLURM cluster, or give --dry-run to see the scripts."
        ) from None
    stdout = process.stdout.decode(errors="replace").strip()
    stderr = process.stderr.decode(errors="replace").strip()
    # With --parsable, sbatch prints ID or ID;CLUSTER. A site may print other lines around that.
    id_line = re.search(r"^(\d+)(?:;(\S+))?$", stdout, re.MULTILINE)
    if process.returncode or not id_line:
        refusal = f"sbatch did not take {job.name}: {stderr or stdout or 'it gave no job ID'}"
        if "Invalid job array specification" in stderr:
            refusal += ". Give fewer --jobs than the cluster's MaxArraySize."
        raise UsageError(refusal)
    if quiet:
        stderr = "\n".join(line for line in stderr.splitlines() if "error:" in line)
    if stderr:
        log.warning("%s", stderr)
    return _SubmittedJob(job_id=id_line[1], cluster=id_line[2])


def _cancel_jobs(job_ids: list[str], cluster: str | None) -> None:
    command = ["scancel"]
    if cluster:
        command.append(f"--clusters={cluster}")
    process = subprocess.run([*command, *job_ids], check=False)
    outcome = "could not cancel" if process.returncode else "cancelled"
    log.warning("%s job %s", outcome, " and ".join(job_ids))
