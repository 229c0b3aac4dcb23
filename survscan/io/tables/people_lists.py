"""Reading lists of people, such as those of --keep and --remove, and the IDs that come beside a kinship matrix.

A list differs from a phenotype table in that it needs no header, may have a single column, and may repeat a person.
"""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from survscan.errors import InputError, examples, quoted
from survscan.io.tables.people_ids import MOST_PEOPLE, People, refuse_too_many_people
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    ID_NAMES,
    TableLayout,
    drop_trailing_empty,
    find_layout,
    has_data,
    has_row_numbers,
    look_ahead,
    separator_of_id_list,
    split_fields,
)


def read_people_list(path: Path, id_column: str | None, known: People | None = None) -> People:
    """Read a table with ID columns; or, with no header, one IID a line, or FID and IID first, as in a .fam.

    Args:
        path: The file.
        id_column: The heading that --id-col gives, if any.
        known: The people from whom the list chooses. They help to check what its columns are.
    """
    lines = read_lines(path)
    head = look_ahead(lines)
    header_layout = _layout_from_header(head, id_column)
    has_header = header_layout is not None
    layout = header_layout or _layout_from_rows(head)

    fids: list[str] = []
    iids: list[str] = []
    usual_width = len(layout.names) or layout.id_column + 1  # of a row that needs no closer look
    for number, row in islice(_numbered_rows(chain(head, lines), layout), MOST_PEOPLE + 1):
        if len(row) != usual_width or layout.other_id_columns or not row[layout.id_column]:
            _check_row(f"{path}, line {number}", row, layout, has_header)
        if layout.fid_column is not None:
            fids.append(row[layout.fid_column])
        iids.append(row[layout.id_column])
    refuse_too_many_people(path, len(iids))

    people = People(path, None if layout.fid_column is None else fids, iids)
    if known and not has_header:
        _refuse_iids_taken_for_fids(people, known)
    return people


def _layout_from_header(head: list[str], id_column: str | None) -> TableLayout | None:
    """The layout that a header gives. A list needs none, so a comment that speaks of IDs must not pass for one."""
    layout = find_layout(head, id_column, least_columns=1)
    if layout is None:
        return None
    looks_like_comment = head[layout.header_line - 1].lstrip().startswith("# ")
    if not looks_like_comment:
        return layout
    names = {name.lower() for name in layout.names}
    if "fid" in names or names <= {*ID_NAMES, (id_column or "").lower()}:
        return layout
    return None


def _layout_from_rows(head: list[str]) -> TableLayout:
    """The layout of a list in which no header names an ID column: the IID alone, or the FID and then the IID."""
    data = [(number, line) for number, line in enumerate(head, 1) if has_data(line)] or [(0, "")]
    _, middle_line = data[len(data) // 2]  # neither a title nor a footer
    typical_line = middle_line.strip()
    separator = separator_of_id_list(typical_line)
    typical_row = split_fields(typical_line, separator)

    if has_row_numbers([split_fields(line, separator) for _, line in data]):
        header_line, _ = data[0]
        first_column = 1
        has_fids = len(drop_trailing_empty(typical_row)) > 2
    else:
        header_line = 0
        first_column = 0
        has_fids = any(typical_row[1:2])
    return TableLayout(
        header_line=header_line,
        separator=separator,
        names=(),
        id_column=first_column + 1 if has_fids else first_column,
        fid_column=first_column if has_fids else None,
    )


def _numbered_rows(lines: Iterator[str], layout: TableLayout) -> Iterator[tuple[int, list[str]]]:
    """The line number and the fields of each person. Joined lists may have people above a header, and it again."""
    for number, line in enumerate(lines, 1):
        if has_data(line) and number != layout.header_line:
            row = split_fields(line, layout.separator)
            if number < layout.header_line and _is_title(row, layout):
                continue
            if not layout.is_header(row):
                yield number, row


def _is_title(row: list[str], layout: TableLayout) -> bool:
    """Whether a row above the header is a title, and not a person."""
    return len(drop_trailing_empty(row.copy())) != len(layout.names) or " " in row[layout.id_column]


def _check_row(place: str, row: list[str], layout: TableLayout, has_header: bool) -> None:
    """Raise `InputError` if a row has too few or too many fields, no ID, or IDs that disagree."""
    if has_header:
        width = len(layout.names)
        expected = f"{width} fields"
    elif layout.fid_column is None:
        width = layout.id_column + 1
        expected = "an ID"
    else:
        width = len(row)  # any columns may follow, as in a .fam
        expected = "a family ID and an ID"

    last_id_column = max(layout.id_column, layout.fid_column or 0, *layout.other_id_columns)
    if len(row) <= last_id_column or any(row[width:]):
        raise InputError(f"{place}: expected {expected}, found {quoted(layout.separator.join(row))}")
    iid = row[layout.id_column]
    if not iid:
        raise InputError(f"{place}: no ID in {quoted(layout.separator.join(row))}")
    for column in layout.other_id_columns:
        if row[column] != iid:
            raise layout.conflicting_ids_error(place, column, iid, row[column])


def _refuse_iids_taken_for_fids(listed: People, known: People) -> None:
    """Raise `InputError` if the first column mostly holds people. With no FIDs to check, they would be lost unseen."""
    if not listed.has_families or known.has_families:
        return
    first_column = set(listed.fids or ())
    lost = sorted(first_column.difference(listed.iids).intersection(known.iids))
    if 2 * len(lost) > len(first_column):
        raise InputError(
            f"{listed.source}: the first column should be the family ID, but it has people of {known.source} "
            f"({examples(lost, 3)}). Give one ID a line, or a header that names the column IID."
        )
