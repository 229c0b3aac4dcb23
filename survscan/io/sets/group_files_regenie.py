"""REGENIE's set list: a name, a chromosome, a position, and variants with commas between them."""

import re

from survscan.errors import InputError, quoted
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.positional_tables import Records, Shape
from survscan.io.tables.table_column import to_position
from survscan.io.tables.variant_lists_variant_names import looks_like_variant

_CHROMOSOME = re.compile(r"(chr)?(\d\d?(\.0)?|X|Y|XY|MT?|PAR[12])", re.IGNORECASE)


def is_regenie(records: Records) -> bool:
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


def read_regenie(records: Records) -> ListedSets:
    """The chromosome and the position only label REGENIE's results. Ours come from the variants."""
    read = ListedSets(records.path, "regenie")
    for place, (name, _, _, *variants) in records.rows(_SHAPE):
        read.add(name, " ".join(variants).replace(",", " ").split(), place)
    return read


def _fits(fields: list[str]) -> bool:
    return len(fields) >= 4 and bool(fields[0]) and len(fields[1].split()) == 1 and to_position(fields[2]) is not None


def _is_heading(fields: list[str]) -> bool:
    return len(fields) < 2 or not (_CHROMOSOME.fullmatch(fields[1]) or _fits(fields))


_SHAPE = Shape("a set's name, a chromosome, a position and variants", (), _fits, _is_heading)
