"""The files of the cache of compiled code, for one tiny kernel, and `survscan compile`."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from survscan.arrays import Floats
from survscan.kernels import jit
from tests.studies import PLAIN, assert_equals_r, read_table, trial

PAGE = 4096
DAMAGES = {
    "zeroed page": lambda sound: sound[:PAGE] + bytes(PAGE) + sound[2 * PAGE :],
    "emptied": lambda sound: b"",
    "cut short": lambda sound: sound[:-1],
    "one bit": lambda sound: sound[:500] + bytes([sound[500] ^ 1]) + sound[501:],
}
RACER = """
import numpy as np
from survscan.arrays import Floats
from survscan.kernels.jit import kernel

@kernel
def total(values: Floats) -> float:
    return values[0] + values[1]

assert total(np.array([2.0, 3.0])) == 5
"""


def total(values: Floats) -> float:
    return values[0] + values[1]


def run_kernel():
    """Call the kernel as a new process would."""
    jit._cache_folders.cache_clear()
    assert jit.kernel(total)(np.array([2.0, 3.0])) == 5


def cached(folder):
    """Each file with its inode, which changes if it is written again."""
    return {file: file.stat().st_ino for file in Path(folder).absolute().rglob("*") if file.is_file()}


@pytest.fixture(autouse=True)
def own_cache(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "cache")
    monkeypatch.setenv("XDG_CACHE_HOME", "home")
    yield
    jit._cache_folders.cache_clear()


@pytest.fixture
def only_tiny_kernel(monkeypatch):
    monkeypatch.setattr(jit, "_all_kernels", lambda: [(total, None)])


@pytest.fixture
def read_only(monkeypatch):
    """Make the folder `cache` look read-only, which chmod would not do for root."""
    access, cache = os.access, Path("cache").absolute()
    return lambda: monkeypatch.setattr(
        os, "access", lambda path, mode: cache not in path.parents and access(path, mode)
    )


@pytest.fixture
def full_disk(monkeypatch):
    def write_nothing(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", write_nothing)


@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_kernel_is_rebuilt_once(damage, caplog):
    run_kernel()
    [file] = cached("cache")
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    run_kernel()
    rebuilt = cached("cache")
    run_kernel()
    assert cached("cache") == rebuilt
    assert caplog.messages == [f"{file} is damaged, so that kernel is compiled again"]


def test_code_from_another_folder_is_not_run(monkeypatch, caplog):
    run_kernel()
    [file] = cached("cache")
    file.parent.rename(file.parent.with_name("other"))
    monkeypatch.setattr(jit, "_cache_name", lambda: "other")
    run_kernel()
    assert "is damaged" in caplog.text


@pytest.mark.usefixtures("only_tiny_kernel")
def test_filled_cache_is_used_when_moved_and_read_only(survscan, read_only):
    survscan.does("compile", "built")
    assert f"NUMBA_CACHE_DIR={Path('built').absolute()}" in survscan.messages
    shutil.copytree("built", "cache")
    filled = cached("cache")
    read_only()
    run_kernel()
    assert cached("cache") == filled and not cached("home")


def test_damage_in_a_read_only_cache_is_mended_in_the_next(read_only, caplog):
    run_kernel()
    [file] = cached("cache")
    file.write_bytes(b"")
    read_only()
    run_kernel()
    run_kernel()
    assert len(caplog.messages) == len(cached("home")) == 1 and not file.read_bytes()


@pytest.mark.usefixtures("only_tiny_kernel", "full_disk")
def test_full_disk_stops_only_the_fill(survscan):
    run_kernel()
    assert survscan.call("compile", "cache") == 3 and "No space left" in survscan.messages
    assert not cached("cache")


def test_fill_of_a_file(survscan):
    Path("file").touch()
    assert survscan.call("compile", "file") == 3 and "file: cannot write it" in survscan.messages


def test_every_kernel_is_listed():
    sources = "".join(path.read_text() for path in Path(jit.__file__).parents[1].rglob("*.py"))
    assert len({function for function, _ in jit._all_kernels()}) == sources.count("\n@kernel\n")


@pytest.mark.slow
@pytest.mark.ci
def test_processes_race_to_mend_a_kernel():
    def race(count):
        env = os.environ | {"NUMBA_CACHE_DIR": "cache"}
        racers = [subprocess.Popen([sys.executable, "-c", RACER], env=env) for _ in range(count)]
        assert [racer.wait(300) for racer in racers] == [0] * count
        return cached("cache")

    [file] = race(1)
    file.write_bytes(DAMAGES["zeroed page"](file.read_bytes()))
    damaged = file.read_bytes()
    mended = race(4)
    assert list(mended) == [file] and file.read_bytes() != damaged and race(1) == mended


@pytest.mark.slow
def test_full_cache_leaves_a_scan_nothing_to_compile(survscan):
    survscan.does("compile", "cache")
    filled = cached("cache")
    assert len(filled) == len(jit._all_kernels())
    survscan.process("assoc", *trial("full"), *PLAIN, "--out", "run", env={"NUMBA_CACHE_DIR": "cache"})
    assert_equals_r(read_table("run.assoc.tsv"), "full")
    assert cached("cache") == filled
