"""Scans of single variants: what they all share, and `survscan assoc`.

`VariantWorkload` cuts the chosen variants into blocks. Each block's job reads it once, and for each endpoint applies
the filters and gives the variants that pass to a `BlockTester`. `assoc`, `permute` and `curves` differ in that tester.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar, NamedTuple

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
from survscan.scan.plan import THREAD_BASE_BYTES, BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import naming_fingerprint, options_fingerprint
from survscan.study.phenotypes.design import find_interaction_terms, warn_if_main_effect_is_extrapolated
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.variant_naming import LabelReader, label_reader

# In a small cohort, the plain score test takes up to this many of the genotype file's longest blocks as one.
_MAX_JOINED_BLOCKS = 4

# Tests, for one endpoint, the variants of a block that passed the filters. It must be safe to share between threads.
BlockTester = Callable[[VariantLabels, GenotypeBlock], BlockResults]


class _EndpointTest(NamedTuple):
    task_index: int
    sample: AnalysedPeople
    test_block: BlockTester


@dataclass(frozen=True)
class VariantWorkload(ABC):
    """A `ScanWorkload` whose units are the `chosen` variants, which are given by their numbers in the genotype file."""

    filters: VariantFilters
    genotypes: GenotypeFile
    chosen: Integers
    read_labels: LabelReader

    @property
    @abstractmethod
    def block_size(self) -> int:
        """The variants in a job."""

    @abstractmethod
    def block_tester(self, task: EndpointTask, endpoint_count: int) -> BlockTester:
        """The tester of one endpoint, out of `endpoint_count` that are in memory at once."""

    @property
    def digests(self) -> dict[str, str]:
        return {}

    def units_of_part(self, part: ScanPart) -> range:
        return split_evenly(part, len(self.chosen))

    def jobs(self, tasks: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        """A job for each block, which tests it for every endpoint that has not done it yet.

        After an interruption, the endpoints may start at different variants. A variant's results are the same to the
        last bit in any block, so a new block can simply begin wherever an endpoint starts.
        """
        block_size = self.block_size
        tests = [_EndpointTest(k, task.sample, self.block_tester(task, len(tasks))) for k, task in enumerate(tasks)]
        stop = tasks[0].remaining.stop
        starts = {stop - len(task.remaining) for task in tasks}
        for start, end in pairwise(sorted(starts | {stop})):
            due = [test for test in tests if start in tasks[test.task_index].remaining]
            for first in range(start, end, block_size):
                yield partial(self._read_and_test, due, self.chosen[first : min(first + block_size, end)])

    def _read_and_test(self, tests: list[_EndpointTest], variant_numbers: Integers) -> dict[int, BlockResults]:
        """The genotypes are read once for all endpoints."""
        variants = self.read_labels(variant_numbers)
        calls = self.genotypes.calls(variant_numbers, tests[0].sample)
        return {
            test.task_index: self._filter_and_test(test.test_block, variants, calls.among(test.sample))
            for test in tests
        }

    def _filter_and_test(self, test_block: BlockTester, variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
        reasons = self.filters.skip_reasons(calls)
        failed = np.flatnonzero(reasons)
        skipped = []
        if len(failed):
            skipped = [skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], SkipReason.__members__)]
            passed = np.flatnonzero(reasons == SkipReason.NONE)
            variants = variants.take(passed)
            calls = calls.take(passed)
        results = test_block(variants, calls)
        return replace(
            results,
            unit_count=len(reasons),
            rows={**results.rows, SKIPPED_SUFFIX: skipped},
            counts=results.counts + count_codes("filter", SkipReason, reasons),
        )


@dataclass(frozen=True)
class VariantScan:
    """The `Scan` of `survscan assoc`.

    Attributes:
        filters: which variants are skipped.
        table: the test, and the optional columns.
        requested_features: the test and its options, as `compatibility` names them.
        variant_ids: which variants are written under their places, as --variant-ids says.
    """

    command: ClassVar[str] = "assoc"
    unit: ClassVar[str] = "variants"

    filters: VariantFilters
    table: AssocTable
    requested_features: frozenset[str]
    variant_ids: str | None = field(default=None, kw_only=True)

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: self.table.columns, SKIPPED_SUFFIX: SKIPPED_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        table_options = asdict(self.table)
        method_options = table_options.pop("method")
        del table_options["dosages"]  # the genotypes' fingerprint has that
        options = options_fingerprint(**asdict(self.filters), **method_options, **table_options)
        return options | naming_fingerprint(self.variant_ids)

    @property
    def hard_calls_for(self) -> str | None:
        method = self.table.method
        if method.coding != Coding.ADDITIVE:
            return f"--coding {method.coding.name.lower()}"
        return "--test cox-snell" if method.test == "cox-snell" else None

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        requested = self.requested_features
        if features & {CLUSTER, WEIGHT}:  # with the sandwich variance, any test counts events
            requested -= {MIN_EVENTS}
        refuse_conflicts(features | requested)
        interaction = None if data is None else self.interaction_covariate(data)
        if interaction and self.table.ci and len(interaction.rows) > 1:
            raise UsageError("--ci needs one coefficient, and this --interaction has one for each level")
        if data is not None and self.table.method.interaction:
            warn_if_main_effect_is_extrapolated(data, self.table.method.interaction)

    def interaction_covariate(self, data: SurvivalData) -> InteractionCovariate | None:
        """The columns of the design that `--interaction` multiplies the variant by, if it was given."""
        name = self.table.method.interaction
        return find_interaction_terms(data, name) if name else None

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "AssocWorkload":
        return AssocWorkload(self.filters, genotypes, chosen, label_reader(genotypes, self.variant_ids), self)


@dataclass(frozen=True)
class AssocWorkload(VariantWorkload):
    """The jobs of `assoc`, which test each block with a `VariantTester`."""

    scan: VariantScan

    @property
    def block_size(self) -> int:
        """Only the plain score test wants long blocks. With full fits, an interruption would lose too much."""
        genotypes = self.genotypes
        method = self.scan.table.method
        if method.test != "score" or method.missing != "mean" or method.interaction:
            return genotypes.block_size
        if genotypes.block_size == LONGEST_BLOCK:  # the cohort is small, so a block's fixed cost tells
            blocks_that_fit = BLOCK_BYTES // (LONGEST_BLOCK * genotypes.row_bytes)
            return LONGEST_BLOCK * min(blocks_that_fit, _MAX_JOINED_BLOCKS)
        if not genotypes.has_dosages and len(genotypes.people) >= LOW_RANK_MIN_PEOPLE:
            return max(genotypes.block_size, LOW_RANK_BLOCK_VARIANTS)
        return genotypes.block_size

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        # The workspaces of the scores and of full fits.
        workspace_bytes = 8 * len(data.time) * (2 * len(data.terms) + 30)
        if data.has_entry:
            workspace_bytes *= 2
        # A block's calls as read and as coded, and its rows.
        block_bytes = self.block_size * (2 * self.genotypes.row_bytes + 1000)
        return threads * (THREAD_BASE_BYTES + workspace_bytes + block_bytes)

    def block_tester(self, task: EndpointTask, endpoint_count: int) -> BlockTester:
        data = task.model.data
        interaction = self.scan.interaction_covariate(data)
        tester = VariantTester(task.null_model, task.sample, self.scan.table.method, interaction)

        def test_block(variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
            return self.block_results(variants, calls, tester(calls), has_events=not data.ranked)

        return test_block

    def block_results(
        self, variants: VariantLabels, calls: GenotypeBlock, results: VariantResults, has_events: bool
    ) -> BlockResults:
        """The rows and counts of some tested variants."""
        counts = count_codes("status", VariantStatus, results.status) + count_codes("fit", Estimator, results.estimator)
        rows = self.scan.table.rows(variants, calls, results, has_events)
        return BlockResults(unit_count=len(calls), rows={TABLE_SUFFIX: [rows]}, counts=counts, log_p=results.log_p)
