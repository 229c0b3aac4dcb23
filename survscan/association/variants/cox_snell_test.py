"""The Cox-Snell test (Mendolia et al. 2014, equation 8): a Poisson score test of observed against expected events.

A person's Cox-Snell residual is their expected events under the null fit. Let O and E be the observed and expected
events in a genotype group, with E scaled to have the same total as O. With g for the group's coded genotype, centred
with the weights E,

    U = Σ g (O − E)        V = Σ E gg'

A group is the calls that the coding does not tell apart. One with fewer than `min_events` events is left out.
"""

import math

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, IndexMatrix, IntegerMatrix
from survscan.association.variants.one_step import TermScores, results_from_scores
from survscan.association.variants.variant_results import VariantResults, VariantStatus
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.plink_codes import (
    CODE_COUNT,
    CODE_IS_CALLED,
    MISSING_CODE,
    NO_COPIES_CODE,
    ONE_COPY_CODE,
    TWO_COPIES_CODE,
)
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

# The rows of the table that the permutation kernel takes for each variant. Each row has a figure for each code.
_PEOPLE_ROW = 0
_FIRST_VALUES_ROW = 1  # the values of up to two coded columns
_SAME_GROUP_ROWS = slice(3, 6)  # for each code but the missing one, the codes that are in its group
_KEPT_AS_OBSERVED_ROW = 6
_TABLE_ROWS = 7


class CoxSnellTest:
    """The test as observed. The expected events are those of the one null fit, whoever is left out."""

    def __init__(self, model: RegressionModel, sample: AnalysedPeople, min_events: int) -> None:
        self._expected_events = sample.in_file_order(model.expected_events)
        self._sample = sample
        self._min_events = min_events

    def __call__(self, terms: VariantTerms) -> VariantResults:
        """Test a block of variants, all of which vary."""
        calls = terms.calls.hard_calls
        values = terms.values  # (variants, terms, codes)
        people = calls.people_by_code
        observed = calls.among(self._sample.with_event).people_by_code
        kept = _has_enough_events(values, observed, self._min_events)
        lost_a_group = (~kept & CODE_IS_CALLED & (people > 0)).any(axis=1)

        # The mean of a missing call is that of the groups that stay, or it would keep a lost group's column alive.
        people_kept = people * kept
        totals = (values * people_kept[:, None]).sum(axis=2)
        values[:, :, MISSING_CODE] = totals / people_kept.sum(axis=1, keepdims=True).clip(min=1)
        kept[:, MISSING_CODE] = not terms.drop_missing

        expected = terms.calls.sums_by_code(self._expected_events)
        results = results_from_scores(terms, _poisson_scores(values, observed * kept, expected * kept))
        results.status[lost_a_group & (results.df == 0)] = VariantStatus.FEW_EVENTS
        return results


class PermutedCoxSnell:
    """The same test of one block of variants, under permutations. It has scratch space, so threads cannot share it."""

    def __init__(self, model: RegressionModel, terms: VariantTerms, min_events: int) -> None:
        calls = terms.calls.hard_calls
        people = calls.people_by_code
        self._variant_count = len(terms)
        self._min_events = min_events
        self._drop_missing = terms.drop_missing
        self._tables = _variant_tables(terms, min_events)

        # The kernel visits only the people outside each variant's commonest code. List them by tile, variant and code.
        self._commonest_code = people.argmax(axis=1)
        visited = int(people.sum() - people.max(axis=1).sum())
        tiles = math.ceil(calls.sample.size / PERMUTATION_TILE_PEOPLE)
        self._members = np.empty(visited + 1, np.uint16)
        self._bounds = np.empty(CODE_COUNT * tiles * len(terms) + 1, np.int64)
        list_genotype_groups(
            calls.rows, calls.row_starts, calls.sample.positions, self._commonest_code, self._members, self._bounds
        )

        outcomes = np.column_stack([model.data.event, model.expected_events]).astype(np.float32)
        self._outcomes = outcomes.ravel()
        self._outcome_totals = outcomes.sum(axis=0, dtype=np.float64)

        # Both hold observed and expected events, with a lane for each of the permutations that are done at once.
        self._tile_scratch = aligned_empty((2 * PERMUTATION_TILE_PEOPLE * SIMD_WIDTH,), np.float32)
        self._sums_scratch = aligned_empty((2 * CODE_COUNT * len(terms) * SIMD_WIDTH,), np.float64)
        self._tile_scratch[:] = 0  # lanes that no permutation fills must not hold slow, denormal numbers

    def __call__(self, sources: IndexMatrix) -> FloatMatrix:
        """log P, as (permutations, variants). In permutation b, person i has the outcome of person sources[b, i]."""
        log_p = np.empty((len(sources), self._variant_count))
        permuted_cox_snell_log_p(
            self._members,
            self._bounds,
            self._commonest_code,
            self._tables,
            self._min_events,
            self._drop_missing,
            self._outcomes,
            self._outcome_totals,
            sources,
            self._tile_scratch,
            self._sums_scratch,
            log_p,
        )
        return log_p


def _poisson_scores(values: FloatArray, observed: IntegerMatrix, expected: FloatMatrix) -> TermScores:
    """U and V, from the events by variant and code. `values` is (variants, terms, codes), and is centred in place."""
    shares = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    fitted = shares * observed.sum(axis=1, keepdims=True)  # this is the fit of the intercept
    values -= (values * shares[:, None]).sum(axis=2, keepdims=True)
    varies = (values**2 * shares[:, None]).sum(axis=2) > NEGLIGIBLE_GENOTYPE_VARIANCE
    values *= varies[:, :, None]
    return TermScores(
        score=(values * (observed - fitted)[:, None]).sum(axis=2),
        information=np.einsum("vac,vbc,vc->vab", values, values, fitted),
    )


def _variant_tables(terms: VariantTerms, min_events: int) -> FloatMatrix:
    """What the permutation kernel needs to know of each variant: (variants, table rows × codes)."""
    calls = terms.calls.hard_calls
    values = terms.values
    observed = calls.among(calls.sample.with_event).people_by_code
    tables = np.zeros((len(terms), _TABLE_ROWS, CODE_COUNT))
    tables[:, _PEOPLE_ROW] = calls.people_by_code
    tables[:, _FIRST_VALUES_ROW : _FIRST_VALUES_ROW + terms.width] = values
    tables[:, _SAME_GROUP_ROWS] = _in_same_group(values)[:, [TWO_COPIES_CODE, ONE_COPY_CODE, NO_COPIES_CODE]]
    tables[:, _KEPT_AS_OBSERVED_ROW] = _has_enough_events(values, observed, min_events)
    tables[:, _KEPT_AS_OBSERVED_ROW, MISSING_CODE] = not terms.drop_missing
    return tables.reshape(len(terms), -1)


def _has_enough_events(values: FloatArray, events: IntegerMatrix, min_events: int) -> FlagMatrix:
    """Whether the group that each code is in has `min_events`: (variants, codes). It is false for missing calls."""
    events_in_group = (_in_same_group(values) * events[:, None]).sum(axis=2)
    return (events_in_group >= min_events) & CODE_IS_CALLED


def _in_same_group(values: FloatArray) -> FlagMatrix:
    """For each code, the calls that have the same value as it in every term: (variants, codes, codes)."""
    return (values[:, :, :, None] == values[:, :, None]).all(axis=1) & CODE_IS_CALLED
