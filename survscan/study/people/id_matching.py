"""Finding the people of one file in another, by ID.

People match by family ID (FID) and individual ID (IID) if both files have FIDs, and otherwise by IID alone. An ID is
called pasted if it has the form FID_IID, which is how PLINK names people in a VCF or BGEN file.
"""

import logging
from collections import Counter

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import NO_FAMILY, People
from survscan.io.tables.table_column import to_number

log = logging.getLogger(__name__)

ABSENT = -1  # the row of someone who is not in a file
_LONGEST_FID = 100  # characters that are searched for the end of the FID in a pasted ID


def match_people(people: People, other: People, quiet: bool = False) -> Integers:
    """The row of `other` for each of `people`, or ABSENT. It is an error if they have nobody in common.

    `quiet` logs nothing, and is for two files that will be matched again.
    """
    if people.iids == other.iids and people.fids == other.fids:
        return np.arange(len(people))
    if has_pasted_ids(people, other):
        other = _paste_ids(other, people, quiet)
    elif has_pasted_ids(other, people):  # a null model may come from either kind of file
        people = _paste_ids(people, other, quiet)

    with_family = people.has_families and other.has_families
    row_of_key = {key: row for row, key in enumerate(other.matching_keys(with_family))}
    rows = np.array([row_of_key.get(key, ABSENT) for key in people.matching_keys(with_family)], np.int64)
    if with_family:
        _add_matches_without_fid(people, other, rows)
    else:
        _refuse_ambiguous_iids(people, other)
        _refuse_ambiguous_iids(other, people)

    if (rows == ABSENT).all():
        if set(people.iids).isdisjoint(other.iids):
            hint = _hint_at_pasted_ids(people, other) or _hint_at_pasted_ids(other, people)
        else:
            hint = " The IIDs agree but the FIDs do not."
        raise InputError(
            f"{other.source}: nobody here is in {people.source}. This file has {other.example_ids() or 'no IDs'}, "
            f"and that one {people.example_ids()}.{hint}"
        )
    return rows


def unmatched_rows(other: People, rows: Integers) -> Integers:
    """The rows of `other` that are not among the `rows` which `match_people` gave."""
    return np.flatnonzero(np.bincount(rows[rows != ABSENT], minlength=len(other)) == 0)


def has_pasted_ids(people: People, other: People) -> bool:
    """Whether `people` have one ID each, and more of those are the other file's FID_IID than its IID."""
    if other.fids is None or people.has_families or not any("_" in iid for iid in people.iids):
        return False
    ids = set(people.iids)
    return len(ids.intersection(other.with_pasted_ids().iids)) > len(ids.intersection(other.iids))


def _hint_at_pasted_ids(people: People, other: People) -> str:
    """A sentence, after a space, if an ID of `people` ends in an IID of `other`, as 5_5 does in 5. Else it is empty."""
    other_iids = set(other.iids)
    for name in people.iids:
        underscores = (index for index, character in enumerate(name[:_LONGEST_FID]) if character == "_")
        for index in underscores:
            fid = name[:index]
            iid = name[index + 1 :]
            if iid in other_iids:
                return (
                    f" {quoted(name)} looks like PLINK's FID_IID. If so, write it in {other.source} as the ID, or give "
                    f"both files the FID {quoted(fid)} and the IID {quoted(iid)}."
                )
    return ""


def _paste_ids(people: People, single_ids: People, quiet: bool) -> People:
    """Rename `people` to FID_IID, as the file of `single_ids` names them.

    The two people "a_b c" and "a b_c" get the same name. That is an error only if `single_ids` has that name.
    """
    pasted = people.with_pasted_ids()
    wanted = set(single_ids.iids)
    first_row: dict[str, int] = {}
    for row, name in enumerate(pasted.iids):
        if name in wanted and first_row.setdefault(name, row) != row:
            either = people.example_ids([first_row[name], row])
            raise InputError(
                f"{single_ids.source}: the ID {quoted(name)} could be either of {either} in {people.source}"
            )
    if not quiet:
        log.info(
            "%s has one ID a person, which is matched to FID_IID of %s (%s)",
            single_ids.source,
            people.source,
            examples(first_row, 3),
        )
    return pasted


def _add_matches_without_fid(people: People, other: People, rows: Integers) -> None:
    """Fill in `rows` for those who have FID 0 in one file only, if their IID is unique in both."""
    fids = people.fids or []
    other_fids = other.fids or []
    free_row_of_iid = {other.iids[row]: row for row in unmatched_rows(other, rows).tolist()}
    pairs = []
    for row in np.flatnonzero(rows == ABSENT).tolist():
        other_row = free_row_of_iid.get(people.iids[row])
        if other_row is not None and (fids[row] in NO_FAMILY or other_fids[other_row] in NO_FAMILY):
            pairs.append((row, other_row))
    if not pairs:
        return
    uses = Counter(people.iids) + Counter(other.iids)
    for row, other_row in pairs:
        if uses[people.iids[row]] == 2:  # once in each file
            rows[row] = other_row


def _refuse_ambiguous_iids(people: People, other: People) -> None:
    """If `other` has no FIDs, an IID that two families of `people` share could be either person."""
    if not people.has_families or people.has_unique_iids:
        return
    family_count = Counter(iid for _, iid in set(zip(people.fids or [], people.iids, strict=True)))
    for iid in other.iids:
        if family_count[iid] > 1:
            raise InputError(
                f"{other.source}: the ID {quoted(iid)} could be any of {family_count[iid]} people in {people.source}. "
                "Both files need family IDs (FID) to tell them apart."
            )


def warn_of_near_misses(people: People, other: People, rows: Integers) -> None:
    """Warn of people left unmatched in both files whose IDs differ only as R or a spreadsheet would change them.

    `rows` is the result of `match_people(people, other)`.
    """
    unmatched = np.flatnonzero(rows == ABSENT)
    other_unmatched = unmatched_rows(other, rows)
    if not len(unmatched) or not len(other_unmatched):
        return
    # Where people are numbered within families, an IID alone says nothing.
    with_family = people.has_families and other.has_families and not (people.has_unique_iids and other.has_unique_iids)
    other_keys = _loose_keys(other.take(other_unmatched), with_family)
    row_of_key = dict(zip(other_keys, other_unmatched.tolist(), strict=True))
    keys = _loose_keys(people.take(unmatched), with_family)
    pairs = [(row, row_of_key[key]) for key, row in zip(keys, unmatched.tolist(), strict=True) if key in row_of_key]
    if not pairs:
        return
    row, other_row = pairs[0]
    log.warning(
        "%s people of %s are not matched, though %s has nearly their IDs, such as %s for %s. Both the ID and "
        "any family ID must agree to the letter.",
        f"{len(pairs):,}",
        people.source,
        other.source,
        other.example_ids([other_row]),
        people.example_ids([row]),
    )


def _loose_keys(people: People, with_family: bool) -> list[tuple[object, ...]]:
    """A key for each person, under which 007 is 7, 1e+05 is 100000, and hg01 is HG01."""
    id_columns = [people.fids or [], people.iids] if with_family else [people.iids]
    loose_columns = [[to_number(name) or name.casefold() for name in column] for column in id_columns]
    return list(zip(*loose_columns, strict=True))
