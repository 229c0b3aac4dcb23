"""The tests that fit each variant in full: Wald's, the likelihood ratio, and Firth's penalised one.

A variant's terms are its coded columns, and then their products with the covariate of an interaction. With an
interaction, the test is of the products, adjusted for the variant. The joint test is of all the terms.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, Floats
from survscan.association.variants.variant_results import Estimator, VariantResults, VariantStatus
from survscan.kernels.cox.cholesky import FITTED, INFINITE
from survscan.models.interfaces import EventModel, NullModel
from survscan.models.regression.full_fits import FullFitter, VariantFits
from survscan.models.variant_terms import VariantTerms
from survscan.stats.quadratic_forms import ChiSquare, SequentialAdjustment, sum_squared_z

# A fit that only the means of missing calls keep finite has a coefficient or a variance beyond these.
_SUSPECT_BETA = 1.0
_SUSPECT_VARIANCE = 0.1
# An estimate with less information than this is held finite by something other than the calls, such as an infinite
# covariate where its fit stopped. Firth's estimate for a single carrier has about 0.2.
_LEAST_INFORMATION = 0.01
_INFINITE_BETA = 5  # an unpenalised estimate with so little information counts as infinite beyond this


class FullFitTests:
    """Full fits of variants, and the tests and estimates that come from them. It is safe to share between threads.

    With clusters or weights, variances are the sandwich's.

    check_proportional_hazards: whether each finite fit also gets a test of proportional hazards.
    """

    def __init__(self, model: NullModel, check_proportional_hazards: bool) -> None:
        self._model = model
        self._sandwich = model.data.needs_sandwich
        self._check_proportional_hazards = check_proportional_hazards

    @cached_property
    def fitter(self) -> FullFitter:
        """The model's fitter, which is made on first use, since many scans never need it."""
        assert isinstance(self._model, EventModel)
        return self._model.full_fitter()

    def wald(self, terms: VariantTerms) -> VariantResults:
        """The Wald test, β'C⁻¹β for the estimates β and their covariance C. An infinite estimate has no test."""
        fits = self.fit(terms, free=terms.width, sandwich=self._sandwich)
        covariance = _covariance_of_estimates(fits, self.fitter.family_excess(terms))
        results = self._report_estimates(terms, fits, covariance, Estimator.REFIT)
        beta = np.where(fits.infinite[:, None], np.nan, fits.beta)

        tested = slice(terms.adjusted_columns, None)
        test = _wald_statistic(beta[:, tested], covariance[:, tested, tested])
        results.chisq[:] = test.chisq
        results.df[:] = test.df
        results.log_p[:] = test.log_p
        if terms.adjusted_columns:
            results.joint_log_p[:] = _wald_statistic(beta, covariance).log_p
        return results

    def likelihood_ratio(self, terms: VariantTerms, firth: bool) -> VariantResults:
        """The likelihood ratio test, which has an answer even where the estimate is infinite.

        With `firth` it compares penalised likelihoods, as in Heinze and Schemper (2001).
        """
        if firth:
            fits = self.fitter(terms, terms.width, firth=True)
            estimator = Estimator.FIRTH
        else:
            fits = self.fit(terms, free=terms.width)
            estimator = Estimator.REFIT
        family_excess = self.fitter.family_excess(terms)
        results = self._report_estimates(terms, fits, _covariance_of_estimates(fits, family_excess), estimator)

        def test_terms_from(first_tested: int) -> ChiSquare:
            gain = fits.log_likelihood - self.fitter(terms, first_tested, firth).log_likelihood
            df = fits.informative[:, first_tested:].sum(axis=1)
            return ChiSquare(np.where(df > 0, 2 * np.maximum(gain, 0) / family_excess, np.nan), df)

        test = test_terms_from(terms.adjusted_columns)
        joint_test = test_terms_from(0) if terms.adjusted_columns else None
        product = self.fitter.product_kinship(terms)
        if product and joint_test is not None:  # the product's part of the gain takes its own factor
            change = np.nan_to_num(test.chisq) * (1 / product.relative_factor - 1)
            test = ChiSquare(test.chisq + change, test.df)
            joint_test = ChiSquare(np.maximum(joint_test.chisq + change, 0), joint_test.df)
        results.chisq[:] = test.chisq
        results.df[:] = test.df
        results.log_p[:] = test.log_p
        results.status[np.isnan(results.log_p) & (results.df > 0)] = VariantStatus.NOT_CONVERGED
        if joint_test is not None:
            results.joint_log_p[:] = joint_test.log_p
        return results

    def estimates(self, terms: VariantTerms) -> VariantResults:
        """Estimates with no test. They are Firth's where the unpenalised fit is infinite, or fails."""
        fits = self.fit(terms, free=terms.width, sandwich=self._sandwich)
        family_excess = self.fitter.family_excess(terms)
        results = self._report_estimates(terms, fits, _covariance_of_estimates(fits, family_excess), Estimator.REFIT)

        needs_firth = np.flatnonzero(fits.failed | fits.infinite)
        if len(needs_firth):
            firth_terms = terms.take(needs_firth)
            firth_fits = self.fitter(firth_terms, terms.width, firth=True)  # a sandwich has nothing to go on here
            covariance = _covariance_of_estimates(firth_fits, family_excess[needs_firth])
            results.put(needs_firth, self._report_estimates(firth_terms, firth_fits, covariance, Estimator.FIRTH))
        return results

    def fit(self, terms: VariantTerms, free: int, sandwich: bool = False) -> VariantFits:
        """Fit the covariates and each variant's first `free` terms, with no penalty. Its other terms stay at 0.

        The calls alone decide whether an estimate is infinite. The means of missing calls would hold such an estimate
        at a figure like −100, so a suspect variant is fitted again without those people.
        """
        fits = self.fitter(terms, free, sandwich=sandwich)
        if not free:
            return fits
        fits.variant_states[_has_little_information(terms, fits) & (np.abs(fits.beta) > _INFINITE_BETA)] = INFINITE
        if terms.drop_missing:
            return fits

        covariance = SequentialAdjustment.from_covariance(fits.information[:, :free, :free]).inverse
        large_beta = np.abs(fits.beta[:, :free]) > _SUSPECT_BETA
        large_variance = covariance.diagonal(axis1=1, axis2=2) > _SUSPECT_VARIANCE
        suspect = np.flatnonzero((large_beta | large_variance).any(axis=1) & terms.has_missing_calls)
        if len(suspect):
            called_only = replace(terms.take(suspect), drop_missing=True)
            states_by_calls = self.fitter(called_only, free).variant_states[:, :free]
            states = fits.variant_states[suspect, :free]
            held_by_means = (states == FITTED) & (states_by_calls != FITTED)
            fits.variant_states[suspect, :free] = np.where(held_by_means, INFINITE, states)
        return fits

    def without_uninformative_products(self, terms: VariantTerms) -> VariantTerms:
        """Switch off the terms of an interaction about which the calls say nothing.

        Where a level of the covariate has no carrier, the mean of a missing call would be all that its product has to
        go on.
        """
        if not terms.adjusted_columns or terms.drop_missing:
            return terms
        incomplete = np.flatnonzero(terms.has_missing_calls)
        called_only = replace(terms.take(incomplete), drop_missing=True)
        states = np.full((len(terms), terms.width), FITTED)
        states[incomplete] = self.fitter(called_only, 0).variant_states
        return replace(terms, column_states=states)

    def _report_estimates(
        self, terms: VariantTerms, fits: VariantFits, covariance: FloatArray, estimator: Estimator
    ) -> VariantResults:
        """Results with the estimates and the status of each fit, and no test of association yet."""
        results = VariantResults.empty(len(terms), terms.width)
        # Such an estimate of Firth's counts as infinite, whatever its size. `fit` has marked the unpenalised ones.
        unsupported = _has_little_information(terms, fits) & (estimator == Estimator.FIRTH)
        results.beta[:], results.se[:] = terms.reported_estimates(fits.beta, covariance, fits.estimable & ~unsupported)
        results.estimator[:] = estimator

        testable = fits.informative[:, terms.adjusted_columns :].any(axis=1)
        results.status[~testable] = VariantStatus.COLLINEAR
        results.status[fits.infinite | unsupported.any(axis=1)] = VariantStatus.INFINITE
        results.status[fits.failed] = VariantStatus.NOT_CONVERGED

        if self._check_proportional_hazards:
            for variant in np.flatnonzero(results.status == VariantStatus.OK).tolist():
                with suppress(np.linalg.LinAlgError):
                    results.proportional_hazards_log_p[variant] = self.fitter.proportional_hazards_log_p(
                        terms, variant, fits
                    )
        return results


def _covariance_of_estimates(fits: VariantFits, family_excess: Floats) -> FloatArray:
    """The inverse information, or the sandwich if the fits have one: (variants, terms, terms).

    family_excess: (variants,), the further factor on the variance of a rare variant that runs in a family.
    """
    covariance = SequentialAdjustment.from_covariance(fits.information).inverse
    if fits.robust_score_covariance is not None:
        covariance = covariance @ fits.robust_score_covariance @ covariance
    return covariance * family_excess[:, None, None]


def _wald_statistic(beta: FloatMatrix, covariance: FloatArray) -> ChiSquare:
    return sum_squared_z(SequentialAdjustment.from_covariance(covariance).absolute_z(beta))


def _has_little_information(terms: VariantTerms, fits: VariantFits) -> FlagMatrix:
    """(variants, terms). It is true only of coded columns, since a product with a covariate has no natural scale."""
    little = fits.informative & (fits.information.diagonal(axis1=1, axis2=2) < _LEAST_INFORMATION)
    is_coded_column = np.arange(terms.width) < len(terms.coded)
    return little & is_coded_column
