"""The kinship's factor: what relatives add to the variance of scores whose likelihood takes people as independent.

With r the residuals (the Cox model's martingale residuals), H̃ their covariance under the model, and Φ the correlation
of people's genotypes, the factor that is right on average over variants is

    λ = (r'Φr / r'r) / (tr(ΦH̃) / tr(H̃))

The first ratio is what relatives add to the variance of a score. The second is the same for the model's variance, which
is smaller where the strata or covariates hold the families: a half within sibships.

A rare variant that runs in one large family needs more. Its own factor takes the covariance of two people's residuals
as ρΦᵢⱼ√(wᵢwⱼ), where w is the variance of a residual:

    1 + ρ Σᵢ≠ⱼ Φᵢⱼ gᵢgⱼ √(wᵢwⱼ) / Σ wg²        with ρ such that the mean over variants is λ

The product of a genotype with a centred covariate f has a factor of its own, in which fr takes the place of r, and FH̃F
that of H̃, for F = diag(f). It is near λ if relatives share f, and near 1 if their values are independent.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.models.family_sums import sum_over_related_pairs
from survscan.models.regression.likelihood import TINY, CovariateProjection
from survscan.models.relatedness import Relatedness

# The share of the people beyond which a variant's carriers are in too many families for its factor to differ from λ.
MAX_CARRIER_SHARE = 0.2
MIN_KINSHIP_FACTOR = 0.1  # unstratified pairs of siblings who all differ give 0.5
_MIN_MODEL_RATIO = 1e-6  # below it nothing is left to compare, as when each stratum is a pair of identical twins
_PEOPLE_FOR_MEDIAN = 1000  # about this many are enough to find the genotype that most people have


class _PairCovariances(NamedTuple):
    """The covariances ρΦᵢⱼ√(wᵢwⱼ) of relatives' residuals, for the pairs of a `Relatedness`."""

    pair_starts: Integers  # (people + 1,): person i is first in the pairs from pair_starts[i] up to pair_starts[i + 1]
    by_pair: Floats  # (pairs,)
    by_person: Floats  # (people,): the sum over the pairs that each is in


class ProductKinship(NamedTuple):
    """What relatives do to the score of an interaction's product, once it is adjusted for the main effect's."""

    factor: "KinshipFactor"
    relative_factor: float  # its λ over the main effect's
    # 1 + |c|, for the correlation c of the two scores. Taking them as independent understates no variance by more.
    dependence_bound: float


class KinshipFactor:
    """λ, as `overall`, and what a rare variant needs beyond it. People are in the order of the data.

    residuals: r, (people,).
    variances: w, (people,).
    projection: H̃. If tr(ΦH̃) / tr(H̃) is next to nothing, `overall` is 0.
    """

    def __init__(
        self, relatedness: Relatedness, residuals: Floats, variances: Floats, projection: CovariateProjection
    ) -> None:
        self._relatedness = relatedness
        self._variances = variances
        self._residuals = residuals
        self._projection = projection
        model_ratio = projection.trace_with_relatedness(relatedness) / float(projection.residual_variances.sum())
        self.overall = self._factor_of(residuals, model_ratio)
        self._of_main_effect = self.overall

    def of_product(self, covariate: Floats) -> ProductKinship:
        """For the product of a genotype with a covariate, (people,). If the data give it no factor, it takes λ."""
        order = self._projection.likelihood.risk_sets.order
        variances = self._projection.residual_variances
        centred = covariate - variances @ covariate[order] / variances.sum()
        weighted = centred * self._residuals
        model_variance = max(float(variances @ centred[order] ** 2), TINY)
        model_ratio = self._projection.trace_with_relatedness(self._relatedness, centred[order]) / model_variance
        own_factor = self._factor_of(weighted, model_ratio)
        if not own_factor > MIN_KINSHIP_FACTOR:
            return ProductKinship(self, relative_factor=1.0, dependence_bound=1.0)
        factor = copy(self)
        factor.overall = own_factor

        quadratic_form = self._relatedness.quadratic_form
        covariance = (quadratic_form(self._residuals + weighted) - quadratic_form(self._residuals - weighted)) / 4
        correlation = covariance / (quadratic_form(self._residuals) * quadratic_form(weighted)) ** 0.5
        return ProductKinship(factor, own_factor / self.overall, dependence_bound=1 + abs(correlation))

    def _factor_of(self, residuals: Floats, model_ratio: float) -> float:
        observed_ratio = self._relatedness.quadratic_form(residuals) / max(float(residuals @ residuals), TINY)
        return observed_ratio / model_ratio if model_ratio > _MIN_MODEL_RATIO else 0.0

    def family_excess(self, genotype: Floats) -> float:
        """One column's own factor over λ, and at least 1. It is (people,), centred, and on a genotype's scale."""
        people = len(genotype)
        common_value = float(np.median(genotype[:: max(1, people // _PEOPLE_FOR_MEDIAN)]))
        from_common = genotype - common_value
        sum_of_squares = float(self._variances @ genotype**2)
        if not sum_of_squares or self._of_main_effect <= 1:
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
        rho = (self._of_main_effect - 1) * self._variances.sum() / max(2 * float(by_pair @ pairs.correlation), TINY)
        by_pair *= rho
        by_person = np.bincount(np.append(pairs.first, pairs.second), np.tile(by_pair, 2), pairs.people)
        return _PairCovariances(
            pair_starts=np.searchsorted(pairs.first, np.arange(pairs.people + 1)),
            by_pair=by_pair,
            by_person=by_person.astype(np.float64),
        )
