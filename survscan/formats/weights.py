"""A file of variants' weights."""

from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.formats.column import MISSING_WORDS, to_number
from survscan.formats.records import VARIANT_HEADINGS, Records, Shape

_LARGEST = 1e100  # so that Q, which has its square, is in range


def read_weights(path: Path, signed: bool) -> dict[bytes, float]:
    """Two columns, a variant's ID and its weight. A missing weight is left out."""
    weights: dict[bytes, float] = {}
    shape = Shape("a variant's ID and a number", (VARIANT_HEADINGS, {"weight", "weights", "w"}), _fits, _is_heading)
    for place, (variant, *cells) in Records(path).rows(shape):
        if not cells or (weight := to_number(cells[0])) is None:
            continue
        if abs(weight) > _LARGEST or (weight < 0 and not signed):
            problem = "too large" if weight > 0 or signed else "negative, which the IBS kernel does not allow"
            raise InputError(f"{place}: the weight {quoted(cells[0])} is {problem}")
        if weights.setdefault(variant.encode(), weight) != weight:
            raise InputError(f"{place}: {quoted(variant)} already has another weight")
    weights.pop(b".", None)
    if not weights:
        raise InputError(f"{path}: the file has no weights. It needs two columns, a variant's ID and its weight.")
    return weights


def _fits(fields: list[str]) -> bool:
    """An ID, and a number or a missing value. An ID alone must not be a whole line that has another separator."""
    if len(fields) == 1:
        return not any(mark in fields[0] for mark in " \t,;|")
    if len(fields) != 2 or len(fields[0].split()) != 1:
        return False
    return fields[1].casefold() in MISSING_WORDS or to_number(fields[1]) is not None


def _is_heading(fields: list[str]) -> bool:
    return not _fits(fields) and not any(map(str.isdigit, "".join(fields[:2])))
