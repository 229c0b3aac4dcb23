"""Sets as a table: PLINK's ranges, a browser's .bed, and SKAT's two columns.

PLINK's .set file: a name, its variants and END, with any white space between them.
"""

import unicodedata
from dataclasses import replace

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import GenomicRange, ListedSets, RangeSets, refuse_too_many
from survscan.io.tables.positional_tables import UNNAMED, VARIANT_HEADINGS, PositionalTable, RowFormat, plain_heading
from survscan.io.tables.table_column import MISSING_WORDS, SPREADSHEET_ERROR, to_position
from survscan.io.text.table_layout import split_words

END = "END"


def is_plink(records: PositionalTable) -> bool:
    """The first set may be longer than the lines that we see, but then a word a line is no other form."""
    lines = [split_words(line) for line in records.head]
    ended = any(words[-1].upper() == END for words in lines if words)
    return ended or all(len(words) == 1 and not set(words[0]) & set(",;|") for words in lines)


def read_plink(records: PositionalTable) -> ListedSets:
    read, name, start = ListedSets(records.path, "plink"), None, ""
    crowded: list[tuple[str, str] | None] = []  # for each set, its first line if that has more than the name
    for place, line in records.lines():
        words = split_words(line)
        for word in words:
            if word.upper() == END:
                if name is None:
                    raise InputError(f"{place}: {quoted(word)} where a set's name should be")
                name = None
            elif name is None:
                name, start = word, place
                read.add(name, [], place)
                crowded.append((place, line) if len(words) > 1 else None)
            else:
                read.add(name, [word], place)
    if name is not None:
        raise InputError(f"{start}: the set {quoted(name)} has no {END}. The file may be cut short.")
    if len(crowded) > 1 and crowded[0] and not any(crowded[1:]) and END not in crowded[0][1].upper().split():
        place, line = crowded[0]
        raise InputError(f"{place}: expected a set's name alone, as below, found {quoted(line)}. Start a title with #.")
    return read


# With those of BioMart and Bioconductor.
_CHROMOSOME_HEADINGS = {"chr", "chrom", "chromosome", "chromosomename", "chromosomescaffoldname", "seqnames"}
_START_HEADINGS = {"start", "chromstart", "from", "genestartbp", "startposition"}
_END_HEADINGS = {"end", "chromend", "stop", "to", "geneendbp", "endposition"}
_SET_HEADINGS = {
    *("gene", "geneid", "genename", "genesymbol", "name", "pathway", "set", "setid", "setname", "symbol"),
    *("ensemblgeneid", "externalgenename", "genestableid", "hgncsymbol"),
}
_STRANDS = ("+", "-", "*")


def count_ranges(records: PositionalTable) -> int:
    return len(records.sample(_BED))


def count_listed(records: PositionalTable) -> int:
    return len(records.sample(_LIST))


def is_headed_list(records: PositionalTable) -> bool:
    """Whether a header names a set and a variant, but no range, and every row has one variant."""
    rows = records.sample(_LIST)
    return records.is_headed(_LIST) and not records.is_headed(_BED) and not any("," in variant for _, variant in rows)


def read_list(records: PositionalTable) -> ListedSets:
    read = ListedSets(records.path, "list")
    for place, (name, variant) in records.rows(_LIST):
        read.add(name, [variant], place)
    return read


def read_ranges(records: PositionalTable, from_zero: bool) -> RangeSets:
    ranges: dict[str, list[GenomicRange]] = {}
    for count, (place, fields) in enumerate(records.rows(_BED if from_zero else _RANGES), 1):
        refuse_too_many(count, place)
        found = _range(place, fields, from_zero)
        name = fields[3] if fields[3:4] not in ([], [""], ["."]) else f"{found.chromosome}:{found.start}-{found.end}"
        ranges.setdefault(name, []).append(found)
    return RangeSets(records.path, "bed" if from_zero else "ranges", ranges)


def _range(place: str, fields: list[str], from_zero: bool) -> GenomicRange:
    start, end = (to_position(field) or 0 for field in fields[1:3])
    if start > end:
        raise InputError(f"{place}: the start {quoted(fields[1])} is after the end {quoted(fields[2])}")
    if _lacks_name(fields, start, end):
        raise InputError(
            f"{place}: {quoted(fields[3])} looks like a strand, a width or an end, where the set's name should be. "
            "Name the columns in a header, as CHR, START, END and GENE."
        )
    chromosome = unicodedata.normalize("NFKC", fields[0])
    return GenomicRange(str(to_position(chromosome) or chromosome), start + from_zero, end)  # pandas may write 7 as 7.0


def _lacks_name(fields: list[str], start: int, end: int) -> bool:
    """Before the strand, R's GRanges has a width, and MAGMA an ID, a chromosome, a start and an end."""
    if len(fields) > 4 and fields[4] in _STRANDS and (number := to_position(fields[3])) is not None:
        return number == end - start + 1 or (start < 100 and number >= end)
    return len(fields) > 3 and fields[3] in _STRANDS


def _is_interval(fields: list[str]) -> bool:
    named = len(fields) >= 3 and len(fields[0].split()) == 1 and fields[0].casefold() not in MISSING_WORDS
    return named and not SPREADSHEET_ERROR.fullmatch(fields[0]) and None not in map(to_position, fields[1:3])


def _is_range_heading(fields: list[str]) -> bool:
    if len(fields) < 2 or fields[0] in ("browser", "track"):
        return True
    return not any(field.lower().removeprefix("chr")[:1].isdigit() for field in fields[:3])


def _is_list_heading(fields: list[str]) -> bool:
    if len(fields) == 2:
        return fields in UNNAMED or not VARIANT_HEADINGS.isdisjoint(map(plain_heading, fields))
    return len(fields) < 2 or not any(map(str.isdigit, fields[1]))


_LIST = RowFormat(
    "a set's name and a variant's ID",
    (_SET_HEADINGS, VARIANT_HEADINGS),
    lambda fields: len(fields) == 2 and bool(fields[0]) and len(fields[1].split()) == 1 and fields[1] != END,
    _is_list_heading,
)
_BED = RowFormat(
    "a chromosome, a start and an end in plain digits, and a set's name",
    (_CHROMOSOME_HEADINGS, _START_HEADINGS, _END_HEADINGS, _SET_HEADINGS),
    _is_interval,
    _is_range_heading,
)
_RANGES = replace(_BED, fits=lambda fields: _is_interval(fields) and any(fields[3:4]))
