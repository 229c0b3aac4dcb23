"""How every genotype format that is text gives a position, and how PLINK's formats exclude a variant by it."""

import logging
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, quoted
from survscan.io.tables.table_column import to_position

log = logging.getLogger(__name__)

_MOST_PLAIN_DIGITS = 12  # so few are always within the limit of `to_position`


def read_position(field: bytes) -> int | None:
    """A whole number of base pairs, even as R writes it, 1e+05; None for any other text."""
    if field.isdigit() and len(field) <= _MOST_PLAIN_DIGITS:
        return int(field)
    return to_position(field.decode(errors="replace"))


def position_error(place: str, field: bytes) -> InputError:
    """The error for a field that is no position. `place` names the file and the line."""
    return InputError(f"{place}: the position {quoted(field.decode(errors='replace'))} is not a whole number")


def lacks_genetic_distance(fields: list[bytes]) -> bool:
    """Whether the first line of a .bim has five columns: the chromosome, the ID, the position and the two alleles.

    An allele may be one digit. A longer number in its place is the position, on a line that has lost an allele.
    """
    return len(fields) == 5 and (len(fields[3]) == 1 or read_position(fields[3]) is None)


class ExcludedRecords:
    """The records of a .bim or a .pvar that have a negative position. As in PLINK, they are left out of the numbering.

    Args:
        path: The file, for messages.
        numbers: Their numbers among all its records, in increasing order.
        record_count: The number of all its records.

    Attributes:
        kept_before: For each, how many of the records before it are kept.
    """

    def __init__(self, path: Path, numbers: Integers, record_count: int) -> None:
        self.numbers = numbers
        self.kept_before = numbers - np.arange(len(numbers))
        if len(numbers) == record_count:
            raise InputError(f"{path}: every position is negative, which is PLINK's mark to exclude a variant")
        if len(numbers):
            log.warning(
                "%s: %s variants have a negative position, and are left out as in PLINK. The first is number %s.",
                path,
                f"{len(numbers):,}",
                f"{numbers[0] + 1:,}",
            )

    def numbers_in_file(self, kept: Integers) -> Integers:
        """The numbers among all the records of those that have these numbers among the kept."""
        return kept + self.kept_before.searchsorted(kept, side="right")
