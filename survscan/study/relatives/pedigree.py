"""Kinship from a pedigree, a generation at a time, in memory that follows the related pairs.

For a child c of f and m, and anyone else j who does not descend from c:
φ(c, j) = (φ(f, j) + φ(m, j)) / 2, and φ(c, c) = (1 + φ(f, m)) / 2.

From the parents that a .fam names to a pedigree: who they are, and in which generation each person is.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix, Integers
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
            count, shown = f"{len(children):,}", self._people.example_ids(children)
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
    raise InputError(f"{named.people.source}, line {named.lines[row]}: {named.people.example_ids([row])} {problem}.")


MAX_PEDIGREE_PAIRS = 20_000_000
_ROW = 32  # a pair is one number, with its row above this bit


@dataclass(frozen=True)
class PedigreeKinship:
    """Each pair with kinship above 0 once, with first < second, sorted by first and then by second."""

    first: Integers
    second: Integers
    kinship: Floats  # 0.25 for full siblings
    self_kinship: Floats  # each person's kinship with themselves: (1 + inbreeding coefficient) / 2


def pedigree_kinship(named: Parents, wanted: Integers) -> PedigreeKinship:
    """Among these rows of the .fam, which the result numbers in the order given. Others still link their relatives."""
    pedigree = link_parents(named)
    try:
        return _Descent(pedigree, wanted).run()
    except _TooManyPairs:
        raise InputError(
            f"{named.people.source}: the pedigree is too large: it needs more than {MAX_PEDIGREE_PAIRS:,} pairs of relatives "
            "in memory. Check that no code for an unknown parent is read as a person (write 0). Else set the parents "
            "of distant ancestors to 0, or take kinship from genotypes."
        ) from None


class _TooManyPairs(Exception):
    pass


def _allow(pairs: int) -> None:
    if pairs > MAX_PEDIGREE_PAIRS:
        raise _TooManyPairs


@dataclass(frozen=True)
class _Sparse:
    """Entries of a matrix, sorted by row and then by column."""

    keys: Integers
    values: Floats

    @classmethod
    def of(cls, rows: Integers, columns: Integers, values: Floats) -> Self:
        return cls.summed([cls(rows << _ROW | columns, values)])

    @classmethod
    def summed(cls, parts: Iterable[Self]) -> Self:
        keys, values = map(np.concatenate, zip(*((part.keys, part.values) for part in parts), strict=True))
        order = np.argsort(keys, kind="stable")  # which merges runs that are sorted already
        keys, values = keys[order], values[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[starts], np.add.reduceat(values, starts))

    @property
    def rows(self) -> Integers:
        return self.keys >> _ROW

    @property
    def columns(self) -> Integers:
        return self.keys & ((1 << _ROW) - 1)

    def where(self, kept: Flags) -> Self:
        return type(self)(self.keys[kept], self.values[kept])

    def transposed(self) -> Self:
        return self.of(self.columns, self.rows, self.values)

    def at(self, rows: Integers, columns: Integers) -> Floats:
        """0 where there is no entry, as for an UNKNOWN row or column."""
        keys = rows << _ROW | columns
        places = np.searchsorted(self.keys, keys)
        found = places < np.searchsorted(self.keys, keys, side="right")
        values = np.zeros(len(keys))
        values[found] = self.values[places[found]]
        return values

    def inherited(self, children: Integers, parents: IntegerMatrix) -> Self:
        """For each child, the mean of their parents' rows."""
        starts = np.searchsorted(self.keys, parents.ravel() << _ROW)
        sizes = np.searchsorted(self.keys, (parents.ravel() + 1) << _ROW) - starts
        _allow(sizes.sum())
        places = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return self.of(np.repeat(np.repeat(children, 2), sizes), self.columns[places], self.values[places] / 2)


class _Descent:
    """Holds the rows of those whose children are still to come, and hands over each wanted pair as it is found."""

    def __init__(self, pedigree: Pedigree, wanted: Integers) -> None:
        self._parents, self._wanted = pedigree.parents, wanted
        self._place = np.full(len(self._parents), -1)
        self._place[wanted] = np.arange(len(wanted))
        self._generations = _schedule(pedigree, wanted)
        self._last_needed = np.full(len(self._parents) + 1, -1)  # the last is for UNKNOWN
        for step, people in enumerate(self._generations):
            self._last_needed[self._parents[people]] = step
        self._own = np.zeros(len(self._parents))
        self._held = _Sparse(np.empty(0, np.int64), np.empty(0))
        self._found, self._count = [self._held], 0

    def run(self) -> PedigreeKinship:
        for step, people in enumerate(self._generations):
            self._add(step, people)
        pairs = _Sparse.summed(self._found)
        return PedigreeKinship(pairs.rows, pairs.columns, pairs.values, self._own[self._wanted])

    def _add(self, step: int, people: Integers) -> None:
        parents = self._parents[people]
        self._own[people] = (1 + self._held.at(parents[:, 0], parents[:, 1])) / 2
        with_elders = self._held.inherited(people, parents)
        of_elders = with_elders.where(self._last_needed[with_elders.columns] >= step).transposed()
        with_peers = of_elders.inherited(people, parents)
        with_peers = with_peers.where(with_peers.rows != with_peers.columns)
        self._hand_over(with_elders)
        self._hand_over(with_peers.where(with_peers.rows < with_peers.columns))
        parts = (self._held, with_elders, of_elders, with_peers, _Sparse.of(people, people, self._own[people]))
        needed = [self._needed_after(step, part) for part in parts]
        _allow(sum(len(part.keys) for part in needed))
        self._held = _Sparse.summed(needed)

    def _needed_after(self, step: int, pairs: _Sparse) -> _Sparse:
        columns = pairs.columns
        of_use = (self._last_needed[columns] > step) | (self._place[columns] >= 0)
        return pairs.where((self._last_needed[pairs.rows] > step) & of_use & (pairs.values > 0))

    def _hand_over(self, pairs: _Sparse) -> None:
        one, other = self._place[pairs.rows], self._place[pairs.columns]
        first, second = np.minimum(one, other), np.maximum(one, other)
        self._found.append(_Sparse(first << _ROW | second, pairs.values).where((first >= 0) & (pairs.values > 0)))
        self._count += len(self._found[-1].keys)
        _allow(self._count)


def _schedule(pedigree: Pedigree, wanted: Integers) -> list[Integers]:
    """The wanted and their ancestors, parents first. A founder waits until just before the first child."""
    needed = np.zeros(len(pedigree.parents), bool)
    needed[wanted] = True
    step = pedigree.generation.copy()
    for people in reversed(_grouped(np.arange(len(step)), pedigree.generation)):
        parents = pedigree.parents[people[needed[people]]].ravel()
        parents = parents[parents != UNKNOWN]
        needed[parents] = True
        step[parents[pedigree.generation[parents] == 0]] = pedigree.generation[people[0]] - 1
    return _grouped(np.flatnonzero(needed), step[needed])


def _grouped(people: Integers, by: Integers) -> list[Integers]:
    order = np.argsort(by, kind="stable")
    return np.split(people[order], np.flatnonzero(np.diff(by[order])) + 1)
