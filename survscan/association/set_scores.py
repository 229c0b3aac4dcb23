"""The scores and covariance of a batch of variants, which all the sets among them share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.association.calibration import Calibration
from survscan.columns import Columns
from survscan.models.base import SetScorer
from survscan.pvalues.normal import two_sided_log_p
from survscan.pvalues.saddlepoint import NORMAL_UP_TO

_CANCELLED = 1e-9  # the share of its variants' variance below which a burden has none


@dataclass(frozen=True)
class Burden:
    """The score of a weighted sum of columns."""

    score: float
    information: float  # the model's variance
    variance: float  # the one that gives the score its p-value; NaN if there is none

    @property
    def log_p(self) -> float:
        return float(two_sided_log_p(np.array([self.score / self.variance**0.5]))[0])


@dataclass(frozen=True)
class ColumnScores:
    """With a calibration, a score beyond `NORMAL_UP_TO` has the variance that gives it its saddlepoint p-value."""

    columns: Columns
    score: Floats
    information: FloatMatrix  # the model's covariance
    plain: FloatMatrix  # the one that was asked for: that, or the robust one
    informative: Flags
    calibration: Calibration | None

    @classmethod
    def of(cls, columns: Columns, scorer: SetScorer, robust: bool, calibration: Calibration | None) -> Self:
        joint = scorer(columns)
        plain = scorer.robust_covariance(columns) if robust else joint.covariance
        informative = joint.informative & (plain.diagonal() > 0)
        return cls(columns, joint.score, joint.covariance, plain, informative, calibration)

    @cached_property
    def variance(self) -> Floats:
        """Each column's own; NaN if it has no information, or no saddlepoint."""
        plain, model = (np.where(self.informative, x.diagonal(), np.nan) for x in (self.plain, self.information))
        if self.calibration:
            far = self.score**2 > NORMAL_UP_TO**2 * model
            # A robust variance is far too small for carriers who have no events, whatever their number.
            plain = np.where(self.score**2 > NORMAL_UP_TO**2 * plain, model, plain)
            if len(rows := np.flatnonzero(far)):
                z = self.calibration.of_columns(self.columns.take(rows), self.score[rows], model[rows])
                plain[rows] = (self.score[rows] / z) ** 2
        return plain

    @cached_property
    def copies(self) -> Floats:
        return self.columns.totals

    def chisq(self, chosen: Integers) -> Floats:
        """Before any saddlepoint correction."""
        return self.score[chosen] ** 2 / self.plain.diagonal()[chosen]

    def covariance(self, chosen: Integers, weights: Floats) -> FloatMatrix:
        """Of some weighted columns, with their own variances and the plain correlations."""
        factors = weights * np.sqrt(self.variance[chosen] / self.plain.diagonal()[chosen])
        covariance = _part(self.plain, chosen)
        covariance *= factors
        covariance *= factors[:, None]
        return covariance

    def burden(self, chosen: Integers, weights: Floats) -> Burden:
        score = float(weights @ self.score[chosen])
        model = variance = float(weights @ _part(self.information, chosen) @ weights)
        if self.plain is not self.information:
            variance = float(weights @ _part(self.plain, chosen) @ weights)
        if min(model, variance) <= _CANCELLED * (weights**2 @ self.information.diagonal()[chosen]):
            return Burden(score, np.nan, np.nan)
        if self.calibration and score**2 > NORMAL_UP_TO**2 * model:
            values = self.columns.take(chosen).weighted_sum(weights)
            unit = max(np.abs(weights).max(), np.abs(values).max() / 2)
            variance = (score / self.calibration.of_values(values / unit, score / unit, model / unit**2)) ** 2
        elif self.calibration and score**2 > NORMAL_UP_TO**2 * variance:
            variance = model
        return Burden(score, model, variance)


def _part(matrix: FloatMatrix, chosen: Integers) -> FloatMatrix:
    return matrix[chosen[:, None], chosen]
