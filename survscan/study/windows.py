"""Sliding windows. They start at each chromosome's first variant, and end with the first that reaches its last."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Integers
from survscan.formats.result_tables import SetLabel
from survscan.study.sets import VariantMap, VariantSet

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Windows:
    size: int
    step: int
    in_bases: bool  # or else in variants

    def lay_out(self, variants: VariantMap) -> tuple[int, Iterator[VariantSet]]:
        """The number of windows that hold a variant, and those windows."""
        chromosomes = [(numbers, positions) for numbers, positions in variants.chromosomes.values() if len(numbers)]
        count = sum(int(self._runs(self._scale(positions))[1].sum()) for _, positions in chromosomes)
        log.info("%s windows", f"{count:,}")
        return count, (window for pair in chromosomes for window in self._along(variants.chromosome(pair[0][0]), *pair))

    def _scale(self, positions: Integers) -> Integers:
        """How far each variant is from the first."""
        return positions - positions[0] if self.in_bases else np.arange(len(positions))

    def _runs(self, scale: Integers) -> tuple[Integers, Integers]:
        """Window k starts at k × step. For each variant, the first window that it opens, and how many."""
        first = np.maximum((scale - self.size) // self.step + 1, 0)
        last = np.minimum(scale // self.step, first[-1])
        first[1:] = np.maximum(first[1:], last[:-1] + 1)
        opened = last >= first
        return first[opened], (last - first + 1)[opened]

    def _along(self, chromosome: str, numbers: Integers, positions: Integers) -> Iterator[VariantSet]:
        scale = self._scale(positions)
        for first, count in zip(*self._runs(scale), strict=True):
            for at in range(first * self.step, (first + count) * self.step, self.step):
                low, high = scale.searchsorted([at, at + self.size])
                start, end = int(positions[low]), int(positions[high - 1])
                bounds = (positions[0] + at, positions[0] + at + self.size - 1) if self.in_bases else (start, end)
                label = SetLabel(f"{chromosome}:{bounds[0]}-{bounds[1]}", chromosome, start, end)
                yield VariantSet(label, np.sort(numbers[low:high]))
