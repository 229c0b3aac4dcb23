"""`survscan permute`: test each variant, and control the family-wise error rate by resampling.

Each block is tested as in `assoc`, and then again in every resample. That gives each variant's P_EMPIRICAL, and the
block's extremes, from which `familywise_adjustment` fills in P_FWER and P_STEPDOWN once all blocks are in.
"""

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
from survscan.scan.kinds.variant_scan import AssocWorkload, BlockTester, VariantScan
from survscan.scan.plan import BlockResults, EndpointTask
from survscan.study.fingerprints import options_fingerprint
from survscan.study.variants.variant_naming import label_reader

log = logging.getLogger(__name__)

# The memory, for all endpoints together, in which random draws are kept so that each block need not draw them again.
_KEPT_DRAW_BYTES = 256_000_000
# The most efficient scores that Lin's method holds for a block. A variant has up to two for each person.
_MAX_LIN_SCORES = 1 << 25
# Enough variants to pay for a pass over the draws, and few enough to share among threads and to resume.
_BLOCK_SIZE_BY_TEST = {"cox-snell": 512, "score": 1024, "wald": 128, LIN_TEST: 512}
# What a test holds for each person and variant of a block: Lin's efficient scores, or the genotype groups.
_BYTES_PER_GENOTYPE_BY_TEST = {LIN_TEST: 16, "cox-snell": 2}


@dataclass(frozen=True)
class PermutationScan(VariantScan):
    """The `Scan` of `survscan permute`.

    Attributes:
        resamples: the number of permutations, or of draws of Lin's multipliers.
        alpha: the family-wise error rate that the thresholds control.
        seed: of the random draws.
    """

    command: ClassVar[str] = "permute"

    resamples: int
    alpha: float
    seed: int

    @property
    def headers(self) -> dict[str, list[str]]:
        table_columns = [*self.table.columns, *RESAMPLED_COLUMNS]
        return super().headers | {TABLE_SUFFIX: table_columns, EXTREMES_SUFFIX: EXTREMES_COLUMNS}

    @property
    def options(self) -> dict[str, str]:
        test = self.table.method.test.replace(LIN_TEST, "lin")  # as the command line spells it
        resampling = options_fingerprint(test=test, resamples=self.resamples, alpha=self.alpha, seed=self.seed)
        return super().options | resampling

    @property
    def hard_calls_for(self) -> str:
        return self.command

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        requested = self.requested_features
        if GENOTYPIC in requested:  # under this coding, any test counts events
            requested -= {MIN_EVENTS}
        refuse_conflicts(features | requested | {PERMUTE}, PERMUTE_CONFLICTS)
        refuse_conflicts(features | requested)

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_PermutationWorkload":
        return _PermutationWorkload(self.filters, genotypes, chosen, label_reader(genotypes, self.variant_ids), self)


@dataclass(frozen=True)
class _PermutationWorkload(AssocWorkload):
    scan: PermutationScan

    @property
    def block_size(self) -> int:
        test = self.scan.table.method.test
        size = min(_BLOCK_SIZE_BY_TEST[test], self.genotypes.block_size)
        if test == LIN_TEST:
            variants_that_fit = _MAX_LIN_SCORES // (2 * len(self.genotypes.people))
            size = min(size, max(variants_that_fit, 1))
        return size

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        people = len(data.time)
        resamples = self.scan.resamples
        kept_draw_bytes = min(_KEPT_DRAW_BYTES, 4 * people * resamples)
        block_bytes = self.block_size * people * _BYTES_PER_GENOTYPE_BY_TEST.get(self.scan.table.method.test, 0)
        # One chunk of draws, and the block's P in them.
        chunk_bytes = resamples_per_chunk(people) * (16 * people + 100 * self.block_size)
        extremes_bytes = 500 * resamples  # while they are sorted
        thread_bytes = block_bytes + chunk_bytes + extremes_bytes
        return super().working_memory(data, threads) + kept_draw_bytes + threads * thread_bytes

    def block_tester(self, task: EndpointTask, endpoint_count: int) -> BlockTester:
        scan = self.scan
        model = task.model
        assert isinstance(model, RegressionModel)
        people = self.genotypes.people.take(task.sample.positions)
        _warn_of_families(people, model.data)
        keys = person_keys(people.unique_names(), scan.seed)
        draw_bytes = _KEPT_DRAW_BYTES // endpoint_count
        tester = ResamplingTester(
            model, task.sample, scan.table.method, keys, scan.resamples, draw_bytes, task.check_stop
        )

        def test_block(variants: VariantLabels, calls: GenotypeBlock) -> BlockResults:
            observed = self.block_results(variants, calls, tester(calls.hard_calls), has_events=True)
            # The resamples are compared with P as it is printed, since a merge has no other P to go by.
            resampled = tester.resample(calls.hard_calls, as_printed(neg_log10(observed.log_p)))
            [assoc_rows] = observed.rows[TABLE_SUFFIX]
            not_yet_adjusted = dict.fromkeys(ADJUSTED_COLUMNS, np.full(len(calls), np.nan))
            rows = TableRows({**assoc_rows.columns, "P_EMPIRICAL": resampled.empirical_p, **not_yet_adjusted})
            return replace(observed, rows={TABLE_SUFFIX: [rows]}, extremes=resampled.exceedance_ranges)

        return test_block


def _warn_of_families(people: People, data: SurvivalData) -> None:
    """Warn of people who share a FID. It may be a family or a mere label, so this is no refusal."""
    family = people.family_numbers
    sharing_people = np.flatnonzero(np.bincount(family)[family] > 1)
    # People are permuted within strata, so strata that are single families keep the relatives together.
    stratum_family_pairs = set(zip(data.stratum.tolist(), family.tolist(), strict=True))
    strata_are_families = len(stratum_family_pairs) == len(set(data.stratum))
    if len(sharing_people) and data.cluster is None and not strata_are_families:
        log.warning(
            "%s people share their FID with others (%s). If they are relatives, they are not exchangeable, and every "
            "P is too small: use --test lin --cluster FID",
            f"{len(sharing_people):,}",
            people.example_ids(sharing_people),
        )
