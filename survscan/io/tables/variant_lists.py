"""Lists of variants' IDs."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.tables.positional_tables import VARIANT_HEADINGS, has_row_names, plain_heading
from survscan.io.tables.variant_lists_variant_names import has_several_ids
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    SEPARATORS,
    Layout,
    has_data,
    look_ahead,
    split_fields,
    split_words,
    trimmed,
)

MOST_IDS = 100_000_000  # of variants. UK Biobank has imputed 93 million.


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
