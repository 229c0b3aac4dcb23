"""Reading the user's tables into the data that a model is fitted to.

The tables are read once and joined to the genotyped people. Each endpoint then keeps its own complete cases: the people
who have its outcome and every other column of the model. Here a row is one of the people who are in all the tables.
"""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import TableColumn
from survscan.models.survival_data import SurvivalData
from survscan.study.people.id_matching import ABSENT
from survscan.study.people.people_selection import RemainingPeople
from survscan.study.phenotypes.column_roles import (
    ColumnSource,
    EndpointColumns,
    ModelColumns,
    PhenotypeChoice,
    find_model_columns,
)
from survscan.study.phenotypes.design import DesignVariable, build_design_matrix, number_strata
from survscan.study.phenotypes.missing_codes import warn_of_codes_in_numbers, warn_of_codes_in_variable
from survscan.study.phenotypes.outcomes import (
    merge_close_times,
    read_events,
    read_times,
    read_trait,
    warn_of_outcome_sampling,
)

log = logging.getLogger(__name__)

_MAX_OFFSET = 30  # from the median offset, as a log hazard ratio
_MAX_LOGGED_VALUES = 10  # a trait with no more values than this has their counts in the log


class CompleteCases(NamedTuple):
    """The people who are analysed for one endpoint, in the order of the genotype file."""

    positions: Integers  # their rows in the genotype file
    data: SurvivalData


def read_endpoint_data(
    remaining: RemainingPeople, choice: PhenotypeChoice, id_column: str | None
) -> list[CompleteCases]:
    """Read the tables, and return the complete cases of each endpoint of `choice`.

    `remaining` loses the people whom a table lacks. It keeps those who are dropped for an endpoint's missing values.
    """
    # `--cluster FID` takes the family IDs of the genotype file, if that has any, and then needs no column.
    cluster_by_fid = choice.cluster is not None and choice.cluster.upper() == "FID" and remaining.people.has_families
    sources = find_model_columns(replace(choice, cluster=None) if cluster_by_fid else choice, id_column)
    columns = _read_columns(remaining, sources, choice)
    families = remaining.people.take(remaining.positions).family_numbers if cluster_by_fid else None
    builder = _EndpointBuilder(choice, sources, columns, families)

    results = []
    for (_, name), endpoint in zip(choice.endpoints, sources.endpoints, strict=True):
        if len(sources.endpoints) > 1:
            log.info("Endpoint %s:", name)
        endpoint_people = copy(remaining)
        if choice.ranked:
            data = builder.ranked_trait(endpoint_people, endpoint.time)
        else:
            data = builder.time_to_event(endpoint_people, endpoint)
        results.append(CompleteCases(endpoint_people.positions, replace(data, endpoint=name)))
    return results


def _read_columns(
    remaining: RemainingPeople, sources: ModelColumns, choice: PhenotypeChoice
) -> dict[ColumnSource, TableColumn]:
    """Each column that the model uses, for the people who are in all the tables. `remaining` loses the others."""
    joined = []
    for file in sources.files:
        table = file.read([source.name for source in sources.to_read if source.file is file])
        joined.append((file, table.columns, remaining.join(table.people)))
    if not (remaining.includes_ungenotyped or choice.ranked or choice.weighted):
        _, pheno_columns, pheno_rows = joined[0]
        genotyped_rows = pheno_rows[pheno_rows != ABSENT]
        for endpoint in sources.endpoints:
            warn_of_outcome_sampling(pheno_columns[endpoint.event.name], genotyped_rows, choice.event_values)
    return {
        ColumnSource(file, name): column.take(rows[remaining.positions])
        for file, columns, rows in joined
        for name, column in columns.items()
    }


class _EndpointBuilder:
    """Decodes once the columns that all endpoints share, and builds each endpoint's data from them.

    `families` has a family number for each row, if those are the clusters.
    """

    def __init__(
        self,
        choice: PhenotypeChoice,
        sources: ModelColumns,
        columns: dict[ColumnSource, TableColumn],
        families: Integers | None,
    ) -> None:
        self._choice = choice
        self._sources = sources
        self._columns = columns
        self._covariates = [
            DesignVariable.covariate(columns[source], factor=source in sources.factors) for source in sources.covariates
        ]
        self._strata = [DesignVariable.categorical(columns[source]) for source in sources.strata]
        for source, variable in zip(sources.covariates + sources.strata, self._covariates + self._strata, strict=True):
            warn_of_codes_in_variable(columns[source], variable)
        self._roles = {role: _ROLE_READERS[role](columns[source]) for role, source in sources.roles.items()}
        self._families = families

    def time_to_event(self, remaining: RemainingPeople, endpoint: EndpointColumns) -> SurvivalData:
        """The data of one endpoint. `remaining` loses the people who are left out of it."""
        times = read_times(self._columns[endpoint.time])
        status = read_events(self._columns[endpoint.event], self._choice.event_values)
        rows = self._complete_rows([(endpoint.time, times), (endpoint.event, status.indicator)])
        remaining.drop(~rows, "have a missing value")
        if "weight" in self._roles:
            weights = self._roles["weight"]
            remaining.drop(weights[rows] == 0, "have the weight 0")
            rows &= weights > 0

        entry, exit_time = self._entry_and_exit(times, rows, endpoint.time.name)
        followed = entry < exit_time
        remaining.drop(~followed, "leave the study when they enter it")
        rows[rows] = followed

        event = status.indicator[rows] == 1
        if not event.any():
            place = f"{self._choice.pheno_path}, column {quoted(endpoint.event.name)}"
            raise InputError(f"{place}: none of the {len(event):,} people in the study had the event")
        design = build_design_matrix(self._covariates, rows)
        return SurvivalData(
            time=exit_time[followed],
            event=event,
            entry=entry[followed],
            stratum=number_strata(self._strata, rows),
            design=design.matrix,
            terms=design.terms,
            ties=self._choice.ties,
            offset=self._role_values("offset", rows),
            weight=self._role_values("weight", rows),
            cluster=self._number_clusters(rows),
            competing=status.competing,
        )

    def ranked_trait(self, remaining: RemainingPeople, trait: ColumnSource) -> SurvivalData:
        """The data of one trait for the rank test. `remaining` loses the people who are left out of it.

        The time is the rank of a person's value among the distinct values, and everyone has an event. As only ranks
        are kept, no increasing transformation of the trait can change a result.
        """
        values = read_trait(self._columns[trait])
        rows = self._complete_rows([(trait, values)])
        remaining.drop(~rows, "have a missing value")
        distinct, ranks, counts = np.unique(values[rows], return_inverse=True, return_counts=True)
        if len(distinct) == 1:
            place = f"{self._choice.pheno_path}, column {quoted(trait.name)}"
            raise InputError(f"{place}: everyone in the study has {distinct[0]:g}")
        if len(distinct) <= _MAX_LOGGED_VALUES:
            listing = ", ".join(f"{value:g} ({count:,})" for value, count in zip(distinct, counts, strict=True))
            log.info("Values of %s: %s", trait.name, listing)
        design = build_design_matrix(self._covariates, rows)
        people = int(rows.sum())
        return SurvivalData(
            time=ranks.astype(np.float64) + 1,
            event=np.ones(people, bool),
            entry=np.full(people, -np.inf),
            stratum=np.zeros(people, np.int64),
            design=design.matrix,
            terms=design.terms,
            ties=self._choice.ties,
            cluster=self._number_clusters(rows),
            ranked=True,
        )

    def _complete_rows(self, outcomes: list[tuple[ColumnSource, Floats]]) -> Flags:
        """The rows that have a value in these outcomes and in every shared column. It logs what each column lacks."""
        columns = list(outcomes)
        for role, source in self._sources.roles.items():
            columns.append((source, self._roles[role]))
        variable_sources = self._sources.covariates + self._sources.strata
        for source, variable in zip(variable_sources, self._covariates + self._strata, strict=True):
            columns.append((source, variable.values))

        _, first_outcome = outcomes[0]
        complete = np.ones(len(first_outcome), bool)
        for source, values in columns:
            missing = np.isnan(values)
            if missing.all():
                raise InputError(f"{source.file.path}, column {quoted(source.name)}: missing for everyone in the study")
            if missing.any():
                log.info("%s is missing for %s people", source.name, f"{missing.sum():,}")
            complete &= ~missing
        return complete

    def _entry_and_exit(self, times: Floats, rows: Flags, time_name: str) -> tuple[Floats, Floats]:
        """The limits of follow-up in the marked rows, with near ties merged. Without delayed entry, entry is −inf."""
        if "entry" not in self._roles:
            (exit_time,) = merge_close_times(times[rows])
            return np.full(len(exit_time), -np.inf), exit_time
        exit_time, entry = merge_close_times(times[rows], self._roles["entry"][rows])
        entry_column = self._columns[self._sources.roles["entry"]].take(np.flatnonzero(rows))
        entry_column.refuse_where(entry > exit_time, f"is after their {quoted(time_name)}")
        return entry, exit_time

    def _role_values(self, role: str, rows: Flags) -> Floats | None:
        return self._roles[role][rows] if role in self._roles else None

    def _number_clusters(self, rows: Flags) -> Integers | None:
        """The cluster of each marked row, counted from 0, or None if there are no clusters."""
        labels = self._roles.get("cluster", self._families)
        if labels is None:
            return None
        cluster = np.unique(labels[rows], return_inverse=True)[1]
        if not cluster.any():
            place = f"{self._choice.pheno_path}: --cluster {quoted(self._choice.cluster)}"
            raise InputError(f"{place} puts everyone in the study in one cluster")
        return cluster


def _read_offsets(column: TableColumn) -> Floats:
    offsets = column.numbers()
    if not np.isnan(offsets).all():
        too_far = np.abs(offsets - np.nanmedian(offsets)) > _MAX_OFFSET
        column.refuse_where(too_far, f"is over {_MAX_OFFSET} from the median offset, which is a log hazard ratio")
    return offsets


def _read_weights(column: TableColumn) -> Floats:
    weights = column.numbers()
    column.refuse_where(weights < 0, "is a negative weight")
    warn_of_codes_in_numbers(column, weights)
    return weights


def _read_clusters(column: TableColumn) -> Floats:
    clusters = DesignVariable.categorical(column)
    warn_of_codes_in_variable(column, clusters)
    return clusters.values


_ROLE_READERS: dict[str, Callable[[TableColumn], Floats]] = {
    "entry": read_times,
    "offset": _read_offsets,
    "weight": _read_weights,
    "cluster": _read_clusters,
}
