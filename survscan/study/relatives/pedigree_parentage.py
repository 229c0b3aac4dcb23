"""From the parents that a .fam names to a pedigree: who they are, and in which generation each person is."""

import logging
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from survscan.arrays import IntegerMatrix, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.sample_files import Parents

log = logging.getLogger(__name__)

UNKNOWN = -1
_UNKNOWN_UNLESS_LISTED = frozenset({"NA", "-9", "."})
_UNSEEN, _ON_PATH = -1, -2


@dataclass(frozen=True)
class Pedigree:
    """The rows of a .fam, and after them the parents who have no row."""

    parents: IntegerMatrix  # (people, 2): father and mother, or UNKNOWN
    generation: Integers  # 0 for a founder, else one more than the later parent's


def link_parents(named: Parents) -> Pedigree:
    finder = _Finder(named)
    fathers, mothers = finder.rows(named.fathers), finder.rows(named.mothers)
    finder.report()
    for row, (father, mother) in enumerate(zip(fathers, mothers, strict=True)):
        if row in (father, mother):
            _refuse(named, row, "is their own parent")
        if father == mother != UNKNOWN:
            _refuse(named, row, f"has {quoted(named.fathers[row])} as both father and mother. An unknown parent is 0")
    unlisted = [UNKNOWN] * len(finder.unlisted)
    fathers, mothers = fathers + unlisted, mothers + unlisted
    return Pedigree(np.column_stack([fathers, mothers]), _generations(fathers, mothers, named))


class _Finder:
    """Looks for a parent in the child's family, and in the others only if IIDs name people across the study."""

    def __init__(self, named: Parents) -> None:
        self._people = people = named.people
        self._fids = people.written_fids
        self._no_families = people.fids == people.iids
        self._in_family = {key: row for row, key in enumerate(zip(self._fids, people.iids, strict=True))}
        anywhere = {iid: row for row, iid in enumerate(people.iids)}
        # Once any IID repeats, they are numbers within a family, and one that happens to be unique proves nothing.
        self._anywhere = anywhere if len(anywhere) == len(people) else {}
        self._elsewhere: list[int] = []
        self.unlisted: dict[tuple[str, str], int] = {}

    def rows(self, names: list[str]) -> list[int]:
        return [UNKNOWN if name == "0" else self._row(child, name) for child, name in enumerate(names)]

    def _row(self, child: int, name: str) -> int:
        key = (name if self._no_families else self._fids[child], name)
        if key in self._in_family:
            return self._in_family[key]
        if name in _UNKNOWN_UNLESS_LISTED:
            return UNKNOWN
        if name in self._anywhere:
            self._elsewhere.append(child)
            return self._anywhere[name]
        return self.unlisted.setdefault(key, len(self._people) + len(self.unlisted))

    def report(self) -> None:
        source = self._people.source
        if self.unlisted:
            count, shown = f"{len(self.unlisted):,}", examples(map(" ".join, self.unlisted), 3)
            log.info("%s parents have no row in %s, and are taken as founders (%s)", count, source, shown)
        if children := sorted(set(self._elsewhere)):
            count, shown = f"{len(children):,}", self._people.examples(children)
            log.warning("%s people in %s have a parent with another FID, found by IID (%s)", count, source, shown)


def _generations(fathers: list[int], mothers: list[int], named: Parents) -> Integers:
    """Depth first, with a path of our own: a deep pedigree would overflow Python's stack."""
    depth = [_UNSEEN] * len(fathers) + [0]  # from 1; the last is for UNKNOWN
    for start in range(len(fathers)):
        path = [start] if depth[start] == _UNSEEN else []
        while path:
            person = path[-1]
            depth[person] = _ON_PATH
            father, mother = fathers[person], mothers[person]
            parent = father if depth[father] < 0 else mother
            if depth[parent] == _ON_PATH:
                _refuse_cycle(named, path[path.index(parent) :])
            if depth[parent] == _UNSEEN:
                path.append(parent)
            else:
                depth[path.pop()] = max(depth[father], depth[mother]) + 1
    return np.array(depth[:-1]) - 1


def _refuse_cycle(named: Parents, cycle: list[int]) -> NoReturn:
    steps = [f"{quoted(named.people.iids[row])} (line {named.lines[row]})" for row in [*cycle[1:], cycle[0]]]
    shown = steps if len(steps) <= 6 else [*steps[:4], "...", steps[-1]]
    _refuse(named, cycle[0], f"is their own ancestor: a child of {', a child of '.join(shown)}")


def _refuse(named: Parents, row: int, problem: str) -> NoReturn:
    raise InputError(f"{named.people.source}, line {named.lines[row]}: {named.people.examples([row])} {problem}.")
