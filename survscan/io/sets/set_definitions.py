"""What the readers of sets return: sets as ranges of the genome, or as lists of variants.

Nothing here has been matched with a genotype file yet.
"""

from dataclasses import dataclass, field
from pathlib import Path

from survscan.errors import InputError

MOST_LISTED = 50_000_000  # variants or ranges in one file, which take about 3 GB


@dataclass(frozen=True)
class GenomicRange:
    """A stretch of a chromosome in base pairs, counted from 1, and including both ends."""

    chromosome: str
    start: int
    end: int


@dataclass(frozen=True)
class RangeSets:
    """Sets that are defined by ranges.

    Attributes:
        path: The file.
        form: Its format, as --sets-format names it.
        sets: The ranges of each set, by its name, in the order of the file.
    """

    path: Path
    form: str
    sets: dict[str, list[GenomicRange]]


@dataclass
class ListedSets:
    """Sets that are defined by lists of variants. Either all sets have annotations or none, and likewise weights.

    Attributes:
        path: The file.
        form: Its format, as --sets-format names it.
        sets: The variants of each set as the file names them, by the set's name, in the order of the file.
        annotations: For each set, an annotation for each of its variants, such as "lof".
        weights: For each set, a weight for each of its variants, which is NaN where it is missing.
    """

    path: Path
    form: str
    sets: dict[str, list[bytes]] = field(default_factory=dict)
    annotations: dict[str, list[str]] = field(default_factory=dict)
    weights: dict[str, list[float]] = field(default_factory=dict)
    _variant_count: int = 0

    def add(self, name: str, variants: list[str], place: str) -> None:
        """Add variants to a set, which is made if it is new. `place` is their file and line, for a message."""
        self._variant_count += len(variants)
        refuse_too_many_listed(self._variant_count, place)
        self.sets.setdefault(name, []).extend(map(str.encode, variants))


def refuse_too_many_listed(count: int, place: str) -> None:
    """Raise `InputError` if a file has more variants or ranges than the limit."""
    if count > MOST_LISTED:
        raise InputError(f"{place}: more than {MOST_LISTED:,} variants or ranges. Give one file for each chromosome.")
