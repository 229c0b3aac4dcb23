"""Failures that must end in one line, and the help's column of values."""

import resource
import runpy
import sys
from pathlib import Path

import pytest

import survscan as api
from survscan.simulation import study_files

SIMULATE = ["simulate", "--people", 400, "--variants", 1000, "--out", "made"]


# The .fam has about 7,000 bytes, the .bim 27,000, and the .bed 100,003.
@pytest.mark.parametrize("room", [4000, 15_000, 50_000, 100_002])
def test_simulate_on_a_full_disk(survscan, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        code = survscan.call(*SIMULATE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 3 and "Traceback" not in survscan.messages
    assert "Error: made.bed, .bim and .fam: cannot write it: File too large" in survscan.messages
    assert [path.name for path in Path().iterdir()] == ["made.simulate.log.partial"]


def test_simulate_is_interrupted(survscan, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(study_files, "draw_subset", interrupt)
    assert survscan.call(*SIMULATE) == 130
    assert [path.name for path in Path().iterdir()] == ["made.simulate.log.partial"]


def test_windows_gets_one_line(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        with pytest.raises(SystemExit, match=r"^Error: .*WSL"):
            runpy.run_path(api.cli.__file__)
        with pytest.raises(ImportError, match="WSL"):
            _ = api.assoc


@pytest.mark.parametrize("command", [[], ["assoc"], ["plot", "survival"]])
def test_help_shows_no_value_after_a_flag(survscan, command):
    survscan.does(*command, "--help")
    assert "--help" in survscan.output and "bool" not in survscan.output.lower()
