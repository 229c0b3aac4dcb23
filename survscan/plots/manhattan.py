"""The Manhattan plot."""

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
    RED,
    SKY,
    PictureSettings,
    Scale,
    dots,
    format_p_value,
    name_points,
    open_figure,
    p_label,
    printable_label,
    thin_points,
)

log = logging.getLogger(__name__)

GENOME_WIDE = 5e-8
_GAP = 0.005  # between chromosomes, as a share of their whole length


@dataclass(frozen=True)
class HitSettings:
    """What counts as a hit, and how high ones are drawn."""

    p_column: str
    threshold: float | None
    log_above: float
    max_labels: int
    lead_distance_bp: int = 0  # base pairs from a lead, within which a weaker hit is not named

    def line(self, findings: PlottedResults) -> float:
        """The threshold's height: for sets, by Bonferroni's correction."""
        return -math.log10(self.threshold or (0.05 / len(findings) if findings.unit == SET_ROWS else GENOME_WIDE))


def draw_manhattan(file: OutputFile, findings: PlottedResults, marking: HitSettings, page: PictureSettings) -> None:
    rows = np.flatnonzero(findings.chromosome != NO_CHROMOSOME)
    if not len(rows):
        raise InputError(f"none of the {len(findings):,} {findings.unit} has a place on one chromosome. Try plot qq.")
    if len(rows) < len(findings):
        log.warning("%s %s have no place on one chromosome, and are left out", len(findings) - len(rows), findings.unit)
    line, height = marking.line(findings), findings.neg_log10_p[rows]
    scale, hits = Scale.reaching(max(height.max(), line), marking.log_above), rows[height >= line]
    leads = find_leads(findings, hits, marking.max_labels, marking.lead_distance_bp)
    log.info(
        "%s of %s %s reach %s", f"{len(hits):,}", f"{len(rows):,}", findings.unit, format_p_value(-line * math.log(10))
    )
    with open_figure(file, page, 7.2, 3.2) as figure:
        axes = figure.subplots()
        x, y = _lay_out(axes, findings, rows), scale(findings.neg_log10_p)
        kept = rows[thin_points(x[rows], y[rows])]
        turn = np.unique(findings.chromosome[kept], return_inverse=True)[1] % 2
        for colour, own in (BLUE, kept[turn == 0]), (SKY, kept[turn == 1]):
            dots(axes, x[own], y[own], colour, 2.2 if len(rows) > 5000 else 3.2)
        axes.plot(x[leads], y[leads], "D", color=RED, markersize=3.4, markeredgewidth=0)
        scale.lay_out(axes, p_label(marking.p_column))
        scale.mark_threshold(axes, line)
        name_leads(axes, [findings.names[row] for row in leads.tolist()], x[leads], y[leads])
        _drop_crowded_ticks(axes)


def find_leads(findings: PlottedResults, rows: Integers, most: int, distance: int) -> Integers:
    """Of these rows, the strongest; then the strongest that is further than `distance` from it; and so on."""
    leads: list[int] = []
    while len(rows) and len(leads) < most:
        leads.append(lead := int(rows[findings.neg_log10_p[rows].argmax()]))
        gap = np.maximum(findings.start[rows] - findings.end[lead], findings.start[lead] - findings.end[rows])
        rows = rows[(gap > distance) | (findings.chromosome[rows] != findings.chromosome[lead])]
    return np.array(leads, np.int64)


def name_leads(axes: Axes, names: list[str], x: Floats, y: Floats) -> None:
    if names:
        log.info("Named: %s", ", ".join(map(printable_label, names)))
    if lacking := name_points(axes, names, x, y):
        log.warning("%s names find no room. Give a larger --width, or fewer --labels.", lacking)


def _lay_out(axes: Axes, findings: PlottedResults, rows: Integers) -> Floats:
    """Set up the axis of places, and return each row's. One chromosome alone has its positions shown."""
    middle, names = (findings.start + findings.end) / 2e6, findings.chromosomes
    low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(low, findings.chromosome[rows], middle[rows])
    np.maximum.at(high, findings.chromosome[rows], middle[rows])
    present = np.flatnonzero(low <= high)
    if len(present) == 1:
        axes.set_xlabel(position_label(names[present[0]]))
        axes.margins(x=0.02)
        return middle
    lengths = (high - low)[present]
    gap = (lengths.sum() or 1) * min(_GAP, 0.25 / len(present))
    lengths += gap
    ends, shifts = lengths.cumsum(), np.zeros(len(names))
    shifts[present] = ends - gap / 2 - high[present]
    labelled = np.sort(np.argsort(-lengths, kind="stable")[:100])  # an assembly may have thousands of scaffolds
    labels = [printable_label(short_name(names[k]), 12) for k in present[labelled]]
    axes.set_xticks((ends - lengths / 2)[labelled], labels, size=7)
    axes.set_xlim(-gap, ends[-1] + gap)
    axes.set_xlabel("Chromosome")
    return middle + shifts[findings.chromosome]


def _drop_crowded_ticks(axes: Axes) -> None:
    """The last chromosome, often X, keeps its label."""
    if axes.get_xlabel() != "Chromosome":
        return
    *labels, last = axes.get_xticklabels()
    reached, limit = -math.inf, last.get_window_extent().x0
    for label in labels:
        box = label.get_window_extent().padded(axes.figure.dpi / 72 * 1.5)
        if fits := reached <= box.x0 and box.x1 <= limit:
            reached = label.get_window_extent().x1
        label.set_visible(fits)


def short_name(chromosome: str) -> str:
    return chromosome[3:] if chromosome[:3].lower() == "chr" and len(chromosome) > 3 else chromosome


def position_label(chromosome: str) -> str:
    return f"Position on chromosome {printable_label(short_name(chromosome))} (Mb)"
