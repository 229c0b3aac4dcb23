"""One stretch of a chromosome: its variants as points, and its windows or genes as bars."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.results.output_files import OutputFile
from survscan.io.results.plotted_results import NO_CHROMOSOME, SET_ROWS, PlottedResults
from survscan.plots.canvas import BLUE, ORANGE, RED, PictureSettings, Scale, dots, open_figure, p_label, thin_points
from survscan.plots.manhattan import HitSettings, find_leads, name_leads, position_label

log = logging.getLogger(__name__)

_BARS: dict[str, Any] = {"linewidth": 1.8, "marker": "|", "markersize": 4}


@dataclass(frozen=True)
class Stretch:
    chromosome: str
    start: int
    end: int

    def rows(self, findings: PlottedResults) -> Integers:
        key = findings.karyotype.standard_name
        own = [k for k, name in enumerate(findings.chromosomes) if key(name) == key(self.chromosome)]
        return np.flatnonzero(
            np.isin(findings.chromosome, own) & (findings.end >= self.start) & (findings.start <= self.end)
        )


@dataclass(frozen=True)
class RegionChoice:
    """A range of a chromosome; or else the flanks of a named row, or of the strongest one."""

    row_name: str | None
    chromosome: str | None
    start: int | None
    end: int | None
    flank_bp: int

    def stretch(self, tables: list[PlottedResults]) -> Stretch:
        whole = Stretch(self.chromosome or "", self.start or 0, 10**15 if self.end is None else self.end)
        found = [(x, row) for x in tables for row in self._candidates(x, whole) if x.chromosome[row] != NO_CHROMOSOME]
        if not found:
            present = examples(dict.fromkeys(name for x in tables for name in x.chromosomes), 30) or "none"
            what = f"is named {quoted(self.row_name)}" if self.row_name else "is in the region"
            raise InputError(f"no row with a place and a p-value {what}. The tables' chromosomes are {present}.")
        if self.start is not None or self.end is not None:
            first = min(x.start[whole.rows(x)].min() for x, _ in found) if self.start is None else self.start
            last = max(x.end[whole.rows(x)].max() for x, _ in found) if self.end is None else self.end
            return Stretch(whole.chromosome, int(first), int(last))
        if self.row_name and len({(x.chromosomes[x.chromosome[row]], x.start[row]) for x, row in found}) > 1:
            raise InputError(f"{len(found)} rows are named {quoted(self.row_name)}. Give --chr, --from-bp and --to-bp.")
        table, row = max(found, key=lambda pair: pair[0].neg_log10_p[pair[1]])
        start, end = max(int(table.start[row]) - self.flank_bp, 0), int(table.end[row]) + self.flank_bp
        return Stretch(table.chromosomes[table.chromosome[row]], start, end)

    def _candidates(self, findings: PlottedResults, whole: Stretch) -> list[int]:
        if self.row_name:
            return findings.names.rows_of(self.row_name)
        rows = whole.rows(findings) if self.chromosome else np.flatnonzero(findings.chromosome != NO_CHROMOSOME)
        return find_leads(findings, rows, 1, 0).tolist()


def draw_region(
    file: OutputFile, tables: list[PlottedResults], choice: RegionChoice, marking: HitSettings, page: PictureSettings
) -> None:
    stretch = choice.stretch(tables)
    inside = [(table, rows) for table in tables if len(rows := stretch.rows(table))]
    counts = " and ".join(f"{len(rows):,} {table.unit}" for table, rows in inside)
    log.info("%s in %s:%s-%s", counts, stretch.chromosome, stretch.start, stretch.end)
    top = max(max(table.neg_log10_p[rows].max(), marking.line(table)) for table, rows in inside)
    scale, names, spots = Scale.reaching(top, marking.log_above), list[str](), list[Floats]()
    with open_figure(file, page, 7.2, 3.4) as figure:
        axes = figure.subplots()
        for table, rows in inside:
            start, end = (x.clip(stretch.start, stretch.end) / 1e6 for x in (table.start[rows], table.end[rows]))
            x, y, label = (start + end) / 2, scale(table.neg_log10_p[rows]), table.unit.capitalize()
            kept, colour = thin_points(x, y), ORANGE if table.unit == SET_ROWS else BLUE
            if table.unit == SET_ROWS:
                ends = np.column_stack([start, end, np.full(len(y), np.nan)])[kept].ravel()
                axes.plot(ends, y[kept].repeat(3), color=colour, label=label, rasterized=len(kept) > 2000, **_BARS)
            else:
                dots(axes, x[kept], y[kept], colour, 3.2, label=label, zorder=3)
            scale.mark_threshold(axes, marking.line(table), colour)
            leads = rows.searchsorted(_leads(table, rows, choice.row_name, marking))
            names += [table.names[row] for row in rows[leads].tolist()]
            spots.append(np.array([x[leads], y[leads]]))
        x, y = np.hstack(spots)
        axes.plot(x, y, "D", color=RED, markersize=4, markeredgewidth=0, zorder=4)
        scale.lay_out(axes, p_label("P" if len(tables) > 1 else marking.p_column))
        margin = max(stretch.end - stretch.start, 100) / 100
        axes.set_xlim((stretch.start - margin) / 1e6, (stretch.end + margin) / 1e6)
        axes.set_xlabel(position_label(stretch.chromosome))
        if len(inside) > 1:
            figure.legend(loc="outside lower right", ncols=2)
        name_leads(axes, names, x, y)


def _leads(table: PlottedResults, rows: Integers, name: str | None, marking: HitSettings) -> Integers:
    """The row that was asked for, the strongest one, and the sets that are hits of their own."""
    asked = np.intersect1d(table.names.rows_of(name) if name else [], rows)
    leads = find_leads(table, rows, marking.max_labels if table.unit == SET_ROWS else 1, 0)
    hits = leads[1:][table.neg_log10_p[leads[1:]] >= marking.line(table)]
    return np.array([*dict.fromkeys([*asked, *leads[:1], *hits])], np.int64)[: marking.max_labels]
