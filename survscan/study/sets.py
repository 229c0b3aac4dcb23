"""Which of the chosen variants each set or window holds."""

import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, examples
from survscan.formats.fingerprint import SET_NAMES, digest
from survscan.formats.genotypes import GenotypeFile
from survscan.formats.result_tables import SetLabel
from survscan.formats.sets import ListedSets, RangeSets, read_sets
from survscan.study.variants import find_variants, no_variant_in_common, report_unknown

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VariantSet:
    label: SetLabel
    numbers: Integers  # of its variants, in increasing order


@dataclass(frozen=True)
class Layout:
    """A scan's sets, numbered from 0, so that a part can start at any."""

    one: Callable[[int], VariantSet]
    sizes: Integers
    first_holder: Integers  # for each variant of the file, the first set that has it, or −1
    digests: dict[str, str]  # of what came from a file

    def __len__(self) -> int:
        return len(self.sizes)


class VariantMap:
    """The chosen variants of each chromosome, in order of position, however the file orders them."""

    def __init__(self, genotypes: GenotypeFile, chosen: Integers) -> None:
        self.genotypes, self.chosen, self.key = genotypes, chosen, genotypes.karyotype.key
        self.position = np.concatenate([block.position for block in genotypes.all_variants()])
        names, starts = zip(*genotypes.chromosomes, strict=True)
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


@dataclass(frozen=True)
class SetFile:
    path: Path
    form: str | None
    border: int | None  # base pairs

    @property
    def options(self) -> dict[str, object]:
        return {"sets": "a file", "border_kb": (self.border or 0) / 1000}

    def lay_out(self, variants: VariantMap) -> Layout:
        """In the order of the file."""
        read = read_sets(self.path, self.form)
        if isinstance(read, RangeSets):
            log.info("%s sets of ranges in %s", f"{len(read.sets):,}", self.path)
            members = _from_ranges(read, variants, self.border or 0)
        elif self.border is not None:
            raise UsageError(f"--border-kb widens ranges, but {self.path} lists variants")
        else:
            log.info("%s sets of listed variants in %s", f"{len(read.sets):,}", self.path)
            members = _from_list(read, variants)
        names, first_holder = list(read.sets), np.full(variants.genotypes.variant_count, -1)
        for number in reversed(range(len(names))):
            first_holder[members[number]] = number
        sizes = np.array([len(numbers) for numbers in members], np.int64)
        digests = {SET_NAMES: digest(names), "the sets' variants": digest(*members)}
        return Layout(lambda number: variants.labelled(names[number], members[number]), sizes, first_holder, digests)


def _from_ranges(read: RangeSets, variants: VariantMap, border: int) -> list[Integers]:
    named = dict.fromkeys(part.chromosome for ranges in read.sets.values() for part in ranges)
    if not any(key.isdecimal() or key in variants.chromosomes for key in map(variants.key, named)):
        own = dict.fromkeys(name for name, _ in variants.genotypes.chromosomes)
        raise InputError(
            f"{read.path}: the first column must be the chromosome, but it has {examples(named, 3)}, "
            f"and {variants.genotypes.variants_path} has {examples(own, 3)}"
        )
    if absent := [name for name in named if variants.key(name) not in variants.chromosomes]:
        log.info(
            "Chromosomes in %s that are not in %s: %s", read.path, variants.genotypes.variants_path, examples(absent)
        )
    return [
        np.concatenate([variants.between(x.chromosome, x.start - border, x.end + border) for x in ranges])
        for ranges in read.sets.values()
    ]


def _from_list(read: ListedSets, variants: VariantMap) -> list[Integers]:
    """An ID stands for every variant that has it."""
    genotypes, listed = variants.genotypes, {name for names in read.sets.values() for name in names}
    chosen = np.zeros(genotypes.variant_count, bool)
    chosen[variants.chosen] = True
    found = {name: [x for x in numbers if chosen[x]] for name, numbers in find_variants(genotypes, listed).items()}
    unknown = listed - found.keys()
    if not found:
        raise InputError(f"{no_variant_in_common(read.path, unknown, genotypes)} The set's name must come first.")
    if unknown:
        report_unknown(read.path, unknown, genotypes)
    return [
        np.array([number for one in names for number in found.get(one, ())], np.int64) for names in read.sets.values()
    ]
