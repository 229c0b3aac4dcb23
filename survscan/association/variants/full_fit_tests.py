"""The tests that fit each variant in full: Wald's, the likelihood ratio, and Firth's penalised one."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, Floats, Integers
from survscan.association.variants.variant_results import Estimator, VariantResults, VariantStatus
from survscan.kernels.cox.cholesky import FITTED, INFINITE
from survscan.models.interfaces import EventModel, NullModel
from survscan.models.regression.full_fits import FullFitter, VariantFits
from survscan.models.variant_terms import VariantTerms
from survscan.stats.quadratic_forms import Sequential, chi_square_log_p, sum_of_squares

# A fit that only imputed calls keep finite has a coefficient or a variance beyond these.
_LARGE_BETA, _LARGE_VARIANCE = 1.0, 0.1
# An estimate with less information than this is held finite by something other than the calls, such as an infinite
# covariate where its fit stopped. Firth's estimate for a single carrier has about 0.2.
_LEAST_INFORMATION, _WILD_BETA = 0.01, 5


class FullFits:
    """Threads can share one. With clusters or weights, variances are the sandwich's."""

    def __init__(self, model: NullModel, check_drift: bool) -> None:
        self._model, self._sandwich, self._check_drift = model, model.data.needs_sandwich, check_drift

    @cached_property
    def fitter(self) -> FullFitter:
        """Many scans never need it."""
        assert isinstance(self._model, EventModel)
        return self._model.full_fitter()

    def without_idle_products(self, terms: VariantTerms) -> VariantTerms:
        """Where a level has no carrier, the mean of a missing call would be all that its product has to go on."""
        if not terms.adjusted_columns or terms.drop_missing:
            return terms
        incomplete, silenced = np.flatnonzero(terms.has_missing_calls), np.full((len(terms), terms.width), FITTED)
        silenced[incomplete] = self.fitter(replace(terms.take(incomplete), drop_missing=True), 0).variant_states
        return replace(terms, column_states=silenced)

    def plain(self, terms: VariantTerms, free: int, sandwich: bool = False) -> VariantFits:
        """Whether an estimate is infinite is a matter for the calls. Imputed means hold it only at such as −100."""
        fits = self.fitter(terms, free, sandwich=sandwich)
        if not free:
            return fits
        fits.variant_states[_faint(terms, fits) & (np.abs(fits.beta) > _WILD_BETA)] = INFINITE
        if terms.drop_missing:
            return fits
        variances = Sequential.of(fits.information[:, :free, :free]).inverse.diagonal(axis1=1, axis2=2)
        large = ((np.abs(fits.beta[:, :free]) > _LARGE_BETA) | (variances > _LARGE_VARIANCE)).any(axis=1)
        if len(doubted := np.flatnonzero(large & terms.has_missing_calls)):
            by_calls = self.fitter(replace(terms.take(doubted), drop_missing=True), free).variant_states[:, :free]
            own = fits.variant_states[doubted, :free]
            fits.variant_states[doubted, :free] = np.where((own == FITTED) & (by_calls != FITTED), INFINITE, own)
        return fits

    def wald(self, terms: VariantTerms) -> VariantResults:
        fits, main = self.plain(terms, terms.width, self._sandwich), terms.adjusted_columns
        covariance = self._covariance(fits, self.fitter.family_excess(terms))
        results, finite = self._estimates(terms, fits, covariance, Estimator.REFIT), ~fits.infinite[:, None]
        beta = np.where(finite, fits.beta, np.nan)
        results.chisq[:], results.df[:] = sum_of_squares(
            Sequential.of(covariance[:, main:, main:]).deviates(beta[:, main:])
        )
        results.log_p[:] = chi_square_log_p(results.chisq, results.df)
        if main:
            results.joint_log_p[:] = chi_square_log_p(*sum_of_squares(Sequential.of(covariance).deviates(beta)))
        return results

    def likelihood_ratio(self, terms: VariantTerms, firth: bool) -> VariantResults:
        """It has an answer where the estimate is infinite too. Firth's is that of Heinze and Schemper (2001)."""
        fits = self.fitter(terms, terms.width, firth=True) if firth else self.plain(terms, terms.width)
        widening = self.fitter.family_excess(terms)
        results = self._estimates(
            terms, fits, self._covariance(fits, widening), Estimator.FIRTH if firth else Estimator.REFIT
        )

        def against(free: int) -> tuple[Floats, Integers]:
            gain = fits.log_likelihood - self.fitter(terms, free, firth).log_likelihood
            df = fits.informative[:, free:].sum(axis=1)
            return np.where(df > 0, 2 * np.maximum(gain, 0) / widening, np.nan), df

        results.chisq[:], results.df[:] = against(terms.adjusted_columns)
        results.log_p[:] = chi_square_log_p(results.chisq, results.df)
        results.status[np.isnan(results.log_p) & (results.df > 0)] = VariantStatus.NOT_CONVERGED
        if terms.adjusted_columns:
            results.joint_log_p[:] = chi_square_log_p(*against(0))
        return results

    def estimates(self, terms: VariantTerms) -> VariantResults:
        """With no test. They are Firth's where the plain ones are infinite."""
        fits, widening = self.plain(terms, terms.width, self._sandwich), self.fitter.family_excess(terms)
        results = self._estimates(terms, fits, self._covariance(fits, widening), Estimator.REFIT)
        if len(again := np.flatnonzero(fits.failed | fits.infinite)):
            terms = terms.take(again)
            fits = self.fitter(terms, terms.width, firth=True)  # a sandwich has nothing to go on here
            results.put(again, self._estimates(terms, fits, self._covariance(fits, widening[again]), Estimator.FIRTH))
        return results

    def _covariance(self, fits: VariantFits, widening: Floats) -> FloatArray:
        inverse = Sequential.of(fits.information).inverse
        return (
            inverse if fits.robust_score_covariance is None else inverse @ fits.robust_score_covariance @ inverse
        ) * widening[:, None, None]

    def _estimates(
        self, terms: VariantTerms, fits: VariantFits, covariance: FloatArray, estimator: Estimator
    ) -> VariantResults:
        results, testable = (
            VariantResults.empty(len(terms), terms.width),
            fits.informative[:, terms.adjusted_columns :].any(axis=1),
        )
        wild = _faint(terms, fits) & (estimator == Estimator.FIRTH)
        results.beta[:], results.se[:] = terms.reported_estimates(fits.beta, covariance, fits.estimable & ~wild)
        results.estimator[:] = estimator
        results.status[~testable] = VariantStatus.COLLINEAR
        results.status[fits.infinite | wild.any(axis=1)] = VariantStatus.INFINITE
        results.status[fits.failed] = VariantStatus.NOT_CONVERGED
        for v in np.flatnonzero(results.status == VariantStatus.OK).tolist() if self._check_drift else ():
            with suppress(np.linalg.LinAlgError):
                results.drift_log_p[v] = self.fitter.proportional_hazards_log_p(terms, v, fits)
        return results


def _faint(terms: VariantTerms, fits: VariantFits) -> FlagMatrix:
    """Only for the coded columns: a product has no natural scale."""
    faint = fits.informative & (fits.information.diagonal(axis1=1, axis2=2) < _LEAST_INFORMATION)
    return faint & (np.arange(terms.width) < len(terms.coded))
