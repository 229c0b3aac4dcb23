"""What all scans of single variants share: their blocks, and the filters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from survscan.arrays import Integers
from survscan.genotypes.calls import Calls, Sample
from survscan.io.genotypes.genotype_file import GenotypeFile, Variants
from survscan.io.results.result_columns import skipped_rows
from survscan.io.results.sidecar import SKIPPED, Part
from survscan.scan.parts.splitting_parts import share_evenly
from survscan.scan.plan import Block, Job, Share
from survscan.scan.summaries import tally
from survscan.study.variants.filters import Filters, Reason

Rows = Callable[[Variants, Calls], Block]  # tests the variants that passed the filters


@dataclass(frozen=True)
class VariantWork(ABC):
    filters: Filters
    genotypes: GenotypeFile
    chosen: Integers

    @property
    def digests(self) -> dict[str, str]:
        return {}

    @property
    def block_size(self) -> int:
        return self.genotypes.block_size

    def share(self, part: Part) -> range:
        return share_evenly(part, len(self.chosen))

    def jobs(self, shares: Sequence[Share]) -> Iterator[Job]:
        """A variant's results are the same to the last bit in any block, so blocks start where a span does."""
        size, stop, testers = self.block_size, shares[0].span.stop, [self.rows(x, len(shares)) for x in shares]
        starts = sorted({stop - len(share.span) for share in shares} | {stop})  # they differ after an interruption
        for start, end in pairwise(starts):
            due = {k: (testers[k], share.sample) for k, share in enumerate(shares) if start in share.span}
            for first in range(start, end, size):
                yield partial(self._read_and_test, due, self.chosen[first : min(first + size, end)])

    @abstractmethod
    def rows(self, share: Share, endpoints: int) -> Rows: ...

    def _read_and_test(self, due: dict[int, tuple[Rows, Sample]], numbers: Integers) -> dict[int, Block]:
        """The genotypes are read once for all endpoints."""
        variants, calls = self.genotypes.variants(numbers), self.genotypes.calls(numbers, next(iter(due.values()))[1])
        return {k: self._test(test, variants, calls.among(sample)) for k, (test, sample) in due.items()}

    def _test(self, test: Rows, variants: Variants, calls: Calls) -> Block:
        reasons = self.filters.reasons(calls)
        failed, left_out = np.flatnonzero(reasons), b""
        if len(failed):
            left_out = skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], Reason.__members__)
            passed = np.flatnonzero(reasons == Reason.NONE)
            variants, calls = variants.take(passed), calls.take(passed)
        block = test(variants, calls)
        counts = block.counts + tally("filter", Reason, reasons)
        return replace(block, size=len(reasons), text={**block.text, SKIPPED: left_out}, counts=counts)
