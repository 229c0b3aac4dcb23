"""Linking the parents that a .fam names into a pedigree, and the kinship of its people.

The kinship coefficient φ is 0.25 for full siblings. For a child c of f and m, and anyone else j who does not descend
from c:

    φ(c, j) = (φ(f, j) + φ(m, j)) / 2    and    φ(c, c) = (1 + φ(f, m)) / 2.

An unknown parent has kinship 0 with everyone. The recursion runs a generation at a time on a sparse matrix, so that
memory follows the number of related pairs.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.sample_files import Parents

log = logging.getLogger(__name__)

MAX_PEDIGREE_PAIRS = 20_000_000  # among the people wanted, or that the recursion needs at any one step
_BATCH_ENTRIES = 1_000_000  # about this many entries of parents' rows are averaged at a time
_UNKNOWN = -1  # the row of a parent who is not known. As an index it is the last element, which some arrays keep spare.
_UNKNOWN_UNLESS_LISTED = frozenset({"NA", "-9", "."})  # beside 0, unless someone in the family has such an ID
_ROW_SHIFT = 32  # a pair of people is one number, with the row above this bit and the column below it
# The states of a person whose generation is still to be found.
_UNVISITED = -1
_ON_PATH = -2


@dataclass(frozen=True)
class PedigreeKinship:
    """Each pair with kinship above 0 once, with first < second, sorted by first and then by second."""

    first: Integers  # (pairs,)
    second: Integers  # (pairs,)
    kinship: Floats  # (pairs,): φ
    self_kinship: Floats  # (people,): φ(c, c), which is (1 + the inbreeding coefficient) / 2


def pedigree_kinship(named: Parents, wanted: Integers) -> PedigreeKinship:
    """The kinship among the `wanted` rows of a .fam, which the result numbers from 0 in the order given.

    People who are not wanted still link their relatives. It is an error if the pedigree is impossible or too large.
    """
    pedigree = _link_parents(named)
    try:
        return _KinshipRecursion(pedigree, wanted).run()
    except _TooManyPairsError:
        raise InputError(
            f"{named.people.source}: the pedigree is too large: it needs more than {MAX_PEDIGREE_PAIRS:,} pairs of "
            "relatives in memory. Check that no code for an unknown parent is read as a person (write 0). Else set the "
            "parents of distant ancestors to 0, or take kinship from genotypes."
        ) from None


@dataclass(frozen=True)
class _Pedigree:
    """The rows of a .fam, and after them the parents who have no row."""

    parents: IntegerMatrix  # (people, 2): the rows of the father and the mother, or _UNKNOWN
    generation: Integers  # (people,): 0 for a founder, and else one more than the later parent's


def _link_parents(named: Parents) -> _Pedigree:
    finder = _ParentFinder(named)
    fathers = finder.find_rows(named.fathers)
    mothers = finder.find_rows(named.mothers)
    finder.report()
    for row, (father, mother) in enumerate(zip(fathers, mothers, strict=True)):
        if row in (father, mother):
            _refuse_person(named, row, "is their own parent")
        if father == mother and father != _UNKNOWN:
            problem = f"has {quoted(named.fathers[row])} as both father and mother. An unknown parent is 0"
            _refuse_person(named, row, problem)
    parents_of_unlisted = [_UNKNOWN] * len(finder.unlisted)
    fathers += parents_of_unlisted
    mothers += parents_of_unlisted
    return _Pedigree(np.column_stack([fathers, mothers]), _count_generations(fathers, mothers, named))


class _ParentFinder:
    """Looks for a parent in the child's family, and in the others only if IIDs name people across the study.

    A parent who is found nowhere gets a new row after the file's. `unlisted` has those rows, by FID and IID.
    """

    def __init__(self, named: Parents) -> None:
        people = named.people
        self._people = people
        self._fids = people.written_fids
        self._fid_is_iid = people.fids == people.iids  # as files without families often have it
        self._row_of_fid_iid = {key: row for row, key in enumerate(zip(self._fids, people.iids, strict=True))}
        row_of_iid = {iid: row for row, iid in enumerate(people.iids)}
        # Once any IID repeats, they are numbers within a family, and one that happens to be unique proves nothing.
        self._row_of_iid = row_of_iid if len(row_of_iid) == len(people) else {}
        self._children_across_families: list[int] = []
        self.unlisted: dict[tuple[str, str], int] = {}

    def find_rows(self, names: list[str]) -> list[int]:
        """The row of each person's father, or of each one's mother, from their IIDs."""
        return [_UNKNOWN if name == "0" else self._find_row(child, name) for child, name in enumerate(names)]

    def _find_row(self, child: int, name: str) -> int:
        fid = name if self._fid_is_iid else self._fids[child]
        key = (fid, name)
        if key in self._row_of_fid_iid:
            return self._row_of_fid_iid[key]
        if name in _UNKNOWN_UNLESS_LISTED:
            return _UNKNOWN
        if name in self._row_of_iid:
            self._children_across_families.append(child)
            return self._row_of_iid[name]
        return self.unlisted.setdefault(key, len(self._people) + len(self.unlisted))

    def report(self) -> None:
        source = self._people.source
        if self.unlisted:
            ids = examples(map(" ".join, self.unlisted), 3)
            count = f"{len(self.unlisted):,}"
            log.info("%s parents have no row in %s, and are taken as founders (%s)", count, source, ids)
        children = sorted(set(self._children_across_families))
        if children:
            ids = self._people.example_ids(children)
            count = f"{len(children):,}"
            log.warning("%s people in %s have a parent with another FID, found by IID (%s)", count, source, ids)


def _count_generations(fathers: list[int], mothers: list[int], named: Parents) -> Integers:
    """Each person's generation, by a depth-first search that refuses anyone who is their own ancestor.

    The search keeps its own path, since recursion in a deep pedigree would overflow Python's stack.
    """
    depth = [_UNVISITED] * len(fathers) + [0]  # the generation plus 1; the last is for _UNKNOWN
    for start in range(len(fathers)):
        path = [start] if depth[start] == _UNVISITED else []
        while path:
            person = path[-1]
            depth[person] = _ON_PATH
            father = fathers[person]
            mother = mothers[person]
            parent = father if depth[father] < 0 else mother  # the father, until he is done
            if depth[parent] == _ON_PATH:
                _refuse_cycle(named, path[path.index(parent) :])
            if depth[parent] == _UNVISITED:
                path.append(parent)
            else:
                depth[person] = max(depth[father], depth[mother]) + 1
                path.pop()
    return np.array(depth[:-1]) - 1


def _refuse_cycle(named: Parents, cycle: list[int]) -> NoReturn:
    """In `cycle` each person is a child of the next, and the last is a child of the first."""
    ancestors = [f"{quoted(named.people.iids[row])} (line {named.lines[row]})" for row in [*cycle[1:], cycle[0]]]
    if len(ancestors) > 6:
        ancestors = [*ancestors[:4], "...", ancestors[-1]]
    _refuse_person(named, cycle[0], f"is their own ancestor: a child of {', a child of '.join(ancestors)}")


def _refuse_person(named: Parents, row: int, problem: str) -> NoReturn:
    raise InputError(f"{named.people.source}, line {named.lines[row]}: {named.people.example_ids([row])} {problem}.")


class _TooManyPairsError(Exception):
    pass


def _check_pair_count(pairs: int) -> None:
    if pairs > MAX_PEDIGREE_PAIRS:
        raise _TooManyPairsError


def _pair_keys(rows: Integers, columns: Integers) -> Integers:
    return (rows << _ROW_SHIFT) | columns


@dataclass(frozen=True)
class _SparseKinship:
    """Some entries of the kinship matrix, sorted by row and then by column."""

    keys: Integers  # from `_pair_keys`
    values: Floats

    @classmethod
    def from_entries(cls, rows: Integers, columns: Integers, values: Floats) -> Self:
        """The entries may be in any order, and those of one pair are added."""
        return cls.sum_of([cls(_pair_keys(rows, columns), values)])

    @classmethod
    def sum_of(cls, parts: Sequence[Self]) -> Self:
        """The sum of matrices, whose own entries need not be sorted."""
        keys = np.concatenate([part.keys for part in parts])
        order = np.argsort(keys, kind="stable")  # which merges runs that are sorted already
        keys = keys[order]
        values = np.concatenate([part.values for part in parts])[order]
        if (keys[1:] != keys[:-1]).all():
            return cls(keys, values)
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[starts], np.add.reduceat(values, starts))

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def rows(self) -> Integers:
        return self.keys >> _ROW_SHIFT

    @property
    def columns(self) -> Integers:
        return self.keys & ((1 << _ROW_SHIFT) - 1)

    def where(self, kept: Flags) -> Self:
        return type(self)(self.keys[kept], self.values[kept])

    def transposed(self) -> Self:
        """The transpose, whose entries are not sorted until it goes through `sum_of`."""
        return type(self)(_pair_keys(self.columns, self.rows), self.values)

    def look_up(self, rows: Integers, columns: Integers) -> Floats:
        """The value of each pair, or 0 where there is no entry, as for an _UNKNOWN row or column."""
        keys = _pair_keys(rows, columns)
        indices = np.searchsorted(self.keys, keys)
        found = indices < np.searchsorted(self.keys, keys, side="right")
        values = np.zeros(len(keys))
        values[found] = self.values[indices[found]]
        return values

    def mean_of_parents(self, children: Integers, parents: IntegerMatrix) -> Iterator[Self]:
        """A row for each child that is the mean of the parents' rows, for some children at a time.

        `parents` has the shape (children, 2).
        """
        row_starts = np.searchsorted(self.keys, parents << _ROW_SHIFT)
        row_sizes = np.searchsorted(self.keys, (parents + 1) << _ROW_SHIFT) - row_starts
        batch_of_child = row_sizes.sum(axis=1).cumsum() // _BATCH_ENTRIES
        for batch in _group_by(np.arange(len(children)), batch_of_child):
            sizes = row_sizes[batch].ravel()
            # The indices of all entries in the parents' rows, one row after another.
            entries_before = np.cumsum(sizes) - sizes
            indices = np.arange(sizes.sum()) + np.repeat(row_starts[batch].ravel() - entries_before, sizes)
            entries = type(self)(self.keys[indices], self.values[indices])
            child_of_entry = np.repeat(np.repeat(children[batch], 2), sizes)
            yield self.from_entries(child_of_entry, entries.columns, entries.values / 2)


class _KinshipRecursion:
    """Works down a pedigree in steps, each of which adds people whose parents have been added.

    It holds the matrix rows of only those whose children are still to come, and collects each pair of wanted people
    as soon as it is known.
    """

    def __init__(self, pedigree: _Pedigree, wanted: Integers) -> None:
        people = len(pedigree.parents)
        self._parents = pedigree.parents
        self._wanted = wanted
        self._result_index = np.full(people, -1)  # each person's place in `wanted`, or −1
        self._result_index[wanted] = np.arange(len(wanted))
        self._people_by_step = _schedule_steps(pedigree, wanted)
        self._last_child_step = np.full(people + 1, -1)  # the last is for _UNKNOWN
        for step, children in enumerate(self._people_by_step):
            self._last_child_step[self._parents[children]] = step
        self._self_kinship = np.zeros(people)
        empty = _SparseKinship(np.empty(0, np.int64), np.empty(0))
        self._held = empty
        self._collected = [empty]
        self._collected_count = 0

    def run(self) -> PedigreeKinship:
        for step, people in enumerate(self._people_by_step):
            self._add_people(step, people)
        pairs = _SparseKinship.sum_of(self._collected)
        self._collected.clear()
        return PedigreeKinship(
            first=pairs.rows, second=pairs.columns, kinship=pairs.values, self_kinship=self._self_kinship[self._wanted]
        )

    def _add_people(self, step: int, people: Integers) -> None:
        """Apply the recursion twice: between the new people and the earlier ones, and then among the new."""
        parents = self._parents[people]
        self._self_kinship[people] = (1 + self._held.look_up(parents[:, 0], parents[:, 1])) / 2
        diagonal = _SparseKinship.from_entries(people, people, self._self_kinship[people])
        needed = [self._needed_after(step, self._held), self._needed_after(step, diagonal)]
        pair_count = self._count_pairs(step, needed[0])

        with_parents = []
        for new_with_earlier in self._held.mean_of_parents(people, parents):
            self._collect_wanted(new_with_earlier)
            of_parents = new_with_earlier.where(self._last_child_step[new_with_earlier.columns] >= step)
            with_parents.append(of_parents.transposed())
            needed_later = self._needed_after(step, new_with_earlier)
            needed += [needed_later, self._needed_after(step, with_parents[-1])]
            # The pairs with the parents of this step and later ones, and then the others that are needed later.
            pair_count += len(of_parents) + int(np.count_nonzero(self._last_child_step[needed_later.columns] < step))
            _check_pair_count(pair_count)

        earlier_with_new = _SparseKinship.sum_of(with_parents)
        with_parents.clear()
        for new_with_new in earlier_with_new.mean_of_parents(people, parents):
            self._collect_wanted(new_with_new.where(new_with_new.rows < new_with_new.columns))
            needed.append(self._needed_after(step, new_with_new.where(new_with_new.rows != new_with_new.columns)))
            pair_count += self._count_pairs(step, needed[-1])
            _check_pair_count(pair_count)
        self._held = _SparseKinship.sum_of(needed)

    def _count_pairs(self, step: int, needed: _SparseKinship) -> int:
        """The pairs of people in entries from `_needed_after`, where a pair of later parents has two."""
        columns = needed.columns
        return int(np.count_nonzero((needed.rows < columns) | (self._last_child_step[columns] <= step)))

    def _needed_after(self, step: int, pairs: _SparseKinship) -> _SparseKinship:
        """The entries in the rows of later parents, and in the columns of later parents or of wanted people."""
        columns = pairs.columns
        column_needed = (self._last_child_step[columns] > step) | (self._result_index[columns] >= 0)
        row_needed = self._last_child_step[pairs.rows] > step
        return pairs.where(row_needed & column_needed & (pairs.values > 0))

    def _collect_wanted(self, pairs: _SparseKinship) -> None:
        """Keep the pairs in which both are wanted, numbered as in the result."""
        one = self._result_index[pairs.rows]
        other = self._result_index[pairs.columns]
        first = np.minimum(one, other)
        second = np.maximum(one, other)
        wanted = _SparseKinship(_pair_keys(first, second), pairs.values).where((first >= 0) & (pairs.values > 0))
        self._collected.append(wanted)
        self._collected_count += len(wanted)
        _check_pair_count(self._collected_count)


def _schedule_steps(pedigree: _Pedigree, wanted: Integers) -> list[Integers]:
    """The people to add at each step: the wanted and their ancestors, parents before children.

    A step is a generation, except that a founder waits until just before their first child.
    """
    needed = np.zeros(len(pedigree.parents), bool)
    needed[wanted] = True
    step = pedigree.generation.copy()
    for people in reversed(_group_by(np.arange(len(step)), pedigree.generation)):
        parents = pedigree.parents[people[needed[people]]].ravel()
        parents = parents[parents != _UNKNOWN]
        needed[parents] = True
        founders = parents[pedigree.generation[parents] == 0]
        step[founders] = pedigree.generation[people[0]] - 1
    return _group_by(np.flatnonzero(needed), step[needed])


def _group_by(people: Integers, key: Integers) -> list[Integers]:
    """The people who share each value of `key`, in increasing order of it."""
    order = np.argsort(key, kind="stable")
    return np.split(people[order], np.flatnonzero(np.diff(key[order])) + 1)
