"""What every kinship reader returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.io.tables.people_ids import People

KINSHIP, RELATEDNESS = "kinship", "relatedness"
SIBLINGS = {KINSHIP: 0.25, RELATEDNESS: 0.5}


class Entries(NamedTuple):
    """Values as the file has them, NaN where missing. The two people are rows of the file's `people`."""

    first: Integers
    second: Integers
    value: Floats
    line: Integers

    def take(self, chosen: Flags | Integers) -> Self:
        return type(self)(self.first[chosen], self.second[chosen], self.value[chosen], self.line[chosen])

    @classmethod
    def joined(cls, batches: Sequence[Self]) -> Self:
        nobody = np.empty(0, np.int64)
        return cls(*map(np.concatenate, zip((nobody, nobody, np.empty(0), nobody), *batches, strict=True)))

    @classmethod
    def of_matrix_row(cls, row: int, values: Floats, line: int) -> Self:
        """Zeros are left out: they may only pad the other triangle."""
        columns = np.flatnonzero(values != 0)
        return cls(np.full(len(columns), row), columns, values[columns], np.full(len(columns), line))


@dataclass(frozen=True)
class KinshipFile:
    """A file whose format is known, and whose entries can be read once."""

    path: Path
    format: str  # for the log
    scale: str | None  # None where the format does not fix it
    people: People  # complete once the entries have been read
    entries: Iterator[Entries]
    lists_everyone: bool = True  # a list of pairs need only name those who have relatives
    dense: bool = False  # known to hold noisy estimates, even if none is negative
    only: Literal["within", "between"] | None = None  # KING parts pairs into two files, by family
    unit: str = "line"  # what `Entries.line` counts
