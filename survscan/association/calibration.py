"""Giving a model's scores their saddlepoint tails."""

from functools import cached_property

import numpy as np

from survscan.arrays import Floats
from survscan.calls import Sample
from survscan.columns import Columns
from survscan.models.base import NullModel
from survscan.pvalues.saddlepoint import Grouper, Groups, calibrated_z, needs_adjusting


class Calibration:
    """Each method returns the |z| whose normal p-value is the saddlepoint one, or NaN if there is none."""

    def __init__(self, model: NullModel, sample: Sample) -> None:
        self._model = model
        self._expected, self._poisson = sample.in_file_order(model.expected), not model.chance.any()

    @cached_property
    def _group(self) -> Grouper:
        """Most Cox scans never need it."""
        return Grouper(self._model.expected, self._model.chance)

    def of_columns(self, columns: Columns, score: Floats, variance: Floats) -> Floats:
        z, by_person = np.empty(len(columns)), np.ones(len(columns), bool)
        if self._poisson:  # counts add up, so the four codes are the groups
            groups = Groups(columns.centred, columns.calls.group_sums(self._expected), np.zeros((len(columns), 4)))
            z, by_person = calibrated_z(score, variance, groups), needs_adjusting(score, variance, groups)
        for c in np.flatnonzero(by_person):
            z[c] = self.of_values(columns.take(np.array([c])).weighted_sum(np.ones(1)), score[c], variance[c])
        return np.where((z > 0) & (z < np.inf), z, np.nan)

    def of_values(self, values: Floats, score: float, variance: float) -> float:
        """For a column with one centred value a person, on the scale of a genotype."""
        scores, variances, groups = np.array([score]), np.array([variance]), self._group(values)
        if needs_adjusting(scores, variances, groups)[0]:
            groups = self._group(self._model.adjusted(values))
        z = float(calibrated_z(scores, variances, groups)[0])
        return z if 0 < z < np.inf else np.nan
