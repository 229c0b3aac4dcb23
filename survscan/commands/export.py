"""`survscan export`: a scan's table in the form of another program. The work is in `io.export.exporting`."""

from dataclasses import dataclass
from typing import Annotated, Literal

from survscan.commands.options.declarations import Option, path_or_standard_input
from survscan.commands.options.run_options import QuietOption
from survscan.commands.options.study_options import VariantIdsName
from survscan.commands.sink import Sink
from survscan.errors import UsageError

ExportFormatName = Literal["gwas-ssf", "ldsc", "metal", "plink"]


@dataclass(frozen=True)
class ExportSettings:
    """Write a scan's table as another program reads it.

    survscan export run.assoc.tsv --format gwas-ssf --out catalog.tsv.gz
    """

    table: Annotated[str, Option("", "TABLE", "Of assoc or permute; - reads standard input.", positional=True)]
    format: Annotated[
        ExportFormatName, Option("Export", None, "For the GWAS Catalog, LDSC, METAL, or PLINK's --clump.")
    ]
    out: Annotated[str, Option("Export", "FILE", "Gzipped if it ends in .gz; - is standard output.")]
    variant_ids: Annotated[
        VariantIdsName | None,
        Option("Export", None, "Write CHR:POS:REF:ALT for every ID, or for those that are . or repeat."),
    ] = None
    quiet: QuietOption = False


def run(settings: ExportSettings, sink: Sink) -> None:
    if settings.variant_ids and settings.format == "gwas-ssf":
        raise UsageError("--format gwas-ssf knows each variant by its place already, so --variant-ids would do nothing")

    from survscan.io.export.exporting import run_export

    with sink.open(None, "export", settings.quiet):  # --out is a whole name and no prefix, so there is no log file
        run_export(path_or_standard_input(settings.table), settings.format, settings.out, settings.variant_ids)
