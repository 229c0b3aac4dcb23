"""Choosing the people of a study, and logging who is lost at each step.

A study starts with everyone in the genotype file. It loses people to `--keep` and `--remove`, to tables that lack
them, and to missing values. A person's position is their row in the genotype file, counted from 0.
"""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.study.people.id_matching import ABSENT, has_pasted_ids, match_people, unmatched_rows, warn_of_near_misses

log = logging.getLogger(__name__)

_NO_GENOTYPED_PERSON = "no genotyped person"


@dataclass(frozen=True)
class PeopleChoice:
    """The options that choose people."""

    keep: Path | None = None  # a list of the only people to analyse
    remove: Path | None = None  # a list of people to leave out
    id_column: str | None = None  # the heading of the IDs in lists and tables, if the user named it


class RemainingPeople:
    """The genotyped people who are still in the study.

    `people` is everyone in the genotype file, and `positions` holds the rows of those who remain, in increasing order.
    Dropping people replaces `positions` and does not write to it, so a shallow copy can lose people of its own.
    """

    includes_ungenotyped: ClassVar[bool] = False
    _nobody_phrase: ClassVar[str] = _NO_GENOTYPED_PERSON  # what the log says that a table's unused rows match

    def __init__(self, people: People, absent_count: int = 0) -> None:
        """The last `absent_count` of `people` are in a saved model, and not in the genotype file."""
        self.people = people
        self.positions: Integers = np.arange(len(people))
        absent = f", and {absent_count:,} more in a saved model" if absent_count else ""
        log.info("%s people in %s%s", f"{len(people) - absent_count:,}", people.source, absent)

    def drop(self, lost: Flags, reason: str) -> None:
        """Drop some people, and log it. It is an error if nobody is left.

        `lost` has an element for each remaining person. `reason` follows "12 people", as "have a missing value" does.
        """
        dropped = self.positions[lost]
        self.positions = self.positions[~lost]
        if not len(self.positions):
            raise InputError(f"nobody is left: all {len(dropped):,} remaining people {reason}")
        if len(dropped):
            ids = self.people.example_ids(dropped)
            log.info("%s people left: %s %s (%s)", f"{len(self.positions):,}", f"{len(dropped):,}", reason, ids)

    def apply_keep_and_remove(self, choice: PeopleChoice) -> None:
        if choice.keep:
            self.drop(~self._are_listed(choice.keep, choice), f"are not in {choice.keep}")
        if choice.remove:
            self.drop(self._are_listed(choice.remove, choice), f"are in {choice.remove}")

    def join(self, other: People) -> Integers:
        """Drop those who are not in another file. Return its row, or ABSENT, for each of `people`, remaining or not."""
        rows = _match_and_report(self.people, other, self._nobody_phrase)
        self.drop(rows[self.positions] == ABSENT, f"are not in {other.source}")
        return rows

    def _are_listed(self, path: Path, choice: PeopleChoice) -> Flags:
        return are_listed(self.people, path, choice.id_column, self._nobody_phrase)[self.positions]


class RemainingCohortPeople(RemainingPeople):
    """The remaining people of a whole cohort, of which only a sample may be genotyped.

    `people` holds the genotyped people, and after them all others in the first table that is joined. `choice` is
    applied at that join, since its lists may name those others.
    """

    includes_ungenotyped = True
    _nobody_phrase = "nobody in the cohort"

    def __init__(self, people: People, choice: PeopleChoice) -> None:
        super().__init__(people)
        self._pending_choice: PeopleChoice | None = choice

    def join(self, other: People) -> Integers:
        if self._pending_choice:
            self._add_ungenotyped(other)
            self.apply_keep_and_remove(self._pending_choice)
            self._pending_choice = None
        return super().join(other)

    def _add_ungenotyped(self, table: People) -> None:
        genotyped = self.people
        rows = match_people(genotyped, table, quiet=True)
        if has_pasted_ids(genotyped, table):
            table = table.with_pasted_ids()  # so that everyone is named alike
        warn_of_near_misses(genotyped, table, rows)
        added = table.take(unmatched_rows(table, rows))
        fids = genotyped.written_fids
        if table.fids and not genotyped.has_families:
            # The added people bring FIDs, which count in matching from here on, so the genotyped need theirs too.
            fids = ["0" if row == ABSENT else table.fids[row] for row in rows.tolist()]
        self.people = People(genotyped.source, fids + added.written_fids, genotyped.iids + added.iids)
        self.positions = np.arange(len(self.people))
        if len(added):
            log.info(
                "%s people, with %s in %s who have no genotypes (%s)",
                f"{len(self.people):,}",
                f"{len(added):,}",
                table.source,
                added.example_ids(),
            )


def are_listed(people: People, path: Path, id_column: str | None, nobody_phrase: str = _NO_GENOTYPED_PERSON) -> Flags:
    """For each of `people`, whether the list at `path` names them. The list may repeat people."""
    listed = read_people_list(path, id_column, people)
    row_of_key = {key: row for row, key in enumerate(listed.matching_keys(with_family=True))}
    distinct = listed.take(np.fromiter(row_of_key.values(), np.int64))
    return _match_and_report(people, distinct, nobody_phrase) != ABSENT


def _match_and_report(people: People, other: People, nobody_phrase: str) -> Integers:
    """As `match_people`, and log the rows of `other` that match nobody."""
    rows = match_people(people, other)
    warn_of_near_misses(people, other, rows)
    unused = unmatched_rows(other, rows)
    if len(unused):
        ids = other.example_ids(unused)
        log.info("%s rows of %s match %s (%s)", f"{len(unused):,}", other.source, nobody_phrase, ids)
    return rows
