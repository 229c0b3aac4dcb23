"""Reading a batch of sets, and leaving out the variants that cannot enter them."""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Integers
from survscan.genotypes.calls import Calls, Sample
from survscan.genotypes.coded_columns import Coding, Columns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import skipped_rows
from survscan.scan.kinds.set_batches_batches import Batch
from survscan.study.sets.variant_weights import Weigher
from survscan.study.variants.filters import Filters, Reason


@dataclass(frozen=True)
class Screen:
    genotypes: GenotypeFile
    sample: Sample
    filters: Filters
    coding: Coding
    weigh: Weigher

    def __call__(self, batch: Batch) -> "Screened":
        return Screened(self, batch)


class Screened:
    """The variants that pass: their `rows` in the batch, their `numbers` in the file, and their `weights`.

    A large batch is read a block at a time, and what passes is read again, so memory follows what passes.
    """

    def __init__(self, screen: Screen, batch: Batch) -> None:
        self._screen, self._batch, self._lines, self.copies = screen, batch, dict[int, bytes](), 0
        count, size = len(batch.numbers), screen.genotypes.block_size
        self.reasons, weights, self._whole = np.zeros(count, np.int64), np.zeros(count), None
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            calls = screen.genotypes.calls(batch.numbers[rows], screen.sample)
            reasons = screen.filters.reasons(calls)
            reasons[(reasons == Reason.NONE) & ~Columns.coded(calls, screen.coding).varies] = Reason.MONOMORPHIC
            left = reasons == Reason.NONE
            weights[rows[left]] = screen.weigh(batch.numbers[rows[left]], calls.minor_frequency[left])
            reasons[left & (weights[rows] == 0)] = Reason.NO_WEIGHT
            self.reasons[rows] = reasons
            self.copies += calls.minor_copies[reasons == Reason.NONE].sum().item()
            self._list(rows, calls, np.flatnonzero(reasons))
            self._whole = calls if count <= size else None
        self.rows = np.flatnonzero(self.reasons == Reason.NONE)
        self.numbers, self.weights = batch.numbers[self.rows], weights[self.rows]

    def calls(self) -> Calls:
        if self._whole is None:
            return self._screen.genotypes.calls(self.numbers, self._screen.sample)
        return self._whole.take(self.rows)

    def skip(self, which: Integers, calls: Calls, reason: Reason) -> None:
        """List some of the variants that passed as skipped after all."""
        self.reasons[self.rows[which]] = reason
        self._list(self.rows, calls, which)

    def skipped_lines(self) -> bytes:
        """Of the variants that no earlier batch had."""
        return b"".join(line for _, line in sorted(self._lines.items()))

    def _list(self, rows: Integers, calls: Calls, failed: Integers) -> None:
        failed = failed[self._batch.new[rows[failed]]]
        if len(failed):
            variants = self._screen.genotypes.variants(self._batch.numbers[rows[failed]])
            text = skipped_rows(variants, calls.take(failed), self.reasons[rows[failed]], Reason.__members__)
            self._lines.update(zip(rows[failed].tolist(), text.splitlines(keepends=True), strict=True))
