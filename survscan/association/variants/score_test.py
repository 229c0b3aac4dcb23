"""The score test of single variants, with the model's variance or Lin's robust one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.association.variants.full_fit_tests import FullFits
from survscan.association.variants.one_step import TermScores, one_step
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.choices import Coding, Variance
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.event_calibration import EventCalibration
from survscan.models.interfaces import NullModel, SetScorer
from survscan.models.regression.full_fits import VariantFits
from survscan.models.variant_terms import VariantTerms

# Beyond these, float32 leaves too few digits of the covariance of two columns.
_MOST_CORRELATED, _LEAST_RATIO = 0.95, 1e-4


class ScoreTest:
    """The null fit serves most variants. With an interaction, or people left out, each needs a fit of its own."""

    def __init__(self, model: NullModel, sample: AnalysedPeople, tail: Tail, sandwich: bool, fits: FullFits) -> None:
        self._model = model if tail == Tail.SADDLEPOINT else model.uncorrected()
        self._sample, self._sandwich, self._fits = sample, sandwich, fits
        self._scorer = None if sandwich else self._model.scorer(sample)
        self._calibration = self._model.calibration(sample) if tail == Tail.SADDLEPOINT else None

    def __call__(self, terms: VariantTerms) -> VariantResults:
        own_fit = (terms.drop_missing & terms.has_missing_calls) | self._sandwich | bool(terms.adjusted_columns)
        results = VariantResults.empty(len(terms), terms.width)
        ways: list[tuple[Integers, Callable[[VariantTerms], VariantResults]]]
        ways = [(np.flatnonzero(~own_fit), self._at_null), (np.flatnonzero(own_fit), self._at_own_fit)]
        for variants, test in ways:
            if len(variants):
                results.put(variants, test(terms.take(variants)))
        return results

    def _at_null(self, terms: VariantTerms) -> VariantResults:
        def calibrate(far: Integers, term: int, weights: FloatMatrix, score: Floats, variance: Floats) -> Floats:
            assert self._calibration
            values = np.sum([x.values[far] * w[:, None] for x, w in zip(terms.coded, weights.T, strict=True)], axis=0)
            return self._calibration.of_columns(replace(terms.coded[0].take(far), values=values), score, variance)

        score, variance = np.array([self._sweep(x, terms.coding) for x in terms.coded]).transpose(1, 2, 0)
        information = variance[:, :, None] * np.eye(terms.width)
        if terms.coding == Coding.GENOTYPIC:
            self._add_covariance(terms, information)
        scores = TermScores(score, information)
        return one_step(terms, scores, 0, calibrate if self._calibration else None, misfit=self._misfit(terms))

    def _sweep(self, columns: GenotypeColumns, coding: Coding) -> FloatMatrix:
        """The scores and their variances, which are 0 where there is no information."""
        assert self._scorer
        calls = columns.calls if coding == Coding.ADDITIVE else columns.as_hard_calls()
        found, varying = np.zeros((2, len(calls))), np.flatnonzero(calls.varies)
        scores = self._scorer(calls.take(varying))
        found[:, varying] = np.where(np.isnan(scores.variance), 0, [scores.score, scores.variance])
        return found

    def _add_covariance(self, terms: VariantTerms, information: FloatArray) -> None:
        """From the variance of the two columns' sum, which is the dominant one."""
        both = np.flatnonzero((information[:, 0, 0] > 0) & (information[:, 1, 1] > 0))
        a, b = information[both, 0, 0], information[both, 1, 1]
        shared = (
            self._sweep(GenotypeColumns.of_minor_allele(terms.calls.take(both), Coding.DOMINANT), Coding.DOMINANT)[1]
            - a
            - b
        ) / 2
        information[both, 0, 1] = information[both, 1, 0] = shared
        # The rank test's variance is no quadratic form, so that of the sum does not tell.
        for v in both[
            (shared**2 > _MOST_CORRELATED * a * b) | (a < _LEAST_RATIO * b) | self._model.data.ranked
        ].tolist():
            pair = GenotypeColumns(terms.calls.take(np.array([v, v])), np.array([x.values[v] for x in terms.coded]))
            exact = self._exact(pair).covariance
            if self._model.data.ranked:  # its single scores each have their own scale
                factors = np.sqrt(information[v].diagonal() / exact.diagonal())
                exact *= np.outer(factors, factors)
            information[v] = exact

    @cached_property
    def _exact(self) -> SetScorer:
        return self._model.set_scorer(self._sample, Variance.MODEL)

    def _at_own_fit(self, terms: VariantTerms) -> VariantResults:
        results = self._test(
            terms, self._fits.plain(terms, terms.adjusted_columns, self._sandwich), terms.adjusted_columns
        )
        if terms.adjusted_columns:
            results.joint_log_p[:] = self._test(terms, self._fits.plain(terms, 0, self._sandwich), 0).log_p
        return results

    def _test(self, terms: VariantTerms, fits: VariantFits, main: int) -> VariantResults:
        # Where the variant's own estimate is infinite, no information is left for its interaction.
        information = np.where(fits.infinite[:, None, None], 0, fits.information)
        meat = (
            None
            if fits.robust_score_covariance is None
            else np.where(fits.infinite[:, None, None], 0, fits.robust_score_covariance)
        )
        calibrate = partial(self._calibrate_at, terms, fits) if self._calibration else None
        scores = TermScores(fits.score, information, meat, fits.estimable)
        results = one_step(terms, scores, main, calibrate, fits.beta, self._misfit(terms))
        status = np.select(
            [fits.failed, fits.infinite], [VariantStatus.NOT_CONVERGED, VariantStatus.INFINITE], results.status
        )
        return replace(results, status=status)

    def _misfit(self, terms: VariantTerms) -> FloatMatrix | None:
        """The factor on the variance of each variant's terms, for what the model gets wrong."""
        if not self._calibration:
            return None
        return np.column_stack(
            [self._calibration.variance_factors(columns) for columns in terms.coded]
        ) * self._widening(terms)

    def _widening(self, terms: VariantTerms) -> Floats:
        """The further factor for each term, which is 1 but for the products of an interaction."""
        if not terms.interaction:
            return np.ones(terms.width)
        assert isinstance(self._calibration, EventCalibration)
        return self._calibration.interaction_variance_factors(terms.multipliers)

    def _calibrate_at(
        self,
        terms: VariantTerms,
        fits: VariantFits,
        far: Integers,
        term: int,
        weights: FloatMatrix,
        score: Floats,
        variance: Floats,
    ) -> Floats:
        assert isinstance(self._calibration, EventCalibration)
        z = np.full(len(far), np.nan)
        widening = self._widening(terms)[term]
        for k, v in enumerate(far.tolist()):
            values = terms.design_of(v)[0] @ weights[k]
            unit = np.abs(values).max() / 2 if terms.adjusted_columns else 1.0  # to the scale of a genotype
            with suppress(np.linalg.LinAlgError):
                calibration = self._calibration.for_variant_fit(self._fits.fitter.projection(terms, v, fits), widening)
                z[k] = calibration.of_values(values / unit, score[k] / unit, variance[k] / unit**2)
        return z
