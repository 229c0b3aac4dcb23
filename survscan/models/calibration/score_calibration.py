"""Giving a model's scores their saddlepoint tails."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import CODE_IS_CALLED, DosageColumns, GenotypeColumns
from survscan.models.calibration.genotype_groups import GenotypeGrouper, split_into_chunks
from survscan.models.regression.kinship_factor import MOST_CARRIERS, KinshipFactor
from survscan.stats.empirical_tails import PooledResiduals
from survscan.stats.saddlepoint import ScoreGroups

# What the covariates, strata and risk sets leave of a column that has one centred value a person.
Adjuster = Callable[[Floats], Floats]
_FAINT = 0.25  # calls that differ are at least 0.5 from their mean


class Calibration(ABC):
    """Both `of_` methods return the |z| whose normal p-value is the saddlepoint one, or NaN if there is none.

    They take scores with the model's variance. A score that is too near 0 for them has that variance times `misfit`.
    """

    def __init__(self, at_risk: Flags, dependence: KinshipFactor | None) -> None:
        self._at_risk = at_risk
        self._dependence = dependence

    def of_columns(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> Floats:
        z = np.empty(len(columns))
        by_person = np.empty(len(columns), bool)
        for chunk in split_into_chunks(columns, np.arange(len(columns))):
            z[chunk], by_person[chunk] = self._z_by_genotype(columns.take(chunk), score[chunk], variance[chunk])
        for c in np.flatnonzero(by_person).tolist():
            z[c] = self._one(columns.centred_column(c), score[c], variance[c])
        if self._dependence:
            for c in np.flatnonzero(_may_be_rare(columns)).tolist():
                z[c] /= self._dependence.excess(columns.centred_column(c)) ** 0.5
        return np.where((z > 0) & (z < np.inf), z, np.nan)

    def of_values(self, values: Floats, score: float, variance: float) -> float:
        """For a column with one centred value a person, on the scale of a genotype."""
        z = self._one(values, score, variance)
        z /= self._dependence.excess(values) ** 0.5 if self._dependence else 1
        return z if 0 < z < np.inf else np.nan

    def _one(self, values: Floats, score: float, variance: float) -> float:
        # If its carriers are never at risk, a score rests on others' small dosages, which would all share one bin.
        if 0 < (reach := np.abs(values * self._at_risk).max()) < _FAINT:
            values, score, variance = (values / reach).clip(-1, 1), score / reach, variance / reach**2
        return float(self._z_by_person(values, np.array([score]), np.array([variance]))[0])

    def variance_factors(self, columns: GenotypeColumns) -> Floats:
        """The factor on each column's variance, for what the model gets wrong."""
        return np.ones(len(columns))

    def largest_outlier_contribution(self, columns: GenotypeColumns) -> Floats:
        """The most that any one person with an outlying residual adds to each column's score, on either side."""
        return np.zeros(len(columns))

    @abstractmethod
    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        """With each score taken as a binomial count of events among its carriers, the chance of one."""

    @abstractmethod
    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        """With people grouped by their genotypes as they are, and where those groups will not do."""

    @abstractmethod
    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats: ...


class ResidualCalibration(Calibration):
    """A residual is a draw from all the residuals, as in SPACox (Bi et al. 2020), or a sum of `draws` of them."""

    _LITTLE_LEFT = 0.3  # of a score's variance, after the covariates. Relatives alone seldom take as much.

    def __init__(self, residuals: Floats, draws: Floats, adjust: Adjuster, sample: AnalysedPeople) -> None:
        super().__init__(draws > 0, None)
        nothing = np.zeros(len(draws))
        self._grouper = GenotypeGrouper(sample, nothing.astype(np.int64), draws, nothing, nothing)
        self._residuals, self._adjust = PooledResiduals.from_residuals(residuals), adjust

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        return self._residuals.event_probability * variance / (squares * self._residuals.variance)

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        groups = self._grouper.of_columns(columns).groups
        return self._residuals.calibrated_z(score, variance, groups), self._explained(variance, groups)

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        groups = self._grouper.of_values(values).groups
        if self._explained(variance, groups)[0]:
            groups = self._grouper.of_values(self._adjust(values)).groups
        return self._residuals.calibrated_z(score, variance, groups)

    def _explained(self, variance: Floats, groups: ScoreGroups) -> Flags:
        return variance < self._LITTLE_LEFT * self._residuals.variance * groups.variance


def _may_be_rare(columns: GenotypeColumns) -> Flags:
    if isinstance(columns, DosageColumns):
        return np.ones(len(columns), bool)
    people = columns.calls.hard_calls.people_by_code[:, CODE_IS_CALLED]
    return people.max(axis=1) >= (1 - MOST_CARRIERS) * people.sum(axis=1)
