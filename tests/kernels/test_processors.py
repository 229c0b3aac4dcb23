"""Compiled code on other processors, and its cache."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from survscan.kernels import jit
from tests.studies import PLAIN, assert_equals_r, read_table, trial

SCAN = ["assoc", *trial("full"), *PLAIN]


@pytest.mark.parametrize("processor", ["generic", "haswell"])
def test_plainer_processor_with_bounds_checked(survscan, processor):
    if processor == "haswell" and (platform.machine() != "x86_64" or "+avx2" not in jit.processor_features()):
        pytest.skip("this processor cannot run AVX2")
    env = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process(*SCAN, "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    assert_equals_r(read_table("plain.assoc.tsv"), "full")
    np.testing.assert_allclose(read_table("plain.assoc.tsv").P, survscan.assoc(*SCAN[1:]).P, rtol=1e-5)


def test_sets_with_bounds_checked(survscan):
    sets = [*trial("full"), "--window", 12, "--coding", "recessive", "--test", "kernel,burden,skato", "--kernel", "ibs"]
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process("sets", *sets, "--variance", "robust", "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(
        read_table("plain.sets.tsv").P, survscan.sets(*sets, "--variance", "robust").P, rtol=1e-5
    )


def test_permutations_with_bounds_checked(survscan):
    scan = ["permute", *trial("full"), "--coding", "genotypic", "--resamples", 301, "--refit-below", 0]
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process(*scan, "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(read_table("plain.permute.tsv").P_STEPDOWN, survscan.table(*scan).P_STEPDOWN)


def test_ranks_with_bounds_checked(survscan):
    scan = ["assoc", *trial()[:4], "--model", "rank", "--trait", "months", "--covar-name", "age,PC1", "--resamples", 21]
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process(*scan, "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(read_table("plain.assoc.tsv").P, survscan.table(*scan).P, rtol=1e-4)


def test_curves_with_bounds_checked(survscan):
    survscan.does("simulate", "--ascertained", "--families", 400, "--variants", 9, "--causal", 1, "--out", "made")
    scan = ["curves", "--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event"]
    scan += ["--cluster", "FID", "--incidence", "made.incidence", "--copula-check", "--resamples", 30]
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process(*scan, "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(read_table("plain.curves.tsv").P, survscan.table(*scan).P)


def test_haplo_with_bounds_checked(survscan):
    survscan.does("simulate", "--sampling", "case-cohort", "--people", 500, "--variants", 66, "--out", "made")
    scan = ["haplo", "--bfile", "made", "--pheno", "made.pheno", "--time", "time", "--event", "event", "--chr", "1-3"]
    scan += ["--window", 3, "--coding", "genotypic", "--interaction", "age", "--transform", "po"]
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": "cache"}
    done = survscan.process(*scan, "--out", "plain", env=env)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(read_table("plain.haplo.tsv").P, survscan.table(*scan).P, rtol=1e-4)


def test_cache_is_used_and_survives_damage(survscan):
    env = {"NUMBA_CACHE_DIR": "cache", "NUMBA_DEBUG_CACHE": "1"}
    first, second = (survscan.process(*SCAN, env=env).stdout for _ in range(2))
    assert b"data saved" in first and b"data loaded" in second and b"data saved" not in second
    for file in Path("cache").rglob("packed.*.nb?"):
        file.write_bytes(file.read_bytes()[:50])
    assert survscan.process(*SCAN, "--out", "damaged", env=env).returncode == 0
    assert_equals_r(read_table("damaged.assoc.tsv"), "full")


def test_home_that_cannot_be_written(survscan):
    Path("home").touch()
    Path("tmp").mkdir()
    env = {"HOME": "home", "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": "", "TMPDIR": str(Path("tmp").absolute())}
    assert survscan.process("null", *trial(), env=env).returncode == 0
    assert list(Path("tmp").rglob("*.nbc"))


def test_tasks_start_together_on_a_cold_cache_and_leave_the_install_alone(survscan):
    shutil.copytree(Path(jit.__file__).parents[1], "install/survscan", ignore=shutil.ignore_patterns("__pycache__"))
    before = set(Path("install").rglob("*"))
    env = os.environ | {"PYTHONPATH": "install", "NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    scan = [sys.executable, "-m", "survscan", *map(str, SCAN), "--quiet", "--out", "run"]
    tasks = [subprocess.Popen([*scan, "--parallel", str(part), "4"], env=env) for part in (1, 2, 3, 4)]
    assert [task.wait(300) for task in tasks] == [0] * 4
    survscan.does("merge", *Path().glob("*-of-4.tsv"), "--out", "run")
    assert_equals_r(read_table("run.assoc.tsv"), "full")
    again = subprocess.run(scan, env=env | {"NUMBA_DEBUG_CACHE": "1"}, capture_output=True, check=True)
    assert b"data loaded" in again.stdout and b"data saved" not in again.stdout
    assert_equals_r(read_table("run.assoc.tsv"), "full")
    assert set(Path("install").rglob("*")) == before
