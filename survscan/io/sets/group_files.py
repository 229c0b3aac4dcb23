"""Reading sets in the formats of SAIGE and REGENIE, which put all of a set's variants on one line.

SAIGE's group file has up to three lines for a set. The second word of each is called its tag here:

    CFTR  var     rs1  7:2000:G:T
    CFTR  anno    lof  missense
    CFTR  weight  2    0.5

Before version 1, SAIGE had one line for a set, in which a weight may follow its variant and a semicolon:

    CFTR  7:1000_C/A;2  7:2000_G/T;0.5

REGENIE's set list has a name, a chromosome, a position, and variants with commas between them:

    CFTR  7  1000  rs1,rs2
"""

import re
import sys
from collections.abc import Iterator
from itertools import dropwhile

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.positional_tables import PositionalTable, RowFormat, log_heading
from survscan.io.tables.table_column import to_number, to_position
from survscan.io.tables.variant_lists import looks_like_variant, rejoin_alleles, to_weight
from survscan.io.text.table_layout import WHITE_SPACE, separators_starting_with, split_fields, split_words_or_commas

_SAIGE_TAGS = ("var", "anno", "weight")
_SAIGE_SEPARATORS = separators_starting_with(WHITE_SPACE)
_CHROMOSOME = re.compile(r"(chr)?(\d\d?(\.0)?|X|Y|XY|MT?|PAR[12])", re.IGNORECASE)


# SAIGE


def is_saige(table: PositionalTable) -> bool:
    """Whether the lines have tags. A header may have the word `var` too, so one line counts only if it is alone."""
    tagged_count = sum(1 for line in table.head if len(_split_tagged_line(line)) > 2)
    return tagged_count > 1 or (tagged_count == 1 and len(table.head) == 1)


def is_older_saige(table: PositionalTable) -> bool:
    """Whether this is the older format.

    Unlike SKAT's list with further columns, it names each set once, and has nothing but IDs after the name.
    """
    rows = list(dropwhile(_is_saige_title, map(_split_older_line, table.head)))
    names = {tuple(row[:1]) for row in rows}
    entries = [entry for row in rows for entry in row[1:]]
    if len(names) < len(rows) or not all(map(_may_be_id, entries)):
        return False
    has_several_variants = any(len(row) > 2 for row in rows)
    return has_several_variants or any(weight for _, weight in map(_split_weight, entries))


def read_saige(table: PositionalTable) -> ListedSets:
    """Read a group file in either format, with its annotations and weights if it has them."""
    has_tags = any(_split_tagged_line(line)[1:2] == ["var"] for line in table.head)
    lines = _tagged_lines(table) if has_tags else _older_lines_with_tags(table)

    listed = ListedSets(table.path, "saige")
    # The set that is being read: its name, its variants, the place of its var line, and the tags that it has so far.
    name = ""
    variants: list[str] = []
    var_place = ""
    tags: set[str] = set()
    first_set_with: dict[frozenset[str], tuple[str, str]] = {}  # a place and a name, for each combination of tags
    for place, (line_name, tag, *values) in lines:
        if tag == "var":
            first_set_with.setdefault(frozenset(tags), (var_place, name))
            name = line_name
            variants = rejoin_alleles(values)
            var_place = place
            tags = set()
            listed.add(name, variants, place)
        elif line_name != name or tag in tags:
            raise InputError(f"{place}: this {tag} line of {quoted(line_name)} needs a var line of its own above it")
        elif len(values) != len(variants):
            counts = f"{len(values):,} values for its {len(variants):,} variants"
            raise InputError(f"{place}: the {tag} line of {quoted(name)} has {counts}")
        elif tag == "anno":
            listed.annotations.setdefault(name, []).extend(map(sys.intern, values))
        else:
            listed.weights.setdefault(name, []).extend(to_weight(value, place) for value in values)
        if variants:  # an empty set needs neither annotations nor weights
            tags.add(tag)
    first_set_with.setdefault(frozenset(tags), (var_place, name))
    _refuse_uneven_tags(first_set_with)
    return listed


def _refuse_uneven_tags(first_set_with: dict[frozenset[str], tuple[str, str]]) -> None:
    """Raise `InputError` if only some of the sets have annotations, or weights."""
    all_tags = frozenset().union(*first_set_with)
    for tags, (place, name) in first_set_with.items():
        if tags and tags != all_tags:
            lacking = "weights" if "weight" in all_tags - tags else "annotations"
            raise InputError(f"{place}: the set {quoted(name)} has no {lacking}, and others have them")


def _tagged_lines(table: PositionalTable) -> Iterator[tuple[str, list[str]]]:
    """The place of each line below any title, and its fields: a name, a tag and the values."""
    data_has_begun = False
    for place, line in table.lines():
        fields = _split_tagged_line(line)
        if fields:
            data_has_begun = True
            yield place, fields
        elif not data_has_begun and _is_saige_title(split_words_or_commas(line)):
            log_heading(place, line)
        else:
            raise InputError(f"{place}: expected a set's name and then var, anno or weight, found {quoted(line)}")


def _older_lines_with_tags(table: PositionalTable) -> Iterator[tuple[str, list[str]]]:
    """The lines of the older format, as `_tagged_lines` would give the same sets in the newer one."""
    data_has_begun = False
    for place, line in table.lines():
        fields = _split_older_line(line)
        is_title = not data_has_begun and len(fields) > 1 and _is_saige_title(fields) and len(table.head) > 1
        if not fields or is_title:
            log_heading(place, line)
            continue
        data_has_begun = True
        name = fields[0]
        entries = list(map(_split_weight, fields[1:]))
        variants = [variant for variant, _ in entries]
        weights = [weight for _, weight in entries]
        yield place, [name, "var", *variants]
        if any(weights):
            if not all(weights):
                unweighted = variants[weights.index("")]
                raise InputError(f"{place}: {quoted(unweighted)} has no weight, and others on its line have one")
            yield place, [name, "weight", *weights]


def _split_tagged_line(line: str) -> list[str]:
    """A line's name, its tag in lower case, and its values; or an empty list if it has no tag.

    Lines differ in length, so their widths do not tell the separator. It is the one that puts a tag second.
    """
    for separator in _SAIGE_SEPARATORS:
        fields = [field for field in split_fields(line, separator) if field]
        if len(fields) > 1 and fields[1].lower() in _SAIGE_TAGS:
            values = [word for field in fields[2:] for word in field.split()]
            return [fields[0], fields[1].lower(), *values]
    return []


def _split_older_line(line: str) -> list[str]:
    fields = split_words_or_commas(line)
    return rejoin_alleles(fields) if "," in line else fields


def _split_weight(entry: str) -> tuple[str, str]:
    """A variant of the older format, and its weight or "". An ID may have a semicolon too, as in rs1;rs2."""
    variant, _, weight = entry.rpartition(";")
    if variant and (to_number(weight) is not None or weight.lower() in ("na", "nan", "inf")):
        return variant, weight
    return entry, ""


def _may_be_id(entry: str) -> bool:
    return any(map(str.isdigit, entry)) and to_number(entry) is None


def _is_saige_title(fields: list[str]) -> bool:
    """A title has no digit in its second word, and no word that looks like a variant."""
    second_word = fields[1] if len(fields) > 1 else ""
    return not any(map(str.isdigit, second_word)) and not any(map(looks_like_variant, fields))


# REGENIE


def is_regenie(table: PositionalTable) -> bool:
    """Whether the second column is a chromosome and the fourth holds variants. It is an error if ranges fit too."""
    rows = table.sample(_REGENIE_FORMAT)
    if not rows or not all(_CHROMOSOME.fullmatch(row[1]) for row in rows):
        return False
    if not any("," in row[3] or looks_like_variant(row[3]) for row in rows):
        return False
    if all(_CHROMOSOME.fullmatch(row[0]) and to_position(row[1]) is not None for row in rows):
        raise InputError(
            f"{table.path}: {quoted(' '.join(rows[0]))} could be a range or a set of REGENIE's. "
            "Give --sets-format ranges or regenie."
        )
    return True


def read_regenie(table: PositionalTable) -> ListedSets:
    """Read a set list. Its chromosome and position only label REGENIE's results; survscan uses the variants' own."""
    listed = ListedSets(table.path, "regenie")
    for place, (name, _chromosome, _position, *variant_fields) in table.rows(_REGENIE_FORMAT):
        variants = rejoin_alleles(" ".join(variant_fields).replace(",", " ").split())
        listed.add(name, variants, place)
    return listed


def _is_regenie_row(fields: list[str]) -> bool:
    if len(fields) < 4:
        return False
    name, chromosome, position = fields[:3]
    return bool(name) and len(chromosome.split()) == 1 and to_position(position) is not None


def _is_regenie_heading(fields: list[str]) -> bool:
    return len(fields) < 2 or not (_CHROMOSOME.fullmatch(fields[1]) or _is_regenie_row(fields))


_REGENIE_FORMAT = RowFormat(
    expected="a set's name, a chromosome, a position and variants",
    headings=(),
    fits=_is_regenie_row,
    is_heading=_is_regenie_heading,
)
