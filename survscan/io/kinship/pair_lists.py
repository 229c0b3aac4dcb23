"""Lists of pairs by ID: KING's and plink2's .kin0, KING's .kin, plink's .genome, and three or five plain columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat, takewhile

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples
from survscan.io.kinship.kinship_file import KINSHIP, RELATEDNESS, KinshipEntries, KinshipFile, KinshipText, to_estimate
from survscan.io.tables.people_ids import People
from survscan.io.tables.positional_tables import log_heading, plain_heading
from survscan.io.text.table_layout import SEPARATORS, split_fields, trimmed

_IDS = ("iid1", "iid2"), ("id1", "id2")
_FAMILIES = ("fid1", "fid2"), ("fid", "fid")
_VALUES = ("pihat", "kinship", "kin", "relatedness", "value")
_KING_HEADINGS = {"nsnp", "hethet", "ibs0"}
_LONGEST_HEADER = 10_000  # a longer line belongs to a matrix


@dataclass(frozen=True)
class _Columns:
    header: int  # the number of its line, or 0
    width: int
    value: int
    iids: tuple[int, ...]
    fids: tuple[int, ...]  # empty where there are none


def open_headed_pairs(text: KinshipText) -> KinshipFile | None:
    """A list whose header names the two IDs."""
    for number, line in text.head:
        for separator in (text.separator, *SEPARATORS) if len(line) < _LONGEST_HEADER else ():
            headings = trimmed(split_fields(line.lstrip("# "), separator))
            names = [plain_heading(heading) for heading in headings]
            if len(names) > 2 and _places(names, _IDS) and not any(map(_is_value, headings)):  # id1 can be a person
                return _open_headed(text, number, line, headings)
    return None


def open_plain_pairs(text: KinshipText) -> KinshipFile | None:
    """ID1 ID2 VALUE or FID1 ID1 FID2 ID2 VALUE, under any header or none."""
    top = list(takewhile(lambda numbered: _is_heading(text.fields(numbered[1])), text.data))
    above, headings = (top[-1][0], text.fields(top[-1][1])) if top else (0, [])
    widths = [len(text.fields(line)) for _, line in text.data[len(top) :]]
    width = max(widths, key=widths.count, default=len(headings) if len(top) == 1 else 0)
    row_names = width in (4, 6) and len(headings) - (headings[:1] == [""]) == width - 1  # as R writes them
    if width - row_names not in (3, 5):
        return None
    for number, line in top:
        log_heading(f"{text.path}, line {number}", line)
    ids = tuple(range(row_names, width - 1))
    iids, fids = (ids, ()) if len(ids) == 2 else (ids[1::2], ids[0::2])
    return _open(text, _Columns(above, width, width - 1, iids, fids))


def _is_heading(fields: list[str]) -> bool:
    """A title or a header, and not a pair with a typo."""
    if not fields or to_estimate(fields[-1]) is not None:
        return len(fields) not in (3, 5) and _is_prose(fields)
    return len(fields) not in (3, 5) or (fields[-1][0].isalpha() and not any(mark in fields[-1] for mark in ".,"))


def _is_prose(fields: list[str]) -> bool:
    """Such as: Exported on 3 May 2024."""
    return len(fields) > 1 and fields[0].rstrip(",:").isalpha() and fields[-1].isdecimal()


def _is_value(cell: str) -> bool:
    return bool(cell) and (cell[0].isdecimal() or to_estimate(cell) is not None)


def _places(names: list[str], spellings: tuple[tuple[str, str], ...]) -> tuple[int, ...]:
    return next((tuple(map(names.index, pair)) for pair in spellings if set(pair) <= set(names)), ())


def _open_headed(text: KinshipText, number: int, line: str, headings: list[str]) -> KinshipFile | None:
    names = [plain_heading(heading) for heading in headings]
    rows = [text.fields(row) for below, row in text.data if below > number][:20]
    if rows and rows[0] and rows[0][0].lower() in names:  # a matrix of people called id1, id2 and so on
        return None
    if rows and all(len(row) == len(names) + 1 for row in rows):  # R's write.table has no heading for row names
        names = ["", *names]
    iids, fids = _places(names, _IDS), _places(names, _FAMILIES)
    value = _value_column(names, iids + fids)
    if value is None:
        raise InputError(
            f"{text.path}, line {number}: no column KINSHIP or PI_HAT. The columns are {examples(headings, 30)}."
        )
    return _identified(_open(text, _Columns(number, len(names), value, iids, fids)), names, line.startswith("#"))


def _value_column(names: list[str], ids: tuple[int, ...]) -> int | None:
    for name in _VALUES:
        if name in names:
            return names.index(name)
    others = [k for k, name in enumerate(names) if name and k not in ids and name not in _KING_HEADINGS]
    return others[0] if len(others) == 1 else None


def _identified(file: KinshipFile, names: list[str], from_plink2: bool) -> KinshipFile:
    """The word "kinship" alone does not fix the scale: it is used loosely for both."""
    if "pihat" in names:
        return replace(file, format="plink .genome", scale=RELATEDNESS, dense=True)
    named = file.path.name.lower().removesuffix(".gz").endswith((".kin", ".kin0"))
    if "kinship" not in names or not (from_plink2 or named or _KING_HEADINGS.intersection(names)):
        return file
    if "fid" in names:
        return replace(file, format="KING .kin", scale=KINSHIP, only_pairs="within")
    if not from_plink2 and {"fid1", "id1"} <= set(names):
        return replace(file, format="KING .kin0", scale=KINSHIP, only_pairs="between")
    return replace(file, format=".kin0", scale=KINSHIP)


def _open(text: KinshipText, columns: _Columns) -> KinshipFile:
    people = People(text.path, [] if columns.fids else None, [])
    return KinshipFile(text.path, "list of pairs", None, people, _entries(text, columns, people), lists_everyone=False)


class _Rows(dict[tuple[str, str], int]):
    """Each person's row in `people`, which grows as they are met."""

    def __init__(self, people: People) -> None:
        self._people = people

    def __missing__(self, person: tuple[str, str]) -> int:
        row = self[person] = len(self)
        if self._people.fids is not None:
            self._people.fids.append(person[0])
        self._people.iids.append(person[1])
        return row

    def of(self, iids: list[str], fids: list[str] | None = None) -> Integers:
        return np.fromiter(map(self.__getitem__, zip(fids or repeat(""), iids, strict=False)), np.int64, len(iids))


def _entries(text: KinshipText, columns: _Columns, people: People) -> Iterator[KinshipEntries]:
    rows, wanted = _Rows(people), (columns.value, *columns.iids, *columns.fids)
    for lines, (values, *ids) in text.columns(columns.header, columns.width, wanted):
        for column in ids:
            if not all(column):
                raise InputError(f"{text.path}, line {lines[column.index('')]}: an ID is empty")
        yield KinshipEntries(rows.of(*ids[0::2]), rows.of(*ids[1::2]), text.numbers(values, lines), lines)
