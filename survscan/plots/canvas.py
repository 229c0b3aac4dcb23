"""What all pictures share: their colours and style, writing one to its file, labels, and drawing many points."""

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

from survscan.arrays import Floats, Indices, Integers
from survscan.io.results.output_files import OutputFile

log = logging.getLogger(__name__)

# These four are from the palette of Okabe and Ito, whose colours the colour-blind can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
RED = "#D55E00"
SKY = "#56B4E9"
GREY = "#6E6E6E"

POINTS_PER_INCH = 72
MAX_VECTOR_MARKS = 2000  # more go into an SVG or PDF as an image, or it would take minutes to open
_THIN_FROM = 10_000  # points; fewer are all drawn
_TITLE_LETTERS_PER_INCH = 12
_MAX_LOGGED_WARNINGS = 3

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
    "svg.hashsalt": "survscan",  # or else an SVG's IDs are random
}
_METADATA_WITHOUT_DATE: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class PictureSettings:
    """The options that every picture takes."""

    title: str | None = None
    width: float | None = None  # in inches; None for the picture's own default
    height: float | None = None
    dpi: int = 300


@contextmanager
def open_figure(file: OutputFile, settings: PictureSettings, width: float, height: float) -> Iterator[Figure]:
    """A figure to draw on, which is written to `file` at the end, in the format of the file's suffix.

    `width` and `height` are its size in inches, unless the settings give one. The bytes that are written depend on
    neither the date nor the user's matplotlibrc.
    """
    file_format = Path(file.name).suffix[1:].lower()
    picture = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = Figure((settings.width or width, settings.height or height), layout="constrained")
        if settings.title:
            # matplotlib's own wrapping takes a $ for a formula.
            line_length = int(_TITLE_LETTERS_PER_INCH * figure.get_figwidth())
            figure.suptitle(textwrap.fill(printable_label(settings.title, 500), line_length))
        yield figure
        figure.savefig(picture, format=file_format, dpi=settings.dpi, metadata=_METADATA_WITHOUT_DATE[file_format])
    # They tell of such things as a letter that the font lacks, or a page that is too small.
    messages = dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)
    for message in list(messages)[:_MAX_LOGGED_WARNINGS]:
        log.warning("%s: %s", file.name, message)
    file.write(picture.getvalue())


def printable_label(text: str, max_length: int = 30) -> str:
    """A user's text with unprintable characters replaced, and with its middle cut out if it is too long.

    An indel's ID can have thousands of letters. The end is kept because that is where the names of contigs differ.
    """
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    if len(text) <= max_length:
        return text
    half = max_length // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def format_p_value(log_p: float) -> str:
    """A p-value to two digits, such as "P = 3.2 × 10⁻⁹", from its natural logarithm, so that it cannot underflow."""
    if log_p > math.log(0.001):
        return f"P = {math.exp(log_p):#.2g}"
    exponent = math.floor(log_p / math.log(10) + 0.002)  # so that 9.96 becomes 1.0 of the next power
    mantissa = math.exp(log_p - exponent * math.log(10))
    return f"P = {mantissa:.1f} × 10{str(exponent).translate(_SUPERSCRIPTS)}"


def thin_points(x: Floats, y: Floats, columns: int = 2400, rows: int = 800) -> Integers:
    """The indices of the points to draw: one in each cell of a grid that is finer than a dot, as it hides the rest."""
    if len(x) < _THIN_FROM:
        return np.arange(len(x))
    point_in_cell = np.full(columns * rows, -1)
    point_in_cell[_grid_cells(x, columns) * rows + _grid_cells(y, rows)] = np.arange(len(x))
    return point_in_cell[point_in_cell >= 0]


def _grid_cells(values: Floats, cells: int) -> Indices:
    cells_per_unit = (cells - 1) / (np.ptp(values) or 1)
    return ((values - values.min()) * cells_per_unit).astype(np.int32)


def draw_dots(axes: Any, x: Floats, y: Floats, colour: str, size: float, **style: Any) -> None:
    """Draw points as dots, whose `size` is in typographic points. `style` goes to matplotlib's `plot`."""
    rasterized = len(x) > MAX_VECTOR_MARKS
    axes.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, rasterized=rasterized, **style)
