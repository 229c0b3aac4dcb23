"""The cache of compiled code. These tests start with an empty one, and so must compile."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from survscan.kernels import jit
from tests.studies import PLAIN, assert_equals_r, read_table, trial

pytestmark = [pytest.mark.slow, pytest.mark.ci]

SCAN = ["assoc", *trial("full"), *PLAIN]


def cached_files():
    """Each file of the cache with its inode, which changes if it is written again."""
    return {file: file.stat().st_ino for file in Path("cache").rglob("*.code")}


def test_cache_is_used_and_survives_damage(survscan):
    env = {"NUMBA_CACHE_DIR": "cache"}
    survscan.process(*SCAN, env=env)
    written = cached_files()
    survscan.process(*SCAN, env=env)
    assert cached_files() == written
    damaged = list(Path("cache").rglob("*.packed_calls.*.code"))
    for file in damaged:
        file.write_bytes(file.read_bytes()[:50])
    survscan.process(*SCAN, "--out", "damaged", env=env)
    assert_equals_r(read_table("damaged.assoc.tsv"), "full")
    assert Path("damaged.assoc.log").read_text().count("is damaged") == len(damaged) > 0


def test_home_that_cannot_be_written(survscan):
    Path("home").touch()
    Path("tmp").mkdir()
    env = {"HOME": "home", "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": "", "TMPDIR": str(Path("tmp").absolute())}
    survscan.process("null", *trial(), env=env)
    assert list(Path("tmp").rglob("*.code"))


def test_tasks_start_together_on_a_cold_cache_and_leave_the_install_alone(survscan):
    shutil.copytree(Path(jit.__file__).parents[1], "install/survscan", ignore=shutil.ignore_patterns("__pycache__"))
    before = set(Path("install").rglob("*"))
    env = os.environ | {"PYTHONPATH": "install", "NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    scan = [sys.executable, "-m", "survscan", *map(str, SCAN), "--quiet", "--out", "run"]
    tasks = [subprocess.Popen([*scan, "--parallel", str(part), "4"], env=env) for part in (1, 2, 3, 4)]
    assert [task.wait(300) for task in tasks] == [0] * 4
    survscan.does("merge", *Path().glob("*-of-4.tsv"), "--out", "run")
    assert_equals_r(read_table("run.assoc.tsv"), "full")
    written = cached_files()
    subprocess.run(scan, env=env, check=True)
    assert written and cached_files() == written
    assert_equals_r(read_table("run.assoc.tsv"), "full")
    assert set(Path("install").rglob("*")) == before
