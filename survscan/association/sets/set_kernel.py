"""A set's kernel statistic Q = r'Kr, for the residuals r and a matrix K of people's genetic similarities.

Under both the linear and the IBS kernel, Q is a multiple of S'S, where S holds weighted scores. So K is never formed.
If S is normal, S'S is a mixture of chi-squares. This module also has the two corrections of that distribution for rare
variants (docs/methods.md, "Rare variants"): one for outlying residuals, and one for scores that count a few events.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.association.sets.set_scores import CarrierEvents, ColumnScores
from survscan.stats.chi_square_mixtures import ChiSquareMixture, SquaredBinomialSum
from survscan.stats.normal_tails import upper_deviates, upper_log_tails

# A score is taken as a count of events if its carriers are a small share of the people, are each unlikely to have an
# event, and expect few in all.
_MAX_CARRIER_SHARE = 0.1
_MAX_EVENT_PROBABILITY = 0.3
_MAX_EXPECTED_EVENTS = 30
_LINKED_CORRELATION = 0.5  # above this, two such scores are taken to count the same events
_MAX_FLOOR_LOG_P = math.log(0.5)  # counting events raises a p-value no further than this
_MAX_OUTLIER_LOG_TAIL = math.log(0.25)  # an outlier raises a score's one-sided tail no further than this


@dataclass(frozen=True)
class KernelStatistic:
    """The kernel statistic of one set. S is the chosen scores times their factors.

    A term is one element of S: a variant under the linear kernel, and an indicator of a genotype under the IBS one.

    chosen: (terms,), places among the columns of `scores`.
    factors: (terms,), the weights under the linear kernel, and their square roots under the IBS one. The weights have
        been divided by the greatest in size.
    scale: what S'S is multiplied by to take it back to the weights as they were given.
    burden_weights: (terms,), the b for which the set's burden score is a multiple of b'S.
    """

    scores: ColumnScores
    chosen: Integers
    factors: Floats
    scale: float
    burden_weights: Floats

    @cached_property
    def weighted_scores(self) -> Floats:
        """S."""
        return self.factors * self.scores.score[self.chosen]

    @cached_property
    def sum_of_squares(self) -> float:
        """S'S."""
        return float(self.weighted_scores @ self.weighted_scores)

    @property
    def q(self) -> float:
        """Q = r'Kr, as it is reported."""
        return self.sum_of_squares * self.scale * self.scores.score_unit**2

    @property
    def resampled_sums_of_squares(self) -> Floats:
        """S'S in each resample."""
        return self.factors**2 @ np.square(self.scores.resampled_scores[self.chosen], dtype=np.float64)

    @property
    def covariance(self) -> FloatMatrix:
        """The covariance of S. It can be very large, so it is not kept, and each use gets a new matrix."""
        return self.scores.covariance(self.chosen, self.factors * self._outlier_factors)

    @cached_property
    def null_distribution(self) -> ChiSquareMixture:
        """The distribution of S'S, if S is normal."""
        return ChiSquareMixture.from_covariance(self.covariance)

    @cached_property
    def floor_log_p(self) -> float | None:
        """The least log p-value that the kernel test may report, or None if the mixture's own is no smaller.

        It is the tail that chance events among the carriers give S'S.
        Over many very rare variants, most of the spread of S'S is in how many of them have an event. No variant's own
        saddlepoint sees that, and with 1% events the mixture alone can give 20 times too many p-values below 1e-3.
        """
        if not self.scores.is_calibrated or len(self.null_distribution.weights) == 1:
            return None
        mixture_log_p = self.null_distribution.exact_log_p(self.sum_of_squares)
        if mixture_log_p < _MAX_FLOOR_LOG_P:
            counted_log_p = min(self._log_p_from_counts(mixture_log_p), _MAX_FLOOR_LOG_P)
            if counted_log_p > mixture_log_p:
                return counted_log_p
        return None

    def corrected_sum_of_squares(self, mixture: ChiSquareMixture) -> float:
        """S'S, lowered if need be until its tail in `mixture` is no less than `floor_log_p`."""
        if self.floor_log_p is None:
            return self.sum_of_squares
        return min(self.sum_of_squares, mixture.quantile(self.floor_log_p, at_least=0.01 * mixture.scale))

    @cached_property
    def _outlier_factors(self) -> Floats:
        """The factor on the standard deviation of each score that one person with an outlying residual can explain.

        That person is rare among one variant's carriers, but not among a whole set's. So the score's variance rises
        to the square of their part in it, or only as far as multiplies its p-value by the number of variants.
        """
        variance = self.scores.variance[self.chosen]
        from_outlier = self.scores.outlier_contribution[self.chosen]
        outlier_factors = np.ones(len(variance))
        explained = np.flatnonzero(from_outlier**2 > variance)
        if not len(explained):
            return outlier_factors

        weighted_variance = self.factors**2 * variance
        effective_variants = weighted_variance.sum() ** 2 / (weighted_variance @ weighted_variance)
        deviation = np.sqrt(variance[explained])
        z = np.abs(self.scores.score[self.chosen[explained]]) / deviation
        bonferroni_log_tail = np.minimum(upper_log_tails(z) + math.log(effective_variants), _MAX_OUTLIER_LOG_TAIL)
        bonferroni_factor = np.maximum(z / upper_deviates(bonferroni_log_tail), 1)
        outlier_factors[explained] = np.minimum(from_outlier[explained] / deviation, bonferroni_factor)
        return outlier_factors

    def _log_p_from_counts(self, mixture_log_p: float) -> float:
        """The tail of S'S with each very rare variant's events as a binomial count, and the other scores as normal.

        It is −∞ if no score is such a count. A result below `mixture_log_p` may be too small.
        """
        events = self.scores.carrier_events(self.chosen)
        is_count = _is_count_of_few_events(events)
        if not is_count.any():
            return -math.inf

        rare = np.flatnonzero(is_count)
        variances = _merge_linked_variances(self._covariance_before_saddlepoint(rare))
        kept = variances > 0
        carriers = events.carriers[rare][kept]
        probability = events.event_probability[rare][kept]
        count_variances = carriers * probability * (1 - probability)
        counts = SquaredBinomialSum(sizes=variances[kept] / count_variances, trials=carriers, chances=probability)

        normal_part = None
        if not is_count.all():
            covariance = self._covariance_before_saddlepoint(np.flatnonzero(~is_count))
            if covariance.any():
                normal_part = ChiSquareMixture.from_covariance(covariance)
        return counts.log_tail(self.sum_of_squares, normal_part, log_floor=mixture_log_p)

    def _covariance_before_saddlepoint(self, terms: Integers) -> FloatMatrix:
        return self.scores.covariance(self.chosen[terms], self.factors[terms], saddlepoint=False)


def _is_count_of_few_events(events: CarrierEvents) -> Flags:
    """Which scores are taken as binomial counts."""
    probability = events.event_probability
    few_carriers = events.carriers <= _MAX_CARRIER_SHARE * events.people
    # Where events are likely, a variant seems to expect few only because its carriers had theirs early.
    if few_carriers.any() and probability[few_carriers].mean() > _MAX_EVENT_PROBABILITY:
        return np.zeros(len(probability), bool)
    expected_events = events.carriers * probability
    return few_carriers & (probability <= _MAX_EVENT_PROBABILITY) & (expected_events <= _MAX_EXPECTED_EVENTS)


def _merge_linked_variances(covariance: FloatMatrix) -> Floats:
    """Each score's variance, moved to the score of the largest variance that it is linked with."""
    variance = covariance.diagonal().copy()
    linked = covariance**2 > _LINKED_CORRELATION**2 * np.outer(variance, variance)
    has_links = np.flatnonzero(linked.sum(axis=1) > 1)
    unmerged = np.ones(len(variance), bool)
    for lead in has_links[np.argsort(-variance[has_links], kind="stable")]:
        if unmerged[lead]:
            members = linked[lead] & unmerged
            total = variance[members].sum()
            variance[members] = 0
            variance[lead] = total
            unmerged[members] = False
    return variance
