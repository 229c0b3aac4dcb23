"""Kaplan-Meier curves of groups of people, above a table of their numbers at risk.

The groups are genotypes in `plot survival`. In `predict` they are the held-out people of low and of high predicted
risk, as in Figure 2 of Tzeng et al. (2014).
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

_MAX_CENSORING_MARKS = 300  # in all groups together. More would hide the curves, so then none is drawn.
_MAX_STEPS = 3000  # of one curve; a longer one is drawn at evenly spaced events
_LEGEND_ROOM = 1.35  # the height of the survival axis, over the greatest fall of a curve
_FULL_AXIS_FROM = 0.4  # a survival axis that needs less height than this does not start at 0


@dataclass(frozen=True)
class PlottedGroup:
    """The people of one curve."""

    name: str
    people: Flags  # for each row of the data, whether it is in the group
    colour: str


@dataclass(frozen=True)
class CurveStyle:
    """How the curves are drawn."""

    time_label: str
    confidence_level: float = 0.95  # of the pointwise bands, or 0 for none
    cumulative: bool = False  # whether to draw 1 − survival

    def height(self, survival: Floats) -> Floats:
        return 1 - survival if self.cumulative else survival


def draw_curves(axes: Any, table_axes: Any, data: SurvivalData, groups: list[PlottedGroup], style: CurveStyle) -> None:
    """Draw the curve of each group that has people on `axes`, and their numbers at risk on `table_axes` below it."""
    curves = [(group, KaplanMeier.of(data, group.people)) for group in groups if group.people.any()]
    first_time = data.entry.min() if data.has_entry else 0
    lowest = 1.0
    for group, curve in curves:
        lowest = min(lowest, _draw_curve(axes, data, group, curve, first_time, style))
        _warn_of_early_zero(group, curve)
    ticks = _set_time_axis(axes, first_time, data.time.max(), style)
    _set_survival_axis(axes, lowest, style)
    axes.legend(loc="upper left" if style.cumulative else "best", fontsize=7, handlelength=1.4)
    _draw_numbers_at_risk(table_axes, curves, ticks)
    table_axes.set_xlim(axes.get_xlim())


def _draw_curve(
    axes: Any, data: SurvivalData, group: PlottedGroup, curve: KaplanMeier, first_time: float, style: CurveStyle
) -> float:
    """Draw one curve with its band and censoring marks, and return the lowest survival that the axis should show."""
    event_count = len(curve.times)
    events = np.unique(np.linspace(0, event_count - 1, min(event_count, _MAX_STEPS)).round()).astype(int)
    # The line starts at 1 at the first entry, steps at those events, and goes on to the last exit.
    times = np.concatenate([[max(curve.entry_times[0], first_time)], curve.times[events], curve.exit_times[-1:]])
    events_so_far = np.concatenate([[0], events + 1, [event_count]])

    def at_steps(after_each_event: Floats) -> Floats:
        return np.append(1, after_each_event)[events_so_far]

    survival = at_steps(curve.survival)
    low, high = map(at_steps, curve.confidence_limits(style.confidence_level))
    label = f"{printable_label(group.name)}: {data.event[group.people].sum():,} events in {group.people.sum():,}"
    axes.step(times, style.height(survival), where="post", color=group.colour, linewidth=1.2, label=label)

    lowest = survival[-1]
    # Greenwood's variance does not hold for weights, clusters or relatives.
    if style.confidence_level and not (data.needs_sandwich or data.relatedness):
        band_style = {"step": "post", "color": group.colour, "alpha": 0.13, "linewidth": 0}
        axes.fill_between(times, style.height(low), style.height(high), **band_style)
        lowest_of_band = max(np.nanmin(low), 1 - 2 * (1 - survival[-1]))  # shown as far as twice the curve's fall
        lowest = min(lowest_of_band, lowest)
    if (~data.event).sum() <= _MAX_CENSORING_MARKS:
        mark_heights = style.height(curve.survival_at(curve.censoring_times))
        axes.plot(curve.censoring_times, mark_heights, "|", color=group.colour, markersize=3.5, markeredgewidth=0.6)
    return lowest


def _warn_of_early_zero(group: PlottedGroup, curve: KaplanMeier) -> None:
    """With delayed entry, all of a small early risk set may have the event, and the curve then stays at 0."""
    at_zero = curve.survival == 0
    if not at_zero.any():
        return
    time = curve.times[at_zero.argmax()]
    if curve.entry_times[-1] >= time:
        log.warning("the curve of %s reaches 0 at %g, before some of them enter. See --from-time.", group.name, time)


def _set_time_axis(axes: Any, first: float, last: float, style: CurveStyle) -> Floats:
    """Returns the times of the ticks."""
    span = last - first or 1
    round_times = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(first, first + span)
    ticks = np.array([time for time in round_times if first <= time <= last])
    axes.set(xticks=ticks, xlim=(first - 0.06 * span, last + 0.04 * span), xlabel=printable_label(style.time_label, 60))
    return ticks


def _set_survival_axis(axes: Any, lowest: float, style: CurveStyle) -> None:
    span = min(1.0, _LEGEND_ROOM * (1 - lowest)) or 1.0
    if style.cumulative:
        axes.set_ylim(0, 1.02 * span)
        axes.set_ylabel("1 − survival")
        return
    if span >= _FULL_AXIS_FROM:
        span = 1.0
    axes.set_ylim(1 - span, 1 + span / 50)
    axes.set_ylabel("Survival")


def _draw_numbers_at_risk(axes: Any, curves: list[tuple[PlottedGroup, KaplanMeier]], times: Floats) -> None:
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
    file: OutputFile, data: SurvivalData, rows: Flags, panels: dict[str, RiskScores | None], time_label: str
) -> None:
    """Draw the held-out people's survival by predicted risk, with a panel for each risk score, on one vertical scale.

    `panels` has the scores by title, and None for one that could not be computed. `rows` picks the people of `data`
    from those who have scores.
    """
    picture = PictureSettings(title="Held-out people, by the median risk in training")
    with open_figure(file, picture, width=7.2, height=3.9) as figure:
        curve_axes, table_axes = figure.subplots(2, len(panels), height_ratios=[8, 1])
        for (name, risks), axes, below in zip(panels.items(), curve_axes, table_axes, strict=True):
            if risks:
                draw_curves(axes, below, data, _risk_groups(risks.high_risk[rows]), CurveStyle(time_label))
                axes.set_title(f"{printable_label(name, 40)}\n{_describe_discrimination(risks)}")
            else:
                axes.set_title(f"{printable_label(name, 40)}\nNo risk score: see STATUS in the table")
                axes.set_axis_off()
                below.set_axis_off()
        lowest = min(axes.get_ylim()[0] for axes in curve_axes if axes.axison)
        for axes in curve_axes:
            axes.set_ylim(lowest, 1 + (1 - lowest) / 50)


def _risk_groups(high_risk: Flags) -> list[PlottedGroup]:
    if high_risk.all() or not high_risk.any():
        return [PlottedGroup("Everyone", np.ones(len(high_risk), bool), BLUE)]
    return [PlottedGroup("Low risk", ~high_risk, BLUE), PlottedGroup("High risk", high_risk, RED)]


def _describe_discrimination(risks: RiskScores) -> str:
    log_p = risks.log_rank.log_p
    test = "No log-rank test" if np.isnan(log_p) else f"Log-rank {format_p_value(log_p)}"
    return f"{test}; concordance {risks.concordance.value:.3f}"
