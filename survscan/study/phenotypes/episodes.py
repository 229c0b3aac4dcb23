"""Covariates that change over time, from a table with a row for each of a person's episodes."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, UsageError, quoted
from survscan.io.tables.named_tables import TableFile
from survscan.models.survival_data import Episodes, SurvivalData
from survscan.study.people.id_matching import ABSENT, match_people
from survscan.study.people.people_selection import RemainingPeople
from survscan.study.phenotypes.column_roles import PhenotypeChoice
from survscan.study.phenotypes.design import DesignVariable, design_matrix
from survscan.study.phenotypes.outcomes import merge_close_times

log = logging.getLogger(__name__)

_STARTS, _STOPS = ("START", "tstart"), ("STOP", "END", "tstop")
_MOST_SQUARED = 100_000_000  # the sum over people of their episodes, squared


class EpisodeTable:
    """`rest` is what the other tables have to supply."""

    def __init__(self, path: Path, asked: PhenotypeChoice, id_column: str | None) -> None:
        file = TableFile(path, id_column, asked.missing_codes)
        start, stop = (
            file.resolve_name(next(filter(file.has_column, x), x[0]), "--episodes") for x in (_STARTS, _STOPS)
        )
        names, factors, self.remaining_choice = _share_out(file, asked, {start, stop})
        table = file.read([start, stop, *names], repeats=True)
        self._start_column, self._stop_column = table.columns[start], table.columns[stop]
        self._start, self._stop = self._start_column.numbers(), self._stop_column.numbers()
        self._start_column.refuse_where(np.isnan(self._start), "is missing")
        self._stop_column.refuse_where(np.isnan(self._stop), "is missing")
        self._stop_column.refuse_where(
            self._stop < self._start - 1e-9 * np.abs(self._start), f"is before its {quoted(start)}"
        )
        self._variables = [DesignVariable.covariate(table.columns[name], name in factors) for name in names]

        _, firsts, self._owner = np.unique(table.people.matching_keys(True), return_index=True, return_inverse=True)
        self._people, counts = table.people.take(firsts), (f"{len(x):,}" for x in (self._owner, firsts))
        log.info("%s episodes of %s people in %s, for %s", *counts, path, ", ".join(names))

    def add_episodes(self, data: SurvivalData, roster: RemainingPeople) -> SurvivalData:
        """The roster has the data's people, and both lose those with no episode or with a missing value."""
        path, found = self._people.source, match_people(roster.people.take(roster.positions), self._people)
        roster.drop(found == ABSENT, f"are not in {path}")
        data, found = data.of_people(found != ABSENT), found[found != ABSENT]
        rows, person, start, stop = self._cut(data, found)
        missing = {x.name: np.isnan(x.values[rows]) for x in self._variables}
        whole = np.bincount(person, np.any(list(missing.values()), axis=0)) == 0
        lacking = " or ".join(quoted(name) for name, flags in missing.items() if flags.any())
        roster.drop(~whole, f"have a missing value of {lacking} in {path}")
        rows, person, start, stop = (x[whole[person]] for x in (rows, whole.cumsum()[person] - 1, start, stop))
        data = data.of_people(whole)
        if (np.bincount(person) ** 2).sum() > _MOST_SQUARED:
            raise InputError(f"{path}: {len(rows):,} episodes are too many for {len(data.time):,} people. Join some.")

        variables = [replace(x, values=x.values[rows]) for x in self._variables]
        ends = data.event[person] & (np.diff(person, append=-1) != 0)
        for x in variables:
            if ends.any() and np.array_equal(x.values == x.values[ends][0], ends):
                raise InputError(
                    f"{path}, column {quoted(x.name)}: it marks the events, so it cannot be a covariate. "
                    "Name the others in --covar-name."
                )
        return replace(
            data, episodes=Episodes(person, start, stop, *design_matrix(variables, np.ones(len(rows), bool)))
        )

    def _cut(self, data: SurvivalData, found: Integers) -> tuple[Integers, Integers, Floats, Floats]:
        """The rows within follow-up, which they must cover exactly once, with their people, starts and stops."""
        number = np.full(len(self._people), ABSENT)
        number[found] = np.arange(len(found))
        rows = np.flatnonzero(number[self._owner] != ABSENT)
        rows = rows[np.lexsort((self._stop[rows], self._start[rows], number[self._owner[rows]]))]
        person, far = number[self._owner[rows]], 2 * data.time.max() or 1  # an open end must not set what is close
        limits = (x[rows].clip(-far, far) for x in (self._start, self._stop))
        start, stop, origin, end = merge_close_times(*limits, np.maximum(data.entry, 0)[person], data.time[person])
        at_zero = (end == origin) & (start <= end) & (stop >= end)  # someone whose time is 0 needs one episode too
        at_zero &= (np.diff(person, prepend=-1) != 0) | ~np.roll(at_zero, 1)
        used = (np.maximum(start, origin) < np.minimum(stop, end)) | at_zero
        absent = np.bincount(person, used)[person] == 0
        self._refuse(absent, rows, "starts an episode, and none of this person's is within their follow-up")
        rows, person, start, stop, origin, end = (x[used] for x in (rows, person, start, stop, origin, end))

        first, last = np.diff(person, prepend=-1) != 0, np.diff(person, append=-1) != 0
        self._refuse(first & (start > origin), rows, "starts this person's first episode, after 0 or their --entry")
        self._refuse(~first & (start != np.roll(stop, 1)), rows, "is not where this person's episode before it stops")
        self._stop_column.take(rows).refuse_where(
            last & (stop < end), "stops this person's last episode, before their --time"
        )
        # A change at the time of an event must have that time's very digits.
        merged, examples = np.unique(end, return_index=True)
        nearest = merged.searchsorted(stop).clip(max=len(merged) - 1)
        stop = np.where(
            last, data.time[person], np.where(merged[nearest] == stop, data.time[person[examples[nearest]]], stop)
        )
        return rows, person, np.where(first, data.entry[person], np.roll(stop, 1)), stop

    def _refuse(self, wrong: Flags, rows: Integers, problem: str) -> None:
        self._start_column.take(rows).refuse_where(wrong, problem)


def _share_out(
    file: TableFile, asked: PhenotypeChoice, limits: set[str]
) -> tuple[list[str], list[str], PhenotypeChoice]:
    """Its covariates, those of them that are factors, and the options without them."""

    def own(names: tuple[str, ...]) -> tuple[list[str], tuple[str, ...]]:
        found: dict[str, list[str]] = {}
        for name in names:
            with suppress(InputError):
                found[name] = file.expand_range(name, "--covar-name")
        return [x for columns in found.values() for x in columns], tuple(x for x in names if x not in found)

    (names, covariates), (factors, other_factors) = own(asked.covariates), own(asked.factors)
    product, other_product = own((asked.interaction,) if asked.interaction else ())
    outcomes = set(own(tuple(name for endpoint in asked.endpoints for name in endpoint))[0])
    for name in sorted(set(names + product) & (outcomes | limits)):
        raise UsageError(f"the column {quoted(name)} of {file.path} is a time or an event, so it cannot be a covariate")
    if asked.covar_path and names and not covariates:
        raise UsageError(f"--covar-name has only columns of {file.path}, so --covar would do nothing")
    names = list(dict.fromkeys((names or [x for x in file.data_names if x not in outcomes | limits]) + product))
    if not names:
        raise InputError(f"{file.path}: the file has no columns but IDs and times")
    for name in sorted(set(factors) - set(names)):
        raise UsageError(f"--factor {quoted(name)} is not a covariate. Add it to --covar-name.")
    interaction = next(iter(other_product), None)
    return names, factors, replace(asked, covariates=covariates, factors=other_factors, interaction=interaction)
