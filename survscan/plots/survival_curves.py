"""Kaplan-Meier curves of groups, above their numbers at risk.

The held-out people's survival by predicted risk, as in Figure 2 of Tzeng et al. (2014).
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from survscan.arrays import Flags, Floats
from survscan.association.risk_prediction import RiskScores
from survscan.io.results.output_files import OutputFile
from survscan.models.curves.kaplan_meier import KaplanMeier
from survscan.models.survival_data import SurvivalData
from survscan.plots.canvas import BLUE, RED, PictureSettings, format_p_value, open_figure, printable_label

log = logging.getLogger(__name__)

_MOST_MARKS = 300  # of censoring. More would hide the curves.
_MOST_STEPS = 3000
_RARE = 0.4  # curves that fall less than this get an axis that does not start at 0


@dataclass(frozen=True)
class PlottedGroup:
    name: str
    people: Flags
    colour: str


@dataclass(frozen=True)
class CurveStyle:
    time_label: str
    confidence_level: float = 0.95  # of the bands, or 0 for none
    cumulative: bool = False


def draw_curves(axes: Any, table: Any, data: SurvivalData, groups: list[PlottedGroup], style: CurveStyle) -> None:
    """`table` is the axes below. Greenwood's bands do not hold for weights or relatives, so those have none."""
    curves = [(group, KaplanMeier.of(data, group.people)) for group in groups if group.people.any()]
    first, last = data.entry.min() if data.has_entry else 0, data.time.max()
    banded, lowest = style.confidence_level and not (data.needs_sandwich or data.relatedness), 1.0

    def drawn(survival: Floats) -> Floats:
        return 1 - survival if style.cumulative else survival

    for group, curve in curves:
        some = np.unique(np.linspace(0, len(curve.times) - 1, min(len(curve.times), _MOST_STEPS)).round()).astype(int)
        times = np.concatenate([[max(curve.entries[0], first)], curve.times[some], curve.exits[-1:]])
        steps = np.concatenate([[0], some + 1, [len(curve.times)]])
        survival, low, high = (
            np.append(1, x)[steps] for x in (curve.survival, *curve.confidence_limits(style.confidence_level))
        )
        label = f"{printable_label(group.name)}: {data.event[group.people].sum():,} events in {group.people.sum():,}"
        axes.step(times, drawn(survival), where="post", color=group.colour, linewidth=1.2, label=label)
        if banded:
            axes.fill_between(times, drawn(low), drawn(high), step="post", color=group.colour, alpha=0.13, linewidth=0)
        if (~data.event).sum() <= _MOST_MARKS:
            marks = {"color": group.colour, "markersize": 3.5, "markeredgewidth": 0.6}
            axes.plot(curve.censoring_times, drawn(curve.survival_at(curve.censoring_times)), "|", **marks)
        lowest = min(lowest, max(np.nanmin(low), 1 - 2 * (1 - survival[-1])) if banded else 1, survival[-1])
        if not survival[-1] and curve.entries[-1] >= (end := curve.times[(curve.survival == 0).argmax()]):
            log.warning("the curve of %s reaches 0 at %g, before some of them enter. See --from-time.", group.name, end)
    span = last - first or 1
    ticks = np.array(
        [x for x in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(first, first + span) if first <= x <= last]
    )
    axes.set(xticks=ticks, xlim=(first - 0.06 * span, last + 0.04 * span), xlabel=printable_label(style.time_label, 60))
    fall = min(1.0, 1.35 * (1 - lowest)) or 1.0  # with room for the legend
    fall = fall if style.cumulative or fall < _RARE else 1.0
    axes.set_ylim((0, 1.02 * fall) if style.cumulative else (1 - fall, 1 + fall / 50))
    axes.set_ylabel("1 − survival" if style.cumulative else "Survival")
    axes.legend(loc="upper left" if style.cumulative else "best", fontsize=7, handlelength=1.4)
    _draw_numbers(table, curves, ticks)
    table.set_xlim(axes.get_xlim())


def _draw_numbers(axes: Any, curves: list[tuple[PlottedGroup, KaplanMeier]], times: Floats) -> None:
    for row, (_, curve) in enumerate(curves):
        for time, count in zip(times, curve.number_at_risk(times), strict=True):
            axes.text(time, row, f"{count:,}", ha="center", va="center", size=7)
    axes.set_yticks(range(len(curves)), [printable_label(group.name, 14) for group, _ in curves], size=7)
    for label, (group, _) in zip(axes.get_yticklabels(), curves, strict=True):
        label.set_color(group.colour)
    axes.set(xticks=[], ylim=(len(curves) - 0.5, -0.5), frame_on=False)
    axes.tick_params(length=0)
    axes.set_title("Number at risk", loc="left", size=7, pad=3)


def draw_risk_groups(
    file: OutputFile, data: SurvivalData, rows: Flags, panels: dict[str, RiskScores | None], time: str
) -> None:
    """`rows` picks the people of `data` from those of the risks."""
    with open_figure(file, PictureSettings("Held-out people, by the median risk in training"), 7.2, 3.9) as figure:
        grid = figure.subplots(2, len(panels), height_ratios=[8, 1])
        for (name, risks), (axes, table) in zip(panels.items(), grid.T, strict=True):
            if not risks:
                axes.set_title(f"{printable_label(name, 40)}\nNo risk score: see STATUS in the table")
                axes.set_axis_off()
                table.set_axis_off()
                continue
            groups = [
                PlottedGroup("Low risk", ~risks.high_risk[rows], BLUE),
                PlottedGroup("High risk", risks.high_risk[rows], RED),
            ]
            if not all(group.people.any() for group in groups):
                groups = [PlottedGroup("Everyone", np.ones(len(data.time), bool), BLUE)]
            draw_curves(axes, table, data, groups, CurveStyle(time))
            test = (
                "No log-rank test"
                if np.isnan(risks.log_rank.log_p)
                else f"Log-rank {format_p_value(risks.log_rank.log_p)}"
            )
            axes.set_title(f"{printable_label(name, 40)}\n{test}; concordance {risks.concordance.value:.3f}")
        lowest = min(axes.get_ylim()[0] for axes in grid[0] if axes.axison)
        for axes in grid[0]:
            axes.set_ylim(lowest, 1 + (1 - lowest) / 50)
