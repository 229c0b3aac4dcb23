"""The region plot: one interval of a chromosome, with its variants as dots, and its windows or genes as bars."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.results.output_files import OutputFile
from survscan.io.results.plotted_results import NO_CHROMOSOME, SET_ROWS, PlottedResults
from survscan.plots.canvas import (
    BLUE,
    MAX_VECTOR_MARKS,
    ORANGE,
    RED,
    PictureSettings,
    draw_dots,
    open_figure,
    thin_points,
)
from survscan.plots.hit_labels import find_leads, label_leads
from survscan.plots.manhattan import HitSettings, position_axis_label
from survscan.plots.named_rows import find_named_rows, positions_in_name
from survscan.plots.p_value_axis import PValueAxis, p_axis_label

log = logging.getLogger(__name__)

_NO_END = 10**15  # a position beyond any chromosome
_BASES_PER_MB = 1e6
_BAR_STYLE: dict[str, Any] = {"linewidth": 1.8, "marker": "|", "markersize": 4}


@dataclass(frozen=True)
class PlottedInterval:
    """A part of a chromosome, in base pairs, with both ends included."""

    chromosome: str
    start: int
    end: int

    def overlapping_rows(self, results: PlottedResults) -> Integers:
        standard_name = results.karyotype.standard_name
        wanted = standard_name(self.chromosome)
        spellings = [index for index, name in enumerate(results.chromosomes) if standard_name(name) == wanted]
        on_chromosome = np.isin(results.chromosome, spellings)
        return np.flatnonzero(on_chromosome & (results.end >= self.start) & (results.start <= self.end))


class _TableRow(NamedTuple):
    """One row of one of the result tables."""

    table: PlottedResults
    row: int

    @property
    def chromosome(self) -> str:
        return self.table.chromosomes[self.table.chromosome[self.row]]

    @property
    def start(self) -> int:
        return int(self.table.start[self.row])

    @property
    def end(self) -> int:
        return int(self.table.end[self.row])

    @property
    def neg_log10_p(self) -> float:
        return self.table.neg_log10_p[self.row]


@dataclass(frozen=True)
class RegionChoice:
    """The options that choose the region: a range of positions, or else the flanks of a named or the strongest row."""

    row_name: str | None  # a variant or a set
    chromosome: str | None
    start: int | None  # in base pairs
    end: int | None
    flank_bp: int  # on each side of the row

    def find_interval(self, tables: list[PlottedResults], named_rows: list[list[int]]) -> PlottedInterval:
        """The interval to draw, given each table's rows with the name. An open end is closed at the furthest row."""
        searched = PlottedInterval(self.chromosome or "", self.start or 0, _NO_END if self.end is None else self.end)
        candidates = [
            _TableRow(table, row)
            for table, named in zip(tables, named_rows, strict=True)
            for row in (named if self.row_name else self._strongest_row(table, searched))
            if table.chromosome[row] != NO_CHROMOSOME
        ]
        if not candidates:
            present = examples(dict.fromkeys(name for table in tables for name in table.chromosomes), 30) or "none"
            wanted = f"is named {quoted(self.row_name)}" if self.row_name else "is in the region"
            if positions_in_name(self.row_name):
                wanted += ", or has that CHR, POS, OTHER_ALLELE and EFFECT_ALLELE"
            raise InputError(f"no row with a place and a p-value {wanted}. The tables' chromosomes are {present}.")
        if self.start is not None or self.end is not None:
            return self._close_range(searched, [candidate.table for candidate in candidates])

        places = {(candidate.chromosome, candidate.start) for candidate in candidates}
        if self.row_name and len(places) > 1:
            raise InputError(
                f"{len(candidates)} rows are named {quoted(self.row_name)}. Give --chr, --from-bp and --to-bp."
            )
        centre = max(candidates, key=lambda candidate: candidate.neg_log10_p)
        return PlottedInterval(centre.chromosome, max(centre.start - self.flank_bp, 0), centre.end + self.flank_bp)

    def _strongest_row(self, table: PlottedResults, searched: PlottedInterval) -> list[int]:
        """The strongest row in the range, or in the whole table, if there is any."""
        if self.chromosome:
            rows = searched.overlapping_rows(table)
        else:
            rows = np.flatnonzero(table.chromosome != NO_CHROMOSOME)
        return find_leads(table, rows, max_leads=1, distance_bp=0).tolist()

    def _close_range(self, searched: PlottedInterval, tables: list[PlottedResults]) -> PlottedInterval:
        start = self.start
        if start is None:
            start = min(int(table.start[searched.overlapping_rows(table)].min()) for table in tables)
        end = self.end
        if end is None:
            end = max(int(table.end[searched.overlapping_rows(table)].max()) for table in tables)
        return PlottedInterval(searched.chromosome, start, end)


def draw_region(
    file: OutputFile,
    tables: list[PlottedResults],
    choice: RegionChoice,
    hit_settings: HitSettings,
    picture: PictureSettings,
) -> None:
    """Draw a region from the results for variants, for sets, or for both, and write the picture to `file`."""
    named_rows = find_named_rows(tables, choice.row_name)
    named_by_unit = {table.unit: named for table, named in zip(tables, named_rows, strict=True)}
    interval = choice.find_interval(tables, named_rows)
    rows_by_table = [(table, interval.overlapping_rows(table)) for table in tables]
    layers = [(table, rows) for table, rows in rows_by_table if len(rows)]
    counts = " and ".join(f"{len(rows):,} {table.unit}" for table, rows in layers)
    log.info("%s in %s:%s-%s", counts, interval.chromosome, interval.start, interval.end)
    top = max(max(table.neg_log10_p[rows].max(), hit_settings.threshold_height(table)) for table, rows in layers)
    p_axis = PValueAxis.up_to(top, hit_settings.log_above)

    with open_figure(file, picture, width=7.2, height=3.4) as figure:
        axes = figure.subplots()
        lead_names = []
        lead_points = []
        for table, rows in layers:
            colour = ORANGE if table.unit == SET_ROWS else BLUE
            x, y = _draw_rows(axes, table, rows, interval, p_axis, colour)
            p_axis.draw_threshold(axes, hit_settings.threshold_height(table), colour)
            leads = rows.searchsorted(_rows_to_name(table, rows, named_by_unit[table.unit], hit_settings))
            lead_names += [table.names[row] for row in rows[leads].tolist()]
            lead_points.append(np.array([x[leads], y[leads]]))
        lead_x, lead_y = np.hstack(lead_points)
        axes.plot(lead_x, lead_y, "D", color=RED, markersize=4, markeredgewidth=0, zorder=4)

        p_axis.draw(axes, p_axis_label("P" if len(tables) > 1 else hit_settings.p_column))
        margin = max(interval.end - interval.start, 100) / 100
        axes.set_xlim((interval.start - margin) / _BASES_PER_MB, (interval.end + margin) / _BASES_PER_MB)
        axes.set_xlabel(position_axis_label(interval.chromosome))
        if len(layers) > 1:
            figure.legend(loc="outside lower right", ncols=2)
        label_leads(axes, lead_names, lead_x, lead_y)


def _draw_rows(
    axes: Axes, table: PlottedResults, rows: Integers, interval: PlottedInterval, p_axis: PValueAxis, colour: str
) -> tuple[Floats, Floats]:
    """Draw variants as dots, or sets as bars that are cut to the interval. Return x and y of each row's middle."""
    start = table.start[rows].clip(interval.start, interval.end) / _BASES_PER_MB
    end = table.end[rows].clip(interval.start, interval.end) / _BASES_PER_MB
    x = (start + end) / 2
    y = p_axis.coordinate(table.neg_log10_p[rows])
    drawn = thin_points(x, y)
    label = table.unit.capitalize()
    if table.unit == SET_ROWS:
        # All the bars are one line, which a NaN breaks after each.
        bar_x = np.column_stack([start, end, np.full(len(y), np.nan)])[drawn].ravel()
        rasterized = len(drawn) > MAX_VECTOR_MARKS
        axes.plot(bar_x, y[drawn].repeat(3), color=colour, label=label, rasterized=rasterized, **_BAR_STYLE)
    else:
        draw_dots(axes, x[drawn], y[drawn], colour, 3.2, label=label, zorder=3)
    return x, y


def _rows_to_name(table: PlottedResults, rows: Integers, named_rows: list[int], hit_settings: HitSettings) -> Integers:
    """Of `rows`: the one that was asked for, the strongest, and the sets that are hits and overlap no stronger lead."""
    asked_for = np.intersect1d(named_rows, rows)
    max_leads = hit_settings.max_labels if table.unit == SET_ROWS else 1
    leads = find_leads(table, rows, max_leads, distance_bp=0)
    strongest = leads[:1]
    others = leads[1:]
    other_hits = others[table.neg_log10_p[others] >= hit_settings.threshold_height(table)]
    named = list(dict.fromkeys([*asked_for, *strongest, *other_hits]))
    return np.array(named, np.int64)[: hit_settings.max_labels]
