"""Choosing people, and counting who is lost at each step."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.io.tables.people_lists import read_people_list
from survscan.study.people.id_matching import ABSENT, has_pasted_ids, match_people, unmatched, warn_of_near_misses

log = logging.getLogger(__name__)

_UNGENOTYPED = "no genotyped person"


@dataclass(frozen=True)
class PeopleChoice:
    keep: Path | None = None
    remove: Path | None = None
    id_column: str | None = None


class RemainingPeople:
    """The genotyped people who are still in the study."""

    takes_ungenotyped: ClassVar[bool] = False
    nobody: ClassVar[str] = _UNGENOTYPED

    def __init__(self, people: People) -> None:
        self.people = people
        self.positions: Integers = np.arange(len(people))
        log.info("%s people in %s", f"{len(people):,}", people.source)

    def drop(self, lost: Flags, reason: str) -> None:
        """Drop some of those who are left; `lost` has an element for each of them."""
        gone, self.positions = self.positions[lost], self.positions[~lost]
        if not len(self.positions):
            raise InputError(f"nobody is left: all {len(gone):,} remaining people {reason}")
        if len(gone):
            shown = self.people.example_ids(gone)
            log.info("%s people left: %s %s (%s)", f"{len(self.positions):,}", f"{len(gone):,}", reason, shown)

    def apply_keep_and_remove(self, choice: PeopleChoice) -> None:
        if choice.keep:
            self.drop(~self._listed(choice.keep, choice), f"are not in {choice.keep}")
        if choice.remove:
            self.drop(self._listed(choice.remove, choice), f"are in {choice.remove}")

    def join(self, other: People) -> Integers:
        """Keep those who are in another file, and return its row for every genotyped person."""
        rows = _match(self.people, other, self.nobody)
        self.drop(rows[self.positions] == ABSENT, f"are not in {other.source}")
        return rows

    def _listed(self, path: Path, choice: PeopleChoice) -> Flags:
        return listed_rows(self.people, path, choice.id_column, self.nobody)[self.positions]


class RemainingCohortPeople(RemainingPeople):
    """The genotyped people, and after them all others in the first table that is joined."""

    takes_ungenotyped = True
    nobody = "nobody in the cohort"

    def __init__(self, people: People, choice: PeopleChoice) -> None:
        super().__init__(people)
        self._waiting: PeopleChoice | None = choice

    def join(self, other: People) -> Integers:
        if self._waiting:
            choice, self._waiting = self._waiting, None
            self._admit(other)
            self.apply_keep_and_remove(choice)
        return super().join(other)

    def _admit(self, other: People) -> None:
        typed, rows = self.people, match_people(self.people, other, quiet=True)
        other = other.with_pasted_ids() if has_pasted_ids(typed, other) else other  # so that everyone is named alike
        warn_of_near_misses(typed, other, rows)
        added = other.take(unmatched(other, rows))
        fids = typed.written_fids
        if other.fids and not typed.has_families:  # or else the newcomers' FIDs would part the others from their rows
            fids = ["0" if row == ABSENT else other.fids[row] for row in rows.tolist()]
        self.people = People(typed.source, fids + added.written_fids, typed.iids + added.iids)
        self.positions = np.arange(len(self.people))
        if len(added):
            counts = f"{len(self.people):,}", f"{len(added):,}"
            log.info("%s people, with %s in %s who have no genotypes (%s)", *counts, other.source, added.example_ids())


def listed_rows(people: People, path: Path, id_column: str | None, nobody: str = _UNGENOTYPED) -> Flags:
    """Which of these people a list names."""
    listed = read_people_list(path, id_column, people)
    once = {key: row for row, key in enumerate(listed.matching_keys(with_family=True))}  # a list may repeat people
    return _match(people, listed.take(np.fromiter(once.values(), np.int64)), nobody) != ABSENT


def _match(people: People, other: People, nobody: str) -> Integers:
    rows = match_people(people, other)
    warn_of_near_misses(people, other, rows)
    if len(unused := unmatched(other, rows)):
        log.info("%s rows of %s match %s (%s)", f"{len(unused):,}", other.source, nobody, other.example_ids(unused))
    return rows
