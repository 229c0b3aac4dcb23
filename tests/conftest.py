import copy
import gc
import os
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from survscan.cli.main import run
from tests.genome import write_genome
from tests.studies import read_table

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SCANS = ("assoc", "sets", "permute", "curves", "haplo")


class Survscan:
    """Runs command lines, in this process unless a test needs a real one, which takes a second to start."""

    executable = Path(sys.executable).with_name("survscan")

    def __init__(self, capture):
        self._capture = capture
        self.output = ""
        self.messages = ""

    def call(self, *arguments):
        """Return the exit code, which the test must check."""
        code = run(list(map(str, arguments)))
        self.output, self.messages = self._capture.readouterr()
        return code

    def table(self, command, *arguments, out="run"):
        assert self.call(command, *arguments, "--out", out) == 0, self.messages
        return read_table(f"{out}.{command}.tsv")

    def assoc(self, *arguments, out="run"):
        return self.table("assoc", *arguments, out=out)

    def sets(self, *arguments, out="run"):
        return self.table("sets", *arguments, out=out)

    def does(self, *arguments):
        assert self.call(*arguments) == 0, self.messages

    def refuses(self, *arguments, code, naming, command="assoc"):
        assert not isinstance(naming, str), "each of its letters would be looked for alone"
        assert self.call(command, *arguments, "--out", "refused") == code, self.messages
        error = self.messages[self.messages.index("Error") :]
        assert "Traceback" not in self.messages
        assert [word for word in naming if word not in error] == [], error
        assert {path.name for path in Path().glob("refused.*")} <= {
            f"refused.{name}.log.partial" for name in (command, *(f"{scan}.merge" for scan in SCANS))
        }

    def process(self, *arguments, code=0, env=(), **options):
        """Run a real process, which must end with the exit code `code`."""
        command = [self.executable, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, env=os.environ | dict(env), timeout=300, **options)
        assert done.returncode == code, done.stderr
        return done

    def on_plain_processor(self, *arguments, processor="generic"):
        """Run a real process whose kernels are compiled for another processor, and check their bounds.

        The cache has a folder for each processor, so a kernel is compiled once for all such tests.
        """
        env = {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1"}
        return self.process(*arguments, env=env)


def pytest_collection_modifyitems(items):
    """Start with the slow tests, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture(scope="session", autouse=True)
def lean_process():
    """Give BLAS one thread, as the command does, and keep the collector from walking the imported modules."""
    gc.freeze()
    gc.set_threshold(50_000)
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def survscan(capfd):
    return Survscan(capfd)


@pytest.fixture(scope="session")
def write_once(tmp_path_factory):
    """`write_once(write)` gives a test its own copy of the files that `write()` makes, and of what it returns.

    Only the first test to ask calls `write`, in an empty folder. It must therefore be the same for every test.
    """
    written = {}

    def copy_here(write):
        name = (write.__module__, write.__qualname__)
        if name not in written:
            folder = tmp_path_factory.mktemp("shared")
            with chdir(folder):
                written[name] = (folder, write())
        folder, result = written[name]
        shutil.copytree(folder, ".", dirs_exist_ok=True)
        return copy.deepcopy(result)

    return copy_here


@pytest.fixture
def genome(write_once):
    return write_once(write_genome)
