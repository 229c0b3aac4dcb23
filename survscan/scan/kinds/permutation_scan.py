"""`survscan permute`: test each variant, and control the family-wise error rate by resampling."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survscan.arrays import Integers
from survscan.association.permutation.random_draws import person_keys, resamples_per_chunk
from survscan.association.permutation.resampling import LIN_TEST, ResamplingTester
from survscan.genotypes.calls import GenotypeBlock
from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.results.permutation_files import ADJUSTED_COLUMNS, EXTREMES_COLUMNS, RESAMPLED_COLUMNS, as_printed
from survscan.io.results.result_columns import neg_log10
from survscan.io.results.sidecar import EXTREMES_SUFFIX, TABLE_SUFFIX
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TableRows
from survscan.models.interfaces import FittedModel
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import GENOTYPIC, MIN_EVENTS, PERMUTE, PERMUTE_CONFLICTS, refuse_conflicts
from survscan.scan.kinds.variant_scan import AssocWork, Rows, VariantScan
from survscan.scan.plan import BlockResults, EndpointTask
from survscan.study.fingerprints import options_fingerprint

log = logging.getLogger(__name__)

_KEPT_DRAWS = 256_000_000  # bytes, for all endpoints together
_SCORES = 1 << 25  # the most efficient scores that Lin's method holds for a block
# Enough variants to pay for a pass over the draws, and few enough to share among threads and to resume.
_BLOCKS = {"cox-snell": 512, "score": 1024, "wald": 128, LIN_TEST: 512}


@dataclass(frozen=True)
class PermutationScan(VariantScan):
    command: ClassVar[str] = "permute"

    resamples: int
    alpha: float
    seed: int

    @property
    def headers(self) -> dict[str, list[str]]:
        return super().headers | {
            TABLE_SUFFIX: [*self.table.columns, *RESAMPLED_COLUMNS],
            EXTREMES_SUFFIX: EXTREMES_COLUMNS,
        }

    @property
    def options(self) -> dict[str, str]:
        test = self.table.method.test.replace(LIN_TEST, "lin")
        return super().options | options_fingerprint(
            test=test, resamples=self.resamples, alpha=self.alpha, seed=self.seed
        )

    @property
    def hard_calls_for(self) -> str:
        return self.command

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        asked = features | (
            self.requested_features - {MIN_EVENTS} if GENOTYPIC in self.requested_features else self.requested_features
        )
        refuse_conflicts(asked | {PERMUTE}, PERMUTE_CONFLICTS)
        refuse_conflicts(asked)

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self.filters, genotypes, chosen, self)


@dataclass(frozen=True)
class _Work(AssocWork):
    scan: PermutationScan

    @property
    def block_size(self) -> int:
        method, people = self.scan.table.method, len(self.genotypes.people)
        size = min(_BLOCKS[method.test], self.genotypes.block_size)
        return min(size, max(_SCORES // (2 * people), 1)) if method.test == LIN_TEST else size

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """The draws, a block's groups or scores, its P in one chunk, and the extremes while they are sorted."""
        people, resamples, test = len(data.time), self.scan.resamples, self.scan.table.method.test
        block = self.block_size * people * {LIN_TEST: 16, "cox-snell": 2}.get(test, 0)
        chunk = resamples_per_chunk(people) * (16 * people + 100 * self.block_size)
        working = threads * (block + chunk + 500 * resamples)
        return super().working_memory(data, threads) + min(_KEPT_DRAWS, 4 * people * resamples) + working

    def rows(self, share: EndpointTask, endpoints: int) -> Rows:
        scan, model, people = self.scan, share.model, self.genotypes.people.take(share.sample.positions)
        assert isinstance(model, RegressionModel)
        _warn_of_families(people, model.data)
        keys, room = person_keys(people.unique_names(), scan.seed), _KEPT_DRAWS // endpoints
        tester = ResamplingTester(model, share.sample, scan.table.method, keys, scan.resamples, room, share.check)

        def test(variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
            block = self.block(variants, calls, tester(calls.hard_calls))
            # As printed, since a merge has no other P to go by.
            found = tester.resample(calls.hard_calls, as_printed(neg_log10(block.log_p)))
            [observed] = block.rows[TABLE_SUFFIX]
            unadjusted = dict.fromkeys(ADJUSTED_COLUMNS, np.full(len(calls), np.nan))
            rows = TableRows({**observed.columns, "P_EMPIRICAL": found.empirical_p, **unadjusted})
            return replace(block, rows={TABLE_SUFFIX: [rows]}, extremes=found.exceedance_ranges)

        return test


def _warn_of_families(people: People, data: SurvivalData) -> None:
    """A FID may be a family or a mere label, so this is no refusal. Strata of single families hold them together."""
    family = people.family_numbers
    shared = np.flatnonzero(np.bincount(family)[family] > 1)
    within_strata = len(set(zip(data.stratum.tolist(), family.tolist(), strict=True))) == len(set(data.stratum))
    if len(shared) and data.cluster is None and not within_strata:
        log.warning(
            "%s people share their FID with others (%s). If they are relatives, they are not exchangeable, and every "
            "P is too small: use --test lin --cluster FID",
            f"{len(shared):,}",
            people.example_ids(shared),
        )
