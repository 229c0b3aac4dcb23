"""From the genotyped people and the user's tables to the data that a model is fitted to."""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import TableColumn
from survscan.models.survival_data import SurvivalData
from survscan.study.people.id_matching import ABSENT
from survscan.study.people.people_selection import RemainingPeople
from survscan.study.phenotypes.column_roles import PhenotypeChoice, Source, Sources, find_sources
from survscan.study.phenotypes.design import DesignVariable, design_matrix, number_strata
from survscan.study.phenotypes.outcomes import merge_close_times, read_events, read_times, read_trait, warn_of_sampling

log = logging.getLogger(__name__)

_LARGEST_OFFSET = 30
_LISTED_VALUES = 10


def read_endpoint_data(
    roster: RemainingPeople, asked: PhenotypeChoice, id_column: str | None
) -> list[tuple[Integers, SurvivalData]]:
    """For each endpoint its complete cases, in the order of the genotype file, with their positions there."""
    families = asked.cluster is not None and asked.cluster.upper() == "FID" and roster.people.has_families
    sources = find_sources(replace(asked, cluster=None) if families else asked, id_column)
    columns = _read_columns(roster, sources, asked)
    design = _Design(
        [(x, DesignVariable.covariate(columns[x], x in sources.factors)) for x in sources.covariates],
        [(x, DesignVariable.categorical(columns[x])) for x in sources.strata],
        {role: (x, _READERS[role](columns[x])) for role, x in sources.roles.items()},
        roster.people.take(roster.positions).family_numbers if families else None,
    )
    cohorts = []
    for (_, name), (time, event) in zip(asked.endpoints, sources.endpoints, strict=True):
        if len(sources.endpoints) > 1:
            log.info("Endpoint %s:", name)
        own = copy(roster)
        if asked.ranked:
            data = _one_trait(own, columns, time, design, asked)
        else:
            data = _one_endpoint(own, columns, time, event, design, asked)
        cohorts.append((own.positions, replace(data, endpoint=name)))
    return cohorts


@dataclass(frozen=True)
class _Design:
    """What all endpoints share."""

    covariates: list[tuple[Source, DesignVariable]]
    strata: list[tuple[Source, DesignVariable]]
    roles: dict[str, tuple[Source, Floats]]
    families: Integers | None

    @property
    def columns(self) -> list[tuple[Source, Floats]]:
        return [*self.roles.values(), *((source, x.values) for source, x in (*self.covariates, *self.strata))]

    def clusters(self, rows: Flags, asked: PhenotypeChoice) -> Integers | None:
        given = self.roles["cluster"][1] if "cluster" in self.roles else self.families
        if given is None:
            return None
        cluster = np.unique(given[rows], return_inverse=True)[1]
        if not cluster.any():
            place = f"{asked.pheno_path}: --cluster {quoted(asked.cluster)}"
            raise InputError(f"{place} puts everyone in the study in one cluster")
        return cluster


def _one_trait(
    roster: RemainingPeople, columns: dict[Source, TableColumn], trait: Source, design: _Design, asked: PhenotypeChoice
) -> SurvivalData:
    """Only its ranks are kept, so no increasing transformation can change a result."""
    given = read_trait(columns[trait])
    rows = _complete([(trait, given), *design.columns])
    roster.drop(~rows, "have a missing value")
    (values, ranks, counts), people = np.unique(given[rows], return_inverse=True, return_counts=True), int(rows.sum())
    if len(values) == 1:
        raise InputError(f"{asked.pheno_path}, column {quoted(trait[1])}: everyone in the study has {values[0]:g}")
    if len(values) <= _LISTED_VALUES:
        log.info("Values of %s: %s", trait[1], ", ".join(f"{x:g} ({n:,})" for x, n in zip(values, counts, strict=True)))
    matrix, terms = design_matrix([variable for _, variable in design.covariates], rows)
    event, entry, stratum = np.ones(people, bool), np.full(people, -np.inf), np.zeros(people, np.int64)
    data = SurvivalData(ranks.astype(np.float64) + 1, event, entry, stratum, matrix, terms, asked.ties)
    return replace(data, cluster=design.clusters(rows, asked), ranked=True)


def _one_endpoint(
    roster: RemainingPeople,
    columns: dict[Source, TableColumn],
    time: Source,
    event: Source,
    design: _Design,
    asked: PhenotypeChoice,
) -> SurvivalData:
    times, (events, competing) = read_times(columns[time]), read_events(columns[event], asked.event_values)
    rows = _complete([(time, times), (event, events), *design.columns])
    roster.drop(~rows, "have a missing value")
    roles = {role: values for role, (_, values) in design.roles.items()}
    if "weight" in roles:
        roster.drop(roles["weight"][rows] == 0, "have the weight 0")
        rows &= roles["weight"] > 0

    exits, *entries = merge_close_times(times[rows], *([roles["entry"][rows]] if "entry" in roles else []))
    entry = entries[0] if entries else np.full(len(exits), -np.inf)
    if entries:
        column = columns[design.roles["entry"][0]].take(np.flatnonzero(rows))
        column.refuse_where(entry > exits, f"is after their {quoted(time[1])}")
    followed = entry < exits
    roster.drop(~followed, "leave the study when they enter it")
    rows[rows] = followed

    had_event = events[rows] == 1
    if not had_event.any():
        place = f"{asked.pheno_path}, column {quoted(event[1])}"
        raise InputError(f"{place}: none of the {len(had_event):,} people in the study had the event")
    matrix, terms = design_matrix([variable for _, variable in design.covariates], rows)
    stratum = number_strata([variable for _, variable in design.strata], rows)
    data = SurvivalData(exits[followed], had_event, entry[followed], stratum, matrix, terms, asked.ties)
    offset, weight = (roles[role][rows] if role in roles else None for role in ("offset", "weight"))
    return replace(data, offset=offset, weight=weight, cluster=design.clusters(rows, asked), competing=competing)


def _complete(columns: list[tuple[Source, Floats]]) -> Flags:
    rows = np.ones(len(columns[0][1]), bool)
    for (file, name), values in columns:
        missing = np.isnan(values)
        if missing.all():
            raise InputError(f"{file.path}, column {quoted(name)}: missing for everyone in the study")
        if missing.any():
            log.info("%s is missing for %s people", name, f"{missing.sum():,}")
        rows &= ~missing
    return rows


def _read_weights(column: TableColumn) -> Floats:
    weights = column.numbers()
    column.refuse_where(weights < 0, "is a negative weight")
    return weights


def _read_offsets(column: TableColumn) -> Floats:
    offsets = column.numbers()
    if not np.isnan(offsets).all():
        far = np.abs(offsets - np.nanmedian(offsets)) > _LARGEST_OFFSET
        column.refuse_where(far, f"is over {_LARGEST_OFFSET} from the median offset, which is a log hazard ratio")
    return offsets


_READERS: dict[str, Callable[[TableColumn], Floats]] = {
    "entry": read_times,
    "offset": _read_offsets,
    "weight": _read_weights,
    "cluster": lambda column: DesignVariable.categorical(column).values,
}


def _read_columns(roster: RemainingPeople, sources: Sources, asked: PhenotypeChoice) -> dict[Source, TableColumn]:
    """Each column that the model uses, for the people who are in all files."""
    joined = []
    for file in sources.files:
        table = file.read([name for owner, name in sources.used if owner is file])
        joined.append((file, table.columns, roster.join(table.people)))
    if not (roster.takes_ungenotyped or asked.ranked or asked.weighted):
        _, columns, rows = joined[0]
        for _, (_, event) in sources.endpoints:
            warn_of_sampling(columns[event], rows[rows != ABSENT], asked.event_values)
    return {
        (file, name): column.take(rows[roster.positions])
        for file, columns, rows in joined
        for name, column in columns.items()
    }
