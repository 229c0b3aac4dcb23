"""What the full fits of a block of variants found."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix
from survscan.kernels.cox.cholesky import ALIASED, FITTED, INFINITE


@dataclass(frozen=True)
class Fits:
    """A row a variant. The score, information and meat are those of its columns, with the covariates profiled out."""

    coefficients: FloatMatrix  # of the fitter's covariates, and then of the columns
    log_likelihood: Floats  # NaN where the fit failed
    states: IntegerMatrix  # of each coefficient, as `kernels.cholesky` names them
    score: FloatMatrix
    information: FloatArray
    meat: FloatArray | None  # of the sandwich

    @classmethod
    def starting(cls, variants: int, start: Floats, width: int, sandwich: bool) -> Self:
        coefficients, square = np.tile(np.append(start, np.zeros(width)), (variants, 1)), (variants, width, width)
        states, meat = np.zeros(coefficients.shape, np.int64), np.zeros(square) if sandwich else None
        return cls(coefficients, np.full(variants, np.nan), states, np.zeros(square[:2]), np.zeros(square), meat)

    @property
    def beta(self) -> FloatMatrix:
        return self.coefficients[:, -self.score.shape[1] :]

    @property
    def own_states(self) -> IntegerMatrix:
        """Of the variant's columns."""
        return self.states[:, -self.score.shape[1] :]

    @property
    def failed(self) -> Flags:
        return np.isnan(self.log_likelihood)

    @property
    def infinite(self) -> Flags:
        return (self.own_states == INFINITE).any(axis=1) & ~self.failed

    @property
    def informative(self) -> FlagMatrix:
        return ((self.own_states == FITTED) | (self.own_states == INFINITE)) & ~self.failed[:, None]

    @property
    def known(self) -> FlagMatrix:
        """Where two columns cannot be told apart, neither coefficient means what its name says."""
        return (self.own_states == FITTED) & ~(self.failed | (self.own_states == ALIASED).any(axis=1))[:, None]
