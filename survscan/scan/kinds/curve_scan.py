"""`survscan curves`: compare each variant's survival curves, with no assumption of proportional hazards."""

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
from survscan.scan.kinds.variant_scan import Rows, VariantWork
from survscan.scan.plan import BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import options_fingerprint
from survscan.study.variants.filters import VariantFilters

_BLOCK_SIZE, _CHECKED_BLOCK = 256, 1  # enough to pay for draws that are not kept; each check has its own


@dataclass(frozen=True)
class CurveScan:
    command: ClassVar[str] = "curves"
    unit: ClassVar[str] = "variants"
    hard_calls_for: ClassVar[str] = command

    filters: VariantFilters
    method: CurveMethod

    @property
    def headers(self) -> dict[str, list[str]]:
        return {TABLE_SUFFIX: curve_columns(self.method), SKIPPED_SUFFIX: SKIPPED_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        return options_fingerprint(**asdict(self.filters), **asdict(self.method))

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        """It has one model, which takes all of the command's options."""

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self.filters, genotypes, chosen, self.method)


@dataclass(frozen=True)
class _Work(VariantWork):
    method: CurveMethod

    @property
    def block_size(self) -> int:
        return min(self.genotypes.block_size, _CHECKED_BLOCK if self.method.copula_check else _BLOCK_SIZE)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """The draws that are kept; and a block's calls, a chunk of draws, and the curves and pairs of a variant."""
        people = len(data.time)
        each = people * (2 * self.block_size + 8 * resamples_per_chunk(people)) + CurveModel.bytes_per_variant(data)
        return min(KEPT_DRAW_BYTES, 12 * people * self.method.resamples) + threads * (30_000_000 + each)

    def rows(self, share: EndpointTask, endpoints: int) -> Rows:
        assert isinstance(share.model, CurveModel)
        keys = person_keys(self.genotypes.people.take(share.sample.positions).unique_names(), self.method.seed)
        tester = CurveTester(share.model, self.method, keys, KEPT_DRAW_BYTES // endpoints, share.check)

        def test(variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
            results = tester(calls.hard_calls)
            rows = {TABLE_SUFFIX: [curve_rows(variants, calls.hard_calls, results, self.method)]}
            return BlockResults(len(calls), rows, count_codes("status", VariantStatus, results.status), results.log_p)

        return test
