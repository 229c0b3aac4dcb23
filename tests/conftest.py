import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from survscan.cli.main import run
from tests.genome import write_genome
from tests.studies import read_table

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

SCANS = ("assoc", "sets", "permute", "curves", "haplo")


class Survscan:
    """Runs command lines, in this process unless a test needs a real one."""

    executable = Path(sys.executable).with_name("survscan")

    def __init__(self, capture):
        self._capture, self.messages = capture, ""

    def call(self, *arguments):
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
        assert self.call(command, *arguments, "--out", "refused") == code, self.messages
        error = self.messages[self.messages.index("Error") :]
        assert "Traceback" not in self.messages
        assert [word for word in naming if word not in error] == [], error
        assert {path.name for path in Path().glob("refused.*")} <= {
            f"refused.{name}.log.partial" for name in (command, *(f"{scan}.merge" for scan in SCANS))
        }

    def process(self, *arguments, env=(), **options):
        command = [self.executable, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, env=os.environ | dict(env), timeout=300, **options)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def survscan(capfd):
    return Survscan(capfd)


@pytest.fixture
def genome():
    return write_genome()
