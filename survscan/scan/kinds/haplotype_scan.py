"""`survscan haplo`: the effects of each region's haplotypes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from survscan.arrays import Integers
from survscan.association.haplotypes.contrasts import HAPLOTYPE
from survscan.association.haplotypes.haplotype_estimates import GLOBAL, Row, RowStatus
from survscan.association.haplotypes.haplotype_tester import MOST_TERMS, HaplotypeMethod, HaplotypeTester, Region
from survscan.errors import UsageError, quoted
from survscan.genotypes.calls import Sample
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.method_columns import (
    HAPLOTYPE_COLUMNS,
    REGION_COLUMNS,
    haplotype_rows,
    log_p_of,
    region_rows,
)
from survscan.io.results.result_columns import SKIPPED_COLUMNS, skipped_rows
from survscan.io.results.sidecar import MEMBERS, SKIPPED, TABLE, Part
from survscan.io.text.table_text import format_header
from survscan.models.haplotypes.follow_up import by_episode
from survscan.models.haplotypes.haplotype_likelihood import MOST_NUMBERS
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.phasing import LONGEST_REGION, MOST_HAPLOTYPES
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.interfaces import Model
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Modifiers
from survscan.scan.parts.splitting import share_by_cost
from survscan.scan.plan import Block, Job, Share
from survscan.scan.summaries import tally
from survscan.study.fingerprints import as_options
from survscan.study.phenotypes.design import find_modifiers
from survscan.study.sets.haplotype_regions import ListedRegion, region_of
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import VariantMap, Windows
from survscan.study.variants.filters import Filters, Reason


@dataclass(frozen=True)
class HaplotypeScan:
    command: ClassVar[str] = "haplo"
    unit: ClassVar[str] = "regions"
    hard_calls_for: ClassVar[str] = command

    filters: Filters
    regions: ListedRegion | Windows | SetFile
    method: HaplotypeMethod
    transformation: Transformation

    @property
    def headers(self) -> dict[str, bytes]:
        columns = {TABLE: HAPLOTYPE_COLUMNS, SKIPPED: SKIPPED_COLUMNS, MEMBERS: REGION_COLUMNS}
        return {end: format_header(names) for end, names in columns.items()}

    @property
    def options(self) -> dict[str, str]:
        settings = asdict(self.filters) | asdict(self.method) | self.regions.options
        return as_options(**settings, transform=self.transformation)

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        if data:
            self.modifiers(data := by_episode(data))
            for term in data.terms:
                if term == GLOBAL or term.replace(":", "=").split("=")[0] == HAPLOTYPE:
                    raise UsageError(f"the covariate {quoted(term)} would pass for a TERM of ours. Rename its column.")

    def modifiers(self, episodes: SurvivalData) -> Modifiers | None:
        """For data from `by_episode`."""
        return find_modifiers(episodes, self.method.interaction) if self.method.interaction else None

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self, genotypes, chosen)


class _Work:
    def __init__(self, scan: HaplotypeScan, genotypes: GenotypeFile, chosen: Integers) -> None:
        self._scan, self._genotypes, self._map = scan, genotypes, VariantMap(genotypes, chosen)
        self._layout = scan.regions.lay_out(self._map)

    @property
    def digests(self) -> dict[str, str]:
        return self._layout.digests

    def share(self, part: Part) -> range:
        sizes = self._layout.sizes
        return share_by_cost(part, 1 + np.where(sizes > LONGEST_REGION, 0, sizes**2))

    def jobs(self, shares: Sequence[Share]) -> Iterator[Job]:
        for number, share in enumerate(shares):
            assert isinstance(share.model, HaplotypeModel)
            modifiers = self._scan.modifiers(share.model.follow_up.data)
            tester = HaplotypeTester(share.model, self._scan.method, modifiers, share.check)
            for region in share.span:
                yield partial(self._test, number, region, share.sample, tester)

    def memory(self, data: SurvivalData, threads: int) -> int:
        """The pairs while they are enumerated, and a fit's copies of its rows times its parameters."""
        longest, rows = min(int(self._layout.sizes.max(initial=0)), LONGEST_REGION), by_episode(data)
        haplotypes = min(2**longest, MOST_HAPLOTYPES)
        terms = min(2 * haplotypes * (1 + len(rows.terms) * bool(self._scan.method.interaction)), MOST_TERMS)
        numbers = min(len(rows.time) * (len(rows.terms) + haplotypes + terms + 4), MOST_NUMBERS)
        squares = int((np.bincount(data.episodes.person) ** 2).sum()) if data.episodes else 0
        return threads * (30_000_000 + min(100 * 8**longest, 800_000_000) + 100 * numbers + 24 * squares)

    def _test(self, share: int, number: int, sample: Sample, tester: HaplotypeTester) -> dict[int, Block]:
        one, genotypes, regions = self._layout.one(number), self._genotypes, self._scan.regions
        text, counts, numbers = {SKIPPED: b"", MEMBERS: b""}, Counter[str](), one.numbers
        region: Region | RowStatus = RowStatus.TOO_LARGE if len(numbers) else RowStatus.EMPTY
        if 0 < len(numbers) <= LONGEST_REGION:
            variants, calls = genotypes.variants(numbers), genotypes.calls(numbers, sample).hard
            reasons = np.where(calls.called, self._scan.filters.reasons(calls), Reason.GENO)
            new = self._layout.first_holder[numbers] == number
            if len(failed := np.flatnonzero(new & (reasons != Reason.NONE))):
                text[SKIPPED] = skipped_rows(
                    variants.take(failed), calls.take(failed), reasons[failed], Reason.__members__
                )
            counts = tally("filter", Reason, reasons[new])
            order = (
                regions.order(variants)
                if isinstance(regions, ListedRegion)
                else variants.position.argsort(kind="stable")
            )
            text[MEMBERS] = region_rows(one.label.name, variants, order)
            region = RowStatus.SEVERAL_CHROMOSOMES
            if one.label.start is not None:
                region = region_of(variants.take(order), calls.take(order), reasons[order] == Reason.NONE)
        rows = tester(region) if isinstance(region, Region) else [Row(status=region)]
        counts += tally("status", RowStatus, [row.status for row in rows])
        counts += Counter(f"dependent {name}" for row in rows for name in row.dependent)
        log_p = log_p_of(rows)[[row.term == GLOBAL for row in rows]]
        return {share: Block(1, {**text, TABLE: haplotype_rows(one.label.name, rows)}, counts, log_p)}
