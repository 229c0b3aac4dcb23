"""`survscan curves`: compare the survival curves of each variant's genotypes, without proportional hazards.

The blocks and filters are those of `variant_scan`, and the test is `association.curve_test`.
"""

from dataclasses import asdict, dataclass
from typing import ClassVar

from survscan.arrays import Integers
from survscan.association.curve_test import KEPT_DRAW_BYTES, CurveMethod, CurveTester
from survscan.association.permutation.random_draws import person_keys, resamples_per_chunk
from survscan.association.variants.variant_results import VariantStatus
from survscan.genotypes.calls import GenotypeBlock
from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.results.method_columns import curve_columns, curve_rows
from survscan.io.results.result_columns import SKIPPED_COLUMNS
from survscan.io.results.sidecar import SKIPPED_SUFFIX, TABLE_SUFFIX
from survscan.models.curves.curve_model import CurveModel
from survscan.models.interfaces import FittedModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.kinds.variant_scan import BlockTester, VariantWorkload
from survscan.scan.plan import THREAD_BASE_BYTES, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import naming_fingerprint, options_fingerprint
from survscan.study.variants.filters import VariantFilters
from survscan.study.variants.variant_naming import label_reader

# Enough variants to pay for the bootstrap draws that are not kept, and so are drawn again for each block.
_BLOCK_SIZE = 256
# With --copula-check each variant has draws of its own, so a longer block would save nothing.
_BLOCK_SIZE_WITH_COPULA_CHECK = 1


@dataclass(frozen=True)
class CurveScan:
    """The `Scan` of `survscan curves`: which variants are skipped, and how the others are resampled and named."""

    command: ClassVar[str] = "curves"
    unit: ClassVar[str] = "variants"
    hard_calls_for: ClassVar[str] = command

    filters: VariantFilters
    method: CurveMethod
    variant_ids: str | None = None

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: curve_columns(self.method), SKIPPED_SUFFIX: SKIPPED_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        return options_fingerprint(**asdict(self.filters), **asdict(self.method)) | naming_fingerprint(self.variant_ids)

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        """There is nothing to refuse: the command has one model, which takes all of its options."""

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_CurveWorkload":
        return _CurveWorkload(self.filters, genotypes, chosen, label_reader(genotypes, self.variant_ids), self.method)


@dataclass(frozen=True)
class _CurveWorkload(VariantWorkload):
    method: CurveMethod

    @property
    def block_size(self) -> int:
        size = _BLOCK_SIZE_WITH_COPULA_CHECK if self.method.copula_check else _BLOCK_SIZE
        return min(self.genotypes.block_size, size)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        people = len(data.time)
        kept_draw_bytes = min(KEPT_DRAW_BYTES, 12 * people * self.method.resamples)
        call_bytes = 2 * people * self.block_size
        draw_chunk_bytes = 8 * people * resamples_per_chunk(people)
        thread_bytes = THREAD_BASE_BYTES + call_bytes + draw_chunk_bytes + CurveModel.bytes_per_variant(data)
        return kept_draw_bytes + threads * thread_bytes

    def block_tester(self, task: EndpointTask, endpoint_count: int) -> BlockTester:
        assert isinstance(task.model, CurveModel)
        people = self.genotypes.people.take(task.sample.positions)
        keys = person_keys(people.unique_names(), self.method.seed)
        tester = CurveTester(task.model, self.method, keys, KEPT_DRAW_BYTES // endpoint_count, task.check_stop)

        def test_block(variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
            results = tester(calls.hard_calls)
            return BlockResults(
                unit_count=len(calls),
                rows={TABLE_SUFFIX: [curve_rows(variants, calls.hard_calls, results, self.method)]},
                counts=count_codes("status", VariantStatus, results.status),
                log_p=results.log_p,
            )

        return test_block
