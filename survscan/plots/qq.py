"""QQ plots of p-values, whole and by allele frequency."""

import logging
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from survscan.arrays import Floats, Integers
from survscan.io.results.output_files import OutputFile
from survscan.io.results.plotted_results import PlottedResults
from survscan.plots.canvas import BLUE, GREY, PictureSettings, Scale, dots, open_figure, p_label, thin_points
from survscan.stats.normal_tails import genomic_inflation

log = logging.getLogger(__name__)


def draw_qq(
    file: OutputFile,
    findings: PlottedResults,
    column: str,
    limits: list[float],
    log_above: float,
    page: PictureSettings,
) -> None:
    """Each range of frequency has its own panel, since the band depends on the number of tests."""
    ranges = dict(_by_frequency(findings, limits))
    panels = {f"All {findings.unit}": findings.neg_log10_p} | (ranges if len(ranges) > 1 else {})
    across = 2 if len(panels) == 4 else min(len(panels), 3)
    down, side = math.ceil(len(panels) / across), 2.4 if across == 3 else 3.2
    with open_figure(file, page, side * across, side * down) as figure:
        for number, (name, heights) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(down, across, number)
            inflation = genomic_inflation(heights * -math.log(10))
            log.info("%s: %s, with genomic inflation %.4f", name, f"{len(heights):,}", inflation)
            _draw_panel(axes, heights, column, log_above)
            axes.set_title(name)
            axes.text(0.04, 0.98, f"n = {len(heights):,}\nλ = {inflation:.3f}", transform=axes.transAxes, va="top")


def _by_frequency(findings: PlottedResults, limits: list[float]) -> Iterator[tuple[str, Floats]]:
    for low, high in pairwise([0, *limits, 1]):
        own = findings.neg_log10_p[
            (findings.minor_frequency >= np.float32(low)) & (findings.minor_frequency < np.float32(high))
        ]
        above, below = f"{100 * low:.10g}%", f"{100 * high:.10g}%"
        if len(own):
            yield f"MAF < {below}" if not low else f"MAF ≥ {above}" if high == 1 else f"{above} ≤ MAF < {below}", own


def uniform_order_band(ranks: Integers, count: int) -> tuple[Floats, Floats]:
    """−log10 of the 97.5% and 2.5% points of the k-th least of so many independent uniform values."""
    low, high = (-np.log10(betaincinv(ranks, count + 1 - ranks, level)) for level in (0.975, 0.025))
    return low, high


def _draw_panel(axes: Axes, heights: Floats, column: str, log_above: float) -> None:
    count = len(heights)
    ranks = np.unique(np.geomspace(1, count, 400).round()).astype(np.int64)
    (low, high), along = uniform_order_band(ranks, count), -np.log10((ranks - 0.5) / count)
    scale = Scale.reaching(max(heights.max(), high[0]), log_above)
    expected, observed = -np.log10((np.arange(count) + 0.5) / count), scale(np.sort(heights)[::-1])
    kept = thin_points(expected, observed, 1200, 1200)
    axes.fill_between(along, scale(low), scale(high), color="#DDDDDD", linewidth=0)
    axes.plot(along, scale(along), color=GREY, linewidth=0.6)
    dots(axes, expected[kept], observed[kept], BLUE, 2.6)
    scale.lay_out(axes, f"Observed {p_label(column)}")
    axes.set_xlim(0, 1.05 * expected[0])
    axes.set_xlabel(f"Expected {p_label(column)}")
