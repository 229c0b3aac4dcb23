"""`survscan curves`: compare each variant's survival curves, with no assumption of proportional hazards."""

from dataclasses import asdict, dataclass
from typing import ClassVar

from survscan.arrays import Integers
from survscan.association.curve_test import KEPT_DRAWS, CurveMethod, CurveTester
from survscan.association.permutation.random_draws import chunk_size, person_keys
from survscan.association.variants.variant_results import Status
from survscan.genotypes.calls import Calls
from survscan.io.genotypes.genotype_file import GenotypeFile, Variants
from survscan.io.results.method_columns import curve_columns, curve_rows
from survscan.io.results.result_columns import SKIPPED_COLUMNS
from survscan.io.results.sidecar import SKIPPED, TABLE
from survscan.io.text.table_text import format_header
from survscan.models.curves.curve_model import CurveModel
from survscan.models.interfaces import Model
from survscan.models.survival_data import SurvivalData
from survscan.scan.kinds.variant_scan import Rows, VariantWork
from survscan.scan.plan import Block, Share
from survscan.scan.summaries import tally
from survscan.study.fingerprints import as_options
from survscan.study.variants.filters import Filters

_BLOCK, _CHECKED_BLOCK = 256, 1  # enough to pay for draws that are not kept; each check has its own


@dataclass(frozen=True)
class CurveScan:
    command: ClassVar[str] = "curves"
    unit: ClassVar[str] = "variants"
    hard_calls_for: ClassVar[str] = command

    filters: Filters
    method: CurveMethod

    @property
    def headers(self) -> dict[str, bytes]:
        return {TABLE: format_header(curve_columns(self.method)), SKIPPED: format_header(SKIPPED_COLUMNS)}

    @property
    def options(self) -> dict[str, str]:
        return as_options(**asdict(self.filters), **asdict(self.method))

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        """It has one model, which takes all of the command's options."""

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self.filters, genotypes, chosen, self.method)


@dataclass(frozen=True)
class _Work(VariantWork):
    method: CurveMethod

    @property
    def block_size(self) -> int:
        return min(self.genotypes.block_size, _CHECKED_BLOCK if self.method.copula_check else _BLOCK)

    def memory(self, data: SurvivalData, threads: int) -> int:
        """The draws that are kept; and a block's calls, a chunk of draws, and the curves and pairs of a variant."""
        people = len(data.time)
        each = people * (2 * self.block_size + 8 * chunk_size(people)) + CurveModel.pair_bytes(data)
        return min(KEPT_DRAWS, 12 * people * self.method.resamples) + threads * (30_000_000 + each)

    def rows(self, share: Share, endpoints: int) -> Rows:
        assert isinstance(share.model, CurveModel)
        keys = person_keys(self.genotypes.people.take(share.sample.positions).unique_names(), self.method.seed)
        tester = CurveTester(share.model, self.method, keys, KEPT_DRAWS // endpoints, share.check)

        def test(variants: Variants, calls: Calls) -> Block:
            results = tester(calls.hard)
            text = {TABLE: curve_rows(variants, calls.hard, results, self.method)}
            return Block(len(calls), text, tally("status", Status, results.status), results.log_p)

        return test
