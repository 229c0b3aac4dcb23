"""Covariates that change over time, from a table with a row for each of a person's episodes."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.formats.people import People
from survscan.formats.table import TableFile
from survscan.models.data import Episodes, SurvivalData
from survscan.study.design import Variable, design_matrix
from survscan.study.matching import ABSENT, match
from survscan.study.outcome import merge_close_times
from survscan.study.sources import Phenotypes

log = logging.getLogger(__name__)

_STARTS, _STOPS = ("START", "tstart"), ("STOP", "END", "tstop")
_MOST_SQUARED = 100_000_000  # the sum over people of their episodes, squared


class EpisodeTable:
    """`people` are those with no missing value, and `rest` is what the other tables have to supply."""

    def __init__(self, path: Path, asked: Phenotypes, id_column: str | None) -> None:
        file = TableFile(path, id_column, asked.missing_codes)
        start, stop = (file.resolve(next(filter(file.has, x), x[0]), "--episodes") for x in (_STARTS, _STOPS))
        names, factors, self.rest = _share_out(file, asked, {start, stop})
        table = file.read([start, stop, *names], repeats=True)
        self._start_column, self._stop_column = table.columns[start], table.columns[stop]
        self._start, self._stop = self._start_column.numbers(), self._stop_column.numbers()
        self._start_column.refuse(np.isnan(self._start), "is missing")
        self._stop_column.refuse(np.isnan(self._stop), "is missing")
        self._stop_column.refuse(self._stop < self._start, f"is before its {quoted(start)}")
        self._variables = [Variable.covariate(table.columns[name], name in factors) for name in names]

        _, firsts, self._owner = np.unique(table.people.keys(True), return_index=True, return_inverse=True)
        lacking = np.bincount(self._owner, np.isnan([x.values for x in self._variables]).any(axis=0)) > 0
        self._everyone = table.people.take(firsts)
        self.people = self._everyone.take(np.flatnonzero(~lacking))
        log.info(
            "%s episodes of %s people in %s, for %s",
            f"{len(self._owner):,}",
            f"{len(firsts):,}",
            path,
            ", ".join(names),
        )
        if lacking.all():
            raise InputError(f"{path}: everyone has an episode with a missing value of {examples(names)}")
        if lacking.any():
            log.info("%s of them have a missing value, and count as absent from it", f"{lacking.sum():,}")

    def added_to(self, data: SurvivalData, people: People) -> SurvivalData:
        """Cut to each person's follow-up, which they must cover exactly once."""
        number = np.full(len(self._everyone), ABSENT)
        number[match(people, self._everyone)] = np.arange(len(people))
        rows = np.flatnonzero(number[self._owner] != ABSENT)
        rows = rows[np.lexsort((self._stop[rows], self._start[rows], number[self._owner[rows]]))]
        person = number[self._owner[rows]]
        origin = np.maximum(data.entry, 0)[person]
        start, stop, origin, end = merge_close_times(self._start[rows], self._stop[rows], origin, data.time[person])
        at_zero = (end == origin) & (start <= end) & (stop >= end)  # someone whose time is 0 needs one episode too
        at_zero &= np.append(np.diff(person) != 0, True) | ~np.roll(at_zero, -1)
        used = (np.maximum(start, origin) < np.minimum(stop, end)) | at_zero
        absent = np.bincount(person, used)[person] == 0
        self._refuse(absent, rows, "starts an episode, and none of this person's is within their follow-up")
        rows, person, start, stop, origin, end = (x[used] for x in (rows, person, start, stop, origin, end))

        first, last = np.diff(person, prepend=-1) != 0, np.diff(person, append=-1) != 0
        self._refuse(first & (start > origin), rows, "starts this person's first episode, after 0 or their --entry")
        self._refuse(~first & (start != np.roll(stop, 1)), rows, "is not where this person's episode before it stops")
        self._stop_column.take(rows).refuse(
            last & (stop < end), "stops this person's last episode, before their --time"
        )
        if (np.bincount(person) ** 2).sum() > _MOST_SQUARED:
            raise InputError(
                f"{self._stop_column.source}: {len(rows):,} episodes are too many for so few people. Join some."
            )
        start, stop = np.where(first, data.entry[person], start), np.where(last, data.time[person], stop)
        return replace(data, episodes=self._episodes(rows, person, start, stop, data))

    def _episodes(self, rows: Integers, person: Integers, start: Floats, stop: Floats, data: SurvivalData) -> Episodes:
        variables = [replace(x, values=x.values[rows]) for x in self._variables]
        # A change at the time of an event must have that time's very digits.
        times = np.unique(data.time)
        start, stop = (_snapped(x, times) for x in (start, stop))
        return Episodes(person, start, stop, *design_matrix(variables, np.ones(len(rows), bool)))

    def _refuse(self, wrong: Flags, rows: Integers, problem: str) -> None:
        self._start_column.take(rows).refuse(wrong, problem)


def _snapped(values: Floats, times: Floats) -> Floats:
    nearest = times[((times[1:] + times[:-1]) / 2).searchsorted(values)]
    return np.where(np.abs(values - nearest) <= 1e-9 * times.mean(), nearest, values)


def _share_out(file: TableFile, asked: Phenotypes, limits: set[str]) -> tuple[list[str], list[str], Phenotypes]:
    """Its covariates, those of them that are factors, and the options without them."""

    def own(names: tuple[str, ...]) -> tuple[list[str], tuple[str, ...]]:
        found: dict[str, list[str]] = {}
        for name in names:
            with suppress(InputError):
                found[name] = file.expand(name, "--covar-name")
        return [x for columns in found.values() for x in columns], tuple(x for x in names if x not in found)

    (names, covariates), (factors, other_factors) = own(asked.covariates), own(asked.factors)
    product, other_product = own((asked.interaction,) if asked.interaction else ())
    outcomes = set(own(tuple(name for endpoint in asked.endpoints for name in endpoint))[0])
    for name in sorted(set(names + product) & (outcomes | limits)):
        raise UsageError(f"the column {quoted(name)} of {file.path} is a time or an event, so it cannot be a covariate")
    if asked.covar and names and not covariates:
        raise UsageError(f"--covar-name has only columns of {file.path}, so --covar would do nothing")
    names = list(dict.fromkeys((names or [x for x in file.data_names if x not in outcomes | limits]) + product))
    if not names:
        raise InputError(f"{file.path}: the file has no columns but IDs and times")
    for name in sorted(set(factors) - set(names)):
        raise UsageError(f"--factor {quoted(name)} is not a covariate. Add it to --covar-name.")
    interaction = next(iter(other_product), None)
    return names, factors, replace(asked, covariates=covariates, factors=other_factors, interaction=interaction)
