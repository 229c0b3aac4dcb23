"""The weight of each variant in a set test.

Weights are a function of the minor allele frequency q, or come from a list of weights, or from the file of sets itself.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import digest
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.variant_lists import NEGATIVE_WEIGHT_PROBLEM, read_weights
from survscan.study.variants.variant_lookup import describe_no_overlap, find_by_place

log = logging.getLogger(__name__)

_MAX_EXPONENT = 700  # `math.exp` overflows a little above this

# From variants' numbers and minor allele frequencies to their weights, which are 0 for a variant that has none.
WeightFunction = Callable[[Integers, Floats], Floats]


@dataclass(frozen=True)
class FrequencyWeights:
    """The weight function exp(log_constant) × q^a × (1 − q)^b. By default every weight is 1."""

    a: float = 0.0
    b: float = 0.0
    log_constant: float = 0.0
    is_default: bool = False  # the user did not ask for these, so a file of sets may bring its own

    @classmethod
    def beta(cls, a: float, b: float) -> Self:
        """Weights that are the density of the Beta(a, b) distribution at q."""
        return cls(a=a - 1, b=b - 1, log_constant=math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))

    def __str__(self) -> str:
        """The formula, as sidecars store it."""
        constant = math.exp(min(self.log_constant, _MAX_EXPONENT))
        return f"{constant:.10g} q^{self.a:.15g} (1-q)^{self.b:.15g}"

    def __call__(self, numbers: Integers, frequency: Floats) -> Floats:
        return np.exp(self.log_constant + self.a * np.log(frequency) + self.b * np.log1p(-frequency))


@dataclass(frozen=True)
class ListedWeights:
    """The weight function that looks each variant's weight up by its number."""

    weights: Floats  # for each variant of the genotype file; NaN where the list has none
    # For each set that weighs some variants otherwise, those weights by the variants' numbers, with 0 for none.
    exceptions: dict[str, dict[int, float]] = field(default_factory=dict)

    def __call__(self, numbers: Integers, frequency: Floats) -> Floats:
        return np.nan_to_num(self.weights[numbers])

    def in_set(self, set_name: str, numbers: Integers) -> Floats:
        """The weights of these variants in one set."""
        weights = np.nan_to_num(self.weights[numbers])
        own = self.exceptions.get(set_name)
        if own:
            weights[:] = [own.get(number, weight) for number, weight in zip(numbers.tolist(), weights, strict=True)]
        return weights

    @property
    def digest(self) -> str:
        if not self.exceptions:
            return digest(self.weights)
        entries = [
            f"{name} {number} {weight!r}" for name, own in self.exceptions.items() for number, weight in own.items()
        ]
        return digest(self.weights, entries)


@dataclass(frozen=True)
class SetFileWeights:
    """The weights in a file of sets, which gives one for each variant of each set."""

    listed: ListedSets
    numbers_by_id: dict[bytes, list[int]]  # the chosen variants that each ID in the file stands for

    def by_variant(self, variant_count: int, signed: bool) -> ListedWeights:
        """The weights by the variants' numbers. They may be negative only if `signed`.

        Sets share their work on a variant, so it gets a weight other than 0 if it has one in any set. The sets that
        give it another are the exceptions.
        """
        weights = np.full(variant_count, np.nan)
        weights_by_set: dict[str, dict[int, float]] = {}
        usual: dict[int, float] = {}
        for number, variant_id, set_name, weight in self._entries():
            if weight < 0 and not signed:
                place = self._describe_entry(set_name, variant_id)
                raise InputError(f"{place} has the weight {weight:g}, {NEGATIVE_WEIGHT_PROBLEM}")
            used_weight = 0.0 if math.isnan(weight) else weight
            earlier = weights_by_set.setdefault(set_name, {}).setdefault(number, used_weight)
            if earlier != used_weight:
                place = self._describe_entry(set_name, variant_id)
                raise InputError(f"{place} is listed twice, with the weights {earlier:g} and {weight:g}. Keep one.")
            if not usual.get(number):
                usual[number] = used_weight
                weights[number] = weight
        exceptions: dict[str, dict[int, float]] = {}
        for set_name, own in weights_by_set.items():
            differing = {number: weight for number, weight in own.items() if weight != usual[number]}
            if differing:
                exceptions[set_name] = differing
        weighted = np.count_nonzero(~np.isnan(weights))
        log.info("Weights from %s, for %s variants here", self.listed.path, f"{weighted:,}")
        return ListedWeights(weights, exceptions)

    def _entries(self) -> Iterator[tuple[int, bytes, str, float]]:
        """The number, ID, set and weight of each chosen variant in each set."""
        for set_name, weights in self.listed.weights.items():
            for variant_id, weight in zip(self.listed.sets[set_name], weights, strict=True):
                for number in self.numbers_by_id.get(variant_id, ()):
                    yield number, variant_id, set_name, weight

    def _describe_entry(self, set_name: str, variant_id: bytes) -> str:
        return f"{self.listed.path}, set {quoted(set_name)}: {quoted(variant_id.decode())}"


def choose_weight_function(
    source: FrequencyWeights | Path,
    genotypes: GenotypeFile,
    signed: bool,
    set_file_weights: SetFileWeights | None = None,
) -> FrequencyWeights | ListedWeights:
    """The weights of a scan: those that the user asked for, else those in the file of sets, else the default.

    `source` is a function of frequency or the path of a list. Listed weights may be negative only if `signed`.
    """
    if set_file_weights:
        if isinstance(source, FrequencyWeights) and source.is_default:
            return set_file_weights.by_variant(genotypes.variant_count, signed)
        log.warning("%s has weights, and --weights takes their place", set_file_weights.listed.path)
    if isinstance(source, FrequencyWeights):
        return source
    return _read_listed_weights(source, genotypes, signed)


def _read_listed_weights(path: Path, genotypes: GenotypeFile, signed: bool) -> ListedWeights:
    weight_by_id = read_weights(path, signed)
    unknown = set(weight_by_id)
    weights_by_block = []
    for block in genotypes.all_variants():
        ids = block.name.to_list()
        unknown.difference_update(ids)
        weights_by_block.append(np.array([weight_by_id.get(name, np.nan) for name in ids]))
    weights = np.concatenate(weights_by_block)
    overruled = []
    for name, numbers in find_by_place(genotypes, unknown, path).items():
        earlier = weights[numbers]
        weights[numbers] = np.where(np.isnan(earlier), weight_by_id[name], earlier)
        if (weights[numbers] != weight_by_id[name]).any():
            overruled.append(name.decode())
    if overruled:
        message = "%s: the weights of %s are not used, as those variants have others under other names. Keep one each."
        log.warning(message, path, examples(overruled, 3))
    weighted = np.count_nonzero(~np.isnan(weights))
    if not weighted:
        raise InputError(describe_no_overlap(path, weight_by_id, genotypes))
    log.info("%s weights in %s, for %s variants here", f"{len(weight_by_id):,}", path, f"{weighted:,}")
    return ListedWeights(weights)
