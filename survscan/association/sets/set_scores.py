"""The scores and covariance of a batch of variants, which all the sets among them share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers, SingleMatrix
from survscan.association.variants.effect_sizes import EffectEstimator
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.interfaces import JointScores, Permuter
from survscan.stats.normal_tails import two_sided_log_p
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z

_CANCELLED = 1e-9  # the share of its variants' variance below which a burden has none
_LEAST_MISFIT = 0.9
_FEW_EVENTS = 10  # a score with less information than this has a robust variance that is mostly noise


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
    """With a calibration, a score beyond `SADDLEPOINT_ABOVE_Z` has the variance that gives it its saddlepoint p-value."""

    columns: GenotypeColumns
    score: Floats
    information: FloatMatrix  # the model's covariance
    plain: FloatMatrix  # the one that was asked for: that, or the robust one
    informative: Flags
    unit: float  # G'r is unit × score
    calibration: Calibration | None
    permuter: Permuter | None
    estimator: EffectEstimator | None  # without one, a burden's estimate is the one-step

    @classmethod
    def of(
        cls,
        columns: GenotypeColumns,
        joint: JointScores,
        calibration: Calibration | None,
        permuter: Permuter | None,
        estimator: EffectEstimator | None,
    ) -> Self:
        covariances = joint.information, joint.covariance
        return cls(
            columns, joint.score, *covariances, joint.informative, joint.score_unit, calibration, permuter, estimator
        )

    @cached_property
    def permuted(self) -> SingleMatrix:
        assert self.permuter
        return self.permuter(self.columns)

    @cached_property
    def variance(self) -> Floats:
        """Each column's own; NaN if it has no information, or no saddlepoint."""
        variance, model = self._uncorrected.copy(), np.where(self.informative, self.information.diagonal(), np.nan)
        if self.calibration and len(
            far := np.flatnonzero(self.score**2 > SADDLEPOINT_ABOVE_Z**2 * self._misfit * model)
        ):
            z = self.calibration.of_columns(self.columns.take(far), self.score[far], model[far])
            variance[far] = (self.score[far] / z) ** 2
        return variance

    @cached_property
    def _uncorrected(self) -> Floats:
        plain, model = self.plain.diagonal(), self.information.diagonal()
        variance = np.where(self._trusted(self.score, plain, model), plain, self._misfit * model)
        return np.where(self.informative, variance, np.nan)

    @cached_property
    def _misfit(self) -> Floats:
        """Each column's variance factor, unless that is far below 1.

        Coarse times can make it so for only some of the people, and a sum of many squared scores would magnify that.
        """
        misfit = self.calibration.variance_factors(self.columns) if self.calibration else np.ones(len(self.score))
        return np.where(misfit < _LEAST_MISFIT, 1.0, misfit)

    def _trusted(self, score: Any, plain: Any, model: Any) -> Any:
        """Whether the variance that was asked for stands. A robust one is far too small if carriers have no events."""
        if not self.calibration:
            return True
        robust = self.plain is not self.information
        return robust & (model >= _FEW_EVENTS) & (score**2 <= SADDLEPOINT_ABOVE_Z**2 * plain)

    @cached_property
    def from_one_outlier(self) -> Floats:
        return (
            self.calibration.largest_outlier_contribution(self.columns)
            if self.calibration
            else np.zeros(len(self.score))
        )

    @cached_property
    def copies(self) -> Floats:
        """Each column's sum, with a haploid call counted once."""
        calls = self.columns.calls
        return np.minimum(self.columns.totals, calls.minor_copies) if calls.ploidy else self.columns.totals

    def chisq(self, chosen: Integers) -> Floats:
        """Before any saddlepoint correction."""
        return self.score[chosen] ** 2 / self.plain.diagonal()[chosen]

    def covariance(self, chosen: Integers, weights: Floats, corrected: bool = True) -> FloatMatrix:
        """Of some weighted columns, with their own variances, or with those from before the saddlepoint."""
        scarce = self.calibration and self.information.diagonal()[chosen].min() < _FEW_EVENTS
        covariance = _part(self.information if scarce else self.plain, chosen)
        factors = weights * np.sqrt((self.variance if corrected else self._uncorrected)[chosen] / covariance.diagonal())
        covariance *= factors
        covariance *= factors[:, None]
        return covariance

    def burden(self, chosen: Integers, weights: Floats) -> Burden:
        score = float(weights @ self.score[chosen])
        model = variance = float(weights @ _part(self.information, chosen) @ weights)
        if self.plain is not self.information:
            variance = float(weights @ _part(self.plain, chosen) @ weights)
        shares = weights**2 * self.information.diagonal()[chosen]
        if min(model, variance) <= _CANCELLED * shares.sum():
            return Burden(score, np.nan, np.nan)
        misfit = float(shares @ self._misfit[chosen] / shares.sum())
        unit = np.abs(weights).max()
        if self.calibration and score**2 > SADDLEPOINT_ABOVE_Z**2 * misfit * model:
            values = self.columns.take(chosen).weighted_sum(weights)
            unit = max(unit, np.abs(values).max() / 2)
            variance = (score / self.calibration.of_values(values / unit, score / unit, model / unit**2)) ** 2
        elif not self._trusted(score / unit, variance / unit**2, model / unit**2):
            variance = misfit * model
        return Burden(score, model, variance)


def _part(matrix: FloatMatrix, chosen: Integers) -> FloatMatrix:
    return matrix[chosen[:, None], chosen]
