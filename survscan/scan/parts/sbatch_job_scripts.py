"""Batch scripts for SLURM."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_WIDTH = 100


@dataclass(frozen=True)
class Code:
    """Bash of our own, within a command. Every plain string is text."""

    source: str


Words = Sequence[str | Code]


def job_script(requests: Sequence[str], folder: Path, commands: Sequence[Words]) -> bytes:
    """sbatch reads its directives by other rules than bash, so `requests` must hold nothing that a user wrote."""
    lines = ["#!/usr/bin/env bash", *(f"#SBATCH {request}" for request in requests), "set -euo pipefail"]
    lines.append(f"cd {as_text(str(folder))}")
    for number, command in enumerate(commands, 1):
        lines.append("exec" if number == len(commands) else "command")  # so that SLURM's signals reach the last
        for word in command:
            source = word.source if isinstance(word, Code) else as_text(word)
            if source.startswith("--") and len(lines[-1]) > _WIDTH:
                lines[-1:] = [f"{lines[-1]} \\", "   "]
            lines[-1] += f" {source}"
    return os.fsencode("\n".join(lines) + "\n")


def as_text(word: str) -> str:
    """With no line break left, as sbatch also takes a line that starts with #PBS for a directive, even in quotes."""
    return shlex.quote(word).replace("\n", r"'$'\n''").replace("\r", r"'$'\r''")
