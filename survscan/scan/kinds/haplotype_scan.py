"""`survscan haplo`: the effects of each region's haplotypes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import ClassVar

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
from survscan.scan.parts.splitting import split_by_cost
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import options_fingerprint
from survscan.study.phenotypes.design import find_interaction_terms
from survscan.study.sets.haplotype_regions import ListedRegion, build_haplotype_region
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import SlidingWindows, VariantsByPosition
from survscan.study.variants.filters import SkipReason, VariantFilters


@dataclass(frozen=True)
class HaplotypeScan:
    command: ClassVar[str] = "haplo"
    unit: ClassVar[str] = "regions"
    hard_calls_for: ClassVar[str] = command

    filters: VariantFilters
    regions: ListedRegion | SlidingWindows | SetFile
    method: HaplotypeMethod
    transformation: Transformation

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: HAPLOTYPE_COLUMNS, SKIPPED_SUFFIX: SKIPPED_COLUMNS, MEMBERS_SUFFIX: REGION_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.filters) | asdict(self.method) | self.regions.fingerprint_settings
        return options_fingerprint(**settings, transform=self.transformation)

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        if data:
            self.modifiers(data := expand_episodes(data))
            for term in data.terms:
                if term == GLOBAL_TERM or term.replace(":", "=").split("=")[0] == HAPLOTYPE_TERM:
                    raise UsageError(f"the covariate {quoted(term)} would pass for a TERM of ours. Rename its column.")

    def modifiers(self, episodes: SurvivalData) -> InteractionCovariate | None:
        """For data from `expand_episodes`."""
        return find_interaction_terms(episodes, self.method.interaction) if self.method.interaction else None

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self, genotypes, chosen)


class _Work:
    def __init__(self, scan: HaplotypeScan, genotypes: GenotypeFile, chosen: Integers) -> None:
        self._scan, self._genotypes, self._map = scan, genotypes, VariantsByPosition(genotypes, chosen)
        self._layout = scan.regions.build_sets(self._map)

    @property
    def digests(self) -> dict[str, str]:
        return self._layout.digests

    def rows_of_part(self, part: ScanPart) -> range:
        sizes = self._layout.sizes
        return split_by_cost(part, 1 + np.where(sizes > MAX_REGION_VARIANTS, 0, sizes**2))

    def jobs(self, shares: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        for number, share in enumerate(shares):
            assert isinstance(share.model, HaplotypeModel)
            modifiers = self._scan.modifiers(share.model.follow_up.data)
            tester = HaplotypeTester(share.model, self._scan.method, modifiers, share.check)
            for region in share.span:
                yield partial(self._test, number, region, share.sample, tester)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """The pairs while they are enumerated, and a fit's copies of its rows times its parameters."""
        longest, rows = min(int(self._layout.sizes.max(initial=0)), MAX_REGION_VARIANTS), expand_episodes(data)
        haplotypes = min(2**longest, MAX_HAPLOTYPES)
        terms = min(2 * haplotypes * (1 + len(rows.terms) * bool(self._scan.method.interaction)), MAX_HAPLOTYPE_TERMS)
        numbers = min(len(rows.time) * (len(rows.terms) + haplotypes + terms + 4), MAX_ROWS_TIMES_PARAMETERS)
        squares = int((np.bincount(data.episodes.person) ** 2).sum()) if data.episodes else 0
        return threads * (30_000_000 + min(100 * 8**longest, 800_000_000) + 100 * numbers + 24 * squares)

    def _test(
        self, share: int, number: int, sample: AnalysedPeople, tester: HaplotypeTester
    ) -> dict[int, BlockResults]:
        one, genotypes, regions = self._layout.get_set(number), self._genotypes, self._scan.regions
        by_file, counts, numbers = dict[str, list[TableRows]](), Counter[str](), one.numbers
        region: RegionCalls | HaplotypeStatus = HaplotypeStatus.TOO_LARGE if len(numbers) else HaplotypeStatus.EMPTY
        if 0 < len(numbers) <= MAX_REGION_VARIANTS:
            variants, calls = genotypes.variants(numbers), genotypes.calls(numbers, sample).hard_calls
            reasons = np.where(calls.people_called, self._scan.filters.skip_reasons(calls), SkipReason.GENO)
            new = self._layout.first_set_of_variant[numbers] == number
            if len(failed := np.flatnonzero(new & (reasons != SkipReason.NONE))):
                by_file[SKIPPED_SUFFIX] = [
                    skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], SkipReason.__members__)
                ]
            counts = count_codes("filter", SkipReason, reasons[new])
            order = (
                regions.listed_order(variants)
                if isinstance(regions, ListedRegion)
                else variants.position.argsort(kind="stable")
            )
            by_file[MEMBERS_SUFFIX] = [region_rows(one.label.name, variants, order)]
            region = HaplotypeStatus.SEVERAL_CHROMOSOMES
            if one.label.start is not None:
                region = build_haplotype_region(
                    variants.take(order), calls.take(order), reasons[order] == SkipReason.NONE
                )
        rows = tester(region) if isinstance(region, RegionCalls) else [HaplotypeRow(status=region)]
        counts += count_codes("status", HaplotypeStatus, [row.status for row in rows])
        counts += Counter(f"dependent {name}" for row in rows for name in row.dependent_covariates)
        log_p = haplotype_log_p(rows)[[row.term == GLOBAL_TERM for row in rows]]
        return {
            share: BlockResults(1, {**by_file, TABLE_SUFFIX: [haplotype_rows(one.label.name, rows)]}, counts, log_p)
        }
