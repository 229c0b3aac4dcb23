"""`survscan plot`: pictures of result tables."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from survscan.errors import InputError, UsageError
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.plotted_results import HAPLOTYPE_FIT_ROWS, VARIANT_ROWS, PlottedResults, read_plotted_results
from survscan.plots.canvas import PictureSettings
from survscan.plots.manhattan import HitSettings, draw_manhattan
from survscan.plots.qq import draw_qq
from survscan.plots.region import RegionChoice, draw_region

log = logging.getLogger(__name__)

_MAF_LIMITS = [0.01, 0.05]


@contextmanager
def open_picture_file(out: str, inputs: Iterable[Path] = ()) -> Iterator[OutputFile]:
    with Outputs(out) as outputs:
        yield (file := outputs.single_file(inputs))
    log.info("Picture: %s", file.name)


def run_manhattan(tables: list[Path], marking: HitSettings, page: PictureSettings, out: str) -> None:
    with open_picture_file(out, tables) as file:
        draw_manhattan(file, _one_kind(_placed(tables, marking.p_column)), marking, page)


def run_qq(
    tables: list[Path], column: str, limits: list[float] | None, log_above: float, page: PictureSettings, out: str
) -> None:
    with open_picture_file(out, tables) as file:
        findings = _one_kind(read_plotted_results(tables, column))
        if limits and findings.unit != VARIANT_ROWS:
            raise UsageError(f"--maf-bins needs variants, and {tables[0]} has {findings.unit}")
        draw_qq(file, findings, column, _MAF_LIMITS if limits is None else limits, log_above, page)


def run_region(tables: list[Path], choice: RegionChoice, marking: HitSettings, page: PictureSettings, out: str) -> None:
    with open_picture_file(out, tables) as file:
        draw_region(file, _placed(tables, marking.p_column), choice, marking, page)


def _placed(tables: list[Path], column: str) -> list[PlottedResults]:
    found = read_plotted_results(tables, column)
    if any(findings.unit == HAPLOTYPE_FIT_ROWS for findings in found):
        raise InputError("a table of haplo has no positions, so only plot qq takes it")
    return found


def _one_kind(found: list[PlottedResults]) -> PlottedResults:
    if len(found) > 1:
        raise UsageError(f"these tables have {found[0].unit} and {found[1].unit}, which only plot region mixes")
    return found[0]
