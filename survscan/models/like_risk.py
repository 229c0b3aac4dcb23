"""A score's tail from the outcomes of people of like risk, which does not rest on the model being right."""

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.calls import Sample
from survscan.columns import Columns
from survscan.models.genotype_groups import Grouper, flattened
from survscan.models.likelihood import Likelihood
from survscan.models.projection import Projection
from survscan.pvalues.like_risk import LikeRiskResiduals

_EFFECT_STEP = 0.75  # between the log hazard ratios for which residuals are tabulated
_MOST_STEPS = 4
_LEAST_Z = 0.5  # a set takes the variance that gives a score its P, and one near 1 would swamp the other variants


class LikeRiskTail:
    """Threads can share one. `classes` is in the order of the risk sets.

    The score is the best statistic only against a small effect. Against a rare variant's large one it ignores how
    early the events came, and would lose a sixth of −log P. So a residual here is the person's log-likelihood ratio
    for about the carriers' own log hazard ratio b, divided by b. As b goes to 0, that is the martingale residual.
    """

    def __init__(self, projection: Projection, classes: Integers, sample: Sample) -> None:
        self._at = at = projection.likelihood
        self.misfit = projection.misfit
        # A genotype with the score U has the part r U/r'r. This times U² is Σ H̃ᵢᵢg² − g'H̃g for that part.
        r = at.residuals
        in_model = r @ projection.covariance_times(r[:, None])[:, 0]
        self.lost_to_risk_sets = (projection.variances @ r**2 - in_model) / (r @ r) ** 2
        self._classes = classes
        self._sample = sample
        self._by_step: dict[int, tuple[Grouper, LikeRiskResiduals]] = {}

    def deviates(self, genotypes: Columns | Floats, score: Floats, unexplained: Floats, effect: Floats) -> Floats:
        """The |z| for twice the tail on the observed side.

        genotypes: columns, or one centred value a person. The others have a value for each column: `unexplained` is
        the share of its variance that the design leaves, and `effect` is the carriers' log hazard ratio.
        """
        steps = np.rint(effect / _EFFECT_STEP).clip(0, _MOST_STEPS).astype(np.int64)
        z = np.empty(len(score))
        for step in np.unique(steps).tolist():
            chosen = np.flatnonzero(steps == step)
            grouper, residuals = self._tabulated(step)
            if isinstance(genotypes, Columns):
                sums = grouper.of_columns(genotypes.take(chosen))
            else:
                sums = grouper.of_values(genotypes)
            people = sums.groups
            centre = (people.values - people.centred)[:, 0]
            gain = flattened(sums.tracked_by_value).sum(axis=1) - centre * flattened(sums.tracked).sum(axis=1)
            # Where a wrong model gives the carriers' classes a mean residual, that part of the score is no evidence.
            side = np.sign(score[chosen])
            evidence = side * (score[chosen] + gain - residuals.mean_score(people))
            if not step:
                evidence = np.minimum(evidence, np.abs(score[chosen]))
            statistic = side * np.maximum(evidence, 0.1 * np.abs(score[chosen]))
            z[chosen] = residuals.calibrated_z(statistic, unexplained[chosen], people)
        return np.maximum(z, _LEAST_Z)

    def _tabulated(self, step: int) -> tuple[Grouper, LikeRiskResiduals]:
        """The grouper counts the people at risk, and tracks what their residuals gain over the martingale ones."""
        if step not in self._by_step:
            at, in_data_order = self._at, self._at.risk_sets.in_data_order
            residuals = _log_likelihood_ratios(at, step * _EFFECT_STEP) if step else at.residuals
            at_risk = in_data_order(np.ones(len(residuals)))
            classes = in_data_order(self._classes.astype(np.float64)).astype(np.int64)
            grouper = Grouper(self._sample, classes, at_risk, 0 * at_risk, in_data_order(residuals - at.residuals))
            self._by_step[step] = grouper, LikeRiskResiduals(residuals, self._classes)
        return self._by_step[step]


def _log_likelihood_ratios(at: Likelihood, effect: float) -> Floats:
    """Each person's, over `effect`, if their log hazard alone rose by that: δ − (μ/p) log(1 + p(e^b − 1))/b."""
    chance = at.chance_in_fits().clip(min=1e-12)
    return at.risk_sets.event - at.expected / chance * np.log1p(chance * np.expm1(effect)) / effect
