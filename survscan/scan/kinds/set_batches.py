"""Reading a batch of sets, and leaving out the variants that cannot enter them.

Gathering neighbouring sets, so that the variants which they share are read and scored once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import skipped_rows
from survscan.io.text.table_text import TableRows
from survscan.study.sets.variant_sets import SetCollection, VariantSet
from survscan.study.sets.variant_weights import WeightFunction
from survscan.study.variants.filters import SkipReason, VariantFilters

# A batch's covariance is computed whole. Up to this many variants, that costs less than decoding them.
_SMALL = 128
_CHEAP = 400_000  # genotypes, below which it pays to join even sets that share nothing
_MAX_SETS_IN_BATCH = 128
_SETS_BETWEEN_RESTARTS = 1024  # sets, after which a batch always ends: a part need not lay out all that come before it


@dataclass(frozen=True)
class SetBatch:
    sets: list[VariantSet]  # those to test
    numbers: Integers  # of all the batch's variants, in increasing order
    new: Flags  # those to report if they are skipped, which no earlier batch or part had


def batches(layout: SetCollection, span: range, people: int, most_variants: int) -> Iterator[SetBatch]:
    """For the sets in a span. Only a set on its own can pass `most_variants`.

    The last digits of a sum depend on the variants that are scored together. So the batches are always those of the
    whole scan, and one that a boundary cuts is scored on both sides.
    """
    for start in (
        range(span.start - span.start % _SETS_BETWEEN_RESTARTS, span.stop, _SETS_BETWEEN_RESTARTS) if span else ()
    ):
        first, run = start, range(start, min(start + _SETS_BETWEEN_RESTARTS, len(layout)))
        for held, numbers in _gather(map(layout.get_set, run), people, most_variants):
            if first >= span.stop:
                return
            if own := held[max(span.start - first, 0) : span.stop - first]:
                yield SetBatch(own, numbers, (layout.first_set_of_variant[numbers] >= first) & (first in span))
            first += len(held)


def _gather(sets: Iterator[VariantSet], people: int, most: int) -> Iterator[tuple[list[VariantSet], Integers]]:
    held, numbers = list[VariantSet](), np.empty(0, np.int64)
    for one in sets:
        joined = np.union1d(numbers, one.numbers)
        overlaps = len(joined) < len(numbers) + len(one.numbers) or not len(one.numbers)
        room = max(_SMALL, 2 * len(one.numbers)) if overlaps else min(_SMALL, _CHEAP // people)
        if held and (len(joined) > min(room, most) or len(held) == _MAX_SETS_IN_BATCH):
            yield held, numbers
            held, joined = [], one.numbers
        held.append(one)
        numbers = joined
    yield held, numbers


@dataclass(frozen=True)
class Screen:
    genotypes: GenotypeFile
    sample: AnalysedPeople
    filters: VariantFilters
    coding: Coding
    weigh: WeightFunction

    def __call__(self, batch: SetBatch) -> "Screened":
        return Screened(self, batch)


class Screened:
    """The variants that pass: their `rows` in the batch, their `numbers` in the file, and their `weights`.

    A large batch is read a block at a time, and what passes is read again, so memory follows what passes.
    """

    def __init__(self, screen: Screen, batch: SetBatch) -> None:
        self._screen, self._batch, self.copies = screen, batch, 0
        self._skipped: list[TableRows] = []
        self._skipped_places: list[Integers] = []
        count, size = len(batch.numbers), screen.genotypes.block_size
        self.reasons, weights, self._whole = np.zeros(count, np.int64), np.zeros(count), None
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            calls = screen.genotypes.calls(batch.numbers[rows], screen.sample)
            reasons = screen.filters.skip_reasons(calls)
            reasons[(reasons == SkipReason.NONE) & ~GenotypeColumns.of_minor_allele(calls, screen.coding).varies] = (
                SkipReason.MONOMORPHIC
            )
            left = reasons == SkipReason.NONE
            weights[rows[left]] = screen.weigh(batch.numbers[rows[left]], calls.minor_frequency[left])
            reasons[left & (weights[rows] == 0)] = SkipReason.NO_WEIGHT
            self.reasons[rows] = reasons
            self.copies += calls.minor_copies[reasons == SkipReason.NONE].sum().item()
            self._list(rows, calls, np.flatnonzero(reasons))
            self._whole = calls if count <= size else None
        self.rows = np.flatnonzero(self.reasons == SkipReason.NONE)
        self.numbers, self.weights = batch.numbers[self.rows], weights[self.rows]

    def calls(self) -> GenotypeBlock:
        if self._whole is None:
            return self._screen.genotypes.calls(self.numbers, self._screen.sample)
        return self._whole.take(self.rows)

    def skip(self, which: Integers, calls: GenotypeBlock, reason: SkipReason) -> None:
        """List some of the variants that passed as skipped after all."""
        self.reasons[self.rows[which]] = reason
        self._list(self.rows, calls, which)

    def skipped_rows(self) -> list[TableRows]:
        """Of the variants that no earlier batch had."""
        if len(self._skipped) < 2:
            return self._skipped
        return [TableRows.interleave(self._skipped, np.concatenate(self._skipped_places).argsort())]

    def _list(self, rows: Integers, calls: GenotypeBlock, failed: Integers) -> None:
        failed = failed[self._batch.new[rows[failed]]]
        if len(failed):
            variants = self._screen.genotypes.variants(self._batch.numbers[rows[failed]])
            self._skipped.append(
                skipped_rows(variants, calls.take(failed), self.reasons[rows[failed]], SkipReason.__members__)
            )
            self._skipped_places.append(rows[failed])
