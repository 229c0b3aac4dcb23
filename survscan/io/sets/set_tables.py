"""Reading sets in the formats of PLINK, SKAT and genome browsers.

By their names in --sets-format, these are:

    ranges   PLINK's table of a chromosome, a start, an end and a set's name, counted from 1 and with both ends
    bed      a browser's table of the same columns, counted from 0 and without the end; the name is optional
    list     SKAT's table of a set's name and one variant
    plink    PLINK's .set file: a set's name, its variants and END, with any white space between them
"""

import logging
import re
import unicodedata
from dataclasses import replace
from typing import NamedTuple

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import GenomicRange, ListedSets, RangeSets, refuse_too_many_listed
from survscan.io.tables.positional_tables import UNNAMED_HEADERS, VARIANT_HEADINGS, PositionalTable, RowFormat
from survscan.io.tables.table_column import MISSING_WORDS, SPREADSHEET_ERROR, to_position
from survscan.io.text.table_layout import has_separator, plain_heading, split_words

log = logging.getLogger(__name__)

# The usual headings, with those of BioMart and Bioconductor, as `plain_heading` spells them.
_CHROMOSOME_HEADINGS = {"chr", "chrom", "chromosome", "chromosomename", "chromosomescaffoldname", "seqnames"}
_START_HEADINGS = {"start", "chromstart", "from", "genestartbp", "startposition"}
_END_HEADINGS = {"end", "chromend", "stop", "to", "geneendbp", "endposition"}
_SET_HEADINGS = {
    "ensemblgeneid",
    "externalgenename",
    "gene",
    "geneid",
    "genename",
    "genestableid",
    "genesymbol",
    "hgncsymbol",
    "name",
    "pathway",
    "set",
    "setid",
    "setname",
    "symbol",
}
_STRANDS = ("+", "-", "*")
_CHROMOSOME_NUMBER_LIMIT = 100  # a start below this may be a chromosome in the wrong column
_END_OF_SET = "END"  # in a .set file
_ONE_THOUSANDS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}", re.ASCII)


# Ranges and .bed files


def count_range_rows(table: PositionalTable) -> int:
    """How many of the first lines are ranges, with or without a name."""
    return len(table.sample(_BED_FORMAT))


def read_ranges(table: PositionalTable, is_bed: bool) -> RangeSets:
    """Read PLINK's ranges or a .bed. A range with no name is a set of its own, named as in 7:1000-2000."""
    sets: dict[str, list[GenomicRange]] = {}
    row_format = _BED_FORMAT if is_bed else _RANGES_FORMAT
    may_be_decimals = True  # whether every position so far is like 5,000, which could be 5
    for count, (place, fields) in enumerate(table.rows(row_format), 1):
        refuse_too_many_listed(count, place)
        span = _parse_range(place, fields, is_bed)
        may_be_decimals = may_be_decimals and all(
            cell.endswith(",000") and cell.count(",") == 1 for cell in fields[1:3]
        )
        has_name = len(fields) > 3 and fields[3] not in ("", ".")
        name = fields[3] if has_name else f"{span.chromosome}:{span.start}-{span.end}"
        sets.setdefault(name, []).append(span)
    if may_be_decimals:
        log.warning(
            "%s: positions such as %s are read as thousands. If the comma is a decimal mark, write them without it.",
            table.path,
            quoted(fields[2]),
        )
    return RangeSets(table.path, "bed" if is_bed else "ranges", sets)


def _to_range_limit(cell: str) -> int | None:
    """A start or an end. A comma parts thousands here, as genome browsers show 200,000."""
    return to_position(cell.replace(",", "") if _ONE_THOUSANDS_COMMA.fullmatch(cell) else cell)


def _parse_range(place: str, fields: list[str], is_bed: bool) -> GenomicRange:
    start = _to_range_limit(fields[1]) or 0  # `_is_range_row` has checked that neither is None
    end = _to_range_limit(fields[2]) or 0
    if start > end:
        raise InputError(f"{place}: the start {quoted(fields[1])} is after the end {quoted(fields[2])}")
    if _has_other_value_for_name(fields, start, end):
        raise InputError(
            f"{place}: {quoted(fields[3])} looks like a strand, a width or an end, where the set's name should be. "
            "Name the columns in a header, as CHR, START, END and GENE."
        )
    written = unicodedata.normalize("NFKC", fields[0])
    chromosome = str(to_position(written) or written)  # pandas may write 7 as 7.0
    return GenomicRange(chromosome, start + 1 if is_bed else start, end)


def _has_other_value_for_name(fields: list[str], start: int, end: int) -> bool:
    """Whether the fourth field is a strand, or a number that another program puts just before the strand.

    R's GRanges has the width there. MAGMA has an ID, a chromosome, a start and an end, so it has the end there.
    """
    if len(fields) > 4 and fields[4] in _STRANDS:
        number = _to_range_limit(fields[3])
        if number is not None:
            is_width = number == end - start + 1
            is_magma_end = start < _CHROMOSOME_NUMBER_LIMIT and number >= end
            return is_width or is_magma_end
    return len(fields) > 3 and fields[3] in _STRANDS


def _is_range_row(fields: list[str]) -> bool:
    """Whether the fields start with a chromosome and two positions."""
    if len(fields) < 3:
        return False
    chromosome = fields[0]
    if len(chromosome.split()) != 1 or chromosome.casefold() in MISSING_WORDS:
        return False
    return not SPREADSHEET_ERROR.fullmatch(chromosome) and None not in map(_to_range_limit, fields[1:3])


def _is_named_range_row(fields: list[str]) -> bool:
    return _is_range_row(fields) and any(fields[3:4])


def _is_range_heading(fields: list[str]) -> bool:
    if len(fields) < 2 or fields[0] in ("browser", "track"):
        return True
    return not any(field.lower().removeprefix("chr")[:1].isdigit() for field in fields[:3])


_BED_FORMAT = RowFormat(
    expected="a chromosome, a start and an end in plain digits, and a set's name",
    headings=(_CHROMOSOME_HEADINGS, _START_HEADINGS, _END_HEADINGS, _SET_HEADINGS),
    fits=_is_range_row,
    is_heading=_is_range_heading,
)
_RANGES_FORMAT = replace(_BED_FORMAT, fits=_is_named_range_row)


# SKAT's list


def count_list_rows(table: PositionalTable) -> int:
    """How many of the first lines are a set's name and a variant."""
    return len(table.sample(_LIST_FORMAT))


def is_headed_list(table: PositionalTable) -> bool:
    """Whether a header names a set and a variant, but no range, and every row has one variant."""
    if not table.has_header(_LIST_FORMAT) or table.has_header(_BED_FORMAT):
        return False
    return not any("," in variant for _, variant in table.sample(_LIST_FORMAT))


def read_list(table: PositionalTable) -> ListedSets:
    """Read a table of a set's name and one variant in each row."""
    listed = ListedSets(table.path, "list")
    for place, (name, variant) in table.rows(_LIST_FORMAT):
        listed.add(name, [variant], place)
    return listed


def _is_list_row(fields: list[str]) -> bool:
    return len(fields) == 2 and bool(fields[0]) and len(fields[1].split()) == 1 and fields[1] != _END_OF_SET


def _is_list_heading(fields: list[str]) -> bool:
    if len(fields) == 2:
        return fields in UNNAMED_HEADERS or not VARIANT_HEADINGS.isdisjoint(map(plain_heading, fields))
    return len(fields) < 2 or not any(map(str.isdigit, fields[1]))


_LIST_FORMAT = RowFormat(
    expected="a set's name and a variant's ID",
    headings=(_SET_HEADINGS, VARIANT_HEADINGS),
    fits=_is_list_row,
    is_heading=_is_list_heading,
)


# PLINK's .set file


class _SharedLine(NamedTuple):
    """A line on which a set's name does not stand alone."""

    place: str
    text: str


def is_plink(table: PositionalTable) -> bool:
    """Whether a line ends in END, or every line is one word.

    The first set may be longer than the lines that are looked at, but no other format has one word a line.
    """
    lines = [split_words(line) for line in table.head]
    if any(words[-1].upper() == _END_OF_SET for words in lines if words):
        return True
    return all(len(words) == 1 and not has_separator(words[0]) for words in lines)


def read_plink(table: PositionalTable) -> ListedSets:
    """Read a .set file, in which each set is its name, its variants and END."""
    listed = ListedSets(table.path, "plink")
    name = None  # of the set that is being read
    name_place = ""
    name_lines: list[_SharedLine | None] = []  # for each set, None if its name stands alone
    for place, line in table.lines():
        words = split_words(line)
        for word in words:
            if word.upper() == _END_OF_SET:
                if name is None:
                    raise InputError(f"{place}: {quoted(word)} where a set's name should be")
                name = None
            elif name is None:
                name = word
                name_place = place
                listed.add(name, [], place)
                name_lines.append(_SharedLine(place, line) if len(words) > 1 else None)
            else:
                listed.add(name, [word], place)
    if name is not None:
        raise InputError(f"{name_place}: the set {quoted(name)} has no {_END_OF_SET}. The file may be cut short.")
    _refuse_title_as_set(name_lines)
    return listed


def _refuse_title_as_set(name_lines: list[_SharedLine | None]) -> None:
    """If only the first set's name shares its line with other words, that line is probably a title."""
    if len(name_lines) < 2 or any(name_lines[1:]):
        return
    first = name_lines[0]
    if first is not None and _END_OF_SET not in first.text.upper().split():
        raise InputError(
            f"{first.place}: expected a set's name alone, as below, found {quoted(first.text)}. Start a title with #."
        )
