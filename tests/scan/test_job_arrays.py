"""From SLURM's variables to a part."""

from pathlib import Path

import pytest

from tests.studies import files, trial

NAMES = [f"SLURM_ARRAY_TASK_{name}" for name in ("ID", "MIN", "MAX", "STEP", "COUNT")]


@pytest.fixture
def task(survscan, monkeypatch):
    def run(*numbers):
        for name, number in zip(NAMES, numbers, strict=True):
            monkeypatch.setenv(name, str(number))
        return survscan.call("assoc", *trial(), "--slurm-array", "--out", "run")

    return run


@pytest.mark.parametrize(
    ("numbers", "part"),
    [
        ((0, 0, 3, 1, 4), "1-of-4"),
        ((4, 1, 4, 1, 4), "4-of-4"),
        ((15, 5, 25, 10, 3), "2-of-3"),
        ((7, 1, 7, 3, 3), "3-of-3"),
        ((2, 0, 2, "", ""), "3-of-3"),
        ((0, 0, 0, 1, 1), "1-of-1"),
    ],
)
def test_range(task, numbers, part):
    assert task(*numbers) == 0 and list(files("*of-?.tsv")) == [f"run.assoc.{part}.tsv"]


@pytest.mark.parametrize("numbers", [(2, 1, 7, 1, 3), (7, 7, 7, 1, 1), ("", 1, 2, 1, 2), ("x", 1, 2, 1, 2)])
def test_no_range_and_no_record(survscan, task, numbers):
    assert task(*numbers) == 2 and "--slurm-array" in survscan.messages and not files()


def test_merge_lists_the_tasks_and_their_rerun_fills_the_gaps(survscan, task):
    for number in (0, 4, 8):
        assert task(number, 0, 10, 2, 6) == 0
    survscan.refuses(*files("*of-6.tsv"), command="merge", code=3, naming=["2,4,6 of 6", "sbatch --array=2,6,10"])
    assert [task(2, 2, 6, 1, 2), task(6, 2, 6, 1, 2), task(10, 10, 10, 1, 1)] == [0, 0, 0]
    assert "reruns tasks" in survscan.messages
    survscan.does("merge", *files("*of-6.tsv"), "--out", "run")
    survscan.assoc(*trial(), out="whole")
    assert Path("run.assoc.tsv").read_bytes() == Path("whole.assoc.tsv").read_bytes()


def test_larger_array_is_a_new_one(task):
    assert [task(1, 1, 2, 1, 2), task(1, 1, 3, 1, 3), task(3, 3, 3, 1, 1)] == [0, 0, 0]
    assert sorted(files("*of-?.tsv")) == [f"run.assoc.{part}.tsv" for part in ("1-of-2", "1-of-3", "3-of-3")]


@pytest.mark.parametrize("options", [["--parallel", 0, 3], ["--parallel", 4, 3], ["--parallel", 1, 3, "--slurm-array"]])
def test_wrong_part(survscan, options):
    survscan.refuses(*trial(), *options, code=2, naming=["--parallel"])


def test_mistyped_array_keeps_the_record(survscan, task, monkeypatch):
    assert task(0, 0, 4, 2, 3) == 0
    for name, number in zip(NAMES, (1, 0, 9, 1, 10), strict=True):
        monkeypatch.setenv(name, str(number))
    assert survscan.call("assoc", *trial(), "--strata", "typo", "--slurm-array", "--out", "run") == 3
    assert task(2, 2, 2, 1, 1) == 0 and Path("run.assoc.2-of-3.tsv").exists()


def test_pipe_keeps_no_record(survscan, task):
    assert task(3, 3, 4, 1, 2) == 0
    assert survscan.call("assoc", *trial(), "--slurm-array", "--out", "-") == 2 and "--parallel" in survscan.messages
