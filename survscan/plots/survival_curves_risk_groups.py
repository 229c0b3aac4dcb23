"""The held-out people's survival by predicted risk, as in Figure 2 of Tzeng et al. (2014)."""

import numpy as np

from survscan.arrays import Flags
from survscan.association.risk_prediction import Risks
from survscan.io.results.output_files import Sink
from survscan.models.survival_data import SurvivalData
from survscan.plots.canvas import BLUE, RED, Page, drawing, p_text, shown
from survscan.plots.survival_curves import CurveStyle, Group, draw_curves


def draw_risk_groups(file: Sink, data: SurvivalData, rows: Flags, panels: dict[str, Risks | None], time: str) -> None:
    """`rows` picks the people of `data` from those of the risks."""
    with drawing(file, Page("Held-out people, by the median risk in training"), 7.2, 3.9) as figure:
        grid = figure.subplots(2, len(panels), height_ratios=[8, 1])
        for (name, risks), (axes, table) in zip(panels.items(), grid.T, strict=True):
            if not risks:
                axes.set_title(f"{shown(name, 40)}\nNo risk score: see STATUS in the table")
                axes.set_axis_off()
                table.set_axis_off()
                continue
            groups = [Group("Low risk", ~risks.high[rows], BLUE), Group("High risk", risks.high[rows], RED)]
            if not all(group.people.any() for group in groups):
                groups = [Group("Everyone", np.ones(len(data.time), bool), BLUE)]
            draw_curves(axes, table, data, groups, CurveStyle(time))
            test = "No log-rank test" if np.isnan(risks.groups.log_p) else f"Log-rank {p_text(risks.groups.log_p)}"
            axes.set_title(f"{shown(name, 40)}\n{test}; concordance {risks.concordance.value:.3f}")
        lowest = min(axes.get_ylim()[0] for axes in grid[0] if axes.axison)
        for axes in grid[0]:
            axes.set_ylim(lowest, 1 + (1 - lowest) / 50)
