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
from survscan.association.variants.variant_results import Estimator, VariantResults, VariantStatus
from survscan.association.variants.variant_tester import VariantTester
from survscan.choices import Coding
from survscan.errors import UsageError
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.io.genotypes.genotype_file import BLOCK_BYTES, LONGEST_BLOCK, GenotypeFile, VariantLabels
from survscan.io.results.result_columns import SKIPPED_COLUMNS, AssocTable, skipped_rows
from survscan.io.results.sidecar import SKIPPED_SUFFIX, TABLE_SUFFIX, ScanPart
from survscan.models.cox.low_rank_scores import LOW_RANK_BLOCK_VARIANTS, LOW_RANK_MIN_PEOPLE
from survscan.models.interfaces import FittedModel
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate
from survscan.scan.compatibility import CLUSTER, MIN_EVENTS, WEIGHT, refuse_conflicts
from survscan.scan.parts.splitting import split_evenly
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import options_fingerprint
from survscan.study.phenotypes.design import find_interaction_terms
from survscan.study.variants.filters import SkipReason, VariantFilters

Rows = Callable[[VariantLabels, GenotypeBlock], BlockResults]  # tests the variants that passed the filters


@dataclass(frozen=True)
class VariantWork(ABC):
    filters: VariantFilters
    genotypes: GenotypeFile
    chosen: Integers

    @property
    def digests(self) -> dict[str, str]:
        return {}

    @property
    def block_size(self) -> int:
        return self.genotypes.block_size

    def rows_of_part(self, part: ScanPart) -> range:
        return split_evenly(part, len(self.chosen))

    def jobs(self, shares: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        """A variant's results are the same to the last bit in any block, so blocks start where a span does."""
        size, stop, testers = self.block_size, shares[0].span.stop, [self.rows(x, len(shares)) for x in shares]
        starts = sorted({stop - len(share.span) for share in shares} | {stop})  # they differ after an interruption
        for start, end in pairwise(starts):
            due = {k: (testers[k], share.sample) for k, share in enumerate(shares) if start in share.span}
            for first in range(start, end, size):
                yield partial(self._read_and_test, due, self.chosen[first : min(first + size, end)])

    @abstractmethod
    def rows(self, share: EndpointTask, endpoints: int) -> Rows: ...

    def _read_and_test(self, due: dict[int, tuple[Rows, AnalysedPeople]], numbers: Integers) -> dict[int, BlockResults]:
        """The genotypes are read once for all endpoints."""
        variants, calls = self.genotypes.variants(numbers), self.genotypes.calls(numbers, next(iter(due.values()))[1])
        return {k: self._test(test, variants, calls.among(sample)) for k, (test, sample) in due.items()}

    def _test(self, test: Rows, variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
        reasons = self.filters.skip_reasons(calls)
        failed, left_out = np.flatnonzero(reasons), []
        if len(failed):
            left_out = [
                skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], SkipReason.__members__)
            ]
            passed = np.flatnonzero(reasons == SkipReason.NONE)
            variants, calls = variants.take(passed), calls.take(passed)
        block = test(variants, calls)
        counts = block.counts + count_codes("filter", SkipReason, reasons)
        return replace(block, size=len(reasons), rows={**block.rows, SKIPPED_SUFFIX: left_out}, counts=counts)


@dataclass(frozen=True)
class VariantScan:
    command: ClassVar[str] = "assoc"
    unit: ClassVar[str] = "variants"

    filters: VariantFilters
    table: AssocTable
    requested_features: frozenset[str]  # the test and its options, as `compatibility` names them

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: self.table.columns, SKIPPED_SUFFIX: SKIPPED_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.table)
        del settings["dosages"]  # the genotypes have that
        return options_fingerprint(**asdict(self.filters), **settings.pop("method"), **settings)

    @property
    def hard_calls_for(self) -> str | None:
        method = self.table.method
        if method.coding != Coding.ADDITIVE:
            return f"--coding {method.coding.name.lower()}"
        return "--test cox-snell" if method.test == "cox-snell" else None

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(
            features
            | (self.requested_features - {MIN_EVENTS} if features & {CLUSTER, WEIGHT} else self.requested_features)
        )
        modifiers = self.modifiers(data) if data else None
        if modifiers and self.table.ci and len(modifiers.rows) > 1:
            raise UsageError("--ci needs one coefficient, and this --interaction has one for each level")

    def modifiers(self, data: SurvivalData) -> InteractionCovariate | None:
        name = self.table.method.interaction
        return find_interaction_terms(data, name) if name else None

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "AssocWork":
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
        quick = plain and not genotypes.has_dosages and len(genotypes.people) >= LOW_RANK_MIN_PEOPLE
        return max(genotypes.block_size, LOW_RANK_BLOCK_VARIANTS if quick else 0)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """A block's calls as read and as coded, its rows, and the workspaces of the scores and of full fits."""
        fits = 8 * len(data.time) * (2 * len(data.terms) + 30) * (1 + data.has_entry)
        return threads * (30_000_000 + fits + self.block_size * (2 * self.genotypes.row_bytes + 1000))

    def rows(self, share: EndpointTask, endpoints: int) -> Rows:
        method = self.scan.table.method
        test = VariantTester(share.null, share.sample, method, self.scan.modifiers(share.model.data))
        return lambda variants, calls: self.block(variants, calls, test(calls), timed=not share.model.data.ranked)

    def block(
        self, variants: VariantLabels, calls: GenotypeBlock, results: VariantResults, timed: bool = True
    ) -> BlockResults:
        counts = count_codes("status", VariantStatus, results.status) + count_codes("fit", Estimator, results.estimator)
        return BlockResults(
            len(calls), {TABLE_SUFFIX: [self.scan.table.rows(variants, calls, results, timed)]}, counts, results.log_p
        )
