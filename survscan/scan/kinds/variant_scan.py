"""`survscan assoc`: test each variant.

What all scans of single variants share: their blocks, and the filters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar

import numpy as np

from survscan.arrays import Integers
from survscan.association.variants.variant_results import Estimator, Status, VariantResults
from survscan.association.variants.variant_tester import VariantTester
from survscan.choices import Coding
from survscan.errors import UsageError
from survscan.genotypes.calls import Calls, Sample
from survscan.io.genotypes.genotype_file import BLOCK_BYTES, LONGEST_BLOCK, GenotypeFile, Variants
from survscan.io.results.result_columns import SKIPPED_COLUMNS, VariantTable, skipped_rows
from survscan.io.results.sidecar import SKIPPED, TABLE, Part
from survscan.io.text.table_text import format_header
from survscan.models.cox.low_rank_scores import FEWEST_PEOPLE, GOOD_BLOCK
from survscan.models.interfaces import Model
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Modifiers
from survscan.scan.compatibility import CLUSTER, MIN_EVENTS, WEIGHT, refuse_conflicts
from survscan.scan.parts.splitting import share_evenly
from survscan.scan.plan import Block, Job, Share
from survscan.scan.summaries import tally
from survscan.study.fingerprints import as_options
from survscan.study.phenotypes.design import find_modifiers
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
        del settings["dosages"]  # the genotypes have that
        return as_options(**asdict(self.filters), **settings.pop("method"), **settings)

    @property
    def hard_calls_for(self) -> str | None:
        method = self.table.method
        if method.coding != Coding.ADDITIVE:
            return f"--coding {method.coding.name.lower()}"
        return "--test cox-snell" if method.test == "cox-snell" else None

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(features | (self.asked - {MIN_EVENTS} if features & {CLUSTER, WEIGHT} else self.asked))
        modifiers = self.modifiers(data) if data else None
        if modifiers and self.table.ci and len(modifiers.rows) > 1:
            raise UsageError("--ci needs one coefficient, and this --interaction has one for each level")

    def modifiers(self, data: SurvivalData) -> Modifiers | None:
        name = self.table.method.interaction
        return find_modifiers(data, name) if name else None

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "AssocWork":
        return AssocWork(self.filters, genotypes, chosen, self)


@dataclass(frozen=True)
class AssocWork(VariantWork):
    scan: VariantScan

    @property
    def block_size(self) -> int:
        """Only the plain score test wants long blocks. With full fits, an interruption would lose too much."""
        genotypes, method = self.genotypes, self.scan.table.method
        plain = method.test == "score" and method.missing == "mean" and not method.interaction
        if plain and genotypes.block_size == LONGEST_BLOCK:  # in a small cohort, a block's fixed cost tells
            return LONGEST_BLOCK * min(BLOCK_BYTES // (LONGEST_BLOCK * genotypes.row_bytes), 4)
        quick = plain and not genotypes.dosages and len(genotypes.people) >= FEWEST_PEOPLE
        return max(genotypes.block_size, GOOD_BLOCK if quick else 0)

    def memory(self, data: SurvivalData, threads: int) -> int:
        """A block's calls as read and as coded, its rows, and the workspaces of the scores and of full fits."""
        fits = 8 * len(data.time) * (2 * len(data.terms) + 30) * (1 + data.has_entry)
        return threads * (30_000_000 + fits + self.block_size * (2 * self.genotypes.row_bytes + 1000))

    def rows(self, share: Share, endpoints: int) -> Rows:
        method = self.scan.table.method
        test = VariantTester(share.null, share.sample, method, self.scan.modifiers(share.model.data))
        return lambda variants, calls: self.block(variants, calls, test(calls), timed=not share.model.data.ranked)

    def block(self, variants: Variants, calls: Calls, results: VariantResults, timed: bool = True) -> Block:
        counts = tally("status", Status, results.status) + tally("fit", Estimator, results.estimator)
        return Block(len(calls), {TABLE: self.scan.table.rows(variants, calls, results, timed)}, counts, results.log_p)
