"""Sets of variants, and the sets that need no file: sliding windows, and one set of all the chosen variants.

A variant's number is its place in the genotype file, counted from 0, and its position is in base pairs. Every source
of sets has a method `build_sets`, which takes the chosen variants and returns a `SetCollection`.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.errors import UsageError
from survscan.io.genotypes.chromosomes import UNNAMED_CHROMOSOMES
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import SetLabel
from survscan.study.sets.variant_weights import SetFileWeights

log = logging.getLogger(__name__)

NO_SET = -1  # the first set of a variant that is in none
_MAX_WINDOWS = 100_000_000  # whose limits take 4 GB


@dataclass(frozen=True)
class VariantSet:
    """One gene, window or region."""

    label: SetLabel
    numbers: Integers  # of its variants, in increasing order


@dataclass(frozen=True)
class SetCollection:
    """A scan's sets. They are numbered from 0 and built on demand, so that a part of a scan can start at any."""

    get_set: Callable[[int], VariantSet]  # from a set's number
    sizes: Integers  # (sets,): the variants in each, before any filter
    first_set_of_variant: Integers  # (variants in the file,): the first set that has each, or NO_SET
    digests: dict[str, str]  # the fingerprint of what came from a file or a list
    weights: SetFileWeights | None = None  # if the file of sets has them

    def __len__(self) -> int:
        return len(self.sizes)


class ChromosomeVariants(NamedTuple):
    """The chosen variants of one chromosome, in order of position."""

    numbers: Integers
    positions: Integers


class VariantsByPosition:
    """The chosen variants of each chromosome in order of position, however the file orders them.

    `chosen` holds their numbers, in increasing order. `position` has an element for every variant of the file, and
    `chromosomes` has every chromosome of the file under its standard name, even one with no chosen variant.
    """

    def __init__(self, genotypes: GenotypeFile, chosen: Integers) -> None:
        self.genotypes = genotypes
        self.chosen = chosen
        self.standard_name = genotypes.karyotype.standard_name
        self.position = np.concatenate([block.position for block in genotypes.all_variants()])
        run_names, run_starts = zip(*genotypes.chromosome_runs, strict=True)
        self._run_names = run_names
        self._run_starts = np.array(run_starts)

        chosen_by_run = np.split(chosen, np.searchsorted(chosen, run_starts[1:]))
        runs_by_chromosome = defaultdict(list)
        for name, run in zip(run_names, chosen_by_run, strict=True):
            runs_by_chromosome[self.standard_name(name)].append(run)
        self.chromosomes: dict[str, ChromosomeVariants] = {}
        for name, runs in runs_by_chromosome.items():
            numbers = np.concatenate(runs)
            numbers = numbers[np.argsort(self.position[numbers], kind="stable")]
            self.chromosomes[name] = ChromosomeVariants(numbers, self.position[numbers])

    def chromosome(self, number: int) -> str:
        """The chromosome of a variant, as the file spells it."""
        return self._run_names[np.searchsorted(self._run_starts, number, side="right") - 1]

    def distinct_chromosomes(self) -> Iterator[ChromosomeVariants]:
        """The chromosomes that have chosen variants. Where files name none, each file is taken for another."""
        for name, (numbers, positions) in self.chromosomes.items():
            if name in UNNAMED_CHROMOSOMES:
                files = self._unnamed_files(numbers)
                for file in np.unique(files):
                    yield ChromosomeVariants(numbers[files == file], positions[files == file])
            elif len(numbers):
                yield ChromosomeVariants(numbers, positions)

    def _unnamed_files(self, numbers: Integers) -> Integers:
        """For variants with no chromosome, a number that is the same for those of one file."""
        return np.searchsorted(self.genotypes.unnamed_file_starts, numbers, side="right")

    def between(self, chromosome: str, start: int, end: int) -> Integers:
        """The numbers of the chosen variants from `start` to `end`, both included, in order of position."""
        variants = self.chromosomes.get(self.standard_name(chromosome))
        if variants is None:
            return self.chosen[:0]
        first = variants.positions.searchsorted(start)
        stop = variants.positions.searchsorted(end, side="right")
        return variants.numbers[first:stop]

    def make_set(self, name: str, numbers: Integers) -> VariantSet:
        """A set of these variants, without repeats. Its label has a place only if they are all on one chromosome."""
        numbers = np.unique(numbers)
        runs = np.unique(self._run_starts.searchsorted(numbers, side="right"))  # counted from 1
        chromosomes = [self._run_names[run - 1] for run in runs]
        if len(set(map(self.standard_name, chromosomes))) != 1:
            return VariantSet(SetLabel(name), numbers)
        if chromosomes[0] in UNNAMED_CHROMOSOMES and np.ptp(self._unnamed_files(numbers)):
            return VariantSet(SetLabel(name), numbers)
        positions = self.position[numbers]
        label = SetLabel(name, chromosome=chromosomes[0], start=int(positions.min()), end=int(positions.max()))
        return VariantSet(label, numbers)

    def single_set(self, numbers: Integers) -> SetCollection:
        """A collection of one set, which is named after its place, or "all" if it spans several chromosomes."""
        only_set = self.make_set("all", numbers)
        label = only_set.label
        if label.start is not None:
            only_set = replace(only_set, label=replace(label, name=f"{label.chromosome}:{label.start}-{label.end}"))
        in_set = np.isin(np.arange(self.genotypes.variant_count), numbers)
        return SetCollection(
            get_set=lambda _: only_set,
            sizes=np.array([len(numbers)]),
            first_set_of_variant=np.where(in_set, 0, NO_SET),
            digests={},
        )


class AllChosenVariants:
    """The source of one set, of all the chosen variants."""

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        return variants.single_set(variants.chosen)


class _WindowRuns(NamedTuple):
    """Runs of consecutive windows, which together are all the windows of a chromosome that hold a variant."""

    first_window: Integers
    length: Integers


class _WindowLimits(NamedTuple):
    """A chromosome's windows, with one element for each. Variants are counted in order of position."""

    offset: Integers  # where the window starts
    first_variant: Integers
    stop_variant: Integers  # the one after its last


@dataclass(frozen=True)
class SlidingWindows:
    """The source of windows along each chromosome.

    A variant's offset is its distance from the chromosome's first chosen variant. Window k holds the offsets from
    k × step up to, but without, k × step + size. The last window is the first to reach the chromosome's last variant.
    Windows that hold no variant are left out.
    """

    size: int
    step: int
    in_bases: bool  # whether size, step and offsets count base pairs, or else variants

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        if self.in_bases:
            return {"window_kb": self.size / 1000, "step_kb": self.step / 1000}
        return {"window": self.size, "step": self.step}

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        """The windows, numbered on from one chromosome to the next."""
        chromosomes = list(variants.distinct_chromosomes())
        counts = [int(self._occupied_runs(self._offsets(chromosome)).length.sum()) for chromosome in chromosomes]
        total = sum(counts)
        if total > _MAX_WINDOWS:
            raise UsageError(f"{total:,} windows are over the limit of {_MAX_WINDOWS:,}. Take a longer step.")
        log.info("%s windows", f"{total:,}")
        first_sets = np.cumsum([0, *counts])  # the number of each chromosome's first window
        all_limits = [self._limits(chromosome) for chromosome in chromosomes]

        first_set_of_variant = np.full(variants.genotypes.variant_count, NO_SET)
        for first_set, chromosome, limits in zip(first_sets, chromosomes, all_limits, strict=False):
            ranks = np.arange(limits.stop_variant[-1])
            window = limits.stop_variant.searchsorted(ranks, side="right")  # the first that ends after each variant
            inside = limits.first_variant[window] <= ranks  # a step longer than the size leaves gaps
            first_set_of_variant[chromosome.numbers[ranks]] = np.where(inside, first_set + window, NO_SET)

        def get_set(number: int) -> VariantSet:
            index = int(first_sets.searchsorted(number, side="right")) - 1
            chromosome = chromosomes[index]
            name = variants.chromosome(chromosome.numbers[0])
            return self._make_window(name, chromosome, all_limits[index], number - first_sets[index])

        sizes = np.concatenate([limits.stop_variant - limits.first_variant for limits in all_limits])
        return SetCollection(get_set=get_set, sizes=sizes, first_set_of_variant=first_set_of_variant, digests={})

    def _make_window(self, name: str, chromosome: ChromosomeVariants, limits: _WindowLimits, window: int) -> VariantSet:
        """One window of the chromosome `name`. It is named after its own limits if it has them in base pairs."""
        first = limits.first_variant[window]
        stop = limits.stop_variant[window]
        start = int(chromosome.positions[first])
        end = int(chromosome.positions[stop - 1])
        if self.in_bases:
            window_start = chromosome.positions[0] + limits.offset[window]
            span = f"{window_start}-{window_start + self.size - 1}"
        else:
            span = f"{start}-{end}"
        label = SetLabel(f"{name}:{span}", chromosome=name, start=start, end=end)
        return VariantSet(label, np.sort(chromosome.numbers[first:stop]))

    def _offsets(self, chromosome: ChromosomeVariants) -> Integers:
        positions = chromosome.positions
        return positions - positions[0] if self.in_bases else np.arange(len(positions))

    def _occupied_runs(self, offsets: Integers) -> _WindowRuns:
        """The windows that hold a variant, as runs, so that they can be counted before memory is spent on them."""
        # The first and last window that hold each variant.
        first = np.maximum((offsets - self.size) // self.step + 1, 0)
        last = np.minimum(offsets // self.step, first[-1])
        # A variant's run is those of its windows that hold no earlier variant.
        first[1:] = np.maximum(first[1:], last[:-1] + 1)
        has_run = last >= first
        return _WindowRuns(first_window=first[has_run], length=(last - first + 1)[has_run])

    def _limits(self, chromosome: ChromosomeVariants) -> _WindowLimits:
        offsets = self._offsets(chromosome)
        runs = self._occupied_runs(offsets)
        empty_before_run = runs.first_window - runs.length.cumsum() + runs.length
        starts = (np.arange(runs.length.sum()) + empty_before_run.repeat(runs.length)) * self.step
        return _WindowLimits(
            offset=starts,
            first_variant=offsets.searchsorted(starts),
            stop_variant=offsets.searchsorted(starts + self.size),
        )
