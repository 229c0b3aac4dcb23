"""Lin's (2005) resampling: people's efficient scores times normal deviates (Mendolia et al. 2014, section 2.4)."""

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, SingleMatrix
from survscan.association.variants.full_fit_tests import FullFits
from survscan.models.regression.full_fits_fits import Fits
from survscan.models.regression.regression_model import Regression
from survscan.models.variant_terms import Terms
from survscan.stats.quadratic_forms import Sequential, chi_square_log_p

_AT_ONCE = 1 << 17  # genotypes, whose temporary arrays then stay in the cache


class MultipliedScores:
    """For a block of variants. The variance stays the observed sandwich, so the scores are whitened once."""

    def __init__(self, model: Regression, full: FullFits, terms: Terms) -> None:
        fits = full.plain(terms, 0, sandwich=True)
        assert fits.meat is not None
        meat = Sequential.of(fits.meat)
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


def _efficient_scores(model: Regression, full: FullFits, terms: Terms, fits: Fits) -> FloatArray:
    """By variant, column and person."""
    sample, own_fit = terms.calls.sample, terms.drop & terms.incomplete
    shares, at_null = np.zeros((len(terms), terms.width, sample.size)), np.flatnonzero(~own_fit)
    step = max(_AT_ONCE // sample.size, 1)
    for variants in (at_null[first : first + step] for first in range(0, len(at_null), step)):
        for j, columns in enumerate(terms.coded):
            shares[variants, j] = model.efficient_scores(columns.take(variants), sample).T
    for v in np.flatnonzero(own_fit).tolist():
        shares[v] = full.fitter.efficient_scores(terms, v, fits).T
    return shares
