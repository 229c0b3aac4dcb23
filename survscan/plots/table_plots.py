"""`survscan plot manhattan`, `qq` and `region`: reading result tables, and writing their picture to the file `out`."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from survscan.errors import InputError, UsageError
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.plotted_results import HAPLOTYPE_FIT_ROWS, VARIANT_ROWS, PlottedResults, read_plotted_results
from survscan.plots.canvas import PictureSettings
from survscan.plots.manhattan import HitSettings, draw_manhattan
from survscan.plots.named_rows import positions_in_name
from survscan.plots.qq import draw_qq
from survscan.plots.region import RegionChoice, draw_region

log = logging.getLogger(__name__)

_DEFAULT_MAF_LIMITS = [0.01, 0.05]  # between the panels of a QQ plot: rare, low-frequency and common variants


@contextmanager
def open_picture_file(out: str, inputs: Iterable[Path] = ()) -> Iterator[OutputFile]:
    """The file for a picture, which must not be one of the `inputs`. Its name is logged once it is complete."""
    with Outputs(out) as outputs:
        file = outputs.single_file(inputs)
        yield file
    log.info("Picture: %s", file.name)


def run_manhattan(tables: list[Path], hit_settings: HitSettings, picture: PictureSettings, out: str) -> None:
    """Write the Manhattan plot of tables that all hold variants, or all hold sets."""
    with open_picture_file(out, tables) as file:
        results = _require_one_kind(_read_results_with_positions(tables, hit_settings.p_column))
        draw_manhattan(file, results, hit_settings, picture)


def run_qq(
    tables: list[Path],
    p_column: str,
    maf_limits: list[float] | None,
    log_above: float,
    picture: PictureSettings,
    out: str,
) -> None:
    """Write the QQ plot of the p-values in one column of tables of one kind.

    The limits are the minor allele frequencies between panels, or None for the default. `log_above` is the −log10 P
    above which the axis may be logarithmic.
    """
    with open_picture_file(out, tables) as file:
        results = _require_one_kind(read_plotted_results(tables, p_column))
        if maf_limits and results.unit != VARIANT_ROWS:
            raise UsageError(f"--maf-bins needs variants, and {tables[0]} has {results.unit}")
        draw_qq(file, results, p_column, _DEFAULT_MAF_LIMITS if maf_limits is None else maf_limits, log_above, picture)


def run_region(
    tables: list[Path], choice: RegionChoice, hit_settings: HitSettings, picture: PictureSettings, out: str
) -> None:
    """Write the plot of one region, from tables of variants, of sets, or of both."""
    with open_picture_file(out, tables) as file:
        results = _read_results_with_positions(tables, hit_settings.p_column, positions_in_name(choice.row_name))
        draw_region(file, results, choice, hit_settings, picture)


def _read_results_with_positions(
    tables: list[Path], p_column: str, labelled_positions: Sequence[int] = ()
) -> list[PlottedResults]:
    results_by_kind = read_plotted_results(tables, p_column, labelled_positions)
    if any(results.unit == HAPLOTYPE_FIT_ROWS for results in results_by_kind):
        raise InputError("a table of haplo has no positions, so only plot qq takes it")
    return results_by_kind


def _require_one_kind(results_by_kind: list[PlottedResults]) -> PlottedResults:
    first, *others = results_by_kind
    if others:
        raise UsageError(f"these tables have {first.unit} and {others[0].unit}, which only plot region mixes")
    return first
