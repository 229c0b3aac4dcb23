"""`survscan merge`: one table from the parts or chromosomes of a scan. The work is in `scan.parts.merging`."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from survscan.commands.options.declarations import Option, split_list
from survscan.commands.options.run_options import GzipOption, OutOption, QuietOption
from survscan.commands.sink import Sink

# The end of the name of any file of a scan, such as ".assoc.3-of-50.tsv.gz". Its first group is the command.
_SCAN_FILE_ENDING = re.compile(r"\.([a-z]+)(\.\d+-of-\d+)?\.(skipped\.tsv|extremes\.tsv|tsv|json|log)(\.gz)?$")


@dataclass(frozen=True)
class MergeSettings:
    """Check the parts of a scan, or its chromosomes, and join them in OUT.COMMAND.tsv.

    survscan merge run.assoc.*-of-50.tsv --out run
    """

    tables: Annotated[
        list[Path], Option("", "TABLE...", "Parts, or chromosomes' tables, in any order.", positional=True)
    ]
    expect: Annotated[
        list[str] | None, Option("Parts", "KEY", "Take only the analyses with these keys, from survscan slurm.")
    ] = None
    chr: Annotated[
        str | None, Option("Parts", "LIST", "Refuse tables that lack one of these chromosomes, as in 1-22,X.")
    ] = None
    out: OutOption = "survscan"
    gzip: GzipOption = False
    quiet: QuietOption = False


def run(settings: MergeSettings, sink: Sink) -> None:
    from survscan.scan.parts.merging import run_merge

    chromosomes = split_list(settings.chr, "--chr")
    # Merges of assoc and of sets may share a prefix and run at once, so each needs a log of its own.
    ending = _SCAN_FILE_ENDING.search(settings.tables[0].name)
    log_name = f"{ending[1]}.merge" if ending else "merge"
    with sink.open(settings.out, log_name, settings.quiet, settings.gzip) as outputs:
        run_merge(settings.tables, settings.expect or [], chromosomes, outputs)
