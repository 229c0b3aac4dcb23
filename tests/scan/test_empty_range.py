"""A range with no variants, as fixed chunks of a genome have."""

from pathlib import Path

import pytest

import survscan as api
from tests.genome import STUDY, split
from tests.studies import read_table

pytestmark = pytest.mark.usefixtures("genome")

EMPTY = ["--chr", 2, "--from-bp", 1, "--to-bp", 999]
WARNING = "Warning: made.bim: no variant is left from 1 to 999 after --from-bp and --to-bp"


@pytest.mark.parametrize(
    "scan", ["assoc", "permute --resamples 20", "sets --window 5 --list-variants", "haplo --window-kb 2", "curves"]
)
def test_table_has_a_header_and_no_rows(survscan, scan):
    study = STUDY[:-2]  # curves takes no covariate
    scan = [*scan.split(), *EMPTY]
    table = survscan.table(*scan, *study)
    assert table.empty and "P" in table and WARNING in survscan.messages
    survscan.does(*scan, *study, "--resume", "--out", "run")
    assert "Nothing to resume" in survscan.messages
    assert all(read_table(name).empty for name in split(survscan, *scan, count=2, study=study))


def test_sets_of_a_file_are_empty(survscan):
    assert set(survscan.sets(*STUDY, *EMPTY, "--sets", "genes").STATUS) == {"EMPTY"}


def test_range_with_none_of_a_list(survscan):
    Path("few").write_text("v1\n")
    assert survscan.assoc(*STUDY, "--chr", 2, "--from-bp", 1, "--extract", "few").empty
    assert "no variant is left from 1 to the end after --extract few" in survscan.messages
    assert survscan.assoc(*STUDY, *EMPTY, "--extract", "few").empty
    survscan.refuses(*STUDY, "--chr", 2, "--extract", "few", code=3, naming=["no variant is left"])


def test_python_gives_an_empty_frame():
    table = api.assoc(bfile="made", pheno="made.pheno", time="time", event="event", chr=2, to_bp=999)
    assert table.empty and "P" in table


@pytest.mark.parametrize(("command", "study"), [("predict", STUDY), ("kinship", STUDY[:2])])
def test_commands_that_need_variants_refuse_it(survscan, command, study):
    survscan.refuses(*study, *EMPTY, command=command, code=3, naming=["no variant is left"])
