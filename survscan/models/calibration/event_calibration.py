"""The default tail of the Cox and proportional odds models: the larger of two saddlepoint p-values.

The model's tail takes each person's events as a Poisson or binomial count, with the mean that the null fit gives it.
It is right where the model is, even if a variant's carriers share a high risk. The like-risk tail, of `like_risk`,
takes the outcomes of people of like risk, and is right where the model is not. The larger of the two is safe in both
cases.

g is a centred genotype and U = g'r its score, where r holds the residuals (the Cox model's martingale residuals). H̃ is
their covariance under the model, so U has the variance g'H̃g.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.genotype_groups import GenotypeGrouper, GroupSums, flatten_groups, probability_classes
from survscan.models.calibration.like_risk import LikeRiskTail, take_columns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.calibration.variance_factor import VarianceFactor, VariantVarianceFactors
from survscan.models.regression.kinship_factor import KinshipFactor
from survscan.models.regression.likelihood import TINY, CovariateProjection, outlying_survivors
from survscan.stats.normal_tails import upper_deviates, upper_log_tails
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z, ScoreGroups, calibrated_z, needs_adjusted_genotypes

_ALWAYS_DOUBLE_ABOVE_KINSHIP_FACTOR = 1.02  # beyond it, P is always twice the tail on the observed side
_OUTLIERS_BY_CHANCE = 0.5  # the people whom a right model would have counted as outliers
# A score's variance is at most twice that of its groups, as in matched pairs, unless they hide differences in dosage.
_MAX_UNEXPLAINED_SHARE = 4.0
_MAX_CHISQ_BY_CHANCE = 50.0  # the z² of a P of 1e-12


@dataclass(frozen=True)
class _ModelledScores:
    """Scores with the distribution that the model gives them. Each array is (columns,)."""

    score: Floats
    counts: ScoreGroups  # the counts of events that each score is a weighted sum of
    independent_variance: Floats  # Σ H̃ᵢᵢg²: the score's variance if people's residuals were independent
    unexplained_share: Floats  # its true variance over that, which is less where the covariates and strata explain it
    variance: Floats  # that share of the counts' variance

    @property
    def needs_adjusted_genotypes(self) -> Flags:
        return needs_adjusted_genotypes(self.score, self.variance, self.counts)

    @property
    def carriers_effect(self) -> Floats:
        """log(observed/expected) for the events of a rare variant's carriers, or 0 if that is negative.

        In terms of cumulants it is log(1 + U κ₃/κ₂²), which serves any column, and is near 0 for a common variant.
        """
        relative_excess = self.score * self.counts.third_cumulant / self.counts.variance**2
        return np.log1p(np.fmax(relative_excess, 0))


class _Outliers(NamedTuple):
    """The people who stayed free of the event far longer than the model allows."""

    positions: Integers  # in the genotype file
    residuals: Floats


class EventCalibration(Calibration):
    """The calibration of a Cox or proportional odds model. It is safe to share between threads.

    The scores and variances that it takes come divided by the kinship's factor, as the model's scorers give them.

    projection: at the fit that the scores are from.
    like_risk, variance_factor: always those of the null fit.
    interaction_factor: multiplies the variance of the like-risk draws, for the product in an interaction.
    """

    def __init__(
        self,
        projection: CovariateProjection,
        like_risk: LikeRiskTail,
        variance_factor: VarianceFactor,
        sample: AnalysedPeople,
        kinship: KinshipFactor | None,
        interaction_factor: float = 1.0,
    ) -> None:
        likelihood = projection.likelihood
        in_data_order = likelihood.risk_sets.in_data_order
        super().__init__(in_data_order(likelihood.expected_events) > 0, kinship)
        self._projection = projection
        self._like_risk = like_risk
        self._variance_factor = variance_factor
        self._sample = sample
        self._kinship_factor = kinship.overall if kinship else 1.0
        self._interaction_factor = interaction_factor

        counts = likelihood.event_counts()
        expected = in_data_order(counts.expected)
        classes, event_probability = probability_classes(expected, in_data_order(counts.event_probability))
        residual_variances = in_data_order(projection.residual_variances)
        self._grouper = GenotypeGrouper(sample, classes, expected, event_probability, residual_variances)

        # What an event adds to a residual, on average over each class.
        residual_per_event = in_data_order(counts.residual_per_event)
        expected_by_class = np.maximum(np.bincount(classes, expected), TINY)
        self._residual_per_event = np.bincount(classes, expected * residual_per_event) / expected_by_class

        # The counts know nothing of the fitted parameters, which take a little of every score's variance.
        variance_of_counts = expected * (1 - event_probability) @ residual_per_event**2
        self._share_left_by_fit = min(1.0, projection.residual_variances.sum() / variance_of_counts)

    def for_variant_fit(
        self, projection: CovariateProjection, interaction_factor: float, kinship: KinshipFactor | None = None
    ) -> Self:
        """The calibration for a term's score at a variant's own fit, which `projection` is from.

        `interaction_factor` is the term's value of `interaction_variance_factors`. The outcomes of people of like risk
        stay those of the null fit. `kinship` is the term's own factor, if it is not the main effect's.
        """
        return type(self)(
            projection,
            self._like_risk,
            self._variance_factor,
            self._sample,
            kinship or self._kinship,
            interaction_factor,
        )

    def variance_factors(self, columns: GenotypeColumns) -> Floats:
        return self._variant_variance_factors(columns)

    def interaction_variance_factors(self, multipliers: FloatMatrix) -> Floats:
        """The variance factor of a genotype's product with each row of (terms, people), over the genotype's own."""
        return self._variance_factor.of_products(multipliers) / self._variance_factor.overall

    def largest_outlier_contribution(self, columns: GenotypeColumns) -> Floats:
        contributions = columns.matrix(self._outliers.positions) * self._outliers.residuals[:, None]
        return np.abs(contributions).max(axis=0, initial=0) / self._kinship_factor

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        return variance / squares

    @cached_property
    def _variant_variance_factors(self) -> VariantVarianceFactors:
        return VariantVarianceFactors(self._variance_factor, self._sample)

    @cached_property
    def _outliers(self) -> _Outliers:
        likelihood = self._projection.likelihood
        is_outlier = outlying_survivors(likelihood.expected_events, _OUTLIERS_BY_CHANCE)
        return _Outliers(
            positions=self._sample.positions[likelihood.risk_sets.order[is_outlier]],
            residuals=likelihood.residuals[is_outlier],
        )

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        modelled = self._model_scores(self._grouper.of_columns(columns), score, variance)
        groups_too_coarse = modelled.unexplained_share > _MAX_UNEXPLAINED_SHARE
        return self._z_of_larger_tail(columns, modelled), modelled.needs_adjusted_genotypes | groups_too_coarse

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        modelled = self._model_scores(self._grouper.of_values(values), score, variance)
        if modelled.needs_adjusted_genotypes[0]:
            values = self._projection.adjusted_genotype(values)
            modelled = self._model_scores(self._grouper.of_values(values), score, variance)
            # Adjusted values have lost the fitted parameters' part already.
            modelled = replace(modelled, variance=modelled.variance / self._share_left_by_fit)
        return self._z_of_larger_tail(values, modelled)

    def _model_scores(self, sums: GroupSums, score: Floats, variance: Floats) -> _ModelledScores:
        """Take each score as a weighted sum of its groups' counts of events.

        With relatives, the expected events are divided by the kinship's factor, as for overdispersed counts.
        """
        groups = sums.groups
        # The same groups, weighted by their Σ H̃ᵢᵢ.
        independent = ScoreGroups(
            values=groups.values,
            expected=flatten_groups(sums.statistic_sums),
            event_probability=np.zeros(groups.values.shape),
        )
        unexplained_share = variance * self._kinship_factor / independent.variance
        levels = sums.values.shape[2]
        counts = ScoreGroups(
            values=independent.centred * self._residual_per_event.repeat(levels),
            expected=groups.expected / self._kinship_factor,
            event_probability=groups.event_probability,
        )
        return _ModelledScores(
            score=score,
            counts=counts,
            independent_variance=independent.variance,
            unexplained_share=unexplained_share,
            variance=unexplained_share * self._share_left_by_fit * counts.variance,
        )

    def _z_of_larger_tail(self, genotypes: GenotypeColumns | Floats, modelled: _ModelledScores) -> Floats:
        effect = modelled.carriers_effect
        model_z = calibrated_z(modelled.score, modelled.variance, modelled.counts)
        undivided_score = modelled.score * self._kinship_factor
        variance_ratio = self._like_risk_variance_ratio(modelled)
        like_risk_z = self._like_risk.calibrated_z(genotypes, undivided_score, variance_ratio, effect)
        z = np.minimum(model_z, like_risk_z / self._kinship_factor**0.5)
        if self._kinship_factor > _ALWAYS_DOUBLE_ABOVE_KINSHIP_FACTOR:
            return z
        return self._limit_doubling(z, genotypes, modelled)

    def _like_risk_variance_ratio(self, modelled: _ModelledScores) -> Floats:
        """Each score's variance, over the one that the like-risk draws give it.

        A genotype that goes with the outcome by chance seems to be explained by the risk sets. That is the very
        thing that is tested, so its part is given back, or a small study's P would be too small.
        """
        chisq = (modelled.score * self._kinship_factor) ** 2 / modelled.independent_variance
        given_back = self._like_risk.variance_lost_to_risk_sets * np.minimum(chisq, _MAX_CHISQ_BY_CHANCE)
        restored_share = np.minimum(modelled.unexplained_share + given_back, 1)
        return np.maximum(modelled.unexplained_share, restored_share) * self._interaction_factor

    def _limit_doubling(self, z: Floats, genotypes: GenotypeColumns | Floats, modelled: _ModelledScores) -> Floats:
        """Double a tail only as far as the other side could give one so small, as in Blaker's (2000) test.

        Carriers who expect E events have none with the probability e^−E, at z² = E. So the other side cannot reach a
        tail of e^−L before z² = L, and adds no more than the probability of that. The observed side is then raised from
        the saddlepoint's smooth tail to the mid-p of a count, which is (b/2) coth(b/2) times it for the carriers' log
        hazard ratio b. It changes `z` in place, and returns it.
        """
        counts = modelled.counts
        effect = modelled.carriers_effect
        log_tail = upper_log_tails(z)
        least_opposite_chisq = np.maximum(-log_tail, SADDLEPOINT_ABOVE_Z**2)  # L
        expect_too_few = counts.variance**3 < least_opposite_chisq * counts.third_cumulant**2  # E = κ₂³/κ₃²
        chosen = np.flatnonzero(expect_too_few & (effect > 0) & np.isfinite(z))
        if not len(chosen):
            return z

        opposite_score = -np.sign(modelled.score) * np.sqrt(least_opposite_chisq * modelled.variance)
        opposite_z = self._like_risk.calibrated_z(
            take_columns(genotypes, chosen),
            score=opposite_score[chosen],
            variance_ratio=self._like_risk_variance_ratio(modelled)[chosen],
            effect=np.zeros(len(chosen)),
        )
        # Each side's part of P, as a multiple of the observed tail. Doubling would make their sum 2.
        opposite_side = np.exp(np.fmin(upper_log_tails(opposite_z) - log_tail[chosen], 0))
        observed_side = effect[chosen] / 2 / np.tanh(effect[chosen] / 2)
        share_of_doubled = np.minimum((observed_side + opposite_side) / 2, 1)
        z[chosen] = upper_deviates(log_tail[chosen] + np.log(share_of_doubled))
        return z
