"""The scores and covariance of a batch of variants, which all the sets among them share.

The scores are U = G'r, for coded genotypes G and the null model's residuals r. They have three kinds of variance:

- The information is their covariance under the model.
- The requested covariance is the one that the method asks for: the information itself, or the robust one.
- A calibrated variance is one that gives a score its right p-value under the normal tail. It has the variance factor,
  which is φ of `models.calibration.variance_factor`. Beyond `SADDLEPOINT_ABOVE_Z` it is instead U²/z², for the z whose
  normal p-value is the saddlepoint one.

docs/methods.md, under "Rare variants", gives the reasons. With the normal tail, the requested covariance stands.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers, SingleMatrix
from survscan.association.variants.effect_sizes import EffectEstimator
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.interfaces import JointScores, Permuter
from survscan.stats.normal_tails import two_sided_log_p
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z

_CANCELLED_SHARE = 1e-9  # a burden has no variance if it has less than this share of its variants' own
# A variance factor below this is not used. Coarse times can make it so for only some of the people, and a sum of many
# squared scores would magnify that.
_MIN_VARIANCE_FACTOR = 0.9
_MIN_ROBUST_INFORMATION = 10  # a score with less information than this has a robust variance that is mostly noise


@dataclass(frozen=True)
class BurdenScore:
    """The score of a weighted sum of columns. Both variances are NaN if the columns cancel each other."""

    score: float
    information: float  # its variance under the model
    variance: float  # the one that gives the score its p-value; NaN too if the saddlepoint failed

    @property
    def log_p(self) -> float:
        return float(two_sided_log_p(np.array([self.score / self.variance**0.5]))[0])


@dataclass(frozen=True)
class CarrierEvents:
    """Some scores, each taken as a binomial count of the events among its carriers.

    carriers: (scores,), their number.
    event_probability: (scores,), a carrier's chance of an event.
    people: the number of people in the study.
    """

    carriers: Integers
    event_probability: Floats
    people: int


class ColumnScores:
    """The scores of a batch of genotype columns, with all that the tests of sets need to know about them.

    Methods take `chosen`, the places of some informative columns in the batch, and `weights` of the same length.

    joint: the model's scores of `columns`, and their covariances.
    calibration: gives variance factors and saddlepoint tails. It is None under the normal tail.
    permuter: gives the scores in each resample, if the kernel test takes its p-value from those.
    estimator: improves the estimate of a burden. Without one, that is the one-step estimate.

    `score` and `informative` are (columns,), and only the informative columns' scores mean anything. Scores are scaled
    so that a score divided by its information is the one-step estimate. G'r is `score_unit` times `score`.
    """

    def __init__(
        self,
        columns: GenotypeColumns,
        joint: JointScores,
        calibration: Calibration | None,
        permuter: Permuter | None,
        estimator: EffectEstimator | None,
    ) -> None:
        self.score = joint.score
        self.informative = joint.informative
        self.score_unit = joint.score_unit
        self.is_calibrated = calibration is not None
        self.has_resamples = permuter is not None
        self._information = joint.information
        self._requested_covariance = joint.covariance
        self._is_robust = joint.covariance is not joint.information
        self._columns = columns
        self._calibration = calibration
        self._permuter = permuter
        self._effect_estimator = estimator

    @cached_property
    def variance(self) -> Floats:
        """Each column's calibrated variance. It is NaN if the column has no information, or its saddlepoint failed."""
        variance = self._variance_before_saddlepoint.copy()
        if not self._calibration:
            return variance
        information = np.where(self.informative, self._information.diagonal(), np.nan)
        in_tail = np.flatnonzero(self.score**2 > SADDLEPOINT_ABOVE_Z**2 * self._variance_factors * information)
        if len(in_tail):
            z = self._calibration.of_columns(self._columns.take(in_tail), self.score[in_tail], information[in_tail])
            variance[in_tail] = (self.score[in_tail] / z) ** 2
        return variance

    @cached_property
    def resampled_scores(self) -> SingleMatrix:
        """The scores in each resample, if it `has_resamples`: (columns, resamples)."""
        assert self._permuter
        return self._permuter(self._columns)

    @cached_property
    def outlier_contribution(self) -> Floats:
        """The most that any one person with an outlying residual adds to each column's score, on either side."""
        if not self._calibration:
            return np.zeros(len(self.score))
        return self._calibration.largest_outlier_contribution(self._columns)

    @cached_property
    def copies(self) -> Floats:
        """Each column's sum, with a haploid call counted once."""
        calls = self._columns.calls
        return np.minimum(self._columns.totals, calls.minor_copies) if calls.ploidy else self._columns.totals

    def chisq(self, chosen: Integers) -> Floats:
        """Each chosen column's own chi-square, with the requested variance and no correction."""
        return self.score[chosen] ** 2 / self._requested_covariance.diagonal()[chosen]

    def covariance(self, chosen: Integers, weights: Floats, saddlepoint: bool = True) -> FloatMatrix:
        """The covariance of the chosen scores times their weights, as a new matrix.

        Calibration changes the variances, and leaves the correlations. With `saddlepoint` false, the variances are
        those from before the saddlepoint.
        """
        little_information = self.is_calibrated and self._information.diagonal()[chosen].min() < _MIN_ROBUST_INFORMATION
        covariance = _submatrix(self._information if little_information else self._requested_covariance, chosen)
        variance = self.variance if saddlepoint else self._variance_before_saddlepoint
        factors = weights * np.sqrt(variance[chosen] / covariance.diagonal())
        covariance *= factors
        covariance *= factors[:, None]
        return covariance

    def burden(self, chosen: Integers, weights: Floats) -> BurdenScore:
        """The score w'U of the chosen columns' weighted sum, which gets a saddlepoint of its own.

        Its information is w'Σw, where Σ is the covariance of U under the model.
        """
        score = float(weights @ self.score[chosen])
        information = float(weights @ _submatrix(self._information, chosen) @ weights)
        variance = information
        if self._is_robust:
            variance = float(weights @ _submatrix(self._requested_covariance, chosen) @ weights)
        information_by_column = weights**2 * self._information.diagonal()[chosen]
        if min(information, variance) <= _CANCELLED_SHARE * information_by_column.sum():
            return BurdenScore(score, information=np.nan, variance=np.nan)
        if not self._calibration:
            return BurdenScore(score, information, variance)

        variance_factor = float(information_by_column @ self._variance_factors[chosen] / information_by_column.sum())
        scale = np.abs(weights).max()  # dividing by it brings the sum to the scale of a genotype
        if score**2 > SADDLEPOINT_ABOVE_Z**2 * variance_factor * information:
            values = self._columns.take(chosen).weighted_sum(weights)
            scale = max(scale, np.abs(values).max() / 2)
            z = self._calibration.of_values(values / scale, score / scale, information / scale**2)
            variance = (score / z) ** 2
        elif not self._robust_variance_holds(score / scale, variance / scale**2, information / scale**2):
            variance = variance_factor * information
        return BurdenScore(score, information, variance)

    def burden_estimate(self, chosen: Integers, weights: Floats, burden: BurdenScore) -> float | None:
        """A better estimate than the one-step for the coefficient of that sum, or None if there is none to be had.

        The greatest weight in size must be 1.
        """
        one_step = burden.score / burden.information
        if self._effect_estimator and abs(one_step) > 0:
            chisq = one_step * burden.score
            return self._effect_estimator.estimate_burden(self._columns.take(chosen), weights, one_step, chisq)
        return None

    def carrier_events(self, chosen: Integers) -> CarrierEvents:
        """The chosen scores as counts of events, if it `is_calibrated`."""
        assert self._calibration
        summary = self._columns.take(chosen).carrier_summary
        information = self._information.diagonal()[chosen]
        return CarrierEvents(
            carriers=summary.carriers,
            event_probability=self._calibration.event_probability(information, summary.sum_of_squares),
            people=self._columns.calls.sample.size,
        )

    @cached_property
    def _variance_before_saddlepoint(self) -> Floats:
        variance = self._requested_covariance.diagonal()
        if self._calibration:
            information = self._information.diagonal()
            keeps_robust = self._robust_variance_holds(self.score, variance, information)
            variance = np.where(keeps_robust, variance, self._variance_factors * information)
        return np.where(self.informative, variance, np.nan)

    @cached_property
    def _variance_factors(self) -> Floats:
        """Each column's variance factor, or 1 where that is far below 1."""
        assert self._calibration
        factors = self._calibration.variance_factors(self._columns)
        return np.where(factors < _MIN_VARIANCE_FACTOR, 1.0, factors)

    def _robust_variance_holds(self, score: Any, requested_variance: Any, information: Any) -> Any:
        """Whether a robust variance was requested, and can be trusted. It takes numbers or arrays.

        A robust variance is far too small if the carriers have no events.
        """
        enough_information = information >= _MIN_ROBUST_INFORMATION
        not_in_tail = score**2 <= SADDLEPOINT_ABOVE_Z**2 * requested_variance
        return self._is_robust & enough_information & not_in_tail


def _submatrix(matrix: FloatMatrix, chosen: Integers) -> FloatMatrix:
    return matrix[chosen[:, None], chosen]
