"""Finding the people of one file in another, by ID."""

from collections import Counter

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, quoted
from survscan.formats.people import People

ABSENT = -1


def match(people: People, other: People) -> Integers:
    """The row of `other` for each of `people`, or ABSENT. It is an error if there is nobody in common."""
    with_family = people.has_families and other.has_families
    if people.iids == other.iids and people.fids == other.fids:
        return np.arange(len(people))
    wanted, offered = people.keys(with_family), other.keys(with_family)
    rows = {key: row for row, key in enumerate(offered)}
    found = np.array([rows.get(key, ABSENT) for key in wanted], np.int64)
    if not with_family:
        _refuse_ambiguous(people, other)
        _refuse_ambiguous(other, people)
    if (found == ABSENT).all():
        same_iids = not set(people.iids).isdisjoint(other.iids)
        raise InputError(
            f"{other.source}: nobody here is in {people.source}. This file has {other.examples() or 'no IDs'}, "
            f"and that one {people.examples()}.{' The IIDs agree but the FIDs do not.' if same_iids else ''}"
        )
    return found


def _refuse_ambiguous(people: People, other: People) -> None:
    """With no FIDs on one side, an IID that two families share could be either person."""
    if not people.has_families or len(set(people.iids)) == len(people):
        return
    families = Counter(iid for _, iid in set(zip(people.fids or [], people.iids, strict=True)))
    for iid in other.iids:
        if families[iid] > 1:
            raise InputError(
                f"{other.source}: the ID {quoted(iid)} could be any of {families[iid]} people in {people.source}. "
                "Both files need family IDs (FID) to tell them apart."
            )
