"""People as a file names them: by an individual ID (IID), and in most formats by a family ID (FID) too."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted

MOST_PEOPLE = 10_000_000  # rows of a table or a list; a longer one is refused before it fills memory
NO_FAMILY = ("0", "", "NA")  # a missing FID, as PLINK, pandas and R write it
_EXAMPLES = 3  # IDs that a message shows


@dataclass(frozen=True)
class People:
    """The people of one file, in its order. IDs are text: 007 and 7 are two people, and NA is a third.

    Attributes:
        source: The file, for messages.
        fids: Each person's family ID, or None if the file has no such column.
        iids: Each person's individual ID.
        sex: `(people,)` codes of `Sex`, or None if the file does not give them.
    """

    source: Path
    fids: list[str] | None
    iids: list[str]
    sex: Integers | None = field(default=None, compare=False)

    def __len__(self) -> int:
        return len(self.iids)

    @property
    def has_families(self) -> bool:
        """Whether there are FIDs, other than one code for a missing FID throughout."""
        if self.fids is None:
            return False
        return not any(all(fid == missing for fid in self.fids) for missing in NO_FAMILY)

    @cached_property
    def has_unique_iids(self) -> bool:
        return len(set(self.iids)) == len(self)

    @property
    def written_fids(self) -> list[str]:
        """The FIDs to write in an output file, which are 0 if there are none."""
        return self.fids or ["0"] * len(self)

    @property
    def family_numbers(self) -> Integers:
        """Each person's family by FID, numbered from 0. Someone with no FID is a family of one."""
        fids = np.array(self.written_fids)
        _, fid_numbers = np.unique(fids, return_inverse=True)
        own_numbers = -1 - np.arange(len(fids))  # negative, so that they differ from those of all FIDs
        labels = np.where(np.isin(fids, NO_FAMILY), own_numbers, fid_numbers)
        return np.unique(labels, return_inverse=True)[1]

    @property
    def sexes(self) -> Integers:
        """Each person's code of `Sex`, which is 0 for unknown if the file gives none."""
        return np.zeros(len(self), np.int64) if self.sex is None else self.sex

    @property
    def digest_contents(self) -> tuple[list[str], list[str], Integers]:
        """The arguments that a genotype file's digest takes from its people: the FIDs, the IIDs and the sexes."""
        return self.fids or [], self.iids, self.sexes

    def unique_names(self) -> list[str]:
        """A distinct name for each person.

        The FID is used only where the IID is not enough, since filesets of the same people may differ in their FIDs.
        """
        iid_counts = Counter(self.iids)
        full_names = self.matching_keys(with_family=True)
        return [iid if iid_counts[iid] == 1 else name for iid, name in zip(self.iids, full_names, strict=True)]

    def matching_keys(self, with_family: bool) -> list[str]:
        """One string for each person, by which to match them with another file's: "FID IID", or the IID alone."""
        if with_family and self.fids is not None:
            return [f"{fid} {iid}" for fid, iid in zip(self.fids, self.iids, strict=True)]
        return self.iids

    def with_pasted_ids(self) -> Self:
        """The same people under one ID each, FID_IID, as PLINK names them in a VCF or BGEN file."""
        iids = [f"{fid}_{iid}" for fid, iid in zip(self.written_fids, self.iids, strict=True)]
        return type(self)(source=self.source, fids=None, iids=iids, sex=self.sex)

    def take(self, rows: Integers) -> Self:
        """The people in these rows, in that order."""
        chosen = rows.tolist()
        fids = None if self.fids is None else [self.fids[row] for row in chosen]
        iids = [self.iids[row] for row in chosen]
        return type(self)(source=self.source, fids=fids, iids=iids, sex=self.sexes[rows])

    def example_ids(self, rows: Sequence[int] | Integers = range(_EXAMPLES + 1)) -> str:
        """The IDs in the first few of these rows, for a message."""
        shown = [row for row in rows[: _EXAMPLES + 1] if row < len(self)]  # one more, to know whether to add "..."
        fids = self.fids if self.has_families else None
        names = (self.iids[row] if fids is None else f"{fids[row]} {self.iids[row]}" for row in shown)
        return examples(names, _EXAMPLES)

    def refuse_repeats(self, lines: Sequence[int] | Integers) -> None:
        """Raise `InputError` if anyone is listed twice. `lines` has the number of each person's line in the file."""
        if self.has_unique_iids:
            return
        first_lines: dict[str, int] = {}
        for key, line in zip(self.matching_keys(with_family=True), lines, strict=True):
            first_line = first_lines.setdefault(key, line)
            if first_line != line:
                raise InputError(
                    f"{self.source}, lines {first_line} and {line}: the person {quoted(key)} is listed twice"
                )


def refuse_too_many_people(path: Path, rows: int) -> None:
    """Raise `InputError` if a table or a list has more rows than the limit."""
    if rows > MOST_PEOPLE:
        raise InputError(f"{path}: more than {MOST_PEOPLE:,} rows, which is the limit")
