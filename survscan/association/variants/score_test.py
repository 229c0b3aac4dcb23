"""The score test of single variants, with the model's variance or Lin's robust one.

For coded genotypes g and the null model's residuals r, the score is U = g'r. The model gives U and its variance V,
which allows for the covariates (docs/methods.md). This module gathers them for each term of each variant, with the
variance factor and the saddlepoint tail that correct them. `one_step.results_from_scores` then makes the test.

A term is a column that a variant adds to the design, and by default it has only one. Under the Cox model, the scorer
is `models.scores.variant_scores.LikelihoodScorer`. The calibration, which gives both corrections, is
`models.calibration.event_calibration.EventCalibration`.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats
from survscan.association.variants.full_fit_tests import FullFitTests
from survscan.association.variants.one_step import AdjustedTerm, TermScores, results_from_scores
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.choices import Coding, Variance
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.event_calibration import EventCalibration
from survscan.models.interfaces import NullModel, SetScorer, VariantScores
from survscan.models.regression.full_fits import VariantFits
from survscan.models.variant_terms import VariantTerms

# The covariance of the two genotypic columns is a difference of variances that were summed in float32. Beyond these
# limits it has too few digits left, and is found again in float64.
_MAX_SQUARED_CORRELATION = 0.95
_MIN_VARIANCE_RATIO = 1e-4  # the homozygotes' variance over the heterozygotes'


class ScoreTest:
    """The score test against one null model.

    The null fit serves most variants. With an interaction, with people left out for a missing call, or with a sandwich
    variance, a variant's scores come from a fit of its own, in which the tested terms are held at 0.

    tail: the saddlepoint tail brings the variance factor with it, and the normal tail has no correction.
    sandwich: whether the variance is the robust one. It needs the normal tail.
    full_fits: makes the variants' own fits.
    """

    def __init__(
        self, model: NullModel, sample: AnalysedPeople, tail: Tail, sandwich: bool, full_fits: FullFitTests
    ) -> None:
        self._model = model if tail == Tail.SADDLEPOINT else model.uncorrected()
        self._sample = sample
        self._sandwich = sandwich
        self._full_fits = full_fits
        self._scorer = None if sandwich else self._model.scorer(sample)
        self._calibration = self._model.calibration(sample) if tail == Tail.SADDLEPOINT else None

    def __call__(self, terms: VariantTerms) -> VariantResults:
        """Test a block of variants, all of which vary."""
        if self._sandwich or terms.adjusted_columns:  # only an interaction has an adjusted column
            needs_own_fit = np.ones(len(terms), bool)
        else:
            needs_own_fit = terms.drop_missing & terms.has_missing_calls
        results = VariantResults.empty(len(terms), terms.width)
        at_null_fit = np.flatnonzero(~needs_own_fit)
        if len(at_null_fit):
            results.put(at_null_fit, self._test_at_null_fit(terms.take(at_null_fit)))
        at_own_fit = np.flatnonzero(needs_own_fit)
        if len(at_own_fit):
            results.put(at_own_fit, self._test_at_own_fits(terms.take(at_own_fit)))
        return results

    def _test_at_null_fit(self, terms: VariantTerms) -> VariantResults:
        """The usual way, in which no variant needs a fit. U is (variants, terms), and V is (variants, terms, terms)."""
        by_term = [self._score_columns(columns, terms.coding) for columns in terms.coded]
        score = np.array([scores.score for scores in by_term]).T
        variance = np.array([scores.variance for scores in by_term]).T
        information = variance[:, :, None] * np.eye(terms.width)
        if terms.coding == Coding.GENOTYPIC:
            self._fill_genotypic_covariance(terms, information)
        return results_from_scores(
            terms,
            TermScores(score, information),
            variance_factors=self._variance_factors(terms),
            saddlepoint=partial(self._saddlepoint_at_null_fit, terms) if self._calibration else None,
        )

    def _score_columns(self, columns: GenotypeColumns, coding: Coding) -> VariantScores:
        """Each column's score and variance. Both are 0, and not NaN, where there is no information."""
        assert self._scorer
        # A scorer counts copies, so the other codings are packed as if their values were copies.
        calls = columns.calls if coding == Coding.ADDITIVE else columns.as_hard_calls()
        varying = np.flatnonzero(calls.varies)
        found = self._scorer(calls.take(varying))
        uninformative = np.isnan(found.variance)
        score = np.zeros(len(calls))
        variance = np.zeros(len(calls))
        score[varying] = np.where(uninformative, 0, found.score)
        variance[varying] = np.where(uninformative, 0, found.variance)
        return VariantScores(score, variance)

    def _fill_genotypic_covariance(self, terms: VariantTerms, information: FloatArray) -> None:
        """Fill in the covariance of the minor homozygotes' score and the heterozygotes'.

        The sum of their columns is the dominant one, so it follows from that column's variance.
        """
        has_both = np.flatnonzero((information[:, 0, 0] > 0) & (information[:, 1, 1] > 0))
        homozygote_variance = information[has_both, 0, 0]
        heterozygote_variance = information[has_both, 1, 1]
        dominant = GenotypeColumns.of_minor_allele(terms.calls.take(has_both), Coding.DOMINANT)
        dominant_variance = self._score_columns(dominant, Coding.DOMINANT).variance
        covariance = (dominant_variance - homozygote_variance - heterozygote_variance) / 2
        information[has_both, 0, 1] = covariance
        information[has_both, 1, 0] = covariance

        too_correlated = covariance**2 > _MAX_SQUARED_CORRELATION * homozygote_variance * heterozygote_variance
        too_unequal = homozygote_variance < _MIN_VARIANCE_RATIO * heterozygote_variance
        # The rank test's variance is no quadratic form, so that of the sum does not tell the covariance.
        ranked = self._model.data.ranked
        for variant in has_both[too_correlated | too_unequal | ranked].tolist():
            values = np.array([columns.values[variant] for columns in terms.coded])
            pair = GenotypeColumns(terms.calls.take(np.array([variant, variant])), values)
            exact = self._joint_scorer(pair).covariance
            if ranked:  # its single scores each have their own scale
                scales = np.sqrt(information[variant].diagonal() / exact.diagonal())
                exact *= np.outer(scales, scales)
            information[variant] = exact

    @cached_property
    def _joint_scorer(self) -> SetScorer:
        return self._model.set_scorer(self._sample, Variance.MODEL)

    def _saddlepoint_at_null_fit(self, terms: VariantTerms, adjusted: AdjustedTerm) -> Floats:
        assert self._calibration
        # The adjusted term is a weighted sum of one variant's columns, and so has a value for each code too.
        weighted_values = [
            columns.values[adjusted.variants] * weights[:, None]
            for columns, weights in zip(terms.coded, adjusted.weights.T, strict=True)
        ]
        summed_columns = replace(terms.coded[0].take(adjusted.variants), values=np.sum(weighted_values, axis=0))
        return self._calibration.of_columns(summed_columns, adjusted.score, adjusted.variance)

    def _test_at_own_fits(self, terms: VariantTerms) -> VariantResults:
        results = self._fit_and_test(terms, first_tested=terms.adjusted_columns)
        if terms.adjusted_columns:
            results.joint_log_p[:] = self._fit_and_test(terms, first_tested=0).log_p
        return results

    def _fit_and_test(self, terms: VariantTerms, first_tested: int) -> VariantResults:
        """Fit the covariates and each variant's terms before `first_tested`, and test its other terms there."""
        fits = self._full_fits.fit(terms, free=first_tested, sandwich=self._sandwich)
        # Where the variant's own estimate is infinite, no information is left for its interaction.
        infinite = fits.infinite[:, None, None]
        robust_covariance = None
        if fits.robust_score_covariance is not None:
            robust_covariance = np.where(infinite, 0, fits.robust_score_covariance)
        scores = TermScores(
            score=fits.score,
            information=np.where(infinite, 0, fits.information),
            robust_covariance=robust_covariance,
            estimable=fits.estimable,
            at_beta=fits.beta,
        )
        results = results_from_scores(
            terms,
            scores,
            first_tested=first_tested,
            variance_factors=self._variance_factors(terms),
            saddlepoint=partial(self._saddlepoint_at_own_fits, terms, fits) if self._calibration else None,
        )
        results.status[fits.infinite] = VariantStatus.INFINITE
        results.status[fits.failed] = VariantStatus.NOT_CONVERGED
        return results

    def _saddlepoint_at_own_fits(self, terms: VariantTerms, fits: VariantFits, adjusted: AdjustedTerm) -> Floats:
        assert isinstance(self._calibration, EventCalibration)
        z = np.full(len(adjusted.variants), np.nan)
        term_factor = self._interaction_factors(terms)[adjusted.term]
        product = self._full_fits.fitter.product_kinship(terms)
        term_kinship = product.factor if product and adjusted.term else None
        for k, variant in enumerate(adjusted.variants.tolist()):
            values = terms.design_of(variant)[0] @ adjusted.weights[k]
            # A product with a covariate is brought to the scale of a genotype.
            scale = np.abs(values).max() / 2 if terms.adjusted_columns else 1.0
            with suppress(np.linalg.LinAlgError):
                projection = self._full_fits.fitter.projection(terms, variant, fits)
                calibration = self._calibration.for_variant_fit(projection, term_factor, term_kinship)
                z[k] = calibration.of_values(values / scale, adjusted.score[k] / scale, adjusted.variance[k] / scale**2)
        return z

    def _variance_factors(self, terms: VariantTerms) -> FloatMatrix | None:
        """The factor on each variance for what the model gets wrong: (variants, terms). The normal tail has none."""
        if not self._calibration:
            return None
        by_coded_column = [self._calibration.variance_factors(columns) for columns in terms.coded]
        return np.column_stack(by_coded_column) * self._interaction_factors(terms)

    def _interaction_factors(self, terms: VariantTerms) -> Floats:
        """A further factor for each term, which is 1 except for the products of an interaction."""
        if not terms.interaction:
            return np.ones(terms.width)
        assert isinstance(self._calibration, EventCalibration)
        return self._calibration.interaction_variance_factors(terms.multipliers)
