"""The default tail of the Cox and proportional odds models: the larger of two saddlepoint p-values.

The model's own tail is right where the model is, even if a variant's carriers share a high risk. The tail from the
outcomes of people of like risk is right where the model is not. The larger of the two is safe in both cases.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.genotype_groups import GenotypeGrouper, GroupSums, chance_classes, flattened
from survscan.models.calibration.like_risk import LikeRiskTail
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.calibration.variance_factor import VarianceFactor, VariantMisfit
from survscan.models.regression.kinship_factor import KinshipFactor
from survscan.models.regression.likelihood import CovariateProjection, outlying_survivors
from survscan.stats.normal_tails import upper_deviates, upper_log_tails
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z, ScoreGroups, calibrated_z, needs_adjusted_genotypes

_HARDLY_RELATED = 1.02  # the kinship's factor, beyond which a tail is always doubled
_OUTLIERS_BY_CHANCE = 0.5  # people
_MOST_BY_CHANCE = 50.0  # z², for a P of 1e-12


@dataclass(frozen=True)
class _ModelledScores:
    """Scores with the distribution that the model gives them. Arrays have a value for each."""

    score: Floats
    counts: ScoreGroups
    independent: Floats  # Σ H̃ᵢᵢg²: the score's variance if people's residuals were independent
    unexplained: Floats  # its true variance over that, which is less where the covariates and strata explain it
    variance: Floats  # that share of the counts' variance

    @property
    def needs_adjusting(self) -> Flags:
        return needs_adjusted_genotypes(self.score, self.variance, self.counts)

    @property
    def carriers_effect(self) -> Floats:
        """log(observed/expected) for the events of a rare variant's carriers, or 0 if that is negative.

        In terms of cumulants it is log(1 + U κ₃/κ₂²), which serves any column, and is near 0 for a common variant.
        """
        return np.log1p((self.score * self.counts.third_cumulant / self.counts.variance**2).clip(min=0))


class EventCalibration(Calibration):
    """Scores and variances come divided by the kinship's factor. Threads can share one."""

    def __init__(
        self,
        projection: CovariateProjection,
        like_risk: LikeRiskTail,
        misfit: VarianceFactor,
        sample: AnalysedPeople,
        dependence: KinshipFactor | None,
        widening: float = 1.0,
    ) -> None:
        at = projection.likelihood
        in_data_order = at.risk_sets.in_data_order
        super().__init__(in_data_order(at.expected_events) > 0, dependence)
        self._misfit = misfit
        self._widening = widening  # of the like-risk draws' variance, for the product in an interaction
        self._projection = projection
        self._like_risk = like_risk
        self._sample = sample
        self._inflation = dependence.inflation if dependence else 1.0

        counts = at.event_counts()
        expected = in_data_order(counts.expected)
        classes, chance = chance_classes(expected, in_data_order(counts.chance))
        self._grouper = GenotypeGrouper(sample, classes, expected, chance, in_data_order(projection.variances))
        step = in_data_order(counts.step)
        self._steps = np.bincount(classes, expected * step) / np.maximum(np.bincount(classes, expected), 1e-300)
        # The counts know nothing of the fitted parameters, which take a little of every score's variance.
        self._left_by_fit = min(1.0, projection.variances.sum() / (expected * (1 - chance) @ step**2))

    def for_variant_fit(self, projection: CovariateProjection, widening: float) -> Self:
        """For a term's score at a variant's own fit. The outcomes of people of like risk stay those of the null fit."""
        return type(self)(projection, self._like_risk, self._misfit, self._sample, self._dependence, widening)

    def variance_factors(self, columns: GenotypeColumns) -> Floats:
        return self._variant_misfit(columns)

    def interaction_variance_factors(self, factors: FloatMatrix) -> Floats:
        """The variance factor of a genotype's product with each row of (terms, people), over the genotype's own."""
        return self._misfit.of_products(factors) / self._misfit.overall

    @cached_property
    def _variant_misfit(self) -> VariantMisfit:
        return VariantMisfit(self._misfit, self._sample)

    def largest_outlier_contribution(self, columns: GenotypeColumns) -> Floats:
        positions, residuals = self._outliers
        return np.abs(columns.matrix(positions) * residuals[:, None]).max(axis=0, initial=0) / self._inflation

    @cached_property
    def _outliers(self) -> tuple[Integers, Floats]:
        """Their positions in the genotype file, and their residuals."""
        at = self._projection.likelihood
        outliers = outlying_survivors(at.expected_events, _OUTLIERS_BY_CHANCE)
        return self._sample.positions[at.risk_sets.order[outliers]], at.residuals[outliers]

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        return variance / squares

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        modelled = self._modelled(self._grouper.of_columns(columns), score, variance)
        return self._deviates(columns, modelled), modelled.needs_adjusting

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        modelled = self._modelled(self._grouper.of_values(values), score, variance)
        if modelled.needs_adjusting[0]:
            values = self._projection.adjusted(values)
            modelled = self._modelled(self._grouper.of_values(values), score, variance)
            # Adjusted values have lost the fitted parameters' part already.
            modelled = replace(modelled, variance=modelled.variance / self._left_by_fit)
        return self._deviates(values, modelled)

    def _modelled(self, sums: GroupSums, score: Floats, variance: Floats) -> _ModelledScores:
        """With relatives, the expected events are divided by the kinship's factor, as for overdispersed counts."""
        groups = sums.groups
        independent = ScoreGroups(groups.values, flattened(sums.statistic_sums), np.zeros(groups.values.shape))
        unexplained = variance * self._inflation / independent.variance
        values = independent.centred * self._steps.repeat(sums.values.shape[2])
        counts = ScoreGroups(values, groups.expected / self._inflation, groups.event_probability)
        variance = unexplained * self._left_by_fit * counts.variance
        return _ModelledScores(score, counts, independent.variance, unexplained, variance)

    def _deviates(self, genotypes: GenotypeColumns | Floats, modelled: _ModelledScores) -> Floats:
        """The smaller of the two tails' |z|."""
        score = modelled.score
        effect = modelled.carriers_effect
        by_model = calibrated_z(score, modelled.variance, modelled.counts)
        by_like_risk = self._like_risk.deviates(genotypes, score * self._inflation, self._scale(modelled), effect)
        z = np.minimum(by_model, by_like_risk / self._inflation**0.5)
        return z if self._inflation > _HARDLY_RELATED else self._with_reachable_side(z, genotypes, modelled)

    def _scale(self, modelled: _ModelledScores) -> Floats:
        """Each score's variance, over the one that the like-risk draws give it.

        A genotype that goes with the outcome by chance seems to be explained by the risk sets. That is the very
        thing that is tested, so its part is given back, or a small study's P would be too small.
        """
        by_chance = np.minimum((modelled.score * self._inflation) ** 2 / modelled.independent, _MOST_BY_CHANCE)
        given_back = self._like_risk.lost_to_risk_sets * by_chance
        unexplained = np.maximum(modelled.unexplained, np.minimum(modelled.unexplained + given_back, 1))
        return unexplained * self._widening

    def _with_reachable_side(self, z: Floats, genotypes: GenotypeColumns | Floats, modelled: _ModelledScores) -> Floats:
        """Double a tail only as far as the other side could give one so small, as in Blaker's (2000) test.

        Carriers who expect E events have none with the chance e^−E, at z² = E. So the other side cannot reach a tail
        of e^−L before z² = L, and adds no more than the chance of that. The observed side is then raised from the
        saddlepoint's smooth tail to the mid-p of a count, which is (b/2) coth(b/2) times it.
        """
        counts = modelled.counts
        effect = modelled.carriers_effect
        log_tail = upper_log_tails(z)
        reach = np.maximum(-log_tail, SADDLEPOINT_ABOVE_Z**2)
        few_expected = counts.variance**3 < reach * counts.third_cumulant**2
        chosen = np.flatnonzero(few_expected & (effect > 0) & np.isfinite(z))
        if not len(chosen):
            return z
        opposite = -np.sign(modelled.score) * np.sqrt(reach * modelled.variance)
        genotypes = genotypes.take(chosen) if isinstance(genotypes, GenotypeColumns) else genotypes
        no_effect = np.zeros(len(chosen))
        other_z = self._like_risk.deviates(genotypes, opposite[chosen], self._scale(modelled)[chosen], no_effect)
        other_side = np.exp(np.fmin(upper_log_tails(other_z) - log_tail[chosen], 0))
        mid_p = effect[chosen] / 2 / np.tanh(effect[chosen] / 2)
        z[chosen] = upper_deviates(log_tail[chosen] + np.log(np.minimum((mid_p + other_side) / 2, 1)))
        return z
