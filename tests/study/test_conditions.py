"""A variant that cannot be adjusted for is reported as of the option that names it."""

from pathlib import Path

import pytest

from tests.studies import trial


@pytest.mark.parametrize(
    ("typed", "listed", "place"),
    [("v1", "v2\nrs0\n", "'rs0' of --condition-list leads.txt."), ("rs0", "v2\n", "'rs0' of --condition.")],
)
@pytest.mark.parametrize("command", ["null", "predict"])
def test_an_unknown_name(survscan, command, typed, listed, place):
    Path("leads.txt").write_text(listed)
    options = ["--condition", typed, "--condition-list", "leads.txt"]
    survscan.refuses(*trial(), *options, command=command, code=3, naming=[place])
