"""The kinship's factor: what relatives add to the variance of scores whose likelihood takes people as independent.

With r the residuals (the Cox model's martingale residuals), H̃ their covariance under the model, and Φ the correlation
of people's genotypes, the factor that is right on average over variants is

    λ = (r'Φr / r'r) / (tr(ΦH̃) / tr(H̃))

The first ratio is what relatives add to the variance of a score. The second is the same for the model's variance, which
is smaller where the strata or covariates hold the families: a half within sibships.

A rare variant that runs in one large family needs more. Its own factor takes the covariance of two people's residuals
as ρΦᵢⱼ√(wᵢwⱼ), where w is the variance of a residual:

    1 + ρ Σᵢ≠ⱼ Φᵢⱼ gᵢgⱼ √(wᵢwⱼ) / Σ wg²        with ρ such that the mean over variants is λ
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.models.family_sums import sum_over_related_pairs
from survscan.models.regression.likelihood import TINY
from survscan.models.relatedness import Relatedness

# The share of the people beyond which a variant's carriers are in too many families for its factor to differ from λ.
MAX_CARRIER_SHARE = 0.2
_MIN_MODEL_RATIO = 1e-6  # below it nothing is left to compare, as when each stratum is a pair of identical twins
_PEOPLE_FOR_MEDIAN = 1000  # about this many are enough to find the genotype that most people have


class _PairCovariances(NamedTuple):
    """The covariances ρΦᵢⱼ√(wᵢwⱼ) of relatives' residuals, for the pairs of a `Relatedness`."""

    pair_starts: Integers  # (people + 1,): person i is first in the pairs from pair_starts[i] up to pair_starts[i + 1]
    by_pair: Floats  # (pairs,)
    by_person: Floats  # (people,): the sum over the pairs that each is in


class KinshipFactor:
    """λ, as `overall`, and what a rare variant needs beyond it. People are in the order of the data.

    residuals: r, (people,).
    variances: w, (people,).
    model_ratio: tr(ΦH̃) / tr(H̃). If that is next to nothing, `overall` is 0.
    """

    def __init__(self, relatedness: Relatedness, residuals: Floats, variances: Floats, model_ratio: float) -> None:
        self._relatedness = relatedness
        self._variances = variances
        observed_ratio = relatedness.quadratic_form(residuals) / float(residuals @ residuals)
        self.overall = observed_ratio / model_ratio if model_ratio > _MIN_MODEL_RATIO else 0.0

    def family_excess(self, genotype: Floats) -> float:
        """One column's own factor over λ, and at least 1. It is (people,), centred, and on a genotype's scale."""
        people = len(genotype)
        common_value = float(np.median(genotype[:: max(1, people // _PEOPLE_FOR_MEDIAN)]))
        from_common = genotype - common_value
        sum_of_squares = float(self._variances @ genotype**2)
        if not sum_of_squares or self.overall <= 1:
            return 1.0
        carriers = np.count_nonzero(np.abs(from_common) > 0.5)
        if carriers > MAX_CARRIER_SHARE * people:
            return 1.0
        # The sum over pairs is split so that the kernel visits only the carriers, and the common value comes after.
        pairs = self._pair_covariances
        from_pairs = 2 * sum_over_related_pairs(from_common, pairs.pair_starts, self._relatedness.second, pairs.by_pair)
        from_pairs += common_value * float(pairs.by_person @ (genotype + from_common))
        return max(1.0, (1 + from_pairs / sum_of_squares) / self.overall)

    @cached_property
    def _pair_covariances(self) -> _PairCovariances:
        pairs = self._relatedness
        by_pair = pairs.correlation * np.sqrt(self._variances[pairs.first] * self._variances[pairs.second])
        rho = (self.overall - 1) * self._variances.sum() / max(2 * float(by_pair @ pairs.correlation), TINY)
        by_pair *= rho
        by_person = np.bincount(np.append(pairs.first, pairs.second), np.tile(by_pair, 2), pairs.people)
        return _PairCovariances(
            pair_starts=np.searchsorted(pairs.first, np.arange(pairs.people + 1)),
            by_pair=by_pair,
            by_person=by_person.astype(np.float64),
        )
