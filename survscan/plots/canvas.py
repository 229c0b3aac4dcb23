"""The look that all pictures share, and writing one to its file."""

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
from matplotlib.figure import Figure

from survscan.arrays import Floats, Integers
from survscan.io.results.output_files import Sink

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
class Page:
    """Sizes are in inches."""

    title: str | None = None
    width: float | None = None
    height: float | None = None
    dpi: int = 300


@contextmanager
def drawing(file: Sink, page: Page, width: float, height: float) -> Iterator[Figure]:
    """A figure of this size, unless the page has its own. Its bytes depend on neither the date nor matplotlibrc."""
    kind, picture = Path(file.name).suffix[1:].lower(), io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always", UserWarning)
        figure = Figure((page.width or width, page.height or height), layout="constrained")
        if page.title:
            # matplotlib's own wrapping takes a $ for a formula.
            figure.suptitle(textwrap.fill(shown(page.title, 500), int(12 * figure.get_figwidth())))
        yield figure
        figure.savefig(picture, format=kind, dpi=page.dpi, metadata=_UNDATED[kind])
    # Such as a letter that the font lacks, or a page that is too small.
    for message in list(dict.fromkeys(str(x.message) for x in complaints if x.category is UserWarning))[:3]:
        log.warning("%s: %s", file.name, message)
    file.write(picture.getvalue())


def shown(text: str, most: int = 30) -> str:
    """A user's text, fit for a label. An indel's ID can have thousands of letters, and contigs differ at the end."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def p_text(log_p: float) -> str:
    """With two digits, at any size."""
    if log_p > math.log(0.001):
        return f"P = {math.exp(log_p):#.2g}"
    power = math.floor(log_p / math.log(10) + 0.002)  # 9.96 is 1.0 of the next power
    raised = str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"P = {math.exp(log_p - power * math.log(10)):.1f} × 10{raised}"


def thinned(x: Floats, y: Floats, columns: int = 2400, rows: int = 800) -> Integers:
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
