"""The vertical axis of −log10 P that Manhattan, region and QQ plots share.

A height is a value of −log10 P. The axis may bend, and be logarithmic above the bend b, so that one huge hit does not
flatten the others. A height h above the bend is then drawn at b + (b / 3) ln(h / b).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from survscan.arrays import Floats
from survscan.plots.canvas import GREY

_COMPRESSION = 3  # beyond the bend, a factor of e takes a third of the height below it
_HEADROOM = 1.18  # the top of the axis over its highest point, which leaves room for that point's name
_MAX_TICK_DENSITY = 14  # ticks above the bend are further apart than the axis's length over this
_BEND_MARK: dict[str, Any] = {
    "marker": [(-1, -0.6), (1, 0.6)],
    "markersize": 7,
    "color": "black",
    "markeredgewidth": 0.6,
}


@dataclass(frozen=True)
class PValueAxis:
    """An axis from 0 that is linear up to `bend`, and logarithmic beyond it."""

    top: float  # the greatest height to be shown
    bend: float  # infinite for a linear axis

    @classmethod
    def up_to(cls, top: float, log_above: float) -> Self:
        """Bend at `log_above`, unless that is 0. A bend is harder to read, so `top` must be over twice as high."""
        return cls(top, log_above if 0 < 2 * log_above < top else math.inf)

    def coordinate(self, height: Any) -> Floats:
        """Where a height, or each of an array of them, is drawn."""
        if self.bend > self.top:
            return np.asarray(height, np.float64)
        return np.minimum(height, self.bend) + self.bend / _COMPRESSION * np.log(np.maximum(height / self.bend, 1))

    def draw(self, axes: Axes, label: str) -> None:
        """Set the limits, ticks and label of the vertical axis, and mark any bend."""
        limit = float(self.coordinate(self.top)) * _HEADROOM
        if self.bend < self.top:
            ticks = self._ticks_with_bend(limit)
            axes.plot([0], [self.bend], transform=axes.get_yaxis_transform(), clip_on=False, **_BEND_MARK)
            label += f"  (logarithmic above {self.bend:g})"
        else:
            ticks = _linear_ticks(limit, intervals=6)
        axes.set_yticks(self.coordinate(np.array(ticks)), [f"{tick:,.10g}" for tick in ticks])
        axes.set_ylim(0, limit)
        axes.set_ylabel(label)

    def draw_threshold(self, axes: Axes, height: float, colour: str = GREY) -> None:
        """Draw a dashed line across the plot."""
        axes.axhline(float(self.coordinate(height)), color=colour, linewidth=0.6, linestyle=(0, (5, 3)), zorder=1)

    def _ticks_with_bend(self, limit: float) -> list[float]:
        """Even ticks up to the bend, and then those of 1, 2, 5, 10, 20, … that have room below `limit`."""
        ticks = _linear_ticks(self.bend, intervals=4)
        for tick in (digit * 10.0**power for power in range(10) for digit in (1, 2, 5)):
            lowest_free = self.coordinate(ticks[-1]) + limit / _MAX_TICK_DENSITY
            if tick > self.bend and lowest_free < self.coordinate(tick) < limit:
                ticks.append(tick)
        return ticks


def _linear_ticks(top: float, intervals: int) -> list[float]:
    return [tick for tick in MaxNLocator(intervals, steps=[1, 2, 5, 10]).tick_values(0, top) if tick <= top]


def p_axis_label(column: str) -> str:
    """The label for the p-values in a table's `column`."""
    return f"−log₁₀ {column}"
