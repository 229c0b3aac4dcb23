"""The lock that keeps two runs from one prefix. It is a POSIX lock, which a cluster's nodes share."""

import subprocess
import sys
from pathlib import Path

import pytest

from survscan.errors import UsageError
from survscan.io.results.output_files import Outputs
from survscan.scan.parts.journal import ScanFiles
from tests.genome import STUDY, interrupt
from tests.studies import files

LOCK = "import fcntl, sys; file = open(sys.argv[1], 'a'); fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)"
PYTHON = [sys.executable, "-I", "-S", "-c"]


def is_locked(name):
    """Whether another process is refused a POSIX lock."""
    return subprocess.run([*PYTHON, LOCK, name], capture_output=True).returncode != 0


def test_run_on_another_node_is_respected():
    Path("run.log.partial").write_text("running\n")
    command = [*PYTHON, f"{LOCK}; print(flush=True); sys.stdin.read()", "run.log.partial"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(UsageError, match="another run"), Outputs("run") as outputs:
            outputs.file("log")
    assert files() == {"run.log.partial": b"running\n"}


def test_run_in_the_same_process_is_refused_and_leaves_the_lock():
    Path("link").symlink_to(".")
    with Outputs("run") as first:
        first.file("log").write(b"first\n")
        for prefix in ("run", "link/run"):
            with pytest.raises(UsageError, match="another run"), Outputs(prefix) as second:
                second.file("log")
        assert is_locked("run.log.partial")
    assert Path("run.log").read_text() == "first\n" and not is_locked("run.log")


def test_resumed_scan_keeps_all_its_locks(survscan, genome, monkeypatch):
    scan = ["sets", *STUDY, "--window", 2]
    interrupt(survscan, *scan, after=1)
    locked = {}
    start = ScanFiles.start

    def look_and_start(self, identity):
        locked.update({path.name: is_locked(path) for path in Path().glob("run.*.partial")})
        start(self, identity)

    monkeypatch.setattr(ScanFiles, "start", look_and_start)
    survscan.does(*scan, "--resume", "--out", "run")
    assert "Resuming after" in survscan.messages
    assert "run.sets.journal.partial" in locked and all(locked.values())
