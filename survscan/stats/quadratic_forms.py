"""Quadratic forms in a few scores or coefficients, for a block of variants at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import COLLINEAR_VARIANCE_SHARE
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.stats.normal_tails import two_sided_log_p


@dataclass(frozen=True)
class Sequential:
    """Each column less its regression on those before it: transform V transform' is diagonal."""

    transform: FloatArray
    variances: FloatMatrix  # NaN for a column that adds nothing

    @classmethod
    def of(cls, covariance: FloatArray) -> Self:
        count, width, _ = covariance.shape
        transform, rest, variances = np.tile(np.eye(width), (count, 1, 1)), covariance.copy(), np.empty((count, width))
        for j in range(width):
            variances[:, j] = np.where(
                rest[:, j, j] > COLLINEAR_VARIANCE_SHARE * np.abs(covariance[:, j, j]), rest[:, j, j], np.nan
            )
            if j + 1 < width:
                slopes = np.nan_to_num(rest[:, j + 1 :, j] / variances[:, j, None])[:, :, None]
                rest[:, j + 1 :] -= slopes * rest[:, j, None]
                transform[:, j + 1 :] -= slopes * transform[:, j, None]
        return cls(transform, variances)

    @property
    def inverse(self) -> FloatArray:
        """Of the covariance, with 0 for the columns that add nothing."""
        precisions = np.where(np.isnan(self.variances), 0, 1 / self.variances)
        return np.einsum("vja,vj,vjb->vab", self.transform, precisions, self.transform)

    def parts(self, values: FloatMatrix) -> FloatMatrix:
        return times(self.transform, values)

    def deviates(self, values: FloatMatrix) -> FloatMatrix:
        """Independent |z|, whose squares add up to the quadratic form."""
        return np.abs(self.parts(values)) / np.sqrt(self.variances)


def times(matrices: FloatArray, vectors: FloatMatrix) -> FloatMatrix:
    return np.einsum("vab,vb->va", matrices, vectors)


def sum_of_squares(deviates: FloatMatrix) -> tuple[Floats, Integers]:
    """With its degrees of freedom; NaN if there are none."""
    known = ~np.isnan(deviates)
    df = known.sum(axis=1)
    return np.where(df > 0, np.where(known, deviates**2, 0).sum(axis=1), np.nan), df


def chi_square_log_p(chisq: Floats, df: Integers) -> Floats:
    log_p = np.where(df == 2, chisq / -2, two_sided_log_p(np.sqrt(chisq)))
    for v in np.flatnonzero((df > 2) & ~np.isnan(chisq)).tolist():
        log_p[v] = chi_square_log_tail(float(chisq[v]), float(df[v]))
    return log_p
