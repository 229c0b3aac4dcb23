"""From the genotyped people and the user's tables to the data that a model is fitted to."""

import logging

import numpy as np

from survscan.errors import InputError, quoted
from survscan.formats.column import Column
from survscan.models.base import SurvivalData
from survscan.study.design import Variable, design_matrix, number_strata
from survscan.study.outcome import merge_close_times, read_events, read_times
from survscan.study.people import Roster
from survscan.study.sources import Phenotypes, Source, Sources, find_sources

log = logging.getLogger(__name__)


def assemble(roster: Roster, asked: Phenotypes, id_column: str | None) -> SurvivalData:
    """The complete cases, in the order of the genotype file. The others are dropped from the roster."""
    sources = find_sources(asked, id_column)
    columns = _read_columns(roster, sources)
    time = Variable(sources.time[1], read_times(columns[sources.time]))
    event = Variable(sources.event[1], read_events(columns[sources.event], asked.event_values))
    times = [time]
    if sources.entry:
        times.append(Variable(sources.entry[1], read_times(columns[sources.entry])))
    covariates = [Variable.covariate(columns[source], source in sources.factors) for source in sources.covariates]
    strata = [Variable.categorical(columns[source]) for source in sources.strata]

    rows = np.ones(len(roster.positions), bool)
    for source, variable in zip(sources.used, [time, event, *times[1:], *covariates, *strata], strict=True):
        missing = np.isnan(variable.values)
        if missing.all():
            raise InputError(f"{source[0].path}, column {quoted(variable.name)}: missing for everyone in the study")
        if missing.any():
            log.info("%s is missing for %s people", variable.name, f"{missing.sum():,}")
        rows &= ~missing
    roster.drop(~rows, "have a missing value")

    exits, *entries = merge_close_times(*(variable.values[rows] for variable in times))
    entry = entries[0] if entries else np.full(len(exits), -np.inf)
    if sources.entry:
        columns[sources.entry].take(np.flatnonzero(rows)).refuse(entry > exits, f"is after their {quoted(time.name)}")
    followed = entry < exits
    roster.drop(~followed, "leave the study when they enter it")
    rows[rows] = followed

    events = event.values[rows] == 1
    if not events.any():
        place = f"{asked.pheno}, column {quoted(event.name)}"
        raise InputError(f"{place}: none of the {len(events):,} people in the study had the event")
    design, terms = design_matrix(covariates, rows)
    return SurvivalData(
        exits[followed], events, entry[followed], number_strata(strata, rows), design, terms, asked.ties
    )


def _read_columns(roster: Roster, sources: Sources) -> dict[Source, Column]:
    """Each column that the model uses, for the people who are in all files."""
    joined = []
    for file in sources.files:
        table = file.read([name for owner, name in sources.used if owner is file])
        joined.append((file, table.columns, roster.join(table.people)))
    return {
        (file, name): column.take(rows[roster.positions])
        for file, columns, rows in joined
        for name, column in columns.items()
    }
