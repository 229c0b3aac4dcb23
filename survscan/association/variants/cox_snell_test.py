"""The Cox-Snell test (Mendolia et al. 2014, equation 8): a Poisson score test of observed against expected events."""

import math

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, IndexMatrix, IntegerMatrix
from survscan.association.variants.one_step import TermScores, one_step
from survscan.association.variants.variant_results import VariantResults, VariantStatus
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import CODE_IS_CALLED, MISSING_CODE
from survscan.kernels.cox.cox_snell_permutations import (
    NEGLIGIBLE_GENOTYPE_VARIANCE,
    PERMUTATION_TILE_PEOPLE,
    list_genotype_groups,
    permuted_cox_snell_log_p,
)
from survscan.kernels.simd.lanes import SIMD_WIDTH
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms


class CoxSnellTest:
    """The residuals are those of the one null fit, whoever is left out."""

    def __init__(self, model: RegressionModel, sample: AnalysedPeople, min_events: int) -> None:
        self._expected, self._sample, self._min_events = sample.in_file_order(model.expected_events), sample, min_events

    def __call__(self, terms: VariantTerms) -> VariantResults:
        values = terms.values  # by variant, column and code
        observed = terms.calls.hard_calls.among(self._sample.with_event).people_by_code
        kept = _enough_events(values, observed, self._min_events)
        people = terms.calls.hard_calls.people_by_code
        few = (~kept & CODE_IS_CALLED & (people > 0)).any(axis=1)
        # The mean of a missing call is that of the groups that stay, or it would keep a lost group's column alive.
        people = people * kept
        values[:, :, MISSING_CODE] = (values * people[:, None]).sum(axis=2) / people.sum(axis=1, keepdims=True).clip(
            min=1
        )
        kept[:, MISSING_CODE] = not terms.drop_missing

        observed, expected = observed * kept, terms.calls.sums_by_code(self._expected) * kept
        shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
        expected = shares * observed.sum(axis=1, keepdims=True)  # the intercept
        values -= (values * shares[:, None]).sum(axis=2, keepdims=True)
        values *= ((values**2 * shares[:, None]).sum(axis=2) > NEGLIGIBLE_GENOTYPE_VARIANCE)[:, :, None]
        score = (values * (observed - expected)[:, None]).sum(axis=2)
        results = one_step(terms, TermScores(score, np.einsum("vac,vbc,vc->vab", values, values, expected)), 0, None)
        results.status[few & (results.df == 0)] = VariantStatus.FEW_EVENTS
        return results


class PermutedCoxSnell:
    """The same test of a block of variants, under permutations. One thread uses one."""

    def __init__(self, model: RegressionModel, terms: VariantTerms, min_events: int) -> None:
        calls, count, people = terms.calls.hard_calls, len(terms), terms.calls.hard_calls.people_by_code
        largest, tiles = people.argmax(axis=1), math.ceil(calls.sample.size / PERMUTATION_TILE_PEOPLE)
        members = np.empty(int(people.sum() - people.max(axis=1).sum()) + 1, np.uint16)
        bounds = np.empty(4 * tiles * count + 1, np.int64)
        list_genotype_groups(calls.rows, calls.row_starts, calls.sample.positions, largest, members, bounds)
        layouts, values = np.zeros((count, 7, 4)), terms.values
        layouts[:, 0], layouts[:, 1 : 1 + terms.width] = people, values
        layouts[:, 3:6] = _same_group(values)[:, [0, 2, 3]]
        layouts[:, 6] = _enough_events(values, calls.among(calls.sample.with_event).people_by_code, min_events)
        layouts[:, 6, MISSING_CODE] = not terms.drop_missing
        outcomes = np.column_stack([model.data.event, model.expected_events]).astype(np.float32)
        self._groups = members, bounds, largest, layouts.reshape(count, -1), min_events, terms.drop_missing
        self._outcomes = outcomes.ravel(), outcomes.sum(axis=0, dtype=np.float64)
        self._work = (
            aligned_empty((2 * PERMUTATION_TILE_PEOPLE * SIMD_WIDTH,), np.float32),
            aligned_empty((8 * count * SIMD_WIDTH,), np.float64),
        )
        self._work[0][:] = 0  # lanes that no permutation fills must not hold slow, denormal numbers
        self._count = count

    def __call__(self, sources: IndexMatrix) -> FloatMatrix:
        """log P, with a row a permutation."""
        log_p = np.empty((len(sources), self._count))
        permuted_cox_snell_log_p(*self._groups, *self._outcomes, sources, *self._work, log_p)
        return log_p


def _enough_events(values: FloatArray, events: IntegerMatrix, least: int) -> FlagMatrix:
    """For each variant and code, whether its group of calls has them."""
    return ((_same_group(values) * events[:, None]).sum(axis=2) >= least) & CODE_IS_CALLED


def _same_group(values: FloatArray) -> FlagMatrix:
    """For each variant and code, the calls that the coding does not tell from it."""
    return (values[:, :, :, None] == values[:, :, None]).all(axis=1) & CODE_IS_CALLED
