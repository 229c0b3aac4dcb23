"""A score's tail from the outcomes of people of like risk, which does not rest on the model being right."""

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.genotypes.calls import HardCalls, Sample
from survscan.genotypes.coded_columns import Columns
from survscan.models.calibration.genotype_groups import Grouper, flattened
from survscan.models.regression.likelihood import Likelihood
from survscan.models.regression.likelihood_projection import Projection
from survscan.stats.empirical_tails import LikeRiskResiduals
from survscan.stats.saddlepoint import Groups

_EFFECT_STEP = 0.75  # between the log hazard ratios for which residuals are tabulated
_MOST_STEPS = 4  # so that an `effect_index` from 0 to 4 stands for a hazard ratio from 1 to 20
_LEAST_SHARE = 0.1  # of a score that stays evidence, since the saddlepoint needs a side to be on
_LEAST_Z = 0.5  # a set takes the variance that gives a score its P, and one near 1 would swamp the other variants


class LikeRiskTail:
    """The null fit's residuals by class of risk. `classes` is in the order of the risk sets. Threads can share one.

    The score is the best statistic only against a small effect. Against a rare variant's large one it ignores how
    early the events came, and would lose a sixth of −log P. So a residual here is the person's log-likelihood ratio
    for about the carriers' own log hazard ratio b, divided by b. As b goes to 0, that is the martingale residual.
    """

    def __init__(self, projection: Projection, classes: Integers, sample: Sample) -> None:
        self._at = projection.likelihood
        self._classes = classes
        self._sample = sample
        self._class_samples = [sample.of(self._at.risk_sets.order[classes == k]) for k in range(classes.max() + 1)]
        self._residuals_by_effect: dict[int, LikeRiskResiduals] = {}
        self._groupers_by_effect: dict[int, Grouper] = {}
        # A genotype with the score U has the part r U/r'r. This times U² is Σ H̃ᵢᵢg² − g'H̃g for that part.
        r = self._at.residuals
        in_model = r @ projection.covariance_times(r[:, None])[:, 0]
        self.lost_to_risk_sets = (projection.variances @ r**2 - in_model) / max(float(r @ r), 1e-9) ** 2

    def deviates(self, genotypes: Columns | Floats, score: Floats, scale: Floats, effect: Floats) -> Floats:
        """The |z| for twice the tail on the observed side.

        genotypes: columns, or one centred value a person. The others have a value for each column: `scale` is its
        variance over the one that the draws give it, and `effect` is the carriers' log hazard ratio.
        """
        effect_indices = np.rint(effect / _EFFECT_STEP).clip(0, _MOST_STEPS).astype(np.int64)
        z = np.empty(len(score))
        for effect_index in np.unique(effect_indices).tolist():
            chosen = np.flatnonzero(effect_indices == effect_index)
            some = genotypes.take(chosen) if isinstance(genotypes, Columns) else genotypes
            people, gain = self._grouped(some, effect_index)
            residuals = self._residuals(effect_index)
            side = np.sign(score[chosen])
            size = np.abs(score[chosen])
            # Where a wrong model gives the carriers' classes a mean residual, that part of the score is no evidence.
            evidence = size + side * (gain - residuals.mean_score(people))
            if not effect_index:  # nor does a mean of the other sign add any
                evidence = np.minimum(evidence, size)
            z[chosen] = residuals.calibrated_z(side * np.maximum(evidence, _LEAST_SHARE * size), scale[chosen], people)
        return np.maximum(z, _LEAST_Z)

    def _grouped(self, genotypes: Columns | Floats, effect_index: int) -> tuple[Groups, Floats | float]:
        """The people at risk by class and genotype, and what this effect's residuals add to each column's score."""
        if not effect_index and isinstance(genotypes, Columns) and isinstance(genotypes.calls, HardCalls):
            counts = np.hstack([genotypes.calls.people_by_code_among(each) for each in self._class_samples])
            values = np.tile(genotypes.centred, len(self._class_samples))
            return Groups(values, counts.astype(np.float64), np.zeros(values.shape)), 0.0
        grouper = self._grouper(effect_index)
        sums = grouper.of_columns(genotypes) if isinstance(genotypes, Columns) else grouper.of_values(genotypes)
        mean = (sums.groups.values - sums.groups.centred)[:, 0]
        return sums.groups, flattened(sums.tracked_by_value).sum(axis=1) - mean * flattened(sums.tracked).sum(axis=1)

    def _residuals(self, effect_index: int) -> LikeRiskResiduals:
        if effect_index not in self._residuals_by_effect:
            residuals = _log_likelihood_ratios(self._at, effect_index)
            self._residuals_by_effect[effect_index] = LikeRiskResiduals(residuals, self._classes)
        return self._residuals_by_effect[effect_index]

    def _grouper(self, effect_index: int) -> Grouper:
        """It counts the people at risk, and tracks what this effect's residuals add to the martingale ones."""
        if effect_index not in self._groupers_by_effect:
            in_data_order = self._at.risk_sets.in_data_order
            at_risk = in_data_order(np.ones(len(self._classes)))
            classes = in_data_order(self._classes.astype(np.float64)).astype(np.int64)
            added = in_data_order(_log_likelihood_ratios(self._at, effect_index) - self._at.residuals)
            no_chance = np.zeros(len(at_risk))
            self._groupers_by_effect[effect_index] = Grouper(self._sample, classes, at_risk, no_chance, added)
        return self._groupers_by_effect[effect_index]


def _log_likelihood_ratios(at: Likelihood, effect_index: int) -> Floats:
    """Each person's, over b, if their log hazard alone rose by b: δ − (μ/p) log(1 + p(e^b − 1))/b."""
    if not effect_index:
        return at.residuals
    effect = effect_index * _EFFECT_STEP
    chance = at.chance_in_fits().clip(min=1e-12)
    return at.risk_sets.event - at.expected / chance * np.log1p(chance * np.expm1(effect)) / effect
