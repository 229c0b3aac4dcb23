"""The people of a fitted model whom the genotypes lack. A model cannot lose people, so their calls count as missing."""

import logging

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.study.people.id_matching import ABSENT, has_pasted_ids, match_people, warn_of_near_misses

log = logging.getLogger(__name__)

_MAX_ABSENT_SHARE = 0.1  # of a model's people


class PeopleWithAbsent:
    """The people of a genotype file, and after them those of some fitted models who are not in it."""

    def __init__(self, genotyped: People) -> None:
        self._genotyped = genotyped
        self._absent_positions: dict[tuple[str, str], int] = {}  # by FID and IID

    @property
    def people(self) -> People:
        """Everyone who has been placed so far. The absent are of unknown sex."""
        genotyped = self._genotyped
        absent = self._absent_positions
        if not absent:
            return genotyped
        return People(
            source=genotyped.source,
            fids=genotyped.written_fids + [fid for fid, _ in absent],
            iids=genotyped.iids + [iid for _, iid in absent],
            sex=np.pad(genotyped.sexes, (0, len(absent))),
        )

    def place(self, analysed: People, model_name: str) -> Integers:
        """The position of each of a model's people. It is an error if many are absent."""
        genotyped = self._genotyped
        positions = match_people(analysed, genotyped)
        absent = np.flatnonzero(positions == ABSENT)
        if not len(absent):
            return positions
        warn_of_near_misses(analysed, genotyped, positions)
        problem = (
            f"{genotyped.source}: {len(absent):,} of the {len(analysed):,} people in {model_name} are not here "
            f"({analysed.example_ids(absent)})"
        )
        if len(absent) > _MAX_ABSENT_SHARE * len(analysed):
            raise InputError(
                f"{problem}, and the limit is {_MAX_ABSENT_SHARE:.0%}. Fit a null model to the people of this file."
            )
        log.warning("%s, and their calls count as missing", problem)
        for row, name in zip(absent.tolist(), self._names_as_genotyped(analysed, absent), strict=True):
            next_position = len(genotyped) + len(self._absent_positions)
            positions[row] = self._absent_positions.setdefault(name, next_position)
        return positions

    def _names_as_genotyped(self, analysed: People, rows: Integers) -> list[tuple[str, str]]:
        """The FID and IID that the genotype file would give these people, so that its scan merges with others."""
        genotyped = self._genotyped
        absent = analysed.take(rows)
        if has_pasted_ids(analysed, genotyped):
            return [_split_pasted_id(name) for name in absent.iids]
        if has_pasted_ids(genotyped, analysed):
            absent = absent.with_pasted_ids()
        fids = absent.written_fids if genotyped.has_families else genotyped.written_fids[:1] * len(absent)
        return list(zip(fids, absent.iids, strict=True))


def _split_pasted_id(name: str) -> tuple[str, str]:
    """The likeliest FID and IID of an FID_IID: its halves if they are the same, and else split at the first _."""
    half = name[: len(name) // 2]
    if name == f"{half}_{half}":
        return half, half
    fid, _, iid = name.partition("_")
    return (fid, iid) if iid else ("0", name)
