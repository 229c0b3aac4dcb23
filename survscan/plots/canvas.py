"""The look that all pictures share, and writing one to its file.

The axis of −log10 P, and the names of hits.
"""

import io
import logging
import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from survscan.arrays import Floats, Integers
from survscan.io.results.output_files import OutputFile

log = logging.getLogger(__name__)

# Of Okabe and Ito, which the colour-blind can tell apart.
BLUE, ORANGE, RED, SKY = "#0072B2", "#E69F00", "#D55E00", "#56B4E9"
GREY = "#6E6E6E"
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "text.parse_math": False,  # a $ in a user's name is no formula
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.fonttype": "none",  # text stays text, for editing
    "svg.hashsalt": "survscan",
}
_UNDATED: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


@dataclass(frozen=True)
class PictureSettings:
    """Sizes are in inches."""

    title: str | None = None
    width: float | None = None
    height: float | None = None
    dpi: int = 300


@contextmanager
def open_figure(file: OutputFile, page: PictureSettings, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size, unless the page has its own. Its bytes depend on neither the date nor matplotlibrc."""
    kind, picture = Path(file.name).suffix[1:].lower(), io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", UserWarning)
        figure = Figure((page.width or width, page.height or height), layout="constrained")
        if page.title:
            # matplotlib's own wrapping takes a $ for a formula.
            figure.suptitle(textwrap.fill(printable_label(page.title, 500), int(12 * figure.get_figwidth())))
        yield figure
        figure.savefig(picture, format=kind, dpi=page.dpi, metadata=_UNDATED[kind])
    # Such as a letter that the font lacks, or a page that is too small.
    for message in list(dict.fromkeys(str(x.message) for x in complaints if x.category is UserWarning))[:3]:
        log.warning("%s: %s", file.name, message)
    file.write(picture.getvalue())


def printable_label(text: str, most: int = 30) -> str:
    """A user's text, fit for a label. An indel's ID can have thousands of letters, and contigs differ at the end."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def format_p_value(log_p: float) -> str:
    """With two digits, at any size."""
    if log_p > math.log(0.001):
        return f"P = {math.exp(log_p):#.2g}"
    power = math.floor(log_p / math.log(10) + 0.002)  # 9.96 is 1.0 of the next power
    raised = str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"P = {math.exp(log_p - power * math.log(10)):.1f} × 10{raised}"


def thin_points(x: Floats, y: Floats, columns: int = 2400, rows: int = 800) -> Integers:
    """One point of those in each cell of a grid that is finer than a dot. The others would be hidden."""
    if len(x) < 10_000:
        return np.arange(len(x))
    column, row = (
        ((v - v.min()) * ((n - 1) / (np.ptp(v) or 1))).astype(np.int32) for v, n in ((x, columns), (y, rows))
    )
    kept = np.full(columns * rows, -1)
    kept[column * rows + row] = np.arange(len(x))
    return kept[kept >= 0]


def dots(axes: Any, x: Floats, y: Floats, colour: str, size: float, **style: Any) -> None:
    """Thousands of them go into an SVG or PDF as an image, or it would take minutes to open."""
    axes.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=len(x) > 2000, **style)


_SQUEEZE = 3  # beyond the bend, a factor of e takes a third of the height below it
_ROOM = 1.18  # above the highest point, for its name
_SIZE = 6.5  # of a name, in points


@dataclass(frozen=True)
class Scale:
    """Linear up to `bend` and logarithmic beyond it, so that one huge hit does not flatten the others."""

    top: float
    bend: float

    @classmethod
    def reaching(cls, top: float, log_above: float) -> "Scale":
        """A bend is not worth its oddness unless it saves much."""
        return cls(top, log_above if 0 < 2 * log_above < top else math.inf)

    def __call__(self, height: Any) -> Floats:
        if self.bend > self.top:
            return np.asarray(height, np.float64)
        return np.minimum(height, self.bend) + self.bend / _SQUEEZE * np.log(np.maximum(height / self.bend, 1))

    def lay_out(self, axes: Axes, label: str) -> None:
        ceiling, bent = float(self(self.top)) * _ROOM, self.bend < self.top
        linear = self.bend if bent else ceiling
        ticks = [x for x in MaxNLocator(4 if bent else 6, steps=[1, 2, 5, 10]).tick_values(0, linear) if x <= linear]
        if bent:
            for tick in (first * 10.0**power for power in range(10) for first in (1, 2, 5)):
                if tick > self.bend and self(ticks[-1]) + ceiling / 14 < self(tick) < ceiling:
                    ticks.append(tick)
            axes.plot([0], [self.bend], transform=axes.get_yaxis_transform(), clip_on=False, **_BEND_MARK)
        axes.set_yticks(self(np.array(ticks)), [f"{tick:,.10g}" for tick in ticks])
        axes.set_ylim(0, ceiling)
        axes.set_ylabel(label + (f"  (logarithmic above {self.bend:g})" if bent else ""))

    def mark_threshold(self, axes: Axes, height: float, colour: str = GREY) -> None:
        axes.axhline(float(self(height)), color=colour, linewidth=0.6, linestyle=(0, (5, 3)), zorder=1)


_BEND_MARK: dict[str, Any] = {
    "marker": [(-1, -0.6), (1, 0.6)],
    "markersize": 7,
    "color": "black",
    "markeredgewidth": 0.6,
}


def p_label(column: str) -> str:
    return f"−log₁₀ {column}"


def name_points(axes: Axes, names: list[str], x: Floats, y: Floats) -> int:
    """Each just above its point; or if any would touch, all in a row above the frame. Returns how many find no room."""
    figure: Any = axes.figure
    style: dict[str, Any] = {"ha": "center", "va": "bottom", "size": _SIZE, "textcoords": "offset points"}
    figure.draw_without_rendering()
    frame, point = axes.get_window_extent(), figure.dpi / 72
    texts = [axes.annotate(printable_label(name), (x[k], y[k]), (0, 3), **style) for k, name in enumerate(names)]
    boxes = [text.get_window_extent() for text in texts]
    spots = [Bbox([spot, spot]).padded(point) for spot in axes.transData.transform(np.column_stack([x, y]))]
    if all(frame.x0 < box.x0 and box.x1 < frame.x1 and box.count_overlaps(boxes + spots) == 1 for box in boxes):
        return 0
    for text in texts:
        text.remove()
    pitch = 1.3 * _SIZE * point / frame.width
    kept = np.argsort(x[: int(0.98 / pitch)], kind="stable")
    shares = (x[kept] - axes.get_xlim()[0]) / np.ptp(axes.get_xlim())
    for k, share, place in zip(kept, shares, _spread(shares, pitch), strict=True):
        axes.annotate(printable_label(names[k]), (place, 1), (0, 1), xycoords="axes fraction", rotation=90, **style)
        path = [share, share, place], [y[k] / axes.get_ylim()[1], 0.92, 1]
        axes.plot(*path, transform=axes.transAxes, color=GREY, linewidth=0.3, zorder=1, scalex=False, scaley=False)
    return len(names) - len(kept)


def _spread(places: Floats, pitch: float) -> Floats:
    """The nearest places from 0 to 1 that are in the same order, and at least `pitch` apart."""
    from scipy.optimize import isotonic_regression  # which takes half a second

    steps = pitch * np.arange(len(places))
    return isotonic_regression(places - steps).x.clip(pitch / 2, 1 - pitch / 2 - steps[-1]) + steps
