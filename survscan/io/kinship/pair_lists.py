"""Reading kinship files that list pairs of people by their IDs.

These are the .kin0 of KING and plink2, KING's .kin and .seg, plink's .genome, and three or five plain columns. A header
is known by naming two ID columns, where `table_layout.find_layout` looks for one. Headings are compared as
`plain_heading` spells them, and a list of headings so spelled is called `names` here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import repeat, takewhile

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples
from survscan.io.kinship.kinship_file import (
    KINSHIP,
    RELATEDNESS,
    KinshipEntries,
    KinshipFile,
    KinshipText,
    is_estimate,
    uncompressed_name,
)
from survscan.io.tables.people_ids import People
from survscan.io.tables.positional_tables import log_heading
from survscan.io.text.table_layout import (
    CONFIRMING_ROWS,
    drop_trailing_empty,
    has_unheaded_row_names,
    plain_heading,
    separators_starting_with,
    split_header,
)

_IID_HEADINGS = (("iid1", "iid2"), ("id1", "id2"))
_FID_HEADINGS = (("fid1", "fid2"), ("fid", "fid"))  # KING's .kin has one FID for both people
_VALUE_HEADINGS = ("pihat", "kinship", "kin", "relatedness", "value", "propibd")  # in order of preference
_KING_HEADINGS = {"nsnp", "hethet", "ibs0"}  # other columns that KING and plink2 write
# plink2's first heading where quotation marks keep its #, and as R's read.table renames it.
_PLINK2_FIRST_HEADINGS = {f"{mark}{name}": name for mark in ("#", "X.") for name in ("FID1", "IID1", "ID1")}
_LONGEST_HEADER = 10_000  # characters; a longer line belongs to a matrix
_PLAIN_WIDTHS = (3, 5)  # ID1 ID2 VALUE, and FID1 ID1 FID2 ID2 VALUE


@dataclass(frozen=True)
class _PairLayout:
    """Where a list of pairs has its columns, which are counted from 0."""

    header_line: int  # 0 if there is no header
    width: int
    value_column: int
    iid_columns: tuple[int, ...]  # of the first person and of the second
    fid_columns: tuple[int, ...]  # likewise, or empty if there are none


# Lists whose header names the columns


def open_headed_pairs(text: KinshipText) -> KinshipFile | None:
    """Open a list whose header names the two IDs. Returns None for any other text."""
    for number, line in text.head:
        if len(line) >= _LONGEST_HEADER:
            continue
        for separator in separators_starting_with(text.separator):
            headings = drop_trailing_empty(split_header(line, separator))
            bare_headings = [_PLINK2_FIRST_HEADINGS.get(heading, heading) for heading in headings]
            if _is_pair_header(bare_headings):
                from_plink2 = line.startswith("#") or bare_headings != headings
                return _open_below_header(text, number, bare_headings, from_plink2)
    return None


def _is_pair_header(headings: list[str]) -> bool:
    names = [plain_heading(heading) for heading in headings]
    if len(names) < 3 or not _find_column_pair(names, _IID_HEADINGS):
        return False
    return not any(map(_looks_like_value, headings))  # id1 and id2 can be people


def _looks_like_value(cell: str) -> bool:
    return bool(cell) and (cell[0].isdecimal() or is_estimate(cell))


def _open_below_header(
    text: KinshipText, header_line: int, headings: list[str], from_plink2: bool
) -> KinshipFile | None:
    names = [plain_heading(heading) for heading in headings]
    rows = [text.fields(line) for number, line in text.data if number > header_line][:CONFIRMING_ROWS]
    if rows and rows[0] and rows[0][0].lower() in names:  # a matrix of people called id1, id2 and so on
        return None
    if has_unheaded_row_names(rows, len(names)):
        names = ["", *names]

    iid_columns = _find_column_pair(names, _IID_HEADINGS)
    fid_columns = _find_column_pair(names, _FID_HEADINGS)
    value_column = _find_value_column(names, iid_columns + fid_columns)
    if value_column is None:
        raise InputError(
            f"{text.path}, line {header_line}: no column KINSHIP, PI_HAT or PropIBD. "
            f"The columns are {examples(headings, 30)}."
        )
    if names[value_column] == "propibd" and "sex1" in names:
        raise InputError(
            f"{text.path}, line {header_line}: with the column Sex1, this is KING's table for chromosome X. "
            "Give its .seg for the autosomes."
        )
    layout = _PairLayout(
        header_line=header_line,
        width=len(names),
        value_column=value_column,
        iid_columns=iid_columns,
        fid_columns=fid_columns,
    )
    return _with_known_format(_open_pairs(text, layout), names, names[value_column], from_plink2)


def _find_column_pair(names: list[str], heading_pairs: tuple[tuple[str, str], ...]) -> tuple[int, ...]:
    """The columns of the first pair of headings that the header has both of, or an empty tuple."""
    for first, second in heading_pairs:
        if first in names and second in names:
            return names.index(first), names.index(second)
    return ()


def _find_value_column(names: list[str], id_columns: tuple[int, ...]) -> int | None:
    """The column with a known heading for the value, or else the only column that could hold it."""
    for heading in _VALUE_HEADINGS:
        if heading in names:
            return names.index(heading)
    others = [
        column for column, name in enumerate(names) if name and column not in id_columns and name not in _KING_HEADINGS
    ]
    return others[0] if len(others) == 1 else None


def _with_known_format(file: KinshipFile, names: list[str], value_name: str, from_plink2: bool) -> KinshipFile:
    """Set the format and the scale, if the header shows which program wrote the file.

    The word "kinship" alone does not fix the scale, since it is used loosely for both.
    """
    if "pihat" in names:
        return replace(file, format="plink .genome", scale=RELATEDNESS, dense=True)
    if value_name == "propibd":  # IBD2Seg + IBD1Seg / 2, for pairs both within and between families
        return replace(file, format="KING .seg", scale=RELATEDNESS)
    has_king_ending = uncompressed_name(file.path).lower().endswith((".kin", ".kin0"))
    has_king_columns = not _KING_HEADINGS.isdisjoint(names)
    if "kinship" not in names or not (from_plink2 or has_king_ending or has_king_columns):
        return file
    if "fid" in names:
        return replace(file, format="KING .kin", scale=KINSHIP, only_pairs="within")
    if not from_plink2 and "fid1" in names and "id1" in names:
        return replace(file, format="KING .kin0", scale=KINSHIP, only_pairs="between")
    return replace(file, format=".kin0", scale=KINSHIP)


# Lists whose columns are known by their position


def open_plain_pairs(text: KinshipText) -> KinshipFile | None:
    """Open ID1 ID2 VALUE, or FID1 ID1 FID2 ID2 VALUE, under any header or none. Returns None for any other text."""
    heading_lines = list(takewhile(lambda numbered: _is_heading(text.fields(numbered[1])), text.data))
    header_line, header = heading_lines[-1] if heading_lines else (0, "")
    headings = text.fields(header)

    row_widths = [len(text.fields(line)) for _, line in text.data[len(heading_lines) :]]
    if row_widths:
        width = max(row_widths, key=row_widths.count)  # the commonest
    elif len(heading_lines) == 1:
        width = len(headings)  # a header and no pairs
    else:
        return None

    # R writes row names in front, and their heading is empty or left out.
    named_columns = len(headings) - 1 if headings[:1] == [""] else len(headings)
    has_row_names = width - 1 in _PLAIN_WIDTHS and named_columns == width - 1
    if not has_row_names and width not in _PLAIN_WIDTHS:
        return None
    for number, line in heading_lines:
        log_heading(f"{text.path}, line {number}", line)

    id_columns = tuple(range(1 if has_row_names else 0, width - 1))
    has_fids = len(id_columns) == 4
    layout = _PairLayout(
        header_line=header_line,
        width=width,
        value_column=width - 1,
        iid_columns=id_columns[1::2] if has_fids else id_columns,
        fid_columns=id_columns[0::2] if has_fids else (),
    )
    return _open_pairs(text, layout)


def _is_heading(fields: list[str]) -> bool:
    """Whether a line is a title or a header, and not a pair with a typo."""
    has_width_of_pair = len(fields) in _PLAIN_WIDTHS
    if not fields or is_estimate(fields[-1]):
        return not has_width_of_pair and _is_prose(fields)
    last = fields[-1]
    ends_in_word = last[0].isalpha() and "." not in last and "," not in last
    return not has_width_of_pair or ends_in_word


def _is_prose(fields: list[str]) -> bool:
    """Whether a line starts with a word and ends with a whole number, as does: Exported on Friday 3 May 2024."""
    return len(fields) > 1 and fields[0].rstrip(",:").isalpha() and fields[-1].isdecimal()


# Reading the pairs


class _PersonRows(dict[tuple[str, str], int]):
    """Each person's row in `people`, by FID and IID. Someone who is looked up for the first time is appended."""

    def __init__(self, people: People) -> None:
        self._people = people

    def __missing__(self, person: tuple[str, str]) -> int:
        fid, iid = person
        row = len(self)
        self[person] = row
        if self._people.fids is not None:
            self._people.fids.append(fid)
        self._people.iids.append(iid)
        return row

    def look_up(self, iids: list[str], fids: list[str] | None) -> Integers:
        persons = zip(fids or repeat(""), iids, strict=False)
        return np.fromiter(map(self.__getitem__, persons), np.int64, len(iids))


def _open_pairs(text: KinshipText, layout: _PairLayout) -> KinshipFile:
    people = People(text.path, fids=[] if layout.fid_columns else None, iids=[])
    return KinshipFile(
        path=text.path,
        format="list of pairs",
        scale=None,
        people=people,
        entries=_pair_entries(text, layout, people),
        lists_everyone=False,
    )


def _pair_entries(text: KinshipText, layout: _PairLayout, people: People) -> Iterator[KinshipEntries]:
    """The entries in batches. `people` grows as they are met."""
    person_rows = _PersonRows(people)
    wanted = (layout.value_column, *layout.iid_columns, *layout.fid_columns)
    for line_numbers, (values, *id_cells) in text.column_batches(layout.header_line, layout.width, wanted):
        for cells in id_cells:
            if not all(cells):
                raise InputError(f"{text.path}, line {line_numbers[cells.index('')]}: an ID is empty")
        first_iids, second_iids = id_cells[:2]
        first_fids, second_fids = id_cells[2:] if layout.fid_columns else (None, None)
        yield KinshipEntries(
            first=person_rows.look_up(first_iids, first_fids),
            second=person_rows.look_up(second_iids, second_fids),
            value=text.numbers(values, line_numbers),
            line=line_numbers,
        )
