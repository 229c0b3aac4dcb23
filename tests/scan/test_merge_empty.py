"""`merge` with the tables of ranges that have no variants."""

from pathlib import Path

import pytest

from tests.genome import STUDY, split
from tests.studies import read_table

pytestmark = pytest.mark.usefixtures("genome")


@pytest.mark.parametrize("in_parts", [False, True])
@pytest.mark.parametrize("scan", ["assoc", "sets --window 5", "sets --sets genes", "permute --resamples 20"])
def test_empty_tables_add_nothing(survscan, scan, in_parts):
    command, *options = scan.split()

    def tables(out, *chosen):
        if in_parts:
            return split(survscan, command, *options, *chosen, count=2, out=out)
        survscan.does(command, *options, *chosen, *STUDY, "--out", out)
        return [f"{out}.{command}.tsv"]

    empty = [*tables("a", "--chr", 1, "--to-bp", 999), *tables("b", "--chr", 10, "--to-bp", 999)]
    full = tables("c", "--chr", 2)
    survscan.does(command, *options, "--chr", 2, *STUDY, "--out", "alone")
    survscan.does("merge", *empty, *full, "--out", "all")
    assert Path(f"all.{command}.tsv").read_text() == Path(f"alone.{command}.tsv").read_text()

    survscan.does("merge", *empty, "--out", "none")
    merged = read_table(f"none.{command}.tsv")
    assert set(merged.STATUS) == ({"EMPTY"} if "genes" in options else set())
    assert list(merged) == list(read_table(f"alone.{command}.tsv"))
