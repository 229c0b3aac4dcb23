"""Lists of people."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import MOST_PEOPLE, People, refuse_too_many
from survscan.io.tables.positional_tables import has_row_names
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    ID_NAMES,
    SEPARATORS,
    WHITE_SPACE,
    TableLayout,
    find_layout,
    has_data,
    look_ahead,
    split_fields,
    trimmed,
)

Row = tuple[int, list[str]]  # a line's number and its fields


def read_people_list(path: Path, id_column: str | None, known: People | None = None) -> People:
    """A table with ID columns; or, with no header, one IID a line, or FID and IID first, as in a .fam.

    `known` are those whom it chooses from, which helps to tell what its columns are.
    """
    lines = read_lines(path)
    head = look_ahead(lines)
    header = _header(head, id_column)
    layout = header or _guessed_layout(head)
    rows = _rows(chain(head, lines), layout)
    fids, iids = list[str](), list[str]()
    width = len(layout.names) or layout.iid + 1  # of a row that needs no closer look
    for number, row in islice(rows, MOST_PEOPLE + 1):
        if len(row) != width or layout.rivals or not row[layout.iid]:
            _check_row(f"{path}, line {number}", row, layout, bool(header))
        if layout.fid is not None:
            fids.append(row[layout.fid])
        iids.append(row[layout.iid])
    refuse_too_many(path, len(iids))
    people = People(path, None if layout.fid is None else fids, iids)
    if known and not header:
        _refuse_ids_as_families(people, known)
    return people


def _header(head: list[str], id_column: str | None) -> TableLayout | None:
    """A list needs none, so a comment that speaks of IDs must not pass for one."""
    layout = find_layout(head, id_column, least_columns=1)
    if layout and head[layout.header_line - 1].lstrip().startswith("# "):
        names = [name.lower() for name in layout.names]
        return layout if set(names) <= {"fid", *ID_NAMES, (id_column or "").lower()} or "fid" in names else None
    return layout


def _guessed_layout(head: list[str]) -> TableLayout:
    data = [(number, line) for number, line in enumerate(head, 1) if has_data(line)] or [(0, "")]
    typical = data[len(data) // 2][1].strip()  # neither a title nor a footer
    separator = next((mark for mark in SEPARATORS[1:3] if mark in typical and "\t" not in typical), WHITE_SPACE)
    if has_row_names([split_fields(line, separator) for _, line in data]):
        width = len(trimmed(split_fields(typical, separator)))
        return TableLayout(data[0][0], separator, (), *((2, 1) if width > 2 else (1, None)))
    return TableLayout(0, separator, (), *((1, 0) if any(split_fields(typical, separator)[1:2]) else (0, None)))


def _rows(lines: Iterator[str], layout: TableLayout) -> Iterator[Row]:
    """Joined lists may have people above a header, and the header again."""
    for number, line in enumerate(lines, 1):
        if has_data(line) and number != layout.header_line:
            row = split_fields(line, layout.separator)
            if number < layout.header_line and (len(trimmed(row[:])) != len(layout.names) or " " in row[layout.iid]):
                continue  # a title
            if not layout.is_header(row):
                yield number, row


def _check_row(place: str, row: list[str], layout: TableLayout, headed: bool) -> None:
    width = len(layout.names) if headed else len(row) if layout.fid is not None else layout.iid + 1
    if len(row) <= max(layout.iid, layout.fid or 0, *layout.rivals) or any(row[width:]):
        expected = f"{width} fields" if headed else "an ID" if layout.fid is None else "a family ID and an ID"
        raise InputError(f"{place}: expected {expected}, found {quoted(layout.separator.join(row))}")
    if not row[layout.iid]:
        raise InputError(f"{place}: no ID in {quoted(layout.separator.join(row))}")
    for rival in layout.rivals:
        if row[rival] != row[layout.iid]:
            raise layout.rivalry(place, rival, row[layout.iid], row[rival])


def _refuse_ids_as_families(listed: People, known: People) -> None:
    """With no FIDs to check them against, a first column of people would be dropped unseen."""
    if listed.has_families and not known.has_families:
        firsts = set(listed.fids or ())
        lost = sorted(firsts.difference(listed.iids).intersection(known.iids))
        if 2 * len(lost) > len(firsts):
            raise InputError(
                f"{listed.source}: the first column should be the family ID, but it has people of {known.source} "
                f"({examples(lost, 3)}). Give one ID a line, or a header that names the column IID."
            )
