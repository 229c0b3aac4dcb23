"""The rule by which every genotype format that is text gives a variant's position."""

from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import to_position

_MOST_PLAIN_DIGITS = 12  # so few are always within the limit of `to_position`


def read_position(field: bytes) -> int | None:
    """A whole number of base pairs, even as R writes it, 1e+05; None for any other text."""
    if field.isdigit() and len(field) <= _MOST_PLAIN_DIGITS:
        return int(field)
    return to_position(field.decode(errors="replace"))


def position_error(place: str, field: bytes) -> InputError:
    """The error for a field that is no position. `place` names the file and the line."""
    return InputError(f"{place}: the position {quoted(field.decode(errors='replace'))} is not a whole number")
