"""Splitting a scan into parts: which rows a part has, and which part a task of a SLURM job array runs.

A part is a range of consecutive rows, so the whole table is the parts end to end.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, quoted
from survscan.io.results.output_files import write_atomically
from survscan.io.results.sidecar import ScanPart
from survscan.io.text.lines import report_read_errors

FORMAT_VERSION = 1  # of the record of a job array, which docs/sidecar.md describes
_VARIABLE_PREFIX = "SLURM_ARRAY_TASK_"  # of the environment variables in which SLURM describes the array to a task


def split_evenly(part: ScanPart, rows: int) -> range:
    """The rows of this part, counted from 0, when the parts have equal numbers of rows to within one."""
    return range(rows * (part.number - 1) // part.count, rows * part.number // part.count)


def split_by_cost(part: ScanPart, costs: Integers) -> range:
    """The rows of this part, counted from 0, when the parts have about equal total costs.

    `costs` has shape `(rows,)`, in any unit. The costs are laid end to end and their total is split evenly. A row goes
    to the part that holds the midpoint of its cost.
    """
    cost_range = split_evenly(part, int(costs.sum()))
    midpoints = costs.cumsum() - (costs + 1) // 2
    start, stop = np.searchsorted(midpoints, [cost_range.start, cost_range.stop]).tolist()
    return range(start, stop)


class TaskAssignment(NamedTuple):
    """What one task of a job array has to do."""

    part: ScanPart
    is_rerun: bool  # whether its array reruns some tasks of an earlier one


def part_of_task(environment: Mapping[str, str], record: Path) -> TaskAssignment:
    """Find this task's part from SLURM's environment variables.

    To a task, a rerun by `sbatch --array=3,7` looks like a whole array of two. So the first array leaves a list of its
    tasks in the file `record`, and a smaller array that lies within that list is taken for a rerun.
    """
    task = _array_variable(environment, "ID")
    first = _array_variable(environment, "MIN")
    last = _array_variable(environment, "MAX")
    step = _array_variable(environment, "STEP", default=1) or 1
    count = _array_variable(environment, "COUNT", default=(last - first) // step + 1)

    recorded = _read_recorded_tasks(record) if record.exists() else range(0)
    if first in recorded and last in recorded and count < len(recorded) and task in recorded:
        return TaskAssignment(_part_in_array(task, recorded), is_rerun=True)

    tasks = range(first, last + 1, step)
    looks_like_rerun = count == 1 and first > 1
    if len(tasks) != count or task not in tasks or looks_like_rerun:
        raise UsageError(
            f"--slurm-array cannot tell which part task {task} is, in an array of {count} from {first} to {last}. "
            "A new array must be a range, such as 1-50 or 0-98:2. To rerun tasks, keep --out, or give --parallel K N."
        )
    return TaskAssignment(_part_in_array(task, tasks), is_rerun=False)


def record_job_array(part: ScanPart, record: Path) -> None:
    """Write the tasks of this part's job array to the file `record`, unless it has them already.

    Call this only once the task has checked its inputs, or a mistyped array would spoil the reruns of a good one.
    """
    assert part.first_task is not None
    tasks = range(part.first_task, part.first_task + part.count * part.task_step, part.task_step)
    if not record.exists() or _read_recorded_tasks(record) != tasks:
        fields = {"format_version": FORMAT_VERSION, "first": tasks[0], "last": tasks[-1], "step": tasks.step}
        write_atomically(record, json.dumps(fields).encode() + b"\n")


def _part_in_array(task: int, tasks: range) -> ScanPart:
    return ScanPart(number=tasks.index(task) + 1, count=len(tasks), first_task=tasks.start, task_step=tasks.step)


def _array_variable(environment: Mapping[str, str], name: str, default: int | None = None) -> int:
    """The whole number in SLURM_ARRAY_TASK_<name>. Without a default, the variable must be set."""
    variable = _VARIABLE_PREFIX + name
    text = environment.get(variable, "")
    if text.isdecimal():
        return int(text)
    if text or default is None:
        problem = f"is {quoted(text)}" if text else "is not set"
        raise UsageError(f"--slurm-array needs a job array (sbatch --array), and {variable} {problem}")
    return default


def _read_recorded_tasks(record: Path) -> range:
    with report_read_errors(record):
        text = record.read_bytes()
    try:
        fields = json.loads(text)
        if fields["format_version"] == FORMAT_VERSION:
            return range(fields["first"], fields["last"] + 1, fields["step"])
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{record}: this survscan cannot read it as the record of a job array. Remove it to start anew.")
