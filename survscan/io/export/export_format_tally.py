"""The rows that an export leaves out or changes, counted by reason."""

import logging
import math
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags
from survscan.errors import quoted
from survscan.io.results.result_rows import ResultRows

log = logging.getLogger(__name__)

LEFT_OUT, CHANGED = "Left out", "Changed"


@dataclass
class _Count:
    first: str
    rows: int = 0
    significant: int = 0


class Tally:
    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], _Count] = {}

    def add(self, verb: str, reason: str, first_id: str, first_line: int, significant: Flags) -> None:
        """`significant` has a flag for each of the rows."""
        count = self._counts.setdefault((verb, reason), _Count(f"{quoted(first_id)}, on line {first_line}"))
        count.rows += len(significant)
        count.significant += int(significant.sum())

    def report(self) -> None:
        for (verb, reason), count in self._counts.items():
            hits = f", {count.significant:,} with P < 5e-8" if count.significant else ""
            rows = f"{count.rows:,} row{'s' * (count.rows > 1)}"
            log.warning("%s %s%s: %s. The first is %s.", verb, rows, hits, reason, count.first)


class Selection:
    """Which of some rows are still to be written. A row is counted under the first reason to leave it out."""

    def __init__(self, rows: ResultRows, tally: Tally) -> None:
        self.rows, self.kept, self._tally = rows, np.ones(len(rows), bool), tally
        self.significant = rows.neg_log10_p > -math.log10(5e-8)

    def leave_out(self, where: Flags, reason: str) -> None:
        self._count(LEFT_OUT, where, reason)
        self.kept &= ~where

    def note_change(self, where: Flags, how: str) -> None:
        self._count(CHANGED, where, how)

    def _count(self, verb: str, where: Flags, reason: str) -> None:
        if len(found := np.flatnonzero(where & self.kept)):
            rows, first = self.rows, int(found[0])
            self._tally.add(verb, reason, rows.cell("SNP", first), rows.first_line + first, self.significant[found])
