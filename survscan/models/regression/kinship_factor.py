"""What relatives add to the variance of scores whose likelihood takes people as independent."""

from functools import cached_property

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.models.family_sums import sum_over_related_pairs
from survscan.models.relatedness import Relatedness

MOST_CARRIERS = 0.2  # a share of the people, beyond which a variant is in too many families to differ from the mean
_NOTHING_WITHIN = 1e-6  # as when each stratum is a pair of identical twins


class KinshipFactor:
    """`inflation` is the factor (r'Φr / r'r) / (tr(ΦH̃) / tr(H̃)), which is right on average over variants.

    The first ratio is what relatives add to the variance of a score. The second, `in_model`, is the same for the
    model's variance, which is smaller where the strata or covariates hold the families: a half within sibships.

    A rare variant that runs in one large family needs more. Its own factor takes the covariance of two residuals as
    ρΦ√(wᵢwⱼ), where w is the variance of one, and ρ makes the average come out.
    """

    def __init__(self, relatedness: Relatedness, residuals: Floats, variances: Floats, in_model: float) -> None:
        self._pairs, self._variances = relatedness, variances
        observed = relatedness.quadratic_form(residuals) / float(residuals @ residuals)
        self.inflation = observed / in_model if in_model > _NOTHING_WITHIN else 0.0

    def excess(self, values: Floats) -> float:
        """A column's own factor over `inflation`, and at least 1. Its values are centred, on a genotype's scale."""
        common = float(np.median(values[:: max(1, len(values) // 1000)]))
        carried = values - common
        size = float(self._variances @ values**2)
        if not size or self.inflation <= 1 or np.count_nonzero(np.abs(carried) > 0.5) > MOST_CARRIERS * len(values):
            return 1.0
        rows, weights, by_person = self._covariances
        shared = 2 * sum_over_related_pairs(carried, rows, self._pairs.second, weights)
        shared += common * float(by_person @ (values + carried))
        return max(1.0, (1 + shared / size) / self.inflation)

    @cached_property
    def _covariances(self) -> tuple[Integers, Floats, Floats]:
        """Where each person's pairs start, each pair's covariance, and each person's sum of those."""
        pairs = self._pairs
        weights = pairs.correlation * np.sqrt(self._variances[pairs.first] * self._variances[pairs.second])
        weights *= (self.inflation - 1) * self._variances.sum() / max(2 * float(weights @ pairs.correlation), 1e-300)
        by_person = np.bincount(np.append(pairs.first, pairs.second), np.tile(weights, 2), pairs.people)
        return np.searchsorted(pairs.first, np.arange(pairs.people + 1)), weights, by_person.astype(np.float64)
