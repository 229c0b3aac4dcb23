"""Lists of people and of variants."""

from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.formats.layout import LOOK_AHEAD, SEPARATORS, WHITE_SPACE, find_layout, has_data, split_fields
from survscan.formats.people import People
from survscan.formats.text import read_lines


def read_people_list(path: Path, id_column: str | None) -> People:
    """A table with ID columns; or, with no header, one IID a line, or FID and IID first, as in a .fam."""
    lines = list(read_lines(path))
    layout = find_layout(lines[:LOOK_AHEAD], id_column, least_columns=1)
    body = [(number, line) for number, line in enumerate(lines, 1) if has_data(line)]
    if layout:
        body = [(number, line) for number, line in body if number > layout.header_line]
    if not body:
        return People(path, None, [])
    middle = len(body) // 2  # a line that is neither a title nor a footer
    typical = body[middle][1].strip()
    separator = layout.separator if layout else next((s for s in SEPARATORS[:3] if s in typical), WHITE_SPACE)
    rows = [(number, split_fields(line, separator)) for number, line in body]
    if layout:
        fid, iid = layout.fid, layout.iid
    else:
        fid, iid = (0, 1) if any(rows[middle][1][1:2]) else (None, 0)
    for number, row in rows:
        if len(row) <= max(iid, fid or 0) or (not layout and fid is None and any(row[1:])):
            expected = "a family ID and an ID" if fid is not None else "an ID"
            raise InputError(f"{path}, line {number}: expected {expected}, found {quoted(lines[number - 1])}")
    return People(path, None if fid is None else [row[fid] for _, row in rows], [row[iid] for _, row in rows])


def read_variant_list(path: Path) -> set[bytes]:
    """Variant IDs with white space between them. A comma or semicolon inside one is part of it."""
    words = (word.strip('",;') for line in read_lines(path) if has_data(line) for word in line.split())
    return {word.encode() for word in words} - {b"", b"."}
