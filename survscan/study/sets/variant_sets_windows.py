"""Sliding windows. They start at each chromosome's first variant, and end with the first that reaches its last."""

import logging
from dataclasses import dataclass

import numpy as np

from survscan.arrays import IntegerMatrix, Integers
from survscan.errors import UsageError
from survscan.io.results.result_columns import SetLabel
from survscan.study.sets.variant_sets import Layout, VariantMap, VariantSet

log = logging.getLogger(__name__)

_MOST_WINDOWS = 100_000_000  # whose places take 4 GB


@dataclass(frozen=True)
class Windows:
    size: int
    step: int
    in_bases: bool  # or else in variants

    @property
    def options(self) -> dict[str, object]:
        if self.in_bases:
            return {"window_kb": self.size / 1000, "step_kb": self.step / 1000}
        return {"window": self.size, "step": self.step}

    def lay_out(self, variants: VariantMap) -> Layout:
        """The windows that hold a variant."""
        chromosomes = [(numbers, positions) for numbers, positions in variants.chromosomes.values() if len(numbers)]
        counts = [int(self._runs(self._scale(positions))[1].sum()) for _, positions in chromosomes]
        if sum(counts) > _MOST_WINDOWS:
            raise UsageError(f"{sum(counts):,} windows are over the limit of {_MOST_WINDOWS:,}. Take a longer step.")
        log.info("%s windows", f"{sum(counts):,}")
        firsts, first_holder = np.cumsum([0, *counts]), np.full(variants.genotypes.variant_count, -1)
        places = [self._places(positions) for _, positions in chromosomes]
        for first, (numbers, _), (_, low, high) in zip(firsts, chromosomes, places, strict=False):
            rank = np.arange(high[-1])
            window = high.searchsorted(rank, side="right")
            first_holder[numbers[rank]] = np.where(low[window] <= rank, first + window, -1)

        def one(number: int) -> VariantSet:
            which = int(firsts.searchsorted(number, side="right")) - 1
            (numbers, positions), (at, low, high) = chromosomes[which], places[which][:, number - firsts[which]]
            chromosome, start, end = variants.chromosome(numbers[0]), int(positions[low]), int(positions[high - 1])
            bounds = (positions[0] + at, positions[0] + at + self.size - 1) if self.in_bases else (start, end)
            label = SetLabel(f"{chromosome}:{bounds[0]}-{bounds[1]}", chromosome, start, end)
            return VariantSet(label, np.sort(numbers[low:high]))

        return Layout(one, np.concatenate([high - low for _, low, high in places]), first_holder, {})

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

    def _places(self, positions: Integers) -> IntegerMatrix:
        """Three rows: each window's start on the scale, its first variant, and the variant after its last."""
        scale = self._scale(positions)
        first, count = self._runs(scale)
        at = (np.arange(count.sum()) + (first - count.cumsum() + count).repeat(count)) * self.step
        return np.array([at, scale.searchsorted(at), scale.searchsorted(at + self.size)])
