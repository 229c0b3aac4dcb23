"""Finding the header, the separator and the ID columns of a table."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

ID_NAMES = ("iid", "id", "eid")
WHITE_SPACE = " "
SEPARATORS = ("\t", ";", ",", "|", WHITE_SPACE)
LOOK_AHEAD = 200  # lines in which the header must come


@dataclass(frozen=True)
class Layout:
    header_line: int  # counted from 1
    separator: str
    names: tuple[str, ...]  # one a field of a row; R's row names have the name ""
    iid: int
    fid: int | None


def split_rows(lines: Iterable[str], separator: str) -> Any:
    """A csv reader, which also counts lines."""
    if separator == WHITE_SPACE:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)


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
    return not line.strip(' \t;,|"\xa0')


def has_data(line: str) -> bool:
    """Whether a line is more than white space, separators or a comment."""
    return not is_blank(line) and not line.lstrip().startswith("#")


def find_layout(lines: Sequence[str], id_column: str | None, least_columns: int) -> Layout | None:
    """The first line that names an ID column and fits the row below; failing that, the first that names one."""
    candidates = list(_candidates(lines, id_column, least_columns))
    headers = {layout.header_line for layout in candidates}
    for layout in candidates:
        below = [number for number in range(layout.header_line, len(lines)) if has_data(lines[number])][:20]
        rows = [split_line(lines[number], layout.separator) for number in below]
        width = len(layout.names)
        if not rows or below[0] + 1 in headers or layout.header_line + 1 in headers:
            continue  # a title that mentions an ID
        if len(rows[0]) >= width and not any(rows[0][width:]) and not _has_row_names(rows, width):
            return layout
        if _has_row_names(rows, width):
            fid = None if layout.fid is None else layout.fid + 1
            return Layout(layout.header_line, layout.separator, ("", *layout.names), layout.iid + 1, fid)
    return candidates[0] if candidates else None


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The columns with this name, or failing that with this name in another letter case."""
    exact = [k for k, name in enumerate(names) if name == wanted]
    return exact or [k for k, name in enumerate(names) if name.casefold() == wanted.casefold()]


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table gives every row one more field than the header."""
    return all(len(row) == width + 1 for row in rows) and sum(bool(row[-1]) for row in rows) > len(rows) / 2


def _candidates(lines: Sequence[str], id_column: str | None, least_columns: int) -> Iterator[Layout]:
    for number, line in enumerate(lines, 1):
        for separator in SEPARATORS:
            names = split_line(line.lstrip("# "), separator)
            while names and not names[-1]:
                names.pop()
            if names:
                names[0] = names[0].lstrip("#")
            found = [matching(names, name) for name in ([id_column.lstrip("#")] if id_column else []) + list(ID_NAMES)]
            if any(found) and len(names) >= least_columns:
                fid = matching(names, "FID")
                yield Layout(number, separator, tuple(names), next(filter(None, found))[0], fid[0] if fid else None)
