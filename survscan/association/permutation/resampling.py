"""Testing blocks of variants as observed, and then in every resample (Mendolia et al. 2014, sections 2.3 and 2.4).

Lin's (2005) resampling: people's efficient scores times normal deviates (Mendolia et al. 2014, section 2.4).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, Floats, IndexMatrix, SingleMatrix, Words
from survscan.association.permutation.random_draws import MultiplierDraws, PermutationDraws, RandomDraws
from survscan.association.variants.cox_snell_test import PermutedCoxSnell
from survscan.association.variants.full_fit_tests import FullFits
from survscan.association.variants.score_test import ScoreTest
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.coded_columns import CODE_IS_CALLED
from survscan.models.regression.full_fits import VariantFits
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms
from survscan.stats.permutation_p_values import ExceedanceRanges, observed_thresholds, resampled_p, resampled_strengths
from survscan.stats.quadratic_forms import Sequential, chi_square_log_p

_AT_ONCE = 1 << 17  # genotypes, whose temporary arrays then stay in the cache


class MultipliedScores:
    """For a block of variants. The variance stays the observed sandwich, so the scores are whitened once."""

    def __init__(self, model: RegressionModel, full: FullFits, terms: VariantTerms) -> None:
        fits = full.plain(terms, 0, sandwich=True)
        assert fits.robust_score_covariance is not None
        meat = Sequential.of(fits.robust_score_covariance)
        whiten = np.nan_to_num(meat.transform / np.sqrt(meat.variances)[:, :, None])
        self._df = (~np.isnan(meat.variances)).sum(axis=1)
        self._shares = _efficient_scores(model, full, terms, fits)
        for own, matrix in zip(self._shares, whiten, strict=True):
            own[:] = matrix @ own

    def __call__(self, multipliers: SingleMatrix) -> FloatMatrix:
        """log P, with a row a resample."""
        variants, width, people = self._shares.shape
        z = multipliers.astype(np.float64) @ self._shares.reshape(-1, people).T
        chisq = np.where(self._df > 0, sum(z[:, j::width] ** 2 for j in range(width)), np.nan)
        return chi_square_log_p(chisq.ravel(), np.tile(self._df, len(z))).reshape(-1, variants)


def _efficient_scores(model: RegressionModel, full: FullFits, terms: VariantTerms, fits: VariantFits) -> FloatArray:
    """By variant, column and person."""
    sample, own_fit = terms.calls.sample, terms.drop_missing & terms.has_missing_calls
    shares, at_null = np.zeros((len(terms), terms.width, sample.size)), np.flatnonzero(~own_fit)
    step = max(_AT_ONCE // sample.size, 1)
    for variants in (at_null[first : first + step] for first in range(0, len(at_null), step)):
        for j, columns in enumerate(terms.coded):
            shares[variants, j] = model.efficient_scores(columns.take(variants), sample).T
    for v in np.flatnonzero(own_fit).tolist():
        shares[v] = full.fitter.efficient_scores(terms, v, fits).T
    return shares


LIN_TEST = "robust"  # its name as a single-variant test

Resampler = Callable[[NDArray[Any]], FloatMatrix]  # from a chunk of draws to log P, by resample and variant


@dataclass(frozen=True)
class ResamplingResults:
    empirical_p: Floats
    exceedance_ranges: ExceedanceRanges


class ResamplingTester:
    """A null model, a method and the draws. Threads can share one, and `check` may raise to stop them."""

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
        self._model, self._sample, self._method, self._count, self._check = model, sample, method, resamples, check
        self._observed, self._fits = VariantTester(model, sample, method), FullFits(model, False)
        self._draws: RandomDraws
        if method.test == LIN_TEST:
            self._draws = MultiplierDraws(keys, model.data.cluster, resamples, room)
        else:
            self._draws = PermutationDraws(keys, model.data.stratum, resamples, room)

    def __call__(self, calls: HardCalls) -> VariantResults:
        """As observed."""
        small = self._small_groups(calls)
        results = self._observed(calls.with_groups_missing(small))
        lost_reference = np.where(calls.effect_is_major, small[:, 0], small[:, 3])
        results.beta[lost_reference] = results.se[lost_reference] = np.nan
        emptied = (results.status == VariantStatus.NO_CALLS) | (results.status == VariantStatus.MONOMORPHIC)
        results.status[emptied & calls.varies & small.any(axis=1)] = VariantStatus.FEW_EVENTS
        # Multipliers trust the sandwich variance, which is far too small there.
        few = results.status == VariantStatus.FEW_EVENTS
        results.log_p[few] = results.chisq[few] = results.beta[few] = results.se[few] = np.nan
        return results

    def resample(self, calls: HardCalls, neg_log10_p: Floats) -> ResamplingResults:
        """A variant with no observed P still counts in the permutations that give it one, or they would be liberal."""
        bars, tested = observed_thresholds(neg_log10_p), ~np.isnan(neg_log10_p)
        family = np.flatnonzero(tested if self._method.test == LIN_TEST else self._terms(calls).varies)
        family = family[np.argsort(bars[family], kind="stable")]
        exceedances, extremes = np.zeros(len(calls), np.int64), [ExceedanceRanges.empty()]
        for first, log_p in self.resampled_log_p(calls.take(family)) if len(family) else ():
            strengths = resampled_strengths(log_p)
            exceedances[family] += (strengths >= bars[family]).sum(axis=0)
            extremes.append(ExceedanceRanges.from_resamples(bars[family], strengths, first))
        return ResamplingResults(
            np.where(tested, resampled_p(exceedances, self._count), np.nan), ExceedanceRanges.union(*extremes)
        )

    def resampled_log_p(self, calls: HardCalls) -> Iterator[tuple[int, FloatMatrix]]:
        """Chunks by resample and variant, each with the number of its first resample."""
        resampler = self._resampler(calls)
        for first, chunk in self._draws:
            self._check()
            yield first, resampler(chunk)

    def _resampler(self, calls: HardCalls) -> Resampler:
        if self._method.test == LIN_TEST:
            return MultipliedScores(
                self._model, self._fits, self._terms(calls.with_groups_missing(self._small_groups(calls)))
            )
        if self._method.test == "cox-snell":
            return PermutedCoxSnell(self._model, self._terms(calls), self._method.min_events)
        return partial(self._in_turn, calls)

    def _in_turn(self, calls: HardCalls, sources: IndexMatrix) -> FloatMatrix:
        """The null fit stays as it is, and its people are pointed at other people's genotypes."""
        log_p, as_observed = np.full((len(sources), len(calls)), np.nan), self._small_groups(calls)
        for row, source in zip(log_p, sources, strict=True):
            self._check()
            moved = calls.among(self._sample.permuted(source))
            small = self._small_groups(moved)
            row[:] = self._plain_log_p(moved.with_groups_missing(small))
            # Or a variant whose events are explained by a covariate would beat every permutation that gives it few.
            if len(again := np.flatnonzero(np.isnan(row) & (small != as_observed).any(axis=1))):
                row[again] = self._plain_log_p(moved.take(again).with_groups_missing(as_observed[again]))
        return log_p

    def _plain_log_p(self, calls: HardCalls) -> Floats:
        terms, log_p = self._terms(calls), np.full(len(calls), np.nan)
        if len(varying := np.flatnonzero(terms.varies)):
            wald = self._method.test == "wald"
            test = self._fits.wald if wald else ScoreTest(self._model, calls.sample, Tail.NORMAL, False, self._fits)
            log_p[varying] = test(terms.take(varying)).log_p
        return log_p

    def _terms(self, calls: HardCalls) -> VariantTerms:
        return VariantTerms.of(calls, self._method.coding, None, self._method.missing == "drop")

    def _small_groups(self, calls: HardCalls) -> FlagMatrix:
        """By variant and code, the calls that count as missing. The Cox-Snell test leaves them out by itself."""
        if self._method.coding != Coding.GENOTYPIC or self._method.test == "cox-snell":
            return np.zeros((len(calls), 4), bool)
        events = calls.among(calls.sample.with_event).people_by_code
        return (events < self._method.min_events) & (calls.people_by_code > 0) & CODE_IS_CALLED
