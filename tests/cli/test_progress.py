"""Messages that standard error cannot take, and the peak memory that the log reports."""

import os
import subprocess
import sys
from contextlib import redirect_stderr
from pathlib import Path

import pytest

from survscan import progress
from tests.genome import STUDY, tables

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full and /proc")


def test_full_disk_under_standard_error(survscan, genome, monkeypatch):
    survscan.assoc(*STUDY, out="usual")
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    # Closing the stream flushes it, as the end of Python does, and fails if a message is left in it.
    with Path("/dev/full").open("w") as full, redirect_stderr(full):
        survscan.assoc(*STUDY)
        assert os.path.samestat(os.fstat(full.fileno()), Path("/dev/full").stat())
    assert tables("run.assoc") == tables("usual.assoc") and "peak memory" in Path("run.assoc.log").read_text()


def test_peak_memory_is_not_that_of_the_program_before_exec():
    after = "from survscan.progress import peak_memory; b'x' * 40_000_000; print(peak_memory())"
    before = f"import os, sys; held = b'x' * 150_000_000; os.execv(sys.executable, [sys.executable, '-c', {after!r}])"
    peak = int(subprocess.run([sys.executable, "-c", before], capture_output=True, check=True).stdout)
    assert 40e6 < peak < 150e6
