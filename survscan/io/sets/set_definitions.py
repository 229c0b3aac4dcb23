"""What every reader of sets returns."""

from dataclasses import dataclass, field
from pathlib import Path

from survscan.errors import InputError

MOST_LISTED = 50_000_000  # variants or ranges in one file, which take about 3 GB


@dataclass(frozen=True)
class GenomicRange:
    """Counted from 1, and closed."""

    chromosome: str
    start: int
    end: int


@dataclass(frozen=True)
class RangeSets:
    path: Path
    form: str  # as --sets-format has it
    sets: dict[str, list[GenomicRange]]


@dataclass
class ListedSets:
    """Annotations and weights go with `sets`, one a variant. Either all sets have them, or none."""

    path: Path
    form: str
    sets: dict[str, list[bytes]] = field(default_factory=dict)  # variants, as the file names them
    annotations: dict[str, list[str]] = field(default_factory=dict)
    weights: dict[str, list[float]] = field(default_factory=dict)  # NaN where missing
    _listed: int = 0

    def add(self, name: str, variants: list[str], place: str) -> None:
        self._listed += len(variants)
        refuse_too_many(self._listed, place)
        self.sets.setdefault(name, []).extend(map(str.encode, variants))


def refuse_too_many(listed: int, place: str) -> None:
    if listed > MOST_LISTED:
        raise InputError(f"{place}: more than {MOST_LISTED:,} variants or ranges. Give one file for each chromosome.")
