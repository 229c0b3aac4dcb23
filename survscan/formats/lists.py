"""Lists of people and of variants."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from survscan.errors import InputError, examples, quoted
from survscan.formats.layout import (
    ID_NAMES,
    SEPARATORS,
    WHITE_SPACE,
    Layout,
    find_layout,
    has_data,
    look_ahead,
    split_fields,
    split_words,
    trimmed,
)
from survscan.formats.people import MOST_PEOPLE, People, refuse_too_many
from survscan.formats.records import VARIANT_HEADINGS, has_row_names, plain_heading
from survscan.formats.text import read_lines
from survscan.formats.variant_names import has_several_ids

MOST_IDS = 100_000_000  # of variants. UK Biobank has imputed 93 million.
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


def _header(head: list[str], id_column: str | None) -> Layout | None:
    """A list needs none, so a comment that speaks of IDs must not pass for one."""
    layout = find_layout(head, id_column, least_columns=1)
    if layout and head[layout.header_line - 1].lstrip().startswith("# "):
        names = [name.lower() for name in layout.names]
        return layout if set(names) <= {"fid", *ID_NAMES, (id_column or "").lower()} or "fid" in names else None
    return layout


def _guessed_layout(head: list[str]) -> Layout:
    data = [(number, line) for number, line in enumerate(head, 1) if has_data(line)] or [(0, "")]
    typical = data[len(data) // 2][1].strip()  # neither a title nor a footer
    separator = next((mark for mark in SEPARATORS[1:3] if mark in typical and "\t" not in typical), WHITE_SPACE)
    if has_row_names([split_fields(line, separator) for _, line in data]):
        width = len(trimmed(split_fields(typical, separator)))
        return Layout(data[0][0], separator, (), *((2, 1) if width > 2 else (1, None)))
    return Layout(0, separator, (), *((1, 0) if any(split_fields(typical, separator)[1:2]) else (0, None)))


def _rows(lines: Iterator[str], layout: Layout) -> Iterator[Row]:
    """Joined lists may have people above a header, and the header again."""
    for number, line in enumerate(lines, 1):
        if has_data(line) and number != layout.header_line:
            row = split_fields(line, layout.separator)
            if number < layout.header_line and (len(trimmed(row[:])) != len(layout.names) or " " in row[layout.iid]):
                continue  # a title
            if not layout.is_header(row):
                yield number, row


def _check_row(place: str, row: list[str], layout: Layout, headed: bool) -> None:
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


def read_variant_list(path: Path) -> set[bytes]:
    """IDs with white space between them, or the column of a table that a header such as SNP or ID names."""
    lines = read_lines(path)
    head = look_ahead(lines)
    data = [line for line in head if has_data(line)]
    body = enumerate(chain(head, lines), 1)
    if layout := _variant_header(head):
        words = _column(path, body, layout)
    else:
        commas = all(map(_has_commas_between, data[:-1] or data))  # the last line may hold one ID
        rows = (split_words(line.replace(",", " ") if commas else line) for _, line in body if has_data(line))
        words = chain.from_iterable(rows)
    listed = set(map(str.encode, islice(words, MOST_IDS)))
    if next(words, None) is not None:
        raise InputError(f"{path}: more than {MOST_IDS:,} variants, which is the limit")
    return listed - {b"", b"."}


def _has_commas_between(line: str) -> bool:
    """An ID may have a comma too, so commas part IDs only where nothing else does."""
    words = split_words(line.replace(", ", ","))
    return len(words) == 1 and has_several_ids(words[0])


def _variant_header(head: list[str]) -> Layout | None:
    """R heads a vector with x, and a table with no names with V1."""
    for number, line in enumerate(head, 1):
        below = [row for row in head[number:] if has_data(row)][:20]
        for separator in SEPARATORS if below and not line.startswith("# ") else ():
            names, rows = split_fields(line.lstrip("#"), separator), [split_fields(x, separator) for x in below]
            names = ["", *names] if has_row_names([names, *rows]) and names[0] else names
            found = [k for k, name in enumerate(names) if plain_heading(name) in VARIANT_HEADINGS]
            found = found or ([1] if names in (["", "x"], ["", "V1"], ["", "0"]) else [])
            if found and len(names) > 1 and len(trimmed(names[:])) <= len(rows[0]) <= len(names) + (not rows[0][-1]):
                return Layout(number, separator, tuple(names), found[0], None, tuple(found[1:]))
        if has_data(line) and any(map(str.isdigit, line)):
            break  # IDs have begun
    return None


def _column(path: Path, lines: Iterator[tuple[int, str]], layout: Layout) -> Iterator[str]:
    """Several columns of IDs, such as SNPID and rsid, are names for the same variant."""
    columns = layout.iid, *layout.rivals
    for number, line in lines:
        if number > layout.header_line and has_data(line):
            row = split_fields(line, layout.separator)
            if len(row) <= max(columns) or any(row[len(layout.names) :]):
                raise InputError(f"{path}, line {number}: expected {len(layout.names)} fields, found {quoted(line)}")
            yield from (row[column] for column in columns)
