"""`survscan merge`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from survscan.commands.options.study_options import Gzip, Out, Quiet, option
from survscan.commands.sink import logged_run


def merge(
    context: typer.Context,
    tables: Annotated[
        list[Path], typer.Argument(metavar="TABLE...", help="Parts, or chromosomes' tables, in any order.")
    ],
    expect: Annotated[
        list[str] | None,
        option("Parts", "KEY", "Take only the analyses with these keys, from survscan slurm."),
    ] = None,
    out: Out = "survscan",
    gzip: Gzip = False,
    quiet: Quiet = False,
) -> None:
    """Check the parts of a scan, or its chromosomes, and join them in OUT.COMMAND.tsv.

    survscan merge run.assoc.*-of-50.tsv --out run
    """
    # Merges of assoc and of sets may share a prefix, and run at once.
    scan = re.search(r"\.([a-z]+)(\.\d+-of-\d+)?\.(skipped\.tsv|extremes\.tsv|tsv|json|log)(\.gz)?$", tables[0].name)
    with logged_run(context, out, quiet, gzip, name=f"{scan[1]}.merge" if scan else "merge") as outputs:
        from survscan.scan.parts.merging import run_merge

        run_merge(tables, expect or [], outputs)
