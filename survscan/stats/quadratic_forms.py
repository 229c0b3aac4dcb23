"""Chi-square tests x'V⁻¹x of a few scores or coefficients x with the covariance V, for a block of variants at once.

V may be singular, as when a variant has no minor homozygote. So each term is adjusted for those before it, and one
that adds nothing is left out, at the cost of a degree of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import COLLINEAR_VARIANCE_SHARE
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.stats.normal_tails import two_sided_log_p


@dataclass(frozen=True)
class SequentialAdjustment:
    """Each term less its regression on those before it. With T for `transform`, T V T' is diagonal.

    transform: (variants, terms, terms), lower triangular with a unit diagonal.
    variances: (variants, terms), the diagonal of T V T'. It is NaN for a term that adds nothing to those before it.
    """

    transform: FloatArray
    variances: FloatMatrix

    @classmethod
    def from_covariance(cls, covariance: FloatArray) -> Self:
        """Find it by Gaussian elimination of V, which is (variants, terms, terms)."""
        variants, terms, _ = covariance.shape
        transform = np.tile(np.eye(terms), (variants, 1, 1))
        remaining = covariance.copy()
        variances = np.empty((variants, terms))
        for j in range(terms):
            adds_something = remaining[:, j, j] > COLLINEAR_VARIANCE_SHARE * np.abs(covariance[:, j, j])
            variances[:, j] = np.where(adds_something, remaining[:, j, j], np.nan)
            if j + 1 < terms:
                slopes = np.nan_to_num(remaining[:, j + 1 :, j] / variances[:, j, None])[:, :, None]
                remaining[:, j + 1 :] -= slopes * remaining[:, j, None]
                transform[:, j + 1 :] -= slopes * transform[:, j, None]
        return cls(transform, variances)

    @property
    def inverse(self) -> FloatArray:
        """V⁻¹: (variants, terms, terms), with 0 for the terms that add nothing."""
        precisions = np.where(np.isnan(self.variances), 0, 1 / self.variances)
        return np.einsum("vja,vj,vjb->vab", self.transform, precisions, self.transform)

    def adjust(self, values: FloatMatrix) -> FloatMatrix:
        """Tx, whose terms are uncorrelated. `values` is x, and both are (variants, terms)."""
        return matrix_vector_products(self.transform, values)

    def absolute_z(self, values: FloatMatrix) -> FloatMatrix:
        """The |z| of each adjusted term, or NaN if it adds nothing. A row's squares add up to x'V⁻¹x."""
        return np.abs(self.adjust(values)) / np.sqrt(self.variances)


class ChiSquare(NamedTuple):
    """A statistic for each variant, which is NaN where it has no degrees of freedom."""

    chisq: Floats
    df: Integers

    @property
    def log_p(self) -> Floats:
        return chi_square_log_p(self.chisq, self.df)


def matrix_vector_products(matrices: FloatArray, vectors: FloatMatrix) -> FloatMatrix:
    """Each variant's matrix times its vector."""
    return np.einsum("vab,vb->va", matrices, vectors)


def sum_squared_z(z: FloatMatrix) -> ChiSquare:
    """The chi-square of independent z, which is (variants, terms). A NaN adds no degree of freedom."""
    known = ~np.isnan(z)
    df = known.sum(axis=1)
    squares = np.where(known, z**2, 0).sum(axis=1)
    return ChiSquare(np.where(df > 0, squares, np.nan), df)


def chi_square_log_p(chisq: Floats, df: Integers) -> Floats:
    """log P(χ² > chisq), for arrays of equal length. One and two degrees of freedom have closed forms."""
    log_p = np.where(df == 2, chisq / -2, two_sided_log_p(np.sqrt(chisq)))
    for i in np.flatnonzero((df > 2) & ~np.isnan(chisq)).tolist():
        log_p[i] = chi_square_log_tail(float(chisq[i]), float(df[i]))
    return log_p
