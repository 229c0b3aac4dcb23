"""`survscan assoc`: test each variant."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np

from survscan.analyses.compatibility import CLUSTER, MIN_EVENTS, WEIGHT, refuse_conflicts
from survscan.analyses.scan import Block, Job, Share
from survscan.analyses.summaries import tally
from survscan.arrays import Integers
from survscan.association.results import Estimator, Status, VariantResults
from survscan.association.variants import VariantTester
from survscan.calls import HardCalls, Sample
from survscan.errors import UsageError
from survscan.formats.genotypes import GenotypeFile, Variants
from survscan.formats.result_tables import SKIPPED_COLUMNS, skipped_rows
from survscan.formats.rows import format_header
from survscan.formats.sidecar import SKIPPED, TABLE, Part
from survscan.formats.variant_rows import VariantTable
from survscan.models.base import NullModel
from survscan.models.data import SurvivalData
from survscan.models.terms import Modifiers
from survscan.study.conditions import find_modifiers
from survscan.study.filters import Filters, Reason
from survscan.study.fingerprints import as_options
from survscan.study.parts import share_evenly

Rows = Callable[[Variants, HardCalls], Block]  # tests the variants that passed the filters


@dataclass(frozen=True)
class VariantScan:
    command: ClassVar[str] = "assoc"
    unit: ClassVar[str] = "variants"

    filters: Filters
    table: VariantTable
    asked: frozenset[str]  # the test and its options, as `compatibility` names them

    @property
    def headers(self) -> dict[str, bytes]:
        return {TABLE: format_header(self.table.columns), SKIPPED: format_header(SKIPPED_COLUMNS)}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.table)
        return as_options(**asdict(self.filters), **settings.pop("method"), **settings)

    def check(self, model: type[NullModel], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(features | (self.asked - {MIN_EVENTS} if features & {CLUSTER, WEIGHT} else self.asked))
        modifiers = self.modifiers(data) if data else None
        if modifiers and self.table.ci and len(modifiers.rows) > 1:
            raise UsageError("--ci needs one coefficient, and this --interaction has one for each level")

    def modifiers(self, data: SurvivalData) -> Modifiers | None:
        name = self.table.method.interaction
        return find_modifiers(data, name) if name else None

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "VariantWork":
        return VariantWork(self, genotypes, chosen)


@dataclass(frozen=True)
class VariantWork:
    scan: VariantScan
    genotypes: GenotypeFile
    chosen: Integers
    digests: dict[str, str] = field(default_factory=dict)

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

    def memory(self, data: SurvivalData, threads: int) -> int:
        """A block's calls as read and as coded, and the workspaces of the scores and of full fits."""
        fits = 8 * len(data.time) * (2 * len(data.terms) + 30) * (1 + data.has_entry)
        return threads * (30_000_000 + fits + self.block_size * len(self.genotypes.people) // 2)

    def rows(self, share: Share, endpoints: int) -> Rows:
        method = self.scan.table.method
        test = VariantTester(share.model, share.sample, method, self.scan.modifiers(share.model.data))
        return lambda variants, calls: self.block(variants, calls, test(calls), timed=not share.model.data.ranked)

    def block(self, variants: Variants, calls: HardCalls, results: VariantResults, timed: bool = True) -> Block:
        counts = tally("status", Status, results.status) + tally("fit", Estimator, results.estimator)
        return Block(len(calls), {TABLE: self.scan.table.rows(variants, calls, results, timed)}, counts, results.log_p)

    def _read_and_test(self, due: dict[int, tuple[Rows, Sample]], numbers: Integers) -> dict[int, Block]:
        """The genotypes are read once for all endpoints."""
        variants, calls = self.genotypes.variants(numbers), self.genotypes.calls(numbers, next(iter(due.values()))[1])
        return {k: self._test(test, variants, calls.among(sample)) for k, (test, sample) in due.items()}

    def _test(self, test: Rows, variants: Variants, calls: HardCalls) -> Block:
        reasons = self.scan.filters.reasons(calls)
        failed, left_out = np.flatnonzero(reasons), b""
        if len(failed):
            left_out = skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], Reason.__members__)
            passed = np.flatnonzero(reasons == Reason.NONE)
            variants, calls = variants.take(passed), calls.take(passed)
        block = test(variants, calls)
        counts = block.counts + tally("filter", Reason, reasons)
        return replace(block, size=len(reasons), text={**block.text, SKIPPED: left_out}, counts=counts)
