"""Finding the header, the separator and the ID columns of a table."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, repeat
from typing import Any, Self, TypeVar

from survscan.errors import InputError, quoted

ID_NAMES = ("iid", "id", "eid")
WHITE_SPACE = " "
SEPARATORS = ("\t", ";", ",", "|", WHITE_SPACE)
LOOK_AHEAD = 200  # lines in which the header must come
_ENOUGH = 2_000_000  # characters of them
_BLANK = ';,|"' + "".join(filter(str.isspace, map(chr, range(0x3001))))  # U+3000 is the last white space

Line = TypeVar("Line")


@dataclass(frozen=True)
class TableLayout:
    header_line: int  # counted from 1
    separator: str
    names: tuple[str, ...]  # one a field of a row; R's row names have the name ""
    iid: int
    fid: int | None
    rivals: tuple[int, ...] = ()  # other columns that could as well be the ID

    def with_row_names(self) -> Self:
        fid, rivals = None if self.fid is None else self.fid + 1, tuple(k + 1 for k in self.rivals)
        return replace(self, names=("", *self.names), iid=self.iid + 1, fid=fid, rivals=rivals)

    def is_header(self, row: list[str]) -> bool:
        """Whether a row is the header again, as in files that were joined."""
        return self.has_id_heading(row) and list(map(_bare, filter(None, row))) == self._headings

    def has_id_heading(self, row: list[str]) -> bool:
        if not self.names or self._id_heading not in "".join(row).casefold():  # as for nearly every row
            return False
        return self._id_heading in map(_bare, row)

    def rivalry(self, place: str, rival: int, own: str, other: str) -> InputError:
        first, second = (f"{k + 1} ({quoted(self.names[k])})" for k in (self.iid, rival))
        same = self.names[self.iid] == self.names[rival]
        return InputError(
            f"{place}: column {first} has the ID {quoted(own)}, and column {second} has {quoted(other)}. "
            + ("Tables may have been put side by side in different orders." if same else "Choose one with --id-col.")
        )

    @cached_property
    def _id_heading(self) -> str:
        return _bare(self.names[self.iid])

    @cached_property
    def _headings(self) -> list[str]:
        return list(map(_bare, filter(None, self.names)))


def _bare(heading: str) -> str:
    return heading.strip().lstrip("#").casefold()


def look_ahead(lines: Iterator[Line], size: Callable[[Any], int] = len) -> list[Line]:
    """The first lines. Of very long ones only a few, which must do for a header and the rows that confirm it."""
    head, total = [], 0
    for line in islice(lines, LOOK_AHEAD):
        head.append(line)
        if (total := total + size(line)) > _ENOUGH:
            return head + list(islice(lines, 2))
    return head


def split_rows(lines: Iterable[str], separator: str) -> Any:
    """A csv reader, which also counts lines."""
    if separator == WHITE_SPACE:
        # R's write.table puts a backslash before a quotation mark within a cell.
        lines = (line.replace("\t", " ").replace('\\"', '""').strip() for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)


def is_plain(lines: list[str], separator: str, width: int) -> bool:
    """Whether each line has this many cells, and `split_rows` would only part them."""
    text = separator.join(lines)
    spaced = text.startswith(" ") or f"{separator} " in text
    if separator == WHITE_SPACE:
        spaced = spaced or text.endswith(" ") or not text.isprintable()
    return not spaced and '"' not in text and set(map(str.count, lines, repeat(separator))) == {width - 1}


def split_line(line: str, separator: str) -> list[str]:
    """One line's fields, trimmed."""
    try:
        return [field.strip() for field in next(split_rows([line], separator))]
    except csv.Error:
        return []


def split_fields(line: str, separator: str) -> list[str]:
    """The same, but faster where there are no quotation marks."""
    if '"' in line:
        return split_line(line, separator)
    return line.split() if separator == WHITE_SPACE else [field.strip() for field in line.split(separator)]


def split_words(line: str) -> list[str]:
    """What white space parts, without the quotation marks and trailing separators of R and spreadsheets."""
    return [bare for word in line.split() if (bare := word.strip('",;'))]


def trimmed(fields: list[str]) -> list[str]:
    """Without the empty ones that trailing separators leave."""
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_blank(line: str) -> bool:
    """Whether a line is only white space and separators."""
    return not line.strip(_BLANK)


def has_data(line: str) -> bool:
    """Whether a line is more than white space, separators or a comment."""
    return not is_blank(line) and not line.lstrip().startswith("#")


def find_layout(lines: Sequence[str], id_column: str | None, least_columns: int) -> TableLayout | None:
    """The first line that names an ID column and fits the row below; failing that, the first that names one."""
    candidates = list(_candidates(lines, id_column, least_columns))
    headers = {layout.header_line for layout in candidates}
    for layout in candidates:
        below = [number for number in range(layout.header_line, len(lines)) if has_data(lines[number])][:20]
        rows = [split_line(lines[number], layout.separator) for number in below]
        width = len(layout.names)
        if not rows or below[0] + 1 in headers or layout.header_line + 1 in headers:
            continue  # a title that mentions an ID
        if width == 1 and (mark := _mark_after_row_names([lines[number] for number in below])):
            return replace(layout, separator=mark).with_row_names()
        if len(rows[0]) >= width and not any(rows[0][width:]) and not _has_row_names(rows, width):
            return layout
        if _has_row_names(rows, width):
            return layout.with_row_names()
    return candidates[0] if candidates else None


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The columns with this name, or failing that with this name in another letter case."""
    exact = [k for k, name in enumerate(names) if name == wanted]
    return exact or [k for k, name in enumerate(names) if name.casefold() == wanted.casefold()]


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table gives every row one more field than the header."""
    return all(len(row) == width + 1 for row in rows) and sum(bool(row[-1]) for row in rows) > len(rows) / 2


def _mark_after_row_names(lines: list[str]) -> str | None:
    """A header of one column shows no separator. A comma may be part of an ID that has no quotation marks."""
    marks = (WHITE_SPACE, ",", ";") if lines[0].startswith('"') else (WHITE_SPACE,)
    return next((mark for mark in marks if _has_row_names([split_line(line, mark) for line in lines], 1)), None)


def _candidates(lines: Sequence[str], id_column: str | None, least_columns: int) -> Iterator[TableLayout]:
    for number, line in enumerate(lines, 1):
        for separator in SEPARATORS:
            names = trimmed(split_line(line.lstrip("# "), separator))
            if names:
                names[0] = names[0].lstrip("#")
            if len(names) >= least_columns and (ids := _id_columns(names, id_column)):
                fid = matching(names, "FID")
                yield TableLayout(number, separator, tuple(names), ids[0], fid[0] if fid else None, tuple(ids[1:]))


def _id_columns(names: list[str], id_column: str | None) -> list[int]:
    """The user's choice comes first, and then IID. ID and eid have an equal claim."""
    if id_column and (chosen := matching(names, id_column.lstrip("#"))):
        return chosen
    found = [k for k, name in enumerate(names) if name.casefold() in ID_NAMES]
    return [k for k in found if names[k].casefold() == "iid"] or found
