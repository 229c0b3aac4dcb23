"""Which of the chosen variants each set or window holds."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import SetLabel
from survscan.study.sets.variant_weights import GroupWeights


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
    weights: GroupWeights | None = None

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

    def sole_set(self, numbers: Integers) -> Layout:
        """It is named after its place, if it has one."""
        one = self.labelled("all", numbers)
        if (label := one.label).start is not None:
            one = replace(one, label=replace(label, name=f"{label.chromosome}:{label.start}-{label.end}"))
        first_holder = np.where(np.isin(np.arange(self.genotypes.variant_count), numbers), 0, -1)
        return Layout(lambda _: one, np.array([len(numbers)]), first_holder, {})


class AllChosen:
    """One set of all the chosen variants."""

    def lay_out(self, variants: VariantMap) -> Layout:
        return variants.sole_set(variants.chosen)
