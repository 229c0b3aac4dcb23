"""Reading files that name variants by their IDs.

These are the lists of --extract, --exclude and --condition-list, and the table of --weights. The module also knows what
the spelling of an ID tells, since one such as 7:117559590:A:G gives a position and alleles.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, quoted
from survscan.io.tables.positional_tables import UNNAMED_HEADERS, VARIANT_HEADINGS, PositionalTable, RowFormat
from survscan.io.tables.table_column import MISSING_WORDS, THOUSANDS_PROBLEM, may_separate_thousands, to_number
from survscan.io.text.lines import read_lines
from survscan.io.text.table_layout import (
    CONFIRMING_ROWS,
    SEPARATORS,
    TableLayout,
    drop_trailing_empty,
    has_data,
    has_row_numbers,
    has_separator,
    look_ahead,
    plain_heading,
    split_fields,
    split_words,
)

MOST_IDS = 100_000_000  # variants in one file; UK Biobank has imputed 93 million
NEGATIVE_WEIGHT_PROBLEM = "negative, which the IBS kernel does not allow"

_LARGEST_WEIGHT = 1e100  # so that the kernel statistic Q, which has its square, stays in range
_WEIGHT_HEADINGS = {"weight", "weights", "w"}
# The headers of row numbers and one unnamed column: R's for a vector and for a table, and that of pandas.
_UNNAMED_COLUMN_HEADERS = (["", "x"], ["", "V1"], ["", "0"])

_ALLELE = r"[ACGTN]+|\*|<[^<>]+>"
_ALLELES = rf"(?:{_ALLELE})(?:,(?:{_ALLELE}))*"
_SITE_ID = re.compile(rf"([^:]+?)[:_](\d{{1,15}})[:_]({_ALLELE})[:_/]({_ALLELES})", re.IGNORECASE | re.ASCII)
_ONE_ALLELE = re.compile(_ALLELE, re.IGNORECASE)
_MULTIALLELIC_ID = re.compile(rf"[^,]*(,({_ALLELE}))+", re.IGNORECASE)  # such as 7:1000:A:C,G


# What the spelling of an ID tells


class VariantSite(NamedTuple):
    """A variant by its chromosome, its position in base pairs, and its two alleles in upper case."""

    chromosome: str
    position: int
    reference: str
    alternative: str


def parse_variant_sites(name: str) -> list[VariantSite]:
    """The site in an ID such as 7:117559590:A:G, or 7:117559590_A/G as older SAIGE has it; none for any other ID.

    An ID with several ALT alleles, such as 7:1000:A:C,G, has a site for each.
    """
    match = _SITE_ID.fullmatch(name)
    if not match:
        return []
    chromosome, position, reference, alternatives = match.groups()
    return [
        VariantSite(chromosome, int(position), reference.upper(), alternative)
        for alternative in dict.fromkeys(alternatives.upper().split(","))
    ]


def rejoin_alleles(items: Iterable[str]) -> list[str]:
    """The names in a list that was split at every comma, which also parted those such as 7:1000:A:C,G."""
    names: list[list[str]] = []
    for item in items:
        if names and _ONE_ALLELE.fullmatch(item) and _SITE_ID.fullmatch(names[-1][0]):
            names[-1].append(item)
        else:
            names.append([item])
    return [",".join(parts) for parts in names]


def looks_like_variant(word: str) -> bool:
    """Whether a word is an rsID, or spells out a site."""
    return bool(parse_variant_sites(word) or re.fullmatch(r"rs\d+", word))


def has_several_ids(word: str) -> bool:
    """Whether a word has commas that separate IDs, and not the alleles of one ID such as 7:1000:A:C,G."""
    return "," in word and not _MULTIALLELIC_ID.fullmatch(word)


# Lists of variants


def read_variant_list(path: Path) -> set[bytes]:
    """Read IDs with white space or commas between them, or the column of a table that is headed SNP, ID or the like."""
    ids = _listed_ids(path, every_id_column=True)
    listed = set(map(str.encode, islice(ids, MOST_IDS)))
    if next(ids, None) is not None:
        raise InputError(f"{path}: more than {MOST_IDS:,} variants, which is the limit")
    return listed - {b"", b"."}


def read_ordered_variant_list(path: Path, limit: int) -> tuple[str, ...]:
    """Read the same forms as `read_variant_list`, for one name of each variant, in the order of the file."""
    ids = _listed_ids(path, every_id_column=False)
    names = list(islice(ids, limit + 2))  # a heading, and one too many
    if names and plain_heading(names[0]) in VARIANT_HEADINGS:
        del names[0]
    if len(names) > limit:
        raise InputError(f"{path}: more than {limit:,} variants, which is the limit")
    if not names:
        raise InputError(f"{path}: the file names no variant")
    return tuple(names)


def _listed_ids(path: Path, every_id_column: bool) -> Iterator[str]:
    lines = read_lines(path)
    head = look_ahead(lines)
    layout = _find_variant_header(head)
    if layout is None:
        return _ids_between_separators(chain(head, lines), _is_comma_separated(head))
    if not every_id_column:
        layout = replace(layout, other_id_columns=())
    return _ids_in_columns(path, chain(head, lines), layout)


def _is_comma_separated(head: list[str]) -> bool:
    """Whether commas separate the IDs of a list.

    This rule is not in `table_layout` because it needs the spelling of variants: an ID may have a comma too, so commas
    separate IDs only where nothing else does.
    """
    data = [line for line in head if has_data(line)]
    for line in data[:-1] or data:  # the last line may hold a single ID
        words = split_words(line.replace(", ", ","))
        if len(words) != 1 or not has_several_ids(words[0]):
            return False
    return True


def _ids_between_separators(lines: Iterator[str], comma_separated: bool) -> Iterator[str]:
    split = _split_at_commas if comma_separated else split_words
    return chain.from_iterable(split(line) for line in lines if has_data(line))


def _split_at_commas(line: str) -> list[str]:
    return rejoin_alleles(split_words(line.replace(",", " "))) if "," in line else split_words(line)


def _find_variant_header(head: list[str]) -> TableLayout | None:
    """The layout, if a header of several columns names one of variants.

    `table_layout.find_layout` cannot serve. It settles for any line that names an ID, but here a line of several words
    is itself a list of variants unless the row below confirms it as a header.
    """
    for number, line in enumerate(head, 1):
        lines_below = [below for below in head[number:] if has_data(below)][:CONFIRMING_ROWS]
        if lines_below and not line.startswith("# "):
            for separator in SEPARATORS:
                layout = _layout_if_header(number, line, lines_below, separator)
                if layout is not None:
                    return layout
        if has_data(line) and any(map(str.isdigit, line)):
            break  # the IDs have begun
    return None


def _layout_if_header(number: int, line: str, lines_below: list[str], separator: str) -> TableLayout | None:
    names = split_fields(line.lstrip("#"), separator)
    rows = [split_fields(below, separator) for below in lines_below]
    if has_row_numbers([names, *rows]) and names[0]:
        names = ["", *names]

    if names in _UNNAMED_COLUMN_HEADERS:
        id_columns = [1]
    else:
        id_columns = [column for column, name in enumerate(names) if plain_heading(name) in VARIANT_HEADINGS]
    if not id_columns or len(names) < 2:
        return None

    first_row = rows[0]
    if len(first_row) < len(drop_trailing_empty(names.copy())):
        return None
    most_fields = len(names) if first_row[-1] else len(names) + 1  # it may end in a separator
    if len(first_row) > most_fields:
        return None
    return TableLayout(
        header_line=number,
        separator=separator,
        names=tuple(names),
        id_column=id_columns[0],
        fid_column=None,
        other_id_columns=tuple(id_columns[1:]),
    )


def _ids_in_columns(path: Path, lines: Iterator[str], layout: TableLayout) -> Iterator[str]:
    """The IDs of a table. Several columns of IDs, such as SNPID and rsid, are names for the same variant."""
    columns = (layout.id_column, *layout.other_id_columns)
    last_column = max(columns)
    width = len(layout.names)
    for number, line in enumerate(lines, 1):
        if number > layout.header_line and has_data(line):
            row = split_fields(line, layout.separator)
            if len(row) <= last_column or any(row[width:]):
                raise InputError(f"{path}, line {number}: expected {width} fields, found {quoted(line)}")
            for column in columns:
                yield row[column]


# Weights of variants


def read_weights(path: Path, signed: bool) -> dict[bytes, float]:
    """Read two columns, a variant's ID and its weight. Weights may be negative only if `signed` is true.

    Returns the weights by ID. A variant whose weight is missing is left out.
    """
    row_format = RowFormat(
        expected="a variant's ID and a number",
        headings=(VARIANT_HEADINGS, _WEIGHT_HEADINGS),
        fits=_is_weight_row,
        is_heading=_is_weight_heading,
    )
    weights: dict[bytes, float] = {}
    cells_with_comma: dict[str, str] = {}  # each such cell, and the place where it first comes
    for place, fields in PositionalTable(path).rows(row_format):
        variant = fields[0]
        cell = fields[1] if len(fields) > 1 else ""
        weight = to_weight(cell, place)
        if math.isnan(weight):
            continue
        if weight < 0 and not signed:
            raise InputError(f"{place}: the weight {quoted(cell)} is {NEGATIVE_WEIGHT_PROBLEM}")
        if weights.setdefault(variant.encode(), weight) != weight:
            raise InputError(f"{place}: {quoted(variant)} already has another weight")
        if len(weights) > MOST_IDS:
            raise InputError(f"{path}: more than {MOST_IDS:,} variants, which is the limit")
        if "," in cell:
            cells_with_comma.setdefault(cell, place)

    if may_separate_thousands(list(cells_with_comma)):
        cell, place = next(iter(cells_with_comma.items()))
        raise InputError(f"{place}: the weight {quoted(cell)} {THOUSANDS_PROBLEM}")
    weights.pop(b".", None)  # which names no variant
    if not weights:
        raise InputError(f"{path}: the file has no weights. It needs two columns, a variant's ID and its weight.")
    return weights


def to_weight(cell: str, place: str) -> float:
    """The weight in a cell, or NaN if it is missing. `place` is the file and line, for a message."""
    if cell.casefold() in MISSING_WORDS:
        return math.nan
    weight = to_number(cell)
    if weight is None:
        raise InputError(f"{place}: the weight {quoted(cell)} is not a number")
    if abs(weight) > _LARGEST_WEIGHT:
        raise InputError(f"{place}: the weight {quoted(cell)} is too large")
    return weight


def _is_weight_row(fields: list[str]) -> bool:
    """An ID, and a number or a missing value. An ID alone must not be a whole line that has another separator."""
    if len(fields) == 1:
        return not has_separator(fields[0])
    if len(fields) != 2 or len(fields[0].split()) != 1:
        return False
    return fields[1].casefold() in MISSING_WORDS or to_number(fields[1]) is not None


def _is_weight_heading(fields: list[str]) -> bool:
    """A line with a digit in its first two fields is a row, even if it has a typo."""
    if fields in UNNAMED_HEADERS:
        return True
    if len(fields) != 1 and _is_weight_row(fields):
        return False
    return not any(map(str.isdigit, "".join(fields[:2])))
