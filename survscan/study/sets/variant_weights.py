"""The weight of each variant in a set."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, quoted
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.variant_lists import NEGATIVE_WEIGHT_PROBLEM, read_weights
from survscan.study.variants.variant_selection import no_variant_in_common

log = logging.getLogger(__name__)

# From variants' numbers and minor allele frequencies to their weights; 0 for a variant that has none.
WeightFunction = Callable[[Integers, Floats], Floats]


@dataclass(frozen=True)
class FrequencyWeights:
    """constant × q^a (1 − q)^b, at the minor allele frequency q."""

    a: float = 0.0
    b: float = 0.0
    log_constant: float = 0.0
    is_default: bool = False  # the user did not ask for these, so a file of sets may bring its own

    @classmethod
    def beta(cls, a: float, b: float) -> Self:
        """The density of a beta distribution."""
        return cls(a - 1, b - 1, math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))

    def __str__(self) -> str:
        return f"{math.exp(min(self.log_constant, 700)):.10g} q^{self.a:.15g} (1-q)^{self.b:.15g}"

    def __call__(self, numbers: Integers, frequency: Floats) -> Floats:
        return np.exp(self.log_constant + self.a * np.log(frequency) + self.b * np.log1p(-frequency))


@dataclass(frozen=True)
class ListedWeights:
    weights: Floats  # for each variant of the file; NaN where the list has none

    def __call__(self, numbers: Integers, frequency: Floats) -> Floats:
        return np.nan_to_num(self.weights[numbers])


@dataclass(frozen=True)
class GroupWeights:
    """Those that a file of sets has."""

    read: ListedSets
    found: dict[bytes, list[int]]  # the chosen variants that each name stands for

    def of_variants(self, count: int, signed: bool) -> ListedWeights:
        """Sets share their work on a variant, so it must have one weight in all."""
        weights, first = np.full(count, np.nan), dict[int, tuple[str, float]]()
        for number, variant, name, weight in self._entries():
            other, earlier = first.setdefault(number, (name, weight))
            if weight < 0 and not signed:
                raise InputError(f"{self._place(name, variant)} has the weight {weight:g}, {NEGATIVE_WEIGHT_PROBLEM}")
            if earlier != weight and not (math.isnan(earlier) and math.isnan(weight)):
                raise InputError(
                    f"{self._place(name, variant)} has the weight {weight:g}, but {earlier:g} in {quoted(other)}. A "
                    "variant has one weight in a scan: put these sets in two files, or give --weights."
                )
            weights[number] = weight
        log.info("Weights from %s, for %s variants here", self.read.path, f"{np.count_nonzero(~np.isnan(weights)):,}")
        return ListedWeights(weights)

    def _entries(self) -> Iterator[tuple[int, bytes, str, float]]:
        for name, weights in self.read.weights.items():
            for variant, weight in zip(self.read.sets[name], weights, strict=True):
                yield from ((number, variant, name, weight) for number in self.found.get(variant, ()))

    def _place(self, name: str, variant: bytes) -> str:
        return f"{self.read.path}, set {quoted(name)}: {quoted(variant.decode())}"


def choose_weight_function(
    source: FrequencyWeights | Path, genotypes: GenotypeFile, signed: bool, set_file_weights: GroupWeights | None = None
) -> FrequencyWeights | ListedWeights:
    if set_file_weights and isinstance(source, FrequencyWeights) and source.is_default:
        return set_file_weights.of_variants(genotypes.variant_count, signed)
    if set_file_weights:
        log.warning("%s has weights, and --weights takes their place", set_file_weights.read.path)
    if isinstance(source, FrequencyWeights):
        return source
    listed = read_weights(source, signed)
    blocks = ([listed.get(name, np.nan) for name in block.name.to_list()] for block in genotypes.all_variants())
    weights = np.concatenate([np.array(block) for block in blocks])
    found = np.count_nonzero(~np.isnan(weights))
    if not found:
        raise InputError(no_variant_in_common(source, listed, genotypes))
    log.info("%s weights in %s, for %s variants here", f"{len(listed):,}", source, f"{found:,}")
    return ListedWeights(weights)
