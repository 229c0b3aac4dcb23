"""SAIGE's group files: lines `NAME var ...`, `NAME anno ...` and `NAME weight ...`; before version 1, a line a set.

REGENIE's set list: a name, a chromosome, a position, and variants with commas between them.
"""

import re
import sys
from collections.abc import Iterator
from itertools import dropwhile

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.positional_tables import PositionalTable, RowFormat, log_heading
from survscan.io.tables.table_column import to_number, to_position
from survscan.io.tables.variant_lists import looks_like_variant, to_weight
from survscan.io.text.table_layout import SEPARATORS, split_fields, split_words

_KINDS = ("var", "anno", "weight")


def is_saige(records: PositionalTable) -> bool:
    """A header may have the word `var` too, so one line is not enough unless it is the only one."""
    tagged = sum(len(_tagged(line)) > 2 for line in records.head)
    return tagged > 1 or tagged == len(records.head) == 1


def is_older_saige(records: PositionalTable) -> bool:
    """Unlike a list with further columns, it names each set once, and has nothing but IDs after the name."""
    rows = list(dropwhile(_is_title, map(_untagged, records.head)))
    entries = [entry for row in rows for entry in row[1:]]
    if len({tuple(row[:1]) for row in rows}) < len(rows) or not all(map(_may_be_id, entries)):
        return False
    return any(len(row) > 2 for row in rows) or any(_split_weight(entry)[1] for entry in entries)


def read_saige(records: PositionalTable) -> ListedSets:
    tagged = any(_tagged(line)[1:2] == ["var"] for line in records.head)
    read = ListedSets(records.path, "saige")
    name, variants, start, seen = "", list[str](), "", set[str]()
    kinds: dict[frozenset[str], tuple[str, str]] = {}  # the first set with each choice of lines
    for place, (own, kind, *values) in (_tagged_lines if tagged else _older_lines)(records):
        if kind == "var":
            kinds.setdefault(frozenset(seen), (start, name))
            name, variants, start, seen = own, values, place, set()
            read.add(name, variants, place)
        elif own != name or kind in seen:
            raise InputError(f"{place}: this {kind} line of {quoted(own)} needs a var line of its own above it")
        elif len(values) != len(variants):
            counts = f"{len(values):,} values for its {len(variants):,} variants"
            raise InputError(f"{place}: the {kind} line of {quoted(name)} has {counts}")
        elif kind == "anno":
            read.annotations.setdefault(name, []).extend(map(sys.intern, values))
        else:
            read.weights.setdefault(name, []).extend(to_weight(value, place) for value in values)
        seen |= {kind} if variants else set()
    kinds.setdefault(frozenset(seen), (start, name))
    _refuse_uneven(kinds)
    return read


def _refuse_uneven(kinds: dict[frozenset[str], tuple[str, str]]) -> None:
    every = frozenset().union(*kinds)
    for own, (place, name) in kinds.items():
        if own and own != every:
            lacking = "weights" if "weight" in every - own else "annotations"
            raise InputError(f"{place}: the set {quoted(name)} has no {lacking}, and others have them")


def _tagged_lines(records: PositionalTable) -> Iterator[tuple[str, list[str]]]:
    started = False
    for place, line in records.lines():
        if fields := _tagged(line):
            started = True
            yield place, fields
        elif started or not _is_title(_untagged(line)):
            raise InputError(f"{place}: expected a set's name and then var, anno or weight, found {quoted(line)}")
        else:
            log_heading(place, line)


def _older_lines(records: PositionalTable) -> Iterator[tuple[str, list[str]]]:
    """As the newer form would have them. A weight follows its variant and a semicolon."""
    started = False
    for place, line in records.lines():
        fields = _untagged(line)
        if not fields or (not started and len(fields) > 1 and _is_title(fields) and len(records.head) > 1):
            log_heading(place, line)
            continue
        started, pairs = True, list(map(_split_weight, fields[1:]))
        yield place, [fields[0], "var", *(variant for variant, _ in pairs)]
        if any(weight for _, weight in pairs):
            for variant in (variant for variant, weight in pairs if not weight):
                raise InputError(f"{place}: {quoted(variant)} has no weight, and others on its line have one")
            yield place, [fields[0], "weight", *(weight for _, weight in pairs)]


def _tagged(line: str) -> list[str]:
    """Its fields, if the second says what the line holds."""
    for separator in (" ", *SEPARATORS):
        fields = [field for field in split_fields(line, separator) if field]
        if len(fields) > 1 and fields[1].lower() in _KINDS:
            return [fields[0], fields[1].lower(), *(word for field in fields[2:] for word in field.split())]
    return []


def _untagged(line: str) -> list[str]:
    """A spreadsheet may have put commas for the tabs."""
    words = split_words(line)
    return words if len(words) > 1 else [field for field in split_fields(line, ",") if field]


def _split_weight(entry: str) -> tuple[str, str]:
    """An ID may have a semicolon too, as in rs1;rs2."""
    variant, _, weight = entry.rpartition(";")
    weighted = variant and (to_number(weight) is not None or weight.lower() in ("na", "nan", "inf"))
    return (variant, weight) if weighted else (entry, "")


def _may_be_id(entry: str) -> bool:
    return any(map(str.isdigit, entry)) and to_number(entry) is None


def _is_title(fields: list[str]) -> bool:
    return not any(map(str.isdigit, "".join(fields[1:2]))) and not any(map(looks_like_variant, fields))


_CHROMOSOME = re.compile(r"(chr)?(\d\d?(\.0)?|X|Y|XY|MT?|PAR[12])", re.IGNORECASE)


def is_regenie(records: PositionalTable) -> bool:
    """Its columns can fit ranges too, so the second must be a chromosome, and the last must hold variants."""
    rows = records.sample(_SHAPE)
    if not rows or not all(_CHROMOSOME.fullmatch(row[1]) for row in rows):
        return False
    if not any("," in row[3] or looks_like_variant(row[3]) for row in rows):
        return False
    if all(_CHROMOSOME.fullmatch(row[0]) and to_position(row[1]) is not None for row in rows):
        raise InputError(
            f"{records.path}: {quoted(' '.join(rows[0]))} could be a range or a set of REGENIE's. "
            "Give --sets-format ranges or regenie."
        )
    return True


def read_regenie(records: PositionalTable) -> ListedSets:
    """The chromosome and the position only label REGENIE's results. Ours come from the variants."""
    read = ListedSets(records.path, "regenie")
    for place, (name, _, _, *variants) in records.rows(_SHAPE):
        read.add(name, " ".join(variants).replace(",", " ").split(), place)
    return read


def _fits(fields: list[str]) -> bool:
    return len(fields) >= 4 and bool(fields[0]) and len(fields[1].split()) == 1 and to_position(fields[2]) is not None


def _is_heading(fields: list[str]) -> bool:
    return len(fields) < 2 or not (_CHROMOSOME.fullmatch(fields[1]) or _fits(fields))


_SHAPE = RowFormat("a set's name, a chromosome, a position and variants", (), _fits, _is_heading)
