"""`survscan plot`: pictures of result tables."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from survscan.errors import InputError, UsageError
from survscan.io.results.output_files import Outputs, Sink
from survscan.io.results.plotted_results import FITS, VARIANTS, Findings, read_findings
from survscan.plots.canvas import Page
from survscan.plots.manhattan import Marking, draw_manhattan
from survscan.plots.qq import draw_qq
from survscan.plots.region import RegionChoice, draw_region

log = logging.getLogger(__name__)

_MAF_LIMITS = [0.01, 0.05]


@contextmanager
def picture_file(out: str, inputs: Iterable[Path] = ()) -> Iterator[Sink]:
    with Outputs(out) as outputs:
        yield (file := outputs.sole_table(inputs))
    log.info("Picture: %s", file.name)


def run_manhattan(tables: list[Path], marking: Marking, page: Page, out: str) -> None:
    with picture_file(out, tables) as file:
        draw_manhattan(file, _one_kind(_placed(tables, marking.column)), marking, page)


def run_qq(tables: list[Path], column: str, limits: list[float] | None, log_above: float, page: Page, out: str) -> None:
    with picture_file(out, tables) as file:
        findings = _one_kind(read_findings(tables, column))
        if limits and findings.unit != VARIANTS:
            raise UsageError(f"--maf-bins needs variants, and {tables[0]} has {findings.unit}")
        draw_qq(file, findings, column, _MAF_LIMITS if limits is None else limits, log_above, page)


def run_region(tables: list[Path], choice: RegionChoice, marking: Marking, page: Page, out: str) -> None:
    with picture_file(out, tables) as file:
        draw_region(file, _placed(tables, marking.column), choice, marking, page)


def _placed(tables: list[Path], column: str) -> list[Findings]:
    found = read_findings(tables, column)
    if any(findings.unit == FITS for findings in found):
        raise InputError("a table of haplo has no positions, so only plot qq takes it")
    return found


def _one_kind(found: list[Findings]) -> Findings:
    if len(found) > 1:
        raise UsageError(f"these tables have {found[0].unit} and {found[1].unit}, which only plot region mixes")
    return found[0]
