"""Handing a chain of jobs to SLURM.

Batch scripts for SLURM.
"""

import argparse
import logging
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn, Self

from survscan.errors import UsageError, quoted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SlurmJob:
    name: str
    script: bytes
    options: Sequence[str]  # for sbatch's command line


class _Parser(argparse.ArgumentParser):
    """It takes abbreviations and joined values, as sbatch does."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"--sbatch: {message}")


@dataclass(frozen=True)
class SbatchOptions:
    """The user's own, for every job."""

    words: Sequence[str]
    dependency: str | None  # which only the first job needs
    cpus: int | None
    sets_memory: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        try:
            words = shlex.split(text)
        except ValueError as error:
            raise UsageError(f"--sbatch {quoted(text)}: {str(error).lower()}") from None
        if words and not words[0].startswith("-"):
            raise UsageError(f"--sbatch takes options of sbatch, as in '--time=2:00:00', and not {quoted(words[0])}")
        parser = _Parser(add_help=False)
        parser.add_argument("-d", "--dependency")
        parser.add_argument("-a", "--array", "--wrap", dest="ours")
        taken, words = parser.parse_known_args(words)
        if taken.ours is not None:
            raise UsageError("--sbatch cannot take --array or --wrap: --jobs and --at-once lay out the array")
        parser.add_argument("-c", "--cpus-per-task", type=int)
        parser.add_argument("--mem", "--mem-per-cpu", "--mem-per-gpu")
        seen = parser.parse_known_args(words)[0]
        return cls(words, taken.dependency, seen.cpus_per_task, seen.mem is not None)


def sbatch_command(job: SlurmJob, own: SbatchOptions, after: str | None) -> list[str]:
    """`after` is the ID of the job before. If that one fails, this one is cancelled, and does not wait for ever."""
    dependency = f"afterok:{after}" if after else own.dependency
    waits = [f"--dependency={dependency}", "--kill-on-invalid-dep=yes"] if dependency else []
    return ["sbatch", "--parsable", *waits, *job.options, *own.words]


def submit_jobs(jobs: Sequence[SlurmJob], own: SbatchOptions) -> str:
    """All of them or none. Returns the ID of the last."""
    numbers, cluster = list[str](), None
    try:
        for job in jobs:
            number, cluster = _sbatch(sbatch_command(job, own, numbers[-1] if numbers else None), job)
            numbers.append(number)
            log.info("Submitted %s as job %s", job.name, number)
    except BaseException:
        if numbers:
            done = subprocess.run(["scancel", *([f"--clusters={cluster}"] if cluster else []), *numbers], check=False)
            log.warning("%s job %s", "could not cancel" if done.returncode else "cancelled", " and ".join(numbers))
        raise
    return numbers[-1]


def _sbatch(command: list[str], job: SlurmJob) -> tuple[str, str | None]:
    log.info("%s", shlex.join(command))
    try:
        done = subprocess.run(command, input=job.script, capture_output=True, check=False)
    except OSError as error:
        raise UsageError(
            f"cannot run sbatch: {error.strerror}. Run this on a SLURM cluster, or give --dry-run to see the scripts."
        ) from None
    answer, remarks = (text.decode(errors="replace").strip() for text in (done.stdout, done.stderr))
    found = re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE)  # a site may print more
    if done.returncode or not found:
        raise UsageError(f"sbatch did not take {job.name}: {remarks or answer or 'it gave no job ID'}")
    if remarks:
        log.warning("%s", remarks)
    return found[1], found[2]


_WIDTH = 100


@dataclass(frozen=True)
class BashCode:
    """Bash of our own, within a command. Every plain string is text."""

    source: str


CommandWords = Sequence[str | BashCode]


def job_script(requests: Sequence[str], folder: Path, commands: Sequence[CommandWords]) -> bytes:
    """sbatch reads its directives by other rules than bash, so `requests` must hold nothing that a user wrote."""
    lines = ["#!/usr/bin/env bash", *(f"#SBATCH {request}" for request in requests), "set -euo pipefail"]
    lines.append(f"cd {quote_for_bash(str(folder))}")
    for number, command in enumerate(commands, 1):
        lines.append("exec" if number == len(commands) else "command")  # so that SLURM's signals reach the last
        for word in command:
            source = word.source if isinstance(word, BashCode) else quote_for_bash(word)
            if source.startswith("--") and len(lines[-1]) > _WIDTH:
                lines[-1:] = [f"{lines[-1]} \\", "   "]
            lines[-1] += f" {source}"
    return os.fsencode("\n".join(lines) + "\n")


def quote_for_bash(word: str) -> str:
    """With no line break left, as sbatch also takes a line that starts with #PBS for a directive, even in quotes."""
    return shlex.quote(word).replace("\n", r"'$'\n''").replace("\r", r"'$'\r''")
