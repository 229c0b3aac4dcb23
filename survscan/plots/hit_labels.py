"""Choosing the lead hits of a Manhattan or region plot, and writing their names.

A hit is a row of a result table that reaches the threshold, and a lead is the strongest row of its neighbourhood.
"""

import logging
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from survscan.arrays import Floats, Integers
from survscan.io.results.plotted_results import PlottedResults
from survscan.plots.canvas import GREY, POINTS_PER_INCH, printable_label

log = logging.getLogger(__name__)

_FONT_SIZE = 6.5  # in points
_LINE_SPACING = 1.3  # between upright names, in font sizes
_TEXT_STYLE: dict[str, Any] = {"ha": "center", "va": "bottom", "size": _FONT_SIZE, "textcoords": "offset points"}
_LEADER_STYLE: dict[str, Any] = {"color": GREY, "linewidth": 0.3, "zorder": 1, "scalex": False, "scaley": False}
_LEADER_BEND = 0.92  # the fraction of the frame's height at which a line turns from its point towards its name


def find_leads(results: PlottedResults, rows: Integers, max_leads: int, distance_bp: int) -> Integers:
    """Of these rows, the strongest; then the strongest that is further than `distance_bp` from it; and so on."""
    leads: list[int] = []
    while len(rows) and len(leads) < max_leads:
        lead = int(rows[results.neg_log10_p[rows].argmax()])
        leads.append(lead)
        gap = np.maximum(results.start[rows] - results.end[lead], results.start[lead] - results.end[rows])
        rows = rows[(gap > distance_bp) | (results.chromosome[rows] != results.chromosome[lead])]
    return np.array(leads, np.int64)


def label_leads(axes: Axes, names: list[str], x: Floats, y: Floats) -> None:
    """Write each name just above its point, or if any would touch, all in a row above the frame.

    The points are in the axes' own coordinates, and the axes' limits must be final. If the row has no room for all the
    names, the last are left out.
    """
    labels = [printable_label(name) for name in names]
    if labels:
        log.info("Named: %s", ", ".join(labels))
    figure: Any = axes.figure
    figure.draw_without_rendering()  # which settles the layout, so that text can be measured
    frame = axes.get_window_extent()
    pixels_per_point = figure.dpi / POINTS_PER_INCH
    if _try_labels_above_points(axes, labels, x, y, frame, pixels_per_point):
        return
    spacing = _LINE_SPACING * _FONT_SIZE * pixels_per_point / frame.width  # as a fraction of the frame's width
    room = int(0.98 / spacing)
    _write_labels_above_frame(axes, labels[:room], x[:room], y[:room], spacing)
    if len(labels) > room:
        log.warning("%s names find no room. Give a larger --width, or fewer --labels.", len(labels) - room)


def _try_labels_above_points(
    axes: Axes, labels: list[str], x: Floats, y: Floats, frame: Bbox, pixels_per_point: float
) -> bool:
    """Write the labels, and take them back unless each is within the frame and clear of other labels and points."""
    texts = [axes.annotate(label, (x[index], y[index]), (0, 3), **_TEXT_STYLE) for index, label in enumerate(labels)]
    text_boxes = [text.get_window_extent() for text in texts]
    pixels = axes.transData.transform(np.column_stack([x, y]))
    obstacles = text_boxes + [Bbox([pixel, pixel]).padded(pixels_per_point) for pixel in pixels]
    # A box always overlaps itself.
    if all(frame.x0 < box.x0 and box.x1 < frame.x1 and box.count_overlaps(obstacles) == 1 for box in text_boxes):
        return True
    for text in texts:
        text.remove()
    return False


def _write_labels_above_frame(axes: Axes, labels: list[str], x: Floats, y: Floats, spacing: float) -> None:
    """Write the labels upright, each with a line to its point. All places here are fractions of the frame."""
    order = np.argsort(x, kind="stable")
    point_places = (x[order] - axes.get_xlim()[0]) / np.ptp(axes.get_xlim())
    label_places = _spread_apart(point_places, spacing)
    for index, point_place, label_place in zip(order, point_places, label_places, strict=True):
        axes.annotate(labels[index], (label_place, 1), (0, 1), xycoords="axes fraction", rotation=90, **_TEXT_STYLE)
        line_x = [point_place, point_place, label_place]
        line_y = [y[index] / axes.get_ylim()[1], _LEADER_BEND, 1]
        axes.plot(line_x, line_y, transform=axes.transAxes, **_LEADER_STYLE)


def _spread_apart(places: Floats, spacing: float) -> Floats:
    """The nearest places from 0 to 1 that are in the same order, and at least `spacing` apart."""
    from scipy.optimize import isotonic_regression  # which takes half a second

    steps = spacing * np.arange(len(places))
    return isotonic_regression(places - steps).x.clip(spacing / 2, 1 - spacing / 2 - steps[-1]) + steps
