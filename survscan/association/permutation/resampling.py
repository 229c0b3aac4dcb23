"""Testing blocks of variants as observed, and then in every resample (Mendolia et al. 2014, sections 2.3 and 2.4).

For the Cox-Snell, score and Wald tests, a resample is a permutation. It moves outcomes and covariates together against
the genotypes, so the null fit stays as it is. For Lin's (2005) test, a resample multiplies each person's efficient
score by a normal deviate. docs/permutation.md explains both, and what becomes of genotype groups with few events.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, Floats, IndexMatrix, SingleMatrix, Words
from survscan.association.permutation.random_draws import MultiplierDraws, PermutationDraws, RandomDraws
from survscan.association.variants.cox_snell_test import PermutedCoxSnell
from survscan.association.variants.full_fit_tests import FullFitTests
from survscan.association.variants.score_test import ScoreTest
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.plink_codes import CODE_COUNT, CODE_IS_CALLED, NO_COPIES_CODE, TWO_COPIES_CODE
from survscan.models.regression.full_fits import VariantFits
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms
from survscan.stats.permutation_p_values import ExceedanceRanges, observed_thresholds, resampled_p, resampled_strengths
from survscan.stats.quadratic_forms import SequentialAdjustment, chi_square_log_p

LIN_TEST = "robust"  # the name of Lin's test as a single-variant test
_GENOTYPES_AT_ONCE = 1 << 17  # so that the temporary arrays of efficient scores stay in the cache

# The test of one block of variants, from draws, as (resamples, people), to log P, as (resamples, variants).
_BlockResampler = Callable[[NDArray[Any]], FloatMatrix]


@dataclass(frozen=True)
class ResamplingResults:
    """What the resamples of one block of variants give.

    empirical_p: (variants,), each variant's P from its own resamples, or NaN if it has no observed P.
    exceedance_ranges: all that the family-wise adjustments need from the block.
    """

    empirical_p: Floats
    exceedance_ranges: ExceedanceRanges


class ResampledChunk(NamedTuple):
    """The tests of one block of variants in consecutive resamples."""

    first_resample: int  # its number, from 0
    log_p: FloatMatrix  # (resamples, variants)


class ResamplingTester:
    """Tests blocks of variants against one null model, as observed and resampled. It is safe to share between threads.

    keys: (people,), from `person_keys`.
    room: the bytes of random draws that may be kept from one block to the next.
    check: is called between resamples, and may raise to stop the work.
    """

    def __init__(
        self,
        model: RegressionModel,
        sample: AnalysedPeople,
        method: VariantMethod,
        keys: Words,
        resamples: int,
        room: int = 0,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._model = model
        self._sample = sample
        self._method = method
        self._resamples = resamples
        self._raise_if_stopped = check
        self._observed_tester = VariantTester(model, sample, method)
        self._full_fits = FullFitTests(model, check_proportional_hazards=False)
        self._draws: RandomDraws
        if method.test == LIN_TEST:
            self._draws = MultiplierDraws(keys, model.data.cluster, resamples, room)
        else:
            self._draws = PermutationDraws(keys, model.data.stratum, resamples, room)

    def __call__(self, calls: HardCalls) -> VariantResults:
        """Test the variants as observed, with the calls of genotype groups that have too few events as missing."""
        small = self._small_groups(calls)
        results = self._observed_tester(calls.with_groups_missing(small))

        # The estimates are relative to the major homozygotes.
        lost_reference = np.where(calls.effect_is_major, small[:, TWO_COPIES_CODE], small[:, NO_COPIES_CODE])
        results.beta[lost_reference] = np.nan
        results.se[lost_reference] = np.nan

        untested = (results.status == VariantStatus.NO_CALLS) | (results.status == VariantStatus.MONOMORPHIC)
        results.status[untested & calls.varies & small.any(axis=1)] = VariantStatus.FEW_EVENTS
        # Multipliers trust the sandwich variance, which is far too small where events are few.
        few_events = results.status == VariantStatus.FEW_EVENTS
        for values in (results.log_p, results.chisq, results.beta, results.se):
            values[few_events] = np.nan
        return results

    def resample(self, calls: HardCalls, neg_log10_p: Floats) -> ResamplingResults:
        """Compare each variant's observed −log10 P, which is NaN if it has none, with those of all the resamples.

        A variant with no observed P still counts in the permutations that give it one, or they would be liberal.
        """
        thresholds = observed_thresholds(neg_log10_p)
        has_p = ~np.isnan(neg_log10_p)
        takes_part = has_p if self._method.test == LIN_TEST else self._terms(calls).varies
        variants = np.flatnonzero(takes_part)
        variants = variants[np.argsort(thresholds[variants], kind="stable")]  # the order that the ranges need

        exceedances = np.zeros(len(calls), np.int64)
        ranges = [ExceedanceRanges.empty()]
        if len(variants):
            for first_resample, log_p in self.resampled_log_p(calls.take(variants)):
                strengths = resampled_strengths(log_p)
                exceedances[variants] += (strengths >= thresholds[variants]).sum(axis=0)
                ranges.append(ExceedanceRanges.from_resamples(thresholds[variants], strengths, first_resample))
        return ResamplingResults(
            empirical_p=np.where(has_p, resampled_p(exceedances, self._resamples), np.nan),
            exceedance_ranges=ExceedanceRanges.union(*ranges),
        )

    def resampled_log_p(self, calls: HardCalls) -> Iterator[ResampledChunk]:
        """Test the variants in every resample, one chunk of resamples at a time."""
        resampler = self._block_resampler(calls)
        for first_resample, draws in self._draws:
            self._raise_if_stopped()
            yield ResampledChunk(first_resample, resampler(draws))

    def _block_resampler(self, calls: HardCalls) -> _BlockResampler:
        if self._method.test == LIN_TEST:
            terms = self._terms(calls.with_groups_missing(self._small_groups(calls)))
            return _MultipliedScores(self._model, self._full_fits, terms)
        if self._method.test == "cox-snell":
            return PermutedCoxSnell(self._model, self._terms(calls), self._method.min_events)
        return partial(self._test_each_permutation, calls)

    def _test_each_permutation(self, calls: HardCalls, sources: IndexMatrix) -> FloatMatrix:
        """The score or Wald test in each permutation, with the null fit's people pointed at others' genotypes."""
        log_p = np.full((len(sources), len(calls)), np.nan)
        small_as_observed = self._small_groups(calls)
        for row, source in zip(log_p, sources, strict=True):
            self._raise_if_stopped()
            permuted = calls.among(self._sample.permuted(source))
            small = self._small_groups(permuted)
            row[:] = self._uncorrected_log_p(permuted.with_groups_missing(small))
            # Where the permutation's own groups leave no test, take those that were observed. Otherwise a variant
            # whose events are explained by a covariate would beat every permutation that gives it few.
            again = np.flatnonzero(np.isnan(row) & (small != small_as_observed).any(axis=1))
            if len(again):
                row[again] = self._uncorrected_log_p(permuted.take(again).with_groups_missing(small_as_observed[again]))
        return log_p

    def _uncorrected_log_p(self, calls: HardCalls) -> Floats:
        """Each variant's log P by the score or Wald test, with the chi-square tail."""
        terms = self._terms(calls)
        log_p = np.full(len(calls), np.nan)
        varying = np.flatnonzero(terms.varies)
        if not len(varying):
            return log_p
        test: Callable[[VariantTerms], VariantResults]
        if self._method.test == "wald":
            test = self._full_fits.wald
        else:
            test = ScoreTest(self._model, calls.sample, tail=Tail.NORMAL, sandwich=False, full_fits=self._full_fits)
        log_p[varying] = test(terms.take(varying)).log_p
        return log_p

    def _terms(self, calls: HardCalls) -> VariantTerms:
        drop_missing = self._method.missing == "drop"
        return VariantTerms.of(calls, self._method.coding, None, drop_missing)

    def _small_groups(self, calls: HardCalls) -> FlagMatrix:
        """The calls that count as missing, since their group has too few events: (variants, codes).

        Only the genotypic coding has any. The Cox-Snell test leaves out such groups by itself.
        """
        if self._method.coding != Coding.GENOTYPIC or self._method.test == "cox-snell":
            return np.zeros((len(calls), CODE_COUNT), bool)
        events = calls.among(calls.sample.with_event).people_by_code
        return (events < self._method.min_events) & (calls.people_by_code > 0) & CODE_IS_CALLED


class _MultipliedScores:
    """Lin's resampling of one block of variants (Mendolia et al. 2014, section 2.4).

    A resampled score is the sum of people's efficient scores times their multipliers. Its variance stays the observed
    sandwich. So the efficient scores are transformed once, such that their sums are independent standard normal z.
    """

    def __init__(self, model: RegressionModel, full_fits: FullFitTests, terms: VariantTerms) -> None:
        fits = full_fits.fit(terms, free=0, sandwich=True)
        assert fits.robust_score_covariance is not None
        adjustment = SequentialAdjustment.from_covariance(fits.robust_score_covariance)
        standardising = np.nan_to_num(adjustment.transform / np.sqrt(adjustment.variances)[:, :, None])
        self._df = (~np.isnan(adjustment.variances)).sum(axis=1)
        self._standardised_scores = _efficient_scores(model, full_fits, terms, fits)
        for scores, matrix in zip(self._standardised_scores, standardising, strict=True):
            scores[:] = matrix @ scores

    def __call__(self, multipliers: SingleMatrix) -> FloatMatrix:
        """log P, as (resamples, variants), for multipliers that are (resamples, people)."""
        variants, terms, people = self._standardised_scores.shape
        # z is (resamples, variants × terms).
        z = multipliers.astype(np.float64) @ self._standardised_scores.reshape(-1, people).T
        squares = sum(z[:, j::terms] ** 2 for j in range(terms))
        chisq = np.where(self._df > 0, squares, np.nan)
        return chi_square_log_p(chisq.ravel(), np.tile(self._df, len(z))).reshape(-1, variants)


def _efficient_scores(
    model: RegressionModel, full_fits: FullFitTests, terms: VariantTerms, fits: VariantFits
) -> FloatArray:
    """Each person's share of each score, adjusted for the covariates: (variants, terms, people)."""
    sample = terms.calls.sample
    scores = np.zeros((len(terms), terms.width, sample.size))
    has_own_fit = terms.drop_missing & terms.has_missing_calls

    at_null_fit = np.flatnonzero(~has_own_fit)
    at_once = max(_GENOTYPES_AT_ONCE // sample.size, 1)
    for first in range(0, len(at_null_fit), at_once):
        variants = at_null_fit[first : first + at_once]
        for j, columns in enumerate(terms.coded):
            scores[variants, j] = model.efficient_scores(columns.take(variants), sample).T

    for variant in np.flatnonzero(has_own_fit).tolist():
        scores[variant] = full_fits.fitter.efficient_scores(terms, variant, fits).T
    return scores
