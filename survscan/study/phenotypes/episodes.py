"""Time-varying covariates, from a table with a row for each episode of each person.

An episode is an interval (start, stop] in which a person's covariates are constant, as in the counting-process form
of R's survival package. A person's episodes must cover their follow-up exactly once, and may reach beyond it.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, UsageError, quoted
from survscan.io.tables.named_tables import TableFile
from survscan.models.survival_data import Episodes, SurvivalData
from survscan.study.people.id_matching import ABSENT, match_people
from survscan.study.people.people_selection import RemainingPeople
from survscan.study.phenotypes.column_roles import PhenotypeChoice
from survscan.study.phenotypes.design import DesignVariable, build_design_matrix
from survscan.study.phenotypes.missing_codes import warn_of_codes_in_variable
from survscan.study.phenotypes.outcomes import merge_close_times

log = logging.getLogger(__name__)

_START_HEADINGS = ("START", "tstart")
_STOP_HEADINGS = ("STOP", "END", "tstop")
_ROUNDING = 1e-9  # an episode may stop before it starts by this fraction of its start
_MAX_SQUARED_EPISODES = 100_000_000  # the sum over people of the square of their number of episodes


class _Intervals(NamedTuple):
    """Some episodes, sorted by person and then by time."""

    rows: Integers  # in the table
    person: Integers  # in the study's data
    start: Floats
    stop: Floats

    def take(self, kept: Flags) -> "_Intervals":
        return _Intervals(self.rows[kept], self.person[kept], self.start[kept], self.stop[kept])


class EpisodeTable:
    """The table of `--episodes`, read and checked.

    It supplies those covariates of `choice` that it has, or all of its own if it has none of them. `remaining_choice`
    is `choice` without those, and so is what the other tables have to supply.
    """

    def __init__(self, path: Path, choice: PhenotypeChoice, id_column: str | None) -> None:
        file = TableFile(path, id_column, choice.missing_codes)
        start_name = _find_heading(file, _START_HEADINGS)
        stop_name = _find_heading(file, _STOP_HEADINGS)
        names, factors, self.remaining_choice = _divide_covariates(file, choice, {start_name, stop_name})
        table = file.read([start_name, stop_name, *names], repeats=True)

        self._start_column = table.columns[start_name]
        self._stop_column = table.columns[stop_name]
        self._start = self._start_column.numbers()
        self._stop = self._stop_column.numbers()
        self._start_column.refuse_where(np.isnan(self._start), "is missing")
        self._stop_column.refuse_where(np.isnan(self._stop), "is missing")
        backwards = self._stop < self._start - _ROUNDING * np.abs(self._start)
        self._stop_column.refuse_where(backwards, f"is before its {quoted(start_name)}")
        self._variables = [DesignVariable.covariate(table.columns[name], factor=name in factors) for name in names]
        for variable in self._variables:
            warn_of_codes_in_variable(table.columns[variable.name], variable)

        ids = table.people.matching_keys(with_family=True)
        _, first_rows, self._person_of_row = np.unique(ids, return_index=True, return_inverse=True)
        self._people = table.people.take(first_rows)
        log.info(
            "%s episodes of %s people in %s, for %s", f"{len(ids):,}", f"{len(first_rows):,}", path, ", ".join(names)
        )

    def add_episodes(self, data: SurvivalData, remaining: RemainingPeople) -> SurvivalData:
        """The data with its people's episodes, cut to their follow-up.

        `remaining` holds the data's people. Both lose those who have no episode, or a missing value in one.
        """
        path = self._people.source
        table_people = match_people(remaining.people.take(remaining.positions), self._people)
        in_table = table_people != ABSENT
        remaining.drop(~in_table, f"are not in {path}")
        data = data.of_people(in_table)
        intervals = self._cut_to_follow_up(data, table_people[in_table])

        missing = {variable.name: np.isnan(variable.values[intervals.rows]) for variable in self._variables}
        has_missing = np.any(list(missing.values()), axis=0)
        complete = np.bincount(intervals.person, weights=has_missing) == 0
        lacking = " or ".join(quoted(name) for name, flags in missing.items() if flags.any())
        remaining.drop(~complete, f"have a missing value of {lacking} in {path}")
        data = data.of_people(complete)
        intervals = intervals.take(complete[intervals.person])
        rows = intervals.rows
        person = complete.cumsum()[intervals.person] - 1  # numbered among those who are left

        if (np.bincount(person) ** 2).sum() > _MAX_SQUARED_EPISODES:
            raise InputError(f"{path}: {len(rows):,} episodes are too many for {len(data.time):,} people. Join some.")
        variables = [replace(variable, values=variable.values[rows]) for variable in self._variables]
        _refuse_event_indicators(path, variables, ends_in_event=data.event[person] & _is_last(person))
        design = build_design_matrix(variables, np.ones(len(rows), bool))
        episodes = Episodes(
            person=person, start=intervals.start, stop=intervals.stop, design=design.matrix, terms=design.terms
        )
        return replace(data, episodes=episodes)

    def _cut_to_follow_up(self, data: SurvivalData, table_people: Integers) -> _Intervals:
        """The episodes within follow-up. Each person's first starts at their entry, and the last stops at their time.

        `table_people` has the number among the table's people of each person of the data.
        """
        rows, person = self._sorted_rows(table_people)
        # Times count as close relative to their mean, which an open end such as 1e9 must not set.
        horizon = 2 * data.time.max() or 1
        start, stop, entry, exit_time = merge_close_times(
            self._start[rows].clip(-horizon, horizon),
            self._stop[rows].clip(-horizon, horizon),
            np.maximum(data.entry, 0)[person],
            data.time[person],
        )
        intervals = _Intervals(rows, person, start, stop)

        used = _overlaps_follow_up(intervals, entry, exit_time)
        none_used = np.bincount(person, weights=used)[person] == 0
        self._start_column.take(rows).refuse_where(
            none_used, "starts an episode, and none of this person's is within their follow-up"
        )
        intervals = intervals.take(used)
        self._require_coverage(intervals, entry[used], exit_time[used])
        return _align_with_data(intervals, exit_time[used], data)

    def _sorted_rows(self, table_people: Integers) -> tuple[Integers, Integers]:
        """The table's rows for these people, sorted by person, start and stop; and each row's person in the data."""
        data_person = np.full(len(self._people), ABSENT)
        data_person[table_people] = np.arange(len(table_people))
        person = data_person[self._person_of_row]
        rows = np.flatnonzero(person != ABSENT)
        rows = rows[np.lexsort((self._stop[rows], self._start[rows], person[rows]))]
        return rows, person[rows]

    def _require_coverage(self, intervals: _Intervals, entry: Floats, exit_time: Floats) -> None:
        """Refuse gaps and overlaps. `entry` and `exit_time` are those of each episode's person."""
        first = _is_first(intervals.person)
        last = _is_last(intervals.person)
        previous_stop = np.roll(intervals.stop, 1)
        start_column = self._start_column.take(intervals.rows)
        start_column.refuse_where(
            first & (intervals.start > entry), "starts this person's first episode, after 0 or their --entry"
        )
        start_column.refuse_where(
            ~first & (intervals.start != previous_stop), "is not where this person's episode before it stops"
        )
        self._stop_column.take(intervals.rows).refuse_where(
            last & (intervals.stop < exit_time), "stops this person's last episode, before their --time"
        )


def _is_first(person: Integers) -> Flags:
    """Whether each episode is its person's first. The episodes must be sorted by person."""
    return np.diff(person, prepend=-1) != 0


def _is_last(person: Integers) -> Flags:
    """Whether each episode is its person's last. The episodes must be sorted by person."""
    return np.diff(person, append=-1) != 0


def _overlaps_follow_up(intervals: _Intervals, entry: Floats, exit_time: Floats) -> Flags:
    """Which episodes are needed. `entry` and `exit_time` are those of each episode's person."""
    overlaps = np.maximum(intervals.start, entry) < np.minimum(intervals.stop, exit_time)
    # Someone whose time is 0 needs one episode too, and gets the first that holds that time.
    holds_instant = (exit_time == entry) & (intervals.start <= exit_time) & (intervals.stop >= exit_time)
    first_to_hold = holds_instant & (_is_first(intervals.person) | ~np.roll(holds_instant, 1))
    return overlaps | first_to_hold


def _align_with_data(intervals: _Intervals, exit_time: Floats, data: SurvivalData) -> _Intervals:
    """Give the limits of episodes the very digits that the data's own times have.

    A covariate that changes at the time of someone's event must change at exactly that time, but merging close times
    may have moved it. `exit_time` is the merged time of each episode's person.
    """
    person = intervals.person
    merged_exits, episode_of_exit = np.unique(exit_time, return_index=True)
    data_exits = data.time[person[episode_of_exit]]
    nearest = merged_exits.searchsorted(intervals.stop).clip(max=len(merged_exits) - 1)
    stop = np.where(merged_exits[nearest] == intervals.stop, data_exits[nearest], intervals.stop)
    stop = np.where(_is_last(person), data.time[person], stop)
    start = np.where(_is_first(person), data.entry[person], np.roll(stop, 1))
    return intervals._replace(start=start, stop=stop)


def _refuse_event_indicators(path: Path, variables: list[DesignVariable], ends_in_event: Flags) -> None:
    """Refuse a covariate that has one value in just the episodes that end in an event."""
    if not ends_in_event.any():
        return
    for variable in variables:
        value_at_event = variable.values[ends_in_event][0]
        if np.array_equal(variable.values == value_at_event, ends_in_event):
            raise InputError(
                f"{path}, column {quoted(variable.name)}: it marks the events, so it cannot be a covariate. "
                "Name the others in --covar-name."
            )


def _find_heading(file: TableFile, headings: tuple[str, ...]) -> str:
    """The first of these columns that the file has. If it has none, the error asks for the first."""
    heading = next((heading for heading in headings if file.has_column(heading)), headings[0])
    return file.resolve_name(heading, "--episodes")


def _divide_covariates(
    file: TableFile, choice: PhenotypeChoice, limit_names: set[str]
) -> tuple[list[str], list[str], PhenotypeChoice]:
    """The covariates that the file supplies, those of them that are factors, and `choice` without them.

    `limit_names` are the file's columns of starts and stops.
    """
    covariates, other_covariates = _divide_names(file, choice.covariates)
    factors, other_factors = _divide_names(file, choice.factors)
    interaction, other_interaction = _divide_names(file, (choice.interaction,) if choice.interaction else ())
    outcomes, _ = _divide_names(file, tuple(name for endpoint in choice.endpoints for name in endpoint))
    reserved = set(outcomes) | limit_names

    misused = set(covariates + interaction) & reserved
    if misused:
        raise UsageError(
            f"the column {quoted(min(misused))} of {file.path} is a time or an event, so it cannot be a covariate"
        )
    if choice.covar_path and covariates and not other_covariates:
        raise UsageError(f"--covar-name has only columns of {file.path}, so --covar would do nothing")
    if not covariates:
        covariates = [name for name in file.data_names if name not in reserved]
    covariates = list(dict.fromkeys(covariates + interaction))
    if not covariates:
        raise InputError(f"{file.path}: the file has no columns but IDs and times")
    stray_factors = set(factors) - set(covariates)
    if stray_factors:
        raise UsageError(f"--factor {quoted(min(stray_factors))} is not a covariate. Add it to --covar-name.")

    remaining_choice = replace(
        choice,
        covariates=other_covariates,
        factors=other_factors,
        interaction=other_interaction[0] if other_interaction else None,
    )
    return covariates, factors, remaining_choice


def _divide_names(file: TableFile, names: tuple[str, ...]) -> tuple[list[str], tuple[str, ...]]:
    """The file's columns that these names and ranges stand for, and the names that it does not have."""
    columns = []
    others = []
    for name in names:
        try:
            columns += file.expand_range(name, "--covar-name")
        except InputError:
            others.append(name)
    return columns, tuple(others)
