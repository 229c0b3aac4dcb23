"""Options, exit codes, outputs and signals."""

import fcntl
import gzip
import os
import pty
import resource
import shlex
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from scipy.stats import chi2

from survscan import __version__, progress
from survscan.association.variants.score_test import ScoreTest
from survscan.commands.options.run_options import RunOptions
from survscan.io.genotypes.plink1 import PlinkFileset
from tests.studies import TRIAL, files, trial


@pytest.mark.parametrize(
    ("options", "naming"),
    [
        (["--bfile", TRIAL, "--time", "months"], ["--pheno, --event", "--null"]),
        ([*trial(), "--null", "fit.npz"], ["--null", "--pheno, --time, --event, --covar-name"]),
        (["--bfile", TRIAL, "--null", "fit.npz", "--ties", "efron"], ["--ties"]),
        ([*trial(), "--covar-name", "age"], ["--covar-name", "2 times"]),
        ([*trial(), "--entry", ""], ["--entry has no value"]),
        ([*trial(), "--entry", "--quiet"], ["--entry has no value"]),
        ([*trial(), "--strata", "arm,"], ["--strata", "empty"]),
        ([*trial(), "--ties", "exact"], ["--ties", "efron", "breslow"]),
        ([*trial(), "--maf", "0.6"], ["--maf"]),
        ([*trial(), "--maf", "nan"], ["--maf"]),
        ([*trial(), "--threads", "0"], ["--threads"]),
        ([*trial(), "--covar-nmae", "age"], ["--covar-nmae"]),
    ],
)
def test_wrong_call(survscan, options, naming):
    survscan.refuses(*options, code=2, naming=naming)


def test_version(survscan):
    assert survscan.call("--version") == 0 and survscan.output == f"survscan {__version__}\n"


def test_files_and_log(survscan):
    got = survscan.assoc(*trial(), "--quiet", out="new folder/run")
    assert survscan.messages == "" and survscan.output == ""
    assert {path.name for path in Path("new folder").iterdir()} == {
        "run.assoc.tsv",
        "run.assoc.skipped.tsv",
        "run.assoc.log",
        "run.assoc.json",
    }
    log = Path("new folder/run.assoc.log").read_text()
    assert f"survscan {__version__}" in log and "site=Cork" in log and "peak memory" in log
    assert f"{len(got)} variants left: {80 - len(got)} fail --mac" in log
    # From P, since CHISQ is before the variance factor.
    assert f"variants): {chi2.isf(got.P.median(), 1) / chi2.median(1):.4f}" in log
    command = shlex.split(next(line for line in log.splitlines() if line.startswith("Command: ")))
    assert command[2:] == ["assoc", *map(str, trial()), "--quiet", "--out", "new folder/run"]


def test_standard_output_and_gzip(survscan, monkeypatch):
    piped, zipped = (survscan.process("assoc", *trial(), "--out", "-", *more) for more in ([], ["--gzip"]))
    assert not files() and b"fail --mac" in piped.stderr
    monkeypatch.setattr(PlinkFileset, "block_size", 7)
    survscan.assoc(*trial())
    assert survscan.call("assoc", *trial(), "--gzip", "--out", "run") == 0
    table = Path("run.assoc.tsv").read_bytes()
    assert table == piped.stdout == gzip.decompress(zipped.stdout) == gzip.decompress(files()["run.assoc.tsv.gz"])


def test_closed_pipe_is_quiet(survscan):
    reader, writer = os.pipe()
    os.close(reader)
    command = [survscan.executable, "assoc", *trial(), "--quiet", "--out", "-"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_closed_streams(survscan):
    def without(stream, out, code):
        return survscan.process("assoc", *trial(), "--out", out, code=code, preexec_fn=lambda: os.close(stream))

    without(1, "run", code=0)
    without(1, "-", code=3)
    assert without(2, "-", code=0).stdout == Path("run.assoc.tsv").read_bytes()


@pytest.mark.parametrize(("fault", "code"), [(ZeroDivisionError, 1), (KeyboardInterrupt, 130)])
def test_failed_run_leaves_the_earlier_result(survscan, monkeypatch, fault, code):
    def fail(self, calls):
        raise fault

    survscan.assoc(*trial())
    before = files()
    monkeypatch.setattr(ScoreTest, "__call__", fail)
    assert survscan.call("assoc", *trial("full"), "--threads", 2, "--out", "run") == code
    after = files()
    assert fault.__name__.encode() in after.pop("run.assoc.log.partial") and after == before


def test_sigterm_leaves_no_table(survscan):
    os.mkfifo("slow")
    scan = subprocess.Popen([survscan.executable, "assoc", *trial(pheno="slow"), "--quiet"])
    with Path("slow").open("w"):  # returns once the scan is reading it
        assert Path("survscan.assoc.tsv.partial").exists()
        scan.send_signal(signal.SIGTERM)
        assert scan.wait(60) == 143
    assert {path.name for path in Path().iterdir()} == {"slow", "survscan.assoc.log.partial"}


@pytest.mark.parametrize(("command", "name"), [("assoc", "run.assoc.tsv"), ("null", "run.null.npz")])
def test_full_disk(survscan, command, name):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    done = survscan.process(command, *trial(), "--out", "run", code=3, preexec_fn=limit)
    assert f"{name}: cannot write it".encode() in done.stderr
    assert set(files()) == {f"run.{command}.log.partial"}


def test_two_runs_with_one_prefix(survscan):
    with Path("run.assoc.log.partial").open("w") as other:
        print("running", file=other, flush=True)
        fcntl.flock(other, fcntl.LOCK_EX)
        assert survscan.call("assoc", *trial(), "--out", "run") == 2
    assert "another run" in survscan.messages and files() == {"run.assoc.log.partial": b"running\n"}


def test_output_that_cannot_be_written(survscan):
    Path("file").touch()
    assert survscan.call("assoc", *trial(), "--out", "file/run") == 3 and "file/run" in survscan.messages
    assert survscan.call("assoc", *trial(), "--out", "folder/") == 2


def test_bar_on_a_terminal(survscan):
    screen, terminal = pty.openpty()
    scan = subprocess.Popen(
        [survscan.executable, "assoc", *trial()], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Linux's way to say that the other end has closed
        while part := os.read(screen, 4096):
            shown += part
    os.close(screen)
    assert scan.wait() == 0 and b"80/80" in shown and b"0:00:00" in shown


def test_plain_lines_in_a_job(survscan, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    survscan.assoc(*trial())
    assert "80 of 80 variants, 0:00:00 left\n" in survscan.messages and "\x1b" not in survscan.messages


@pytest.mark.parametrize(
    ("allotted", "asked", "threads"), [("", None, 8), ("3", None, 3), ("64", None, 8), ("3", 5, 5)]
)
def test_threads_follow_the_allocation(monkeypatch, allotted, asked, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
    assert RunOptions(threads=asked).thread_count() == threads
