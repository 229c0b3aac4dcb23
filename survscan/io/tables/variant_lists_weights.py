"""A file of variants' weights."""

import math
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.tables.positional_tables import UNNAMED, VARIANT_HEADINGS, Records, Shape
from survscan.io.tables.table_column import MISSING_WORDS, THOUSANDS, may_part_thousands, to_number
from survscan.io.tables.variant_lists import MOST_IDS

NEGATIVE = "negative, which the IBS kernel does not allow"
_LARGEST = 1e100  # so that Q, which has its square, is in range


def read_weights(path: Path, signed: bool) -> dict[bytes, float]:
    """Two columns, a variant's ID and its weight. A missing weight is left out."""
    weights: dict[bytes, float] = {}
    with_comma: dict[str, str] = {}  # each such spelling, and where it is first
    shape = Shape("a variant's ID and a number", (VARIANT_HEADINGS, {"weight", "weights", "w"}), _fits, _is_heading)
    for place, (variant, *cells) in Records(path).rows(shape):
        if math.isnan(weight := to_weight("".join(cells), place)):
            continue
        if weight < 0 and not signed:
            raise InputError(f"{place}: the weight {quoted(cells[0])} is {NEGATIVE}")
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
