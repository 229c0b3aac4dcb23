"""The tail of a rank score, with each person's residual drawn from those of people with a like index."""

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.genotypes.calls import Sample
from survscan.genotypes.coded_columns import Columns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.rank.rank_scores import Working
from survscan.stats.empirical_tails_empirical import GroupedResiduals, Residuals

_PEOPLE_A_GROUP, _MOST_GROUPS = 100, 16
_LEAST_Z = 0.5  # a set takes the variance that gives a score its P, and one near 1 would swamp the other variants


class RankCalibration(Calibration):
    """A residual's spread and skew follow the index: an unlikely case has a small variance, and a large residual."""

    def __init__(self, working: Working, index: Floats, sample: Sample) -> None:
        super().__init__(np.ones(sample.size, bool), None)
        index, groups = index[working.order], min(max(sample.size // _PEOPLE_A_GROUP, 1), _MOST_GROUPS)
        group = np.unique(np.sort(index).searchsorted(index) * groups // sample.size, return_inverse=True)[1]
        self._working, self._pooled = working, Residuals.of(working.residuals)
        self._grouped = GroupedResiduals(working.residuals, group)
        self._variances = working.scale * working.weights.diagonal()

    def event_chance(self, variance: Floats, squares: Floats) -> Floats:
        return self._pooled.event_chance * variance / (squares * self._pooled.variance)

    def _by_genotype(self, columns: Columns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        return np.empty(len(columns)), np.ones(len(columns), bool)

    def _by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        """z goes back to a score by the variance of unrelated people, so what relatives add stays allowed for."""
        left = self._working.left_of(values[self._working.order])
        unrelated = float(self._variances @ left**2)
        # Someone with an extreme covariate has no neighbours, so hardly a residual, and their relatives can leave them
        # a huge value. With a draw of their group's size, that one term would be the whole score.
        lone = np.abs(left) > 2 * np.ptp(values)
        left[lone] *= np.sqrt(self._variances[lone] / self._variances.mean())
        deviate = self._grouped.calibrated_z(float(score[0] / variance[0] ** 0.5), unrelated, left)
        return np.maximum([deviate], _LEAST_Z)
