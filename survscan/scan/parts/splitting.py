"""Which part of a scan a task of a SLURM job array runs.

Which rows of a scan each part has. A part is a run of rows, so the whole table is the parts end to end.
"""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, quoted
from survscan.io.results.output_files import write_atomically
from survscan.io.results.sidecar import ScanPart
from survscan.io.text.lines import report_read_errors

FORMAT_VERSION = 1
_PREFIX = "SLURM_ARRAY_TASK_"


def part_of_task(environment: Mapping[str, str], record: Path) -> tuple[ScanPart, bool]:
    """The part, and whether this array reruns some tasks of an earlier one.

    To a task, `sbatch --array=3,7` looks like a whole array of two. So the first array leaves a record of its tasks.
    """
    task, first, last = (_number(environment, name) for name in ("ID", "MIN", "MAX"))
    step = _number(environment, "STEP", 1) or 1
    count = _number(environment, "COUNT", (last - first) // step + 1)
    earlier = _read(record) if record.exists() else range(0)
    if first in earlier and last in earlier and count < len(earlier) and task in earlier:
        return _part(task, earlier), True
    tasks = range(first, last + 1, step)
    if len(tasks) != count or task not in tasks or (count == 1 and first > 1):
        raise UsageError(
            f"--slurm-array cannot tell which part task {task} is, in an array of {count} from {first} to {last}. "
            "A new array must be a range, such as 1-50 or 0-98:2. To rerun tasks, keep --out, or give --parallel K N."
        )
    return _part(task, tasks), False


def record_job_array(part: ScanPart, record: Path) -> None:
    """Only once a task has checked its inputs, or a mistyped array would spoil the reruns of a good one."""
    assert part.first_task is not None
    tasks = range(part.first_task, part.first_task + part.count * part.task_step, part.task_step)
    if not record.exists() or _read(record) != tasks:
        fields = {"format_version": FORMAT_VERSION, "first": tasks[0], "last": tasks[-1], "step": tasks.step}
        write_atomically(record, json.dumps(fields).encode() + b"\n")


def _part(task: int, tasks: range) -> ScanPart:
    return ScanPart(tasks.index(task) + 1, len(tasks), tasks.start, tasks.step)


def _number(environment: Mapping[str, str], name: str, default: int | None = None) -> int:
    text = environment.get(_PREFIX + name, "")
    if text.isdecimal():
        return int(text)
    if text or default is None:
        found = f"is {quoted(text)}" if text else "is not set"
        raise UsageError(f"--slurm-array needs a job array (sbatch --array), and {_PREFIX}{name} {found}")
    return default


def _read(record: Path) -> range:
    with report_read_errors(record):
        text = record.read_bytes()
    try:
        fields = json.loads(text)
        if fields["format_version"] == FORMAT_VERSION:
            return range(fields["first"], fields["last"] + 1, fields["step"])
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{record}: this survscan cannot read it as the record of a job array. Remove it to start anew.")


def split_evenly(part: ScanPart, rows: int) -> range:
    return range(rows * (part.number - 1) // part.count, rows * part.number // part.count)


def split_by_cost(part: ScanPart, costs: Integers) -> range:
    """A row goes to the part that holds the middle of its cost."""
    share = split_evenly(part, int(costs.sum()))
    start, stop = np.searchsorted(costs.cumsum() - (costs + 1) // 2, [share.start, share.stop]).tolist()
    return range(start, stop)
