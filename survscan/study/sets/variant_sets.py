"""Which of the chosen variants each set or window holds.

Sliding windows. They start at each chromosome's first variant, and end with the first that reaches its last.
"""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survscan.arrays import IntegerMatrix, Integers
from survscan.errors import UsageError
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import SetLabel
from survscan.study.sets.variant_weights import GroupWeights


@dataclass(frozen=True)
class VariantSet:
    label: SetLabel
    numbers: Integers  # of its variants, in increasing order


@dataclass(frozen=True)
class SetCollection:
    """A scan's sets, numbered from 0, so that a part can start at any."""

    get_set: Callable[[int], VariantSet]
    sizes: Integers
    first_set_of_variant: Integers  # for each variant of the file, the first set that has it, or −1
    digests: dict[str, str]  # of what came from a file
    weights: GroupWeights | None = None

    def __len__(self) -> int:
        return len(self.sizes)


class VariantsByPosition:
    """The chosen variants of each chromosome, in order of position, however the file orders them."""

    def __init__(self, genotypes: GenotypeFile, chosen: Integers) -> None:
        self.genotypes, self.chosen, self.key = genotypes, chosen, genotypes.karyotype.standard_name
        self.position = np.concatenate([block.position for block in genotypes.all_variants()])
        names, starts = zip(*genotypes.chromosome_runs, strict=True)
        self._names, self._starts = names, np.array(starts)
        runs = defaultdict(list)
        for name, run in zip(names, np.split(chosen, np.searchsorted(chosen, starts[1:])), strict=True):
            runs[self.key(name)].append(run)
        self.chromosomes: dict[str, tuple[Integers, Integers]] = {}  # numbers and positions, by `key`
        for key, parts in runs.items():
            numbers = np.concatenate(parts)
            numbers = numbers[np.argsort(self.position[numbers], kind="stable")]
            self.chromosomes[key] = numbers, self.position[numbers]

    def chromosome(self, number: int) -> str:
        return self._names[np.searchsorted(self._starts, number, side="right") - 1]

    def between(self, chromosome: str, start: int, end: int) -> Integers:
        numbers, positions = self.chromosomes.get(self.key(chromosome), (self.chosen[:0],) * 2)
        return numbers[positions.searchsorted(start) : positions.searchsorted(end, side="right")]

    def labelled(self, name: str, numbers: Integers) -> VariantSet:
        """A set has a place if its variants are all on one chromosome."""
        numbers = np.unique(numbers)
        names = [self._names[run - 1] for run in np.unique(self._starts.searchsorted(numbers, side="right"))]
        if len(set(map(self.key, names))) != 1:
            return VariantSet(SetLabel(name), numbers)
        positions = self.position[numbers]
        return VariantSet(SetLabel(name, names[0], int(positions.min()), int(positions.max())), numbers)

    def sole_set(self, numbers: Integers) -> SetCollection:
        """It is named after its place, if it has one."""
        one = self.labelled("all", numbers)
        if (label := one.label).start is not None:
            one = replace(one, label=replace(label, name=f"{label.chromosome}:{label.start}-{label.end}"))
        first_holder = np.where(np.isin(np.arange(self.genotypes.variant_count), numbers), 0, -1)
        return SetCollection(lambda _: one, np.array([len(numbers)]), first_holder, {})


class AllChosenVariants:
    """One set of all the chosen variants."""

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        return variants.sole_set(variants.chosen)


log = logging.getLogger(__name__)

_MOST_WINDOWS = 100_000_000  # whose places take 4 GB


@dataclass(frozen=True)
class SlidingWindows:
    size: int
    step: int
    in_bases: bool  # or else in variants

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        if self.in_bases:
            return {"window_kb": self.size / 1000, "step_kb": self.step / 1000}
        return {"window": self.size, "step": self.step}

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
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

        return SetCollection(one, np.concatenate([high - low for _, low, high in places]), first_holder, {})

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
