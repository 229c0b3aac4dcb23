"""`survscan export`."""

from enum import StrEnum
from typing import Annotated

import typer

from survscan.commands.options.study_options import Quiet, input_path, option
from survscan.commands.sink import logged_run
from survscan.io.results.output_files import STANDARD_OUTPUT


class Format(StrEnum):
    GWAS_SSF = "gwas-ssf"
    LDSC = "ldsc"
    METAL = "metal"
    PLINK = "plink"


def export(
    context: typer.Context,
    table: Annotated[str, typer.Argument(metavar="TABLE", help="Of assoc or permute; - reads standard input.")],
    format: Annotated[Format, option("Export", None, "For the GWAS Catalog, LDSC, METAL, or PLINK's --clump.")],
    out: Annotated[str, option("Export", "FILE", "Gzipped if it ends in .gz; - is standard output.")],
    quiet: Quiet = False,
) -> None:
    """Write a scan's table as another program reads it.

    survscan export run.assoc.tsv --format gwas-ssf --out catalog.tsv.gz
    """
    with logged_run(context, STANDARD_OUTPUT, quiet):  # with no prefix, there is no log file
        from survscan.io.export.exporting import run_export

        run_export(input_path(table), format, out)
