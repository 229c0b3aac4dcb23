"""People as a file names them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, examples, quoted

MOST_PEOPLE = 10_000_000  # rows of a table or a list
NO_FAMILY = ("0", "", "NA")  # as PLINK, pandas and R write a missing FID


@dataclass(frozen=True)
class People:
    """IDs are text: 007 and 7 are two people, and NA is a third."""

    source: Path
    fids: list[str] | None  # None where the file has no family IDs
    iids: list[str]
    sex: Integers | None = field(default=None, compare=False)  # of `Sex`, where the file has it

    def __len__(self) -> int:
        return len(self.iids)

    @property
    def has_families(self) -> bool:
        return self.fids is not None and not any(all(fid == none for fid in self.fids) for none in NO_FAMILY)

    @cached_property
    def has_unique_iids(self) -> bool:
        return len(set(self.iids)) == len(self)

    @property
    def written_fids(self) -> list[str]:
        return self.fids or ["0"] * len(self)

    @property
    def family_numbers(self) -> Integers:
        """Numbered from 0, by FID. Someone with no FID is a family of one."""
        fids = np.array(self.written_fids)
        alone = np.isin(fids, NO_FAMILY)
        keys = np.where(alone, -1 - np.arange(len(fids)), np.unique(fids, return_inverse=True)[1])
        return np.unique(keys, return_inverse=True)[1]

    @property
    def sexes(self) -> Integers:
        return np.zeros(len(self), np.int64) if self.sex is None else self.sex

    @property
    def digest_contents(self) -> tuple[list[str], list[str], Integers]:
        """What a genotype file's digest takes from its people."""
        return self.fids or [], self.iids, self.sexes

    def unique_names(self) -> list[str]:
        """The FID counts only where the IID is not enough, since filesets of the same people may differ in it."""
        uses = Counter(self.iids)
        return [iid if uses[iid] == 1 else key for iid, key in zip(self.iids, self.matching_keys(True), strict=True)]

    def matching_keys(self, with_family: bool) -> list[str]:
        """One text a person, to match by."""
        if with_family and self.fids is not None:
            return [f"{fid} {iid}" for fid, iid in zip(self.fids, self.iids, strict=True)]
        return self.iids

    def with_pasted_ids(self) -> Self:
        """Under one ID each, FID_IID, as PLINK names people in a VCF or BGEN file."""
        iids = [f"{fid}_{iid}" for fid, iid in zip(self.written_fids, self.iids, strict=True)]
        return type(self)(self.source, None, iids, self.sex)

    def take(self, rows: Integers) -> Self:
        chosen = rows.tolist()
        fids = None if self.fids is None else [self.fids[row] for row in chosen]
        return type(self)(self.source, fids, [self.iids[row] for row in chosen], self.sexes[rows])

    def example_ids(self, rows: Sequence[int] | Integers = range(4)) -> str:
        """The first few of these rows' IDs, for a message."""
        shown = [row for row in rows[:4] if row < len(self)]
        fids = self.fids if self.has_families else None
        return examples((self.iids[k] if fids is None else f"{fids[k]} {self.iids[k]}" for k in shown), 3)

    def refuse_repeats(self, lines: Sequence[int] | Integers) -> None:
        """Stop if anyone is listed twice."""
        if self.has_unique_iids:
            return
        seen: dict[str, int] = {}
        for key, line in zip(self.matching_keys(with_family=True), lines, strict=True):
            if seen.setdefault(key, line) != line:
                raise InputError(
                    f"{self.source}, lines {seen[key]} and {line}: the person {quoted(key)} is listed twice"
                )


def refuse_too_many(path: Path, rows: int) -> None:
    if rows > MOST_PEOPLE:
        raise InputError(f"{path}: more than {MOST_PEOPLE:,} rows, which is the limit")
