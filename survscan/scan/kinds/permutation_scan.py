"""`survscan permute`: test each variant, and control the family-wise error rate by resampling."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survscan.arrays import Integers
from survscan.association.permutation.random_draws import chunk_size, person_keys
from survscan.association.permutation.resampling import LIN, ResampledTester
from survscan.genotypes.calls import Calls
from survscan.io.genotypes.genotype_file import GenotypeFile, Variants
from survscan.io.results.permutation_files import EXTREMES_HEADER, RESAMPLED_COLUMNS, with_cells
from survscan.io.results.sidecar import EXTREMES, TABLE
from survscan.io.results.stored_scans import read_column
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import format_header
from survscan.models.interfaces import Model
from survscan.models.regression.regression_model import Regression
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import GENOTYPIC, MIN_EVENTS, PERMUTE, PERMUTE_CONFLICTS, refuse_conflicts
from survscan.scan.kinds.variant_scan import AssocWork, Rows, VariantScan
from survscan.scan.plan import Block, Share
from survscan.study.fingerprints import as_options

log = logging.getLogger(__name__)

_KEPT_DRAWS = 256_000_000  # bytes, for all endpoints together
_SCORES = 1 << 25  # the most efficient scores that Lin's method holds for a block
# Enough variants to pay for a pass over the draws, and few enough to share among threads and to resume.
_BLOCKS = {"cox-snell": 512, "score": 1024, "wald": 128, LIN: 512}


@dataclass(frozen=True)
class PermutationScan(VariantScan):
    command: ClassVar[str] = "permute"

    resamples: int
    alpha: float
    seed: int

    @property
    def headers(self) -> dict[str, bytes]:
        return super().headers | {
            TABLE: format_header([*self.table.columns, *RESAMPLED_COLUMNS]),
            EXTREMES: EXTREMES_HEADER,
        }

    @property
    def options(self) -> dict[str, str]:
        test = self.table.method.test.replace(LIN, "lin")
        return super().options | as_options(test=test, resamples=self.resamples, alpha=self.alpha, seed=self.seed)

    @property
    def hard_calls_for(self) -> str:
        return self.command

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        asked = features | (self.asked - {MIN_EVENTS} if GENOTYPIC in self.asked else self.asked)
        refuse_conflicts(asked | {PERMUTE}, PERMUTE_CONFLICTS)
        refuse_conflicts(asked)

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self.filters, genotypes, chosen, self)


@dataclass(frozen=True)
class _Work(AssocWork):
    scan: PermutationScan

    @property
    def block_size(self) -> int:
        method, people = self.scan.table.method, len(self.genotypes.people)
        size = min(_BLOCKS[method.test], self.genotypes.block_size)
        return min(size, max(_SCORES // (2 * people), 1)) if method.test == LIN else size

    def memory(self, data: SurvivalData, threads: int) -> int:
        """The draws, a block's groups or scores, its P in one chunk, and the extremes while they are sorted."""
        people, resamples, test = len(data.time), self.scan.resamples, self.scan.table.method.test
        block = self.block_size * people * {LIN: 16, "cox-snell": 2}.get(test, 0)
        chunk = chunk_size(people) * (16 * people + 100 * self.block_size)
        working = threads * (block + chunk + 500 * resamples)
        return super().memory(data, threads) + min(_KEPT_DRAWS, 4 * people * resamples) + working

    def rows(self, share: Share, endpoints: int) -> Rows:
        scan, model, people = self.scan, share.model, self.genotypes.people.take(share.sample.positions)
        assert isinstance(model, Regression)
        _warn_of_families(people, model.data)
        keys, room = person_keys(people.unique_names(), scan.seed), _KEPT_DRAWS // endpoints
        tester = ResampledTester(model, share.sample, scan.table.method, keys, scan.resamples, room, share.check)
        header, width = format_header(scan.table.columns), len(scan.table.columns)

        def test(variants: Variants, calls: Calls) -> Block:
            block = self.block(variants, calls, tester(calls.hard))
            # As printed, since a merge has no other P to go by.
            found = tester.resample(calls.hard, read_column(header, block.text[TABLE], "NEG_LOG10_P"))
            rows = with_cells(block.text[TABLE], width, width, [found.empirical_p, *np.full((2, len(calls)), np.nan)])
            return replace(block, text={TABLE: rows, EXTREMES: b""}, extremes=found.extremes)

        return test


def _warn_of_families(people: People, data: SurvivalData) -> None:
    """A FID may be a family or a mere label, so this is no refusal. Strata of single families hold them together."""
    family = people.families
    shared = np.flatnonzero(np.bincount(family)[family] > 1)
    within_strata = len(set(zip(data.stratum.tolist(), family.tolist(), strict=True))) == len(set(data.stratum))
    if len(shared) and data.cluster is None and not within_strata:
        log.warning(
            "%s people share their FID with others (%s). If they are relatives, they are not exchangeable, and every "
            "P is too small: use --test lin --cluster FID",
            f"{len(shared):,}",
            people.examples(shared),
        )
