"""QQ plots of p-values against the uniform distribution, for all rows and for ranges of minor allele frequency.

A height is a value of −log10 P. Of n p-values, the k-th least is plotted against (k − 0.5) / n.
"""

import logging
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv

from survscan.arrays import Floats, Integers
from survscan.io.results.output_files import OutputFile
from survscan.io.results.plotted_results import PlottedResults
from survscan.plots.canvas import BLUE, GREY, PictureSettings, draw_dots, open_figure, thin_points
from survscan.plots.p_value_axis import PValueAxis, p_axis_label
from survscan.stats.normal_tails import genomic_inflation

log = logging.getLogger(__name__)

_BAND_POINTS = 400  # the most ranks at which the band is computed


def draw_qq(
    file: OutputFile,
    results: PlottedResults,
    p_column: str,
    maf_limits: list[float],
    log_above: float,
    picture: PictureSettings,
) -> None:
    """Draw a panel of all rows, and one for each range of frequency if the increasing `maf_limits` make several.

    The ranges cannot share a panel, since the band depends on the number of tests. `log_above` is the height above
    which the axis may be logarithmic.
    """
    panels = {f"All {results.unit}": results.neg_log10_p}
    by_frequency = _heights_by_frequency(results, maf_limits)
    if len(by_frequency) > 1:
        panels |= by_frequency
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    side = 2.4 if columns == 3 else 3.2  # inches
    with open_figure(file, picture, width=side * columns, height=side * rows) as figure:
        for number, (title, heights) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, number)
            inflation = genomic_inflation(heights * -math.log(10))
            log.info("%s: %s, with genomic inflation %.4f", title, f"{len(heights):,}", inflation)
            _draw_panel(axes, heights, p_column, log_above)
            axes.set_title(title)
            axes.text(0.04, 0.98, f"n = {len(heights):,}\nλ = {inflation:.3f}", transform=axes.transAxes, va="top")


def _heights_by_frequency(results: PlottedResults, maf_limits: list[float]) -> dict[str, Floats]:
    """The heights in each range that has any, by its title."""
    frequency = results.minor_frequency
    by_title = {}
    for low, high in pairwise([0, *maf_limits, 1]):
        heights = results.neg_log10_p[(frequency >= np.float32(low)) & (frequency < np.float32(high))]
        if len(heights):
            by_title[_range_title(low, high)] = heights
    return by_title


def _range_title(low: float, high: float) -> str:
    low_text = f"{100 * low:.10g}%"
    high_text = f"{100 * high:.10g}%"
    if low == 0:
        return f"MAF < {high_text}"
    if high == 1:
        return f"MAF ≥ {low_text}"
    return f"{low_text} ≤ MAF < {high_text}"


class NullBand(NamedTuple):
    """The heights between which an ordered p-value lies with probability 0.95, at each of some ranks."""

    low: Floats
    high: Floats


def uniform_order_band(ranks: Integers, count: int) -> NullBand:
    """The pointwise band at `ranks`, counted from 1, among `count` independent uniform p-values.

    The k-th least of n has the distribution Beta(k, n + 1 − k).
    """
    return NullBand(
        low=-np.log10(betaincinv(ranks, count + 1 - ranks, 0.975)),
        high=-np.log10(betaincinv(ranks, count + 1 - ranks, 0.025)),
    )


def _draw_panel(axes: Axes, heights: Floats, p_column: str, log_above: float) -> None:
    count = len(heights)
    band_ranks = np.unique(np.geomspace(1, count, _BAND_POINTS).round()).astype(np.int64)
    band = uniform_order_band(band_ranks, count)
    band_x = -np.log10((band_ranks - 0.5) / count)
    p_axis = PValueAxis.up_to(max(heights.max(), band.high[0]), log_above)
    expected = -np.log10((np.arange(count) + 0.5) / count)
    observed = p_axis.coordinate(np.sort(heights)[::-1])
    drawn = thin_points(expected, observed, columns=1200, rows=1200)

    axes.fill_between(band_x, p_axis.coordinate(band.low), p_axis.coordinate(band.high), color="#DDDDDD", linewidth=0)
    axes.plot(band_x, p_axis.coordinate(band_x), color=GREY, linewidth=0.6)
    draw_dots(axes, expected[drawn], observed[drawn], BLUE, 2.6)
    p_axis.draw(axes, f"Observed {p_axis_label(p_column)}")
    axes.set_xlim(0, 1.05 * expected[0])
    axes.set_xlabel(f"Expected {p_axis_label(p_column)}")
