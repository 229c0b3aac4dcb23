"""The Manhattan plot: −log10 P of each variant or set, against its place in the genome."""

import logging
import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from survscan.arrays import Floats, Integers
from survscan.errors import InputError
from survscan.io.results.output_files import OutputFile
from survscan.io.results.plotted_results import NO_CHROMOSOME, SET_ROWS, PlottedResults
from survscan.plots.canvas import (
    BLUE,
    POINTS_PER_INCH,
    RED,
    SKY,
    PictureSettings,
    draw_dots,
    format_p_value,
    open_figure,
    printable_label,
    thin_points,
)
from survscan.plots.hit_labels import find_leads, label_leads
from survscan.plots.p_value_axis import PValueAxis, p_axis_label

log = logging.getLogger(__name__)

_GENOME_WIDE_P = 5e-8  # the default threshold for variants
_FAMILYWISE_LEVEL = 0.05  # for the default threshold of sets
_CHROMOSOME_GAP = 0.005  # between chromosomes, as a fraction of their total length
_MAX_TOTAL_GAP = 0.25  # of all the gaps together, as such a fraction
_MAX_CHROMOSOME_LABELS = 100  # for the longest, as an assembly may have thousands of scaffolds
_GENOME_AXIS_LABEL = "Chromosome"


@dataclass(frozen=True)
class HitSettings:
    """What counts as a hit, and how hits are drawn and named."""

    p_column: str  # the table's column of p-values
    threshold: float | None  # the p-value of a hit; None for the default
    log_above: float  # the −log10 P above which the axis may be logarithmic; 0 for never
    max_labels: int
    lead_distance_bp: int = 0  # from a lead, within which a weaker hit is not named

    def threshold_height(self, results: PlottedResults) -> float:
        """−log10 of the threshold. The default is genome-wide significance, or for sets Bonferroni's correction."""
        if self.threshold:
            return -math.log10(self.threshold)
        if results.unit == SET_ROWS:
            return -math.log10(_FAMILYWISE_LEVEL / len(results))
        return -math.log10(_GENOME_WIDE_P)


def draw_manhattan(
    file: OutputFile, results: PlottedResults, hit_settings: HitSettings, picture: PictureSettings
) -> None:
    """Draw the rows that have a place on one chromosome, name the lead hits, and write the picture to `file`."""
    rows = np.flatnonzero(results.chromosome != NO_CHROMOSOME)
    if not len(rows):
        raise InputError(f"none of the {len(results):,} {results.unit} has a place on one chromosome. Try plot qq.")
    if len(rows) < len(results):
        log.warning("%s %s have no place on one chromosome, and are left out", len(results) - len(rows), results.unit)
    threshold = hit_settings.threshold_height(results)
    heights = results.neg_log10_p[rows]
    p_axis = PValueAxis.up_to(max(heights.max(), threshold), hit_settings.log_above)
    hits = rows[heights >= threshold]
    leads = find_leads(results, hits, hit_settings.max_labels, hit_settings.lead_distance_bp)
    threshold_text = format_p_value(-threshold * math.log(10))
    log.info("%s of %s %s reach %s", f"{len(hits):,}", f"{len(rows):,}", results.unit, threshold_text)

    with open_figure(file, picture, width=7.2, height=3.2) as figure:
        axes = figure.subplots()
        x = _draw_genome_axis(axes, results, rows)
        y = p_axis.coordinate(results.neg_log10_p)
        drawn = rows[thin_points(x[rows], y[rows])]
        chromosome_rank = np.unique(results.chromosome[drawn], return_inverse=True)[1]
        dot_size = 2.2 if len(rows) > 5000 else 3.2
        for parity, colour in enumerate((BLUE, SKY)):
            coloured = drawn[chromosome_rank % 2 == parity]
            draw_dots(axes, x[coloured], y[coloured], colour, dot_size)
        axes.plot(x[leads], y[leads], "D", color=RED, markersize=3.4, markeredgewidth=0)
        p_axis.draw(axes, p_axis_label(hit_settings.p_column))
        p_axis.draw_threshold(axes, threshold)
        label_leads(axes, [results.names[row] for row in leads.tolist()], x[leads], y[leads])
        _hide_crowded_chromosome_labels(axes)


def _draw_genome_axis(axes: Axes, results: PlottedResults, rows: Integers) -> Floats:
    """Set up the horizontal axis for `rows`, and return the place on it of every row of the results, in megabases.

    Each chromosome spans its first row to its last. If there is only one, the axis shows its positions.
    """
    names = results.chromosomes
    midpoint = (results.start + results.end) / 2e6
    low = np.full(len(names), np.inf)
    high = np.full(len(names), -np.inf)
    np.minimum.at(low, results.chromosome[rows], midpoint[rows])
    np.maximum.at(high, results.chromosome[rows], midpoint[rows])
    present = np.flatnonzero(low <= high)
    if len(present) == 1:
        axes.set_xlabel(position_axis_label(names[present[0]]))
        axes.margins(x=0.02)
        return midpoint

    lengths = (high - low)[present]
    gap = (lengths.sum() or 1) * min(_CHROMOSOME_GAP, _MAX_TOTAL_GAP / len(present))
    lengths += gap  # half on each side
    ends = lengths.cumsum()
    shifts = np.zeros(len(names))
    shifts[present] = ends - gap / 2 - high[present]
    labelled = np.sort(np.argsort(-lengths, kind="stable")[:_MAX_CHROMOSOME_LABELS])
    labels = [printable_label(_without_chr(names[chromosome]), 12) for chromosome in present[labelled]]
    axes.set_xticks((ends - lengths / 2)[labelled], labels, size=7)
    axes.set_xlim(-gap, ends[-1] + gap)
    axes.set_xlabel(_GENOME_AXIS_LABEL)
    return midpoint + shifts[results.chromosome]


def _hide_crowded_chromosome_labels(axes: Axes) -> None:
    """From the left, hide each label that would touch the one before. The last chromosome, often X, keeps its own."""
    if axes.get_xlabel() != _GENOME_AXIS_LABEL:
        return
    *labels, last = axes.get_xticklabels()
    free_from = -math.inf
    free_until = last.get_window_extent().x0
    padding = axes.figure.dpi / POINTS_PER_INCH * 1.5
    for label in labels:
        box = label.get_window_extent().padded(padding)
        fits = free_from <= box.x0 and box.x1 <= free_until
        if fits:
            free_from = label.get_window_extent().x1
        label.set_visible(fits)


def position_axis_label(chromosome: str) -> str:
    """The label of an axis along one chromosome."""
    return f"Position on chromosome {printable_label(_without_chr(chromosome))} (Mb)"


def _without_chr(chromosome: str) -> str:
    return chromosome[3:] if chromosome[:3].lower() == "chr" and len(chromosome) > 3 else chromosome
