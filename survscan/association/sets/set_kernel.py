"""A set's kernel, as a sum of squared scores."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.association.sets.set_scores import ColumnScores
from survscan.models.calibration.score_calibration import Calibration
from survscan.stats.chi_square_mixtures import ChiSquareMixture, SquaredBinomialSum
from survscan.stats.normal_tails import upper_deviates, upper_log_tails

# A score counts events if its carriers are a small share of the people, unlikely to have one, and expect few in all.
_MOST_CARRIERS, _MOST_CHANCE, _MOST_EVENTS = 0.1, 0.3, 30
_LINKED = 0.5  # the correlation from which two such scores are taken to count the same events
_MEDIAN = math.log(0.5)
_QUARTILE = math.log(0.25)


@dataclass(frozen=True)
class Kernel:
    """r'Kr = unit × S'S, where S is the chosen scores times their factors."""

    scores: ColumnScores
    chosen: Integers
    factors: Floats
    unit: float
    burden: Floats  # the burden score is a multiple of burden'S

    @cached_property
    def score(self) -> Floats:
        return self.factors * self.scores.score[self.chosen]

    @cached_property
    def squares(self) -> float:
        return float(self.score @ self.score)

    @property
    def permuted(self) -> Floats:
        """S'S under each permutation."""
        return self.factors**2 @ np.square(self.scores.permuted[self.chosen], dtype=np.float64)

    @property
    def covariance(self) -> FloatMatrix:
        return self.scores.covariance(self.chosen, self.factors * self._outlier_widening)

    @cached_property
    def _outlier_widening(self) -> Floats:
        """The factor on the standard deviation of each score that one person with an outlying residual can explain.

        That person is rare among one variant's carriers, but not among a whole set's. So the score's variance rises
        to the square of their part in it, or only as far as multiplies its p-value by the number of variants.
        """
        variance, from_outlier = self.scores.variance[self.chosen], self.scores.from_one_outlier[self.chosen]
        widening = np.ones(len(variance))
        explained = np.flatnonzero(from_outlier**2 > variance)
        if len(explained):
            weights = self.factors**2 * variance
            variants = weights.sum() ** 2 / (weights @ weights)
            z = np.abs(self.scores.score[self.chosen[explained]]) / np.sqrt(variance[explained])
            log_tail = np.minimum(upper_log_tails(z) + math.log(variants), _QUARTILE)
            widest = np.maximum(z / upper_deviates(log_tail), 1)
            widening[explained] = np.minimum(from_outlier[explained] / np.sqrt(variance[explained]), widest)
        return widening

    @cached_property
    def mixture(self) -> ChiSquareMixture:
        return ChiSquareMixture.from_covariance(self.covariance)

    @cached_property
    def least_log_p(self) -> float | None:
        """The tail that chance events among the carriers give S'S, if the mixture's is smaller.

        Over many very rare variants, most of the spread of S'S is in how many of them have an event. No variant's own
        saddlepoint sees that, and with 1% events the mixture alone can give 20 times too many p-values below 1e-3.
        """
        if not self.scores.calibration or len(self.mixture.weights) == 1:
            return None
        log_p = self.mixture.exact_log_p(self.squares)
        least = min(self._counted_log_p(self.scores.calibration, log_p), _MEDIAN) if log_p < _MEDIAN else log_p
        return least if least > log_p else None

    def tempered(self, mixture: ChiSquareMixture) -> float:
        """S'S, lowered until its tail in a mixture is no less than that."""
        if self.least_log_p is None:
            return self.squares
        return min(self.squares, mixture.quantile(self.least_log_p, 0.01 * mixture.scale))

    def _counted_log_p(self, calibration: Calibration, log_floor: float) -> float:
        """The tail of S'S with each very rare variant's events as a binomial count."""
        columns, variance = self.scores.columns.take(self.chosen), self.scores.information.diagonal()[self.chosen]
        carriers, squares = columns.carrier_summary
        chance = calibration.event_probability(variance, squares)
        counted = carriers <= _MOST_CARRIERS * columns.calls.sample.size
        # Where events are likely, a variant seems to expect few only because its carriers had theirs early.
        if counted.any() and chance[counted].mean() > _MOST_CHANCE:
            return -math.inf
        counted &= (chance <= _MOST_CHANCE) & (carriers * chance <= _MOST_EVENTS)
        if not counted.any():
            return -math.inf
        rare, rest = np.flatnonzero(counted), np.flatnonzero(~counted)
        means = _merge_linked(self.scores.covariance(self.chosen[rare], self.factors[rare], corrected=False))
        trials, chances = carriers[rare][means > 0], chance[rare][means > 0]
        counts = SquaredBinomialSum(means[means > 0] / (trials * chances * (1 - chances)), trials, chances)
        others = self.scores.covariance(self.chosen[rest], self.factors[rest], corrected=False) if len(rest) else None
        mixture = ChiSquareMixture.from_covariance(others) if others is not None and others.any() else None
        return counts.log_tail(self.squares, mixture, log_floor)


def _merge_linked(covariance: FloatMatrix) -> Floats:
    """Each score's variance, moved to the largest score that it is linked with."""
    variance = covariance.diagonal().copy()
    linked = covariance**2 > _LINKED**2 * np.outer(variance, variance)
    shared = np.flatnonzero(linked.sum(axis=1) > 1)
    free = np.ones(len(variance), bool)
    for lead in shared[np.argsort(-variance[shared], kind="stable")]:
        if free[lead]:
            members = linked[lead] & free
            variance[members], variance[lead], free[members] = 0, variance[members].sum(), False
    return variance
