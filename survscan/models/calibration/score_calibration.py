"""Saddlepoint tails for a model's scores: the steps that all models share, and the tail from pooled residuals.

A rare variant's score is skewed, and the normal tail gives it too many small p-values. A calibration returns the
calibrated z instead: the |z| whose two-sided normal p-value is the saddlepoint one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import DosageColumns, GenotypeColumns
from survscan.genotypes.plink_codes import CODE_IS_CALLED
from survscan.models.calibration.genotype_groups import GenotypeGrouper, split_into_chunks
from survscan.models.regression.kinship_factor import MAX_CARRIER_SHARE, KinshipFactor
from survscan.stats.empirical_tails import PooledResiduals
from survscan.stats.saddlepoint import ScoreGroups

# Gives what the covariates, strata and risk sets leave of a centred column. Both are (people,), in the data's order.
GenotypeAdjuster = Callable[[Floats], Floats]

# A column whose values are all nearer 0 than this is scaled up. Calls that differ are at least 0.5 from their mean.
_MIN_LARGEST_VALUE = 0.25
# A column is adjusted if the covariates leave less than this share of its variance. Relatives seldom take as much.
_MIN_UNEXPLAINED_SHARE = 0.3


class Calibration(ABC):
    """Turns one model's scores into calibrated z's.

    Its methods take scores with the model's own variance. A score that is too near 0 to need a saddlepoint is tested
    against that variance times its `variance_factors` instead.

    at_risk: (people,), in the order of the data: who can add to a score.
    kinship: the kinship's factor, if the model takes relatives as independent.
    """

    def __init__(self, at_risk: Flags, kinship: KinshipFactor | None) -> None:
        self._at_risk = at_risk
        self._kinship = kinship

    def of_columns(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> Floats:
        """The calibrated z of each column, or NaN where there is none. The arrays and the result are (columns,).

        The subclass gives the tail. That of the Cox model is in `event_calibration`.
        """
        z = np.empty(len(columns))
        needs_each_person = np.empty(len(columns), bool)
        # If everyone at risk has a tiny dosage, they all share one group, whose z means nothing.
        with np.errstate(divide="ignore", invalid="ignore"):
            for chunk in split_into_chunks(columns, np.arange(len(columns))):
                z[chunk], needs_each_person[chunk] = self._z_by_genotype(
                    columns.take(chunk), score[chunk], variance[chunk]
                )
        if isinstance(columns, DosageColumns):
            is_faint = columns.central_power_sums.squares < _MIN_LARGEST_VALUE**2
            needs_each_person |= is_faint | ~((z > 0) & (z < np.inf))
        for column in np.flatnonzero(needs_each_person).tolist():
            z[column] = self._z_of_one_column(columns.centred_column(column), score[column], variance[column])
        if self._kinship:
            for column in np.flatnonzero(_may_be_rare(columns)).tolist():
                z[column] /= self._kinship.family_excess(columns.centred_column(column)) ** 0.5
        return np.where((z > 0) & (z < np.inf), z, np.nan)

    def of_values(self, values: Floats, score: float, variance: float) -> float:
        """The calibrated z of any one column, such as a burden, or NaN if there is none.

        values: (people,), in the order of the data, centred and on the scale of a genotype.
        """
        z = self._z_of_one_column(values, score, variance)
        if self._kinship:
            z /= self._kinship.family_excess(values) ** 0.5
        return z if 0 < z < np.inf else np.nan

    def variance_factors(self, columns: GenotypeColumns) -> Floats:
        """The factor on each column's variance, for what the model gets wrong."""
        return np.ones(len(columns))

    def largest_outlier_contribution(self, columns: GenotypeColumns) -> Floats:
        """The most that any one person with an outlying residual adds to each column's score, on either side."""
        return np.zeros(len(columns))

    @abstractmethod
    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        """With each score taken as a binomial count of events among its carriers, the probability of an event.

        variance: (columns,), the model's variance of the scores.
        squares: (columns,), the sum of the carriers' squared genotypes.
        """

    def _z_of_one_column(self, values: Floats, score: float, variance: float) -> float:
        # If its carriers are never at risk, a score rests on others' small dosages, which would all share one level.
        largest = np.abs(np.where(self._at_risk, values, 0)).max()
        if 0 < largest < _MIN_LARGEST_VALUE:
            values = (values / largest).clip(-1, 1)
            score = score / largest
            variance = variance / largest**2
        return float(self._z_by_person(values, np.array([score]), np.array([variance]))[0])

    @abstractmethod
    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        """Each column's z with people grouped by their genotypes as they are, and whether it needs `_z_by_person`."""

    @abstractmethod
    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        """The z of one column, from a value for each person, which it may adjust. The others have one element."""


class ResidualCalibration(Calibration):
    """Takes each person's residual as a draw from all the residuals, as SPACox does (Bi et al. 2020).

    residuals: (people,), in any order.
    draws: (people,), in the order of the data. A residual is a sum of this many draws, which sets its variance.
    adjust: for a column that the covariates largely explain.
    """

    def __init__(self, residuals: Floats, draws: Floats, adjust: GenotypeAdjuster, sample: AnalysedPeople) -> None:
        super().__init__(draws > 0, None)
        one_class = np.zeros(len(draws), np.int64)
        zeros = np.zeros(len(draws))
        self._grouper = GenotypeGrouper(sample, one_class, expected=draws, event_probability=zeros, statistic=zeros)
        self._residuals = PooledResiduals.from_residuals(residuals)
        self._adjust = adjust

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        return self._residuals.event_probability * variance / (squares * self._residuals.variance)

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        groups = self._grouper.of_columns(columns).groups
        return self._residuals.calibrated_z(score, variance, groups), self._is_largely_explained(variance, groups)

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        groups = self._grouper.of_values(values).groups
        if self._is_largely_explained(variance, groups)[0]:
            groups = self._grouper.of_values(self._adjust(values)).groups
        return self._residuals.calibrated_z(score, variance, groups)

    def _is_largely_explained(self, variance: Floats, groups: ScoreGroups) -> Flags:
        return variance < _MIN_UNEXPLAINED_SHARE * self._residuals.variance * groups.variance


def _may_be_rare(columns: GenotypeColumns) -> Flags:
    """Which columns may have few enough carriers to need their own kinship's factor. Dosages have no counts to tell."""
    if isinstance(columns, DosageColumns):
        return np.ones(len(columns), bool)
    people_by_genotype = columns.calls.hard_calls.people_by_code[:, CODE_IS_CALLED]
    return people_by_genotype.max(axis=1) >= (1 - MAX_CARRIER_SHARE) * people_by_genotype.sum(axis=1)
