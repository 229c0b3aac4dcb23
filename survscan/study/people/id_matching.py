"""Finding the people of one file in another, by ID."""

import logging
from collections import Counter

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import NO_FAMILY, People
from survscan.io.tables.table_column import to_number

log = logging.getLogger(__name__)

ABSENT = -1


def match_people(people: People, other: People, quiet: bool = False) -> Integers:
    """The row of `other` for each of `people`, or ABSENT. It is an error if there is nobody in common.

    `quiet` is for two files that will be matched again.
    """
    if people.iids == other.iids and people.fids == other.fids:
        return np.arange(len(people))
    if has_pasted_ids(people, other):
        other = _pasted(other, people, quiet)
    elif has_pasted_ids(other, people):  # a null model may come from either kind of file
        people = _pasted(people, other, quiet)
    with_family = people.has_families and other.has_families
    wanted, offered = people.matching_keys(with_family), other.matching_keys(with_family)
    rows = {key: row for row, key in enumerate(offered)}
    found = np.array([rows.get(key, ABSENT) for key in wanted], np.int64)
    if with_family:
        _match_without_family(people, other, found)
    else:
        _refuse_ambiguous(people, other)
        _refuse_ambiguous(other, people)
    if (found == ABSENT).all():
        same_iids = not set(people.iids).isdisjoint(other.iids)
        raise InputError(
            f"{other.source}: nobody here is in {people.source}. This file has {other.example_ids() or 'no IDs'}, "
            f"and that one {people.example_ids()}.{' The IIDs agree but the FIDs do not.' if same_iids else ''}"
        )
    return found


def has_pasted_ids(people: People, other: People) -> bool:
    """Whether `people` have one ID each, and more of those are the other file's FID_IID than its IID."""
    if other.fids is None or people.has_families or not any("_" in iid for iid in people.iids):
        return False
    own = set(people.iids)
    return len(own.intersection(other.with_pasted_ids().iids)) > len(own.intersection(other.iids))


def warn_of_near_misses(people: People, other: People, rows: Integers) -> None:
    """Of those left unmatched on both sides, whose IDs differ only as R or a spreadsheet would change them."""
    ours, theirs = np.flatnonzero(rows == ABSENT), unmatched(other, rows)
    if not len(ours) or not len(theirs):
        return
    # Where people are numbered within families, an IID alone says nothing.
    with_family = people.has_families and other.has_families and not all(x.has_unique_iids for x in (people, other))
    offered = dict(zip(_loosely(other.take(theirs), with_family), theirs.tolist(), strict=True))
    wanted = zip(_loosely(people.take(ours), with_family), ours.tolist(), strict=True)
    if pairs := [(row, offered[key]) for key, row in wanted if key in offered]:
        shown = other.example_ids(pairs[0][1:]), people.example_ids(pairs[0][:1])
        log.warning(
            "%s people of %s are not matched, though %s has nearly their IDs, such as %s for %s. Both the ID and "
            "any family ID must agree to the letter.",
            *(f"{len(pairs):,}", people.source, other.source, *shown),
        )


def unmatched(other: People, rows: Integers) -> Integers:
    """The rows of `other` that `match_people` did not give."""
    return np.flatnonzero(np.bincount(rows[rows != ABSENT], minlength=len(other)) == 0)


def _pasted(people: People, single: People, quiet: bool) -> People:
    """`people` as `single` names them. a_b c and a b_c become one name, which must not be needed."""
    pasted, wanted, first = people.with_pasted_ids(), set(single.iids), dict[str, int]()
    for row, name in enumerate(pasted.iids):
        if name in wanted and first.setdefault(name, row) != row:
            either = people.example_ids([first[name], row])
            raise InputError(f"{single.source}: the ID {quoted(name)} could be either of {either} in {people.source}")
    if not quiet:
        message = "%s has one ID a person, which is matched to FID_IID of %s (%s)"
        log.info(message, single.source, people.source, examples(first, 3))
    return pasted


def _loosely(people: People, with_family: bool) -> list[tuple[object, ...]]:
    """So that 007 is 7, 1e+05 is 100000, and hg01 is HG01."""
    columns = [people.fids or [], people.iids] if with_family else [people.iids]
    return list(zip(*([to_number(name) or name.casefold() for name in names] for names in columns), strict=True))


def _match_without_family(people: People, other: People, found: Integers) -> None:
    """Add those who have FID 0 on one side only, if their IID is unique on both."""
    ours, theirs = np.flatnonzero(found == ABSENT).tolist(), unmatched(other, found).tolist()
    offered, own, others = {other.iids[row]: row for row in theirs}, people.fids or [], other.fids or []
    pairs = [(row, offered[people.iids[row]]) for row in ours if people.iids[row] in offered]
    if pairs := [(row, partner) for row, partner in pairs if own[row] in NO_FAMILY or others[partner] in NO_FAMILY]:
        uses = Counter(people.iids) + Counter(other.iids)
        for row, partner in pairs:
            found[row] = partner if uses[people.iids[row]] == 2 else ABSENT


def _refuse_ambiguous(people: People, other: People) -> None:
    """With no FIDs on one side, an IID that two families share could be either person."""
    if not people.has_families or people.has_unique_iids:
        return
    families = Counter(iid for _, iid in set(zip(people.fids or [], people.iids, strict=True)))
    for iid in other.iids:
        if families[iid] > 1:
            raise InputError(
                f"{other.source}: the ID {quoted(iid)} could be any of {families[iid]} people in {people.source}. "
                "Both files need family IDs (FID) to tell them apart."
            )
