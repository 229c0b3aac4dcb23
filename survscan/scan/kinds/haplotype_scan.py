"""`survscan haplo`: estimate and test the effects of each region's haplotypes.

A region is a short set of variants on one chromosome. A job is one region, which it reads, filters and gives to a
`HaplotypeTester`. A region has several rows: one for each term of each fit, and one for each fit's global test.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.association.haplotypes.contrasts import HAPLOTYPE_TERM
from survscan.association.haplotypes.haplotype_estimates import GLOBAL_TERM, HaplotypeRow, HaplotypeStatus
from survscan.association.haplotypes.haplotype_tester import (
    MAX_HAPLOTYPE_TERMS,
    HaplotypeMethod,
    HaplotypeTester,
    RegionCalls,
)
from survscan.errors import UsageError, quoted
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.method_columns import (
    HAPLOTYPE_COLUMNS,
    REGION_COLUMNS,
    haplotype_log_p,
    haplotype_rows,
    region_rows,
)
from survscan.io.results.result_columns import SKIPPED_COLUMNS, skipped_rows
from survscan.io.results.sidecar import MEMBERS_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX, ScanPart
from survscan.io.text.table_text import TableRows
from survscan.models.haplotypes.follow_up import expand_episodes
from survscan.models.haplotypes.haplotype_likelihood import MAX_ROWS_TIMES_PARAMETERS
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.phasing import MAX_HAPLOTYPES, MAX_REGION_VARIANTS
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.interfaces import FittedModel
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate
from survscan.scan.kinds.set_batches import no_windows
from survscan.scan.parts.splitting import split_by_cost
from survscan.scan.plan import THREAD_BASE_BYTES, BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import naming_fingerprint, options_fingerprint
from survscan.study.phenotypes.design import find_interaction_terms
from survscan.study.sets.haplotype_regions import ListedRegion, ListedRegionSets, build_haplotype_region
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import SlidingWindows, VariantsByPosition, VariantSet
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.variant_naming import label_reader

# The most that enumerating a region's pairs of haplotypes is taken to need, however long the region is.
_MAX_ENUMERATION_BYTES = 800_000_000


@dataclass(frozen=True)
class HaplotypeScan:
    """The `Scan` of `survscan haplo`.

    Attributes:
        filters: which variants are left out of their regions.
        regions: where the regions come from.
        method: which haplotypes are compared, and how they are coded.
        transformation: of the cumulative hazard. The null model has it too, and it is here for the fingerprint.
        variant_ids: which variants are written under their places, as --variant-ids says.
    """

    command: ClassVar[str] = "haplo"
    unit: ClassVar[str] = "regions"
    hard_calls_for: ClassVar[str] = command

    filters: VariantFilters
    regions: ListedRegion | SlidingWindows | SetFile
    method: HaplotypeMethod
    transformation: Transformation
    variant_ids: str | None = None

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: HAPLOTYPE_COLUMNS, SKIPPED_SUFFIX: SKIPPED_COLUMNS, MEMBERS_SUFFIX: REGION_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.filters) | asdict(self.method) | self.regions.fingerprint_settings
        return options_fingerprint(**settings, transform=self.transformation) | naming_fingerprint(self.variant_ids)

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        if data is None:
            return
        episodes = expand_episodes(data)
        self.interaction_covariate(episodes)  # which refuses an --interaction that is no covariate
        for term in episodes.terms:
            name_before_level = term.replace(":", "=").split("=")[0]
            if term == GLOBAL_TERM or name_before_level == HAPLOTYPE_TERM:
                raise UsageError(f"the covariate {quoted(term)} would pass for a TERM of ours. Rename its column.")

    def interaction_covariate(self, episodes: SurvivalData) -> InteractionCovariate | None:
        """The columns that `--interaction` multiplies the haplotypes by, in data from `expand_episodes`."""
        return find_interaction_terms(episodes, self.method.interaction) if self.method.interaction else None

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_HaplotypeWorkload":
        return _HaplotypeWorkload(self, genotypes, chosen)


class _ReadRegion(NamedTuple):
    """A region once its variants have been read and filtered."""

    calls: RegionCalls | HaplotypeStatus  # or why it cannot be tested
    variant_lists: dict[str, list[TableRows]]  # its rows of the lists of members and of skipped variants, by suffix
    filter_counts: Counter[str]


class _HaplotypeWorkload:
    """A `ScanWorkload` whose units are regions."""

    def __init__(self, scan: HaplotypeScan, genotypes: GenotypeFile, chosen: Integers) -> None:
        self._scan = scan
        self._genotypes = genotypes
        self._read_labels = label_reader(genotypes, scan.variant_ids)
        if isinstance(scan.regions, SlidingWindows) and not len(chosen):
            self._regions = no_windows(genotypes)
        else:
            self._regions = scan.regions.build_sets(VariantsByPosition(genotypes, chosen))

    @property
    def digests(self) -> dict[str, str]:
        return self._regions.digests

    def units_of_part(self, part: ScanPart) -> range:
        """A region's cost is taken to go with the square of its length, unless it is too long to be fitted."""
        sizes = self._regions.sizes
        return split_by_cost(part, 1 + np.where(sizes > MAX_REGION_VARIANTS, 0, sizes**2))

    def jobs(self, tasks: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        for task_index, task in enumerate(tasks):
            assert isinstance(task.model, HaplotypeModel)
            interaction = self._scan.interaction_covariate(task.model.follow_up.data)
            tester = HaplotypeTester(task.model, self._scan.method, interaction, task.check_stop)
            for region_number in task.remaining:
                yield partial(self._test_region, task_index, region_number, task.sample, tester)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        longest_region = min(int(self._regions.sizes.max(initial=0)), MAX_REGION_VARIANTS)
        episodes = expand_episodes(data)
        covariates = len(episodes.terms)
        haplotypes = min(2**longest_region, MAX_HAPLOTYPES)
        products = covariates if self._scan.method.interaction else 0
        haplotype_terms = min(2 * haplotypes * (1 + products), MAX_HAPLOTYPE_TERMS)
        parameters = covariates + haplotypes + haplotype_terms + 4

        enumeration_bytes = min(100 * 8**longest_region, _MAX_ENUMERATION_BYTES)
        # A fit has several copies of its rows times its parameters.
        fit_bytes = 100 * min(len(episodes.time) * parameters, MAX_ROWS_TIMES_PARAMETERS)
        pairs_of_episodes = int((np.bincount(data.episodes.person) ** 2).sum()) if data.episodes else 0
        return threads * (THREAD_BASE_BYTES + enumeration_bytes + fit_bytes + 24 * pairs_of_episodes)

    def _test_region(
        self, task_index: int, region_number: int, sample: AnalysedPeople, tester: HaplotypeTester
    ) -> dict[int, BlockResults]:
        region = self._regions.get_set(region_number)
        read = self._read_region(region, region_number, sample)
        rows = tester(read.calls) if isinstance(read.calls, RegionCalls) else [HaplotypeRow(status=read.calls)]
        counts = read.filter_counts + count_codes("status", HaplotypeStatus, [row.status for row in rows])
        counts += Counter(f"dependent {name}" for row in rows for name in row.dependent_covariates)
        is_global_test = [row.term == GLOBAL_TERM for row in rows]
        results = BlockResults(
            unit_count=1,
            rows={**read.variant_lists, TABLE_SUFFIX: [haplotype_rows(region.label.name, rows)]},
            counts=counts,
            log_p=haplotype_log_p(rows)[is_global_test],
        )
        return {task_index: results}

    def _read_region(self, region: VariantSet, region_number: int, sample: AnalysedPeople) -> _ReadRegion:
        if not len(region.numbers):
            return _ReadRegion(HaplotypeStatus.EMPTY, {}, Counter())
        if len(region.numbers) > MAX_REGION_VARIANTS:
            return _ReadRegion(HaplotypeStatus.TOO_LARGE, {}, Counter())
        variants = self._read_labels(region.numbers)
        calls = self._genotypes.calls(region.numbers, sample).hard_calls
        reasons = np.where(calls.people_called, self._scan.filters.skip_reasons(calls), SkipReason.GENO)

        # A variant is counted, and listed as skipped, only with the first region that has it.
        first_seen = self._regions.first_set_of_variant[region.numbers] == region_number
        filter_counts = count_codes("filter", SkipReason, reasons[first_seen])
        failed = np.flatnonzero(first_seen & (reasons != SkipReason.NONE))
        variant_lists = {}
        if len(failed):
            skipped = skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], SkipReason.__members__)
            variant_lists[SKIPPED_SUFFIX] = [skipped]

        # The order in which a haplotype is spelled.
        if isinstance(self._regions, ListedRegionSets):
            order = self._regions.listed_order
        else:
            order = variants.position.argsort(kind="stable")
        ordered_variants = variants.take(order)
        variant_lists[MEMBERS_SUFFIX] = [region_rows(region.label.name, ordered_variants)]
        if region.label.start is None:
            return _ReadRegion(HaplotypeStatus.SEVERAL_CHROMOSOMES, variant_lists, filter_counts)
        region_calls = build_haplotype_region(ordered_variants, calls.take(order), reasons[order] == SkipReason.NONE)
        return _ReadRegion(region_calls, variant_lists, filter_counts)
