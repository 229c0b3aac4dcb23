"""The axis of −log10 P, and the names of hits."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from survscan.arrays import Floats
from survscan.plots.canvas import GREY, shown

_SQUEEZE = 3  # beyond the bend, a factor of e takes a third of the height below it
_ROOM = 1.18  # above the highest point, for its name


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
    """Each name takes the nearest free place above its point, first come first served. Returns how many found none."""
    figure: Any = axes.figure
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or the places would move
    frame, point, spots = axes.get_window_extent(), figure.dpi / 72, axes.transData.transform(np.column_stack([x, y]))
    taken, lacking = [Bbox([spot, spot]).padded(2 * point) for spot in spots], 0
    for name, spot, at in zip(names, spots, zip(x, y, strict=True), strict=True):
        text = axes.annotate(shown(name), at, (0, 0), textcoords="offset points", ha="center", va="bottom", size=6.5)
        box = text.get_window_extent()
        half = box.width / 2 / point
        steps = [(side * (half + 3), rise) for rise in range(4, 90, 3) for side in (0, 0.5, -0.5, 1, -1, 2, -2)]
        for right, up in sorted(steps, key=lambda step: math.hypot(*step)):
            moved = box.translated(right * point, up * point)
            if frame.contains(*moved.min) and frame.contains(*moved.max) and not moved.count_overlaps(taken):
                break
        else:
            text.remove()
            lacking += 1
            continue
        text.set_position((right, up))
        taken.append(moved.padded(point))
        if up > 4 or abs(right) > half:
            end = axes.transData.inverted().transform([np.clip(spot[0], moved.x0, moved.x1), moved.y0])
            axes.plot(*zip(at, end, strict=True), color=GREY, linewidth=0.4, zorder=1, scalex=False, scaley=False)
    return lacking
