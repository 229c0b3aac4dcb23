"""Batches of sets: gathering neighbouring sets, and reading and filtering their variants.

Sliding windows and overlapping genes share variants. A batch is a run of consecutive sets whose variants are read and
scored once. A variant has a "number" in the genotype file, and a "place" among the variants of its batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import skipped_rows
from survscan.io.text.table_text import TableRows
from survscan.study.sets.variant_sets import NO_SET, SetCollection, VariantSet
from survscan.study.sets.variant_weights import WeightFunction
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.variant_naming import LabelReader

# A batch's covariance is computed whole. Up to this many variants, that costs less than decoding them.
SMALL_BATCH_VARIANTS = 128
# Below this many genotypes, people times variants, it pays to join even sets that share nothing.
_CHEAP_BATCH_GENOTYPES = 400_000
_MAX_SETS_IN_BATCH = 128
# A batch always ends after a multiple of this many sets, so that a part need not gather all that come before it.
_SETS_BETWEEN_RESTARTS = 1024


@dataclass(frozen=True)
class SetBatch:
    """Consecutive sets that are scored together.

    Attributes:
        sets: those to test. Where the boundary of a part cuts the batch, they are only some of its sets.
        variant_numbers: (variants,), of all its variants, in increasing order.
        first_seen: (variants,), those that no earlier batch or part had. Only they are listed and counted if they are
            skipped, so that each variant is reported once.
    """

    sets: list[VariantSet]
    variant_numbers: Integers
    first_seen: Flags


def batches_of_sets(all_sets: SetCollection, wanted: range, people: int, max_variants: int) -> Iterator[SetBatch]:
    """The batches that have the `wanted` sets. Only a batch of one set can have more than `max_variants`.

    The last digits of a sum depend on the variants that are scored together. So the batches are always those of the
    whole scan, and one that the boundary of a part cuts is scored on both sides.
    """
    if not wanted:
        return
    first_restart = wanted.start - wanted.start % _SETS_BETWEEN_RESTARTS
    for restart in range(first_restart, wanted.stop, _SETS_BETWEEN_RESTARTS):
        set_numbers = range(restart, min(restart + _SETS_BETWEEN_RESTARTS, len(all_sets)))
        first_set = restart  # the number of the next group's first set
        for group in _gather(map(all_sets.get_set, set_numbers), people, max_variants):
            if first_set >= wanted.stop:
                return
            wanted_sets = group.sets[max(wanted.start - first_set, 0) : wanted.stop - first_set]
            if wanted_sets:
                in_no_earlier_batch = all_sets.first_set_of_variant[group.variant_numbers] >= first_set
                # A batch that is cut is reported by the part that has its first set.
                first_seen = in_no_earlier_batch & (first_set in wanted)
                yield SetBatch(wanted_sets, group.variant_numbers, first_seen)
            first_set += len(group.sets)


class _SetGroup(NamedTuple):
    sets: list[VariantSet]
    variant_numbers: Integers  # of all of them, in increasing order


def _gather(sets: Iterator[VariantSet], people: int, max_variants: int) -> Iterator[_SetGroup]:
    """Add each set to the group before it, for as long as scoring them together pays."""
    gathered: list[VariantSet] = []
    numbers = np.empty(0, np.int64)
    for variant_set in sets:
        set_size = len(variant_set.numbers)
        joined_numbers = np.union1d(numbers, variant_set.numbers)
        overlaps = len(joined_numbers) < len(numbers) + set_size
        if overlaps or not set_size:
            size_that_pays = max(SMALL_BATCH_VARIANTS, 2 * set_size)
        else:
            size_that_pays = min(SMALL_BATCH_VARIANTS, _CHEAP_BATCH_GENOTYPES // people)
        too_many_variants = len(joined_numbers) > min(size_that_pays, max_variants)
        if gathered and (too_many_variants or len(gathered) == _MAX_SETS_IN_BATCH):
            yield _SetGroup(gathered, numbers)
            gathered = []
            joined_numbers = variant_set.numbers
        gathered.append(variant_set)
        numbers = joined_numbers
    yield _SetGroup(gathered, numbers)


def no_windows(genotypes: GenotypeFile) -> SetCollection:
    """The sliding windows of a range that has no variants."""
    windows: list[VariantSet] = []
    return SetCollection(
        get_set=windows.__getitem__,
        sizes=np.empty(0, np.int64),
        first_set_of_variant=np.full(genotypes.variant_count, NO_SET),
        digests={},
    )


@dataclass(frozen=True)
class SetVariantFilter:
    """What decides which variants enter a set, and with what weight. It is safe to share between threads.

    A variant must pass the `filters` in the `sample`, vary under the `coding`, and have a weight other than 0.
    """

    genotypes: GenotypeFile
    sample: AnalysedPeople
    filters: VariantFilters
    coding: Coding
    weight_function: WeightFunction
    read_labels: LabelReader  # for the rows of those that are skipped


class FilteredBatch:
    """A batch's variants, read and sorted into those that pass and those that are skipped.

    A large batch is read a block at a time, and what passes is read again, so memory follows what passes.

    Attributes:
        reasons: (the batch's variants,), the `SkipReason` of each.
        places: (passing variants,), their places in the batch.
        variant_numbers: (passing variants,), their numbers in the genotype file.
        weights: (passing variants,).
        minor_copies: of all the passing variants together.
    """

    def __init__(self, batch: SetBatch, variant_filter: SetVariantFilter) -> None:
        self._batch = batch
        self._filter = variant_filter
        self._skipped_rows: list[TableRows] = []
        self._skipped_places: list[Integers] = []
        self._all_calls: GenotypeBlock | None = None  # if the batch is a single block

        variant_count = len(batch.variant_numbers)
        block_size = variant_filter.genotypes.block_size
        self.reasons = np.zeros(variant_count, np.int64)
        self.minor_copies = 0
        weights = np.zeros(variant_count)
        for first in range(0, variant_count, block_size):
            places = np.arange(first, min(first + block_size, variant_count))
            numbers = batch.variant_numbers[places]
            calls = variant_filter.genotypes.calls(numbers, variant_filter.sample)
            reasons = variant_filter.filters.skip_reasons(calls)
            varies = GenotypeColumns.of_minor_allele(calls, variant_filter.coding).varies
            reasons[(reasons == SkipReason.NONE) & ~varies] = SkipReason.MONOMORPHIC
            passing = reasons == SkipReason.NONE
            weights[places[passing]] = variant_filter.weight_function(numbers[passing], calls.minor_frequency[passing])
            reasons[passing & (weights[places] == 0)] = SkipReason.NO_WEIGHT

            self.reasons[places] = reasons
            self.minor_copies += calls.minor_copies[reasons == SkipReason.NONE].sum().item()
            self._list_skipped(calls, places, np.flatnonzero(reasons))
            if variant_count <= block_size:
                self._all_calls = calls
        self.places = np.flatnonzero(self.reasons == SkipReason.NONE)
        self.variant_numbers = batch.variant_numbers[self.places]
        self.weights = weights[self.places]

    def calls(self) -> GenotypeBlock:
        """The genotypes of the variants that passed."""
        if self._all_calls is None:
            return self._filter.genotypes.calls(self.variant_numbers, self._filter.sample)
        return self._all_calls.take(self.places)

    def skip_after_all(self, indices: Integers, calls: GenotypeBlock, reason: SkipReason) -> None:
        """Report some of the variants that passed as skipped. `indices` are among them, and `calls` are theirs."""
        self.reasons[self.places[indices]] = reason
        self._list_skipped(calls, self.places, indices)

    def skipped_rows(self) -> list[TableRows]:
        """The rows of the skipped variants that no earlier batch had, in the order of the genotype file."""
        if len(self._skipped_rows) < 2:
            return self._skipped_rows
        order = np.concatenate(self._skipped_places).argsort()
        return [TableRows.interleave(self._skipped_rows, order)]

    def _list_skipped(self, calls: GenotypeBlock, places: Integers, skipped: Integers) -> None:
        """`places` has the place of each variant of `calls`, and `skipped` has indices into both."""
        skipped = skipped[self._batch.first_seen[places[skipped]]]
        if len(skipped):
            skipped_places = places[skipped]
            variants = self._filter.read_labels(self._batch.variant_numbers[skipped_places])
            rows = skipped_rows(variants, calls.take(skipped), self.reasons[skipped_places], SkipReason.__members__)
            self._skipped_rows.append(rows)
            self._skipped_places.append(skipped_places)
