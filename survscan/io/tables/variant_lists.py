"""Lists of variants' IDs.

What the spelling of a variant's ID tells.

A file of variants' weights.
"""

import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, quoted
from survscan.io.tables.positional_tables import (
    UNNAMED,
    VARIANT_HEADINGS,
    PositionalTable,
    RowFormat,
    has_row_names,
    plain_heading,
)
from survscan.io.tables.table_column import MISSING_WORDS, THOUSANDS, may_part_thousands, to_number
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    SEPARATORS,
    TableLayout,
    has_data,
    look_ahead,
    split_fields,
    split_words,
    trimmed,
)

_ALLELE = r"[ACGTN]+|\*|<[^<>]+>"
_PLACE = re.compile(rf"([^:]+?)[:_](\d{{1,15}})[:_]({_ALLELE})[:_/]({_ALLELE})", re.IGNORECASE | re.ASCII)
_MORE_ALLELES = re.compile(rf"[^,]*(,({_ALLELE}))+", re.IGNORECASE)


class VariantSite(NamedTuple):
    chromosome: str
    position: int
    reference: str
    alternative: str


def parse_variant_site(name: str) -> VariantSite | None:
    """From 7:117559590:A:G, or 7:117559590_A/G as older SAIGE has it."""
    found = _PLACE.fullmatch(name)
    return VariantSite(found[1], int(found[2]), found[3].upper(), found[4].upper()) if found else None


def looks_like_variant(word: str) -> bool:
    return bool(parse_variant_site(word) or re.fullmatch(r"rs\d+", word))


def has_several_ids(word: str) -> bool:
    """Whether its commas part IDs, and not the alleles of one such as 7:1000:A:C,G."""
    return "," in word and not _MORE_ALLELES.fullmatch(word)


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


def _variant_header(head: list[str]) -> TableLayout | None:
    """R heads a vector with x, and a table with no names with V1."""
    for number, line in enumerate(head, 1):
        below = [row for row in head[number:] if has_data(row)][:20]
        for separator in SEPARATORS if below and not line.startswith("# ") else ():
            names, rows = split_fields(line.lstrip("#"), separator), [split_fields(x, separator) for x in below]
            names = ["", *names] if has_row_names([names, *rows]) and names[0] else names
            found = [k for k, name in enumerate(names) if plain_heading(name) in VARIANT_HEADINGS]
            found = found or ([1] if names in (["", "x"], ["", "V1"], ["", "0"]) else [])
            if found and len(names) > 1 and len(trimmed(names[:])) <= len(rows[0]) <= len(names) + (not rows[0][-1]):
                return TableLayout(number, separator, tuple(names), found[0], None, tuple(found[1:]))
        if has_data(line) and any(map(str.isdigit, line)):
            break  # IDs have begun
    return None


def _column(path: Path, lines: Iterator[tuple[int, str]], layout: TableLayout) -> Iterator[str]:
    """Several columns of IDs, such as SNPID and rsid, are names for the same variant."""
    columns = layout.iid, *layout.rivals
    for number, line in lines:
        if number > layout.header_line and has_data(line):
            row = split_fields(line, layout.separator)
            if len(row) <= max(columns) or any(row[len(layout.names) :]):
                raise InputError(f"{path}, line {number}: expected {len(layout.names)} fields, found {quoted(line)}")
            yield from (row[column] for column in columns)


NEGATIVE_WEIGHT_PROBLEM = "negative, which the IBS kernel does not allow"
_LARGEST = 1e100  # so that Q, which has its square, is in range


def read_weights(path: Path, signed: bool) -> dict[bytes, float]:
    """Two columns, a variant's ID and its weight. A missing weight is left out."""
    weights: dict[bytes, float] = {}
    with_comma: dict[str, str] = {}  # each such spelling, and where it is first
    shape = RowFormat("a variant's ID and a number", (VARIANT_HEADINGS, {"weight", "weights", "w"}), _fits, _is_heading)
    for place, (variant, *cells) in PositionalTable(path).rows(shape):
        if math.isnan(weight := to_weight("".join(cells), place)):
            continue
        if weight < 0 and not signed:
            raise InputError(f"{place}: the weight {quoted(cells[0])} is {NEGATIVE_WEIGHT_PROBLEM}")
        if weights.setdefault(variant.encode(), weight) != weight:
            raise InputError(f"{place}: {quoted(variant)} already has another weight")
        if len(weights) > MOST_IDS:
            raise InputError(f"{path}: more than {MOST_IDS:,} variants, which is the limit")
        if "," in cells[0]:
            with_comma.setdefault(cells[0], place)
    if may_part_thousands(list(with_comma)):
        cell, place = next(iter(with_comma.items()))
        raise InputError(f"{place}: the weight {quoted(cell)} {THOUSANDS}")
    weights.pop(b".", None)
    if not weights:
        raise InputError(f"{path}: the file has no weights. It needs two columns, a variant's ID and its weight.")
    return weights


def to_weight(cell: str, place: str) -> float:
    """NaN if it is missing."""
    weight = math.nan if cell.casefold() in MISSING_WORDS else to_number(cell)
    if weight is None or abs(weight) > _LARGEST:
        raise InputError(f"{place}: the weight {quoted(cell)} is {'not a number' if weight is None else 'too large'}")
    return weight


def _fits(fields: list[str]) -> bool:
    """An ID, and a number or a missing value. An ID alone must not be a whole line that has another separator."""
    if len(fields) == 1:
        return not any(mark in fields[0] for mark in " \t,;|")
    if len(fields) != 2 or len(fields[0].split()) != 1:
        return False
    return fields[1].casefold() in MISSING_WORDS or to_number(fields[1]) is not None


def _is_heading(fields: list[str]) -> bool:
    if fields in UNNAMED:
        return True
    return (len(fields) == 1 or not _fits(fields)) and not any(map(str.isdigit, "".join(fields[:2])))
