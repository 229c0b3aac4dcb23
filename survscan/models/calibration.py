"""Giving a model's scores their saddlepoint tails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.calls import Sample
from survscan.columns import Columns, DosageColumns
from survscan.models.dependence import MOST_CARRIERS, Dependence
from survscan.models.projection import Projection
from survscan.pvalues.empirical import Residuals
from survscan.pvalues.saddlepoint import Grouper, Groups, calibrated_z, needs_adjusting

# What the covariates, strata and risk sets leave of a column that has one centred value a person.
Adjuster = Callable[[Floats], Floats]
_FAINT = 0.25  # calls that differ are at least 0.5 from their mean


class Calibration(ABC):
    """Both `of_` methods return the |z| whose normal p-value is the saddlepoint one, or NaN if there is none."""

    def __init__(self, expected: Floats, chance: Floats, sample: Sample, dependence: Dependence | None) -> None:
        self._expected, self._chance, self._dependence = expected, chance, dependence
        self._in_file_order, self._at_risk = sample.in_file_order(expected), expected > 0

    def of_columns(self, columns: Columns, score: Floats, variance: Floats) -> Floats:
        z, by_person = np.empty(len(columns)), np.ones(len(columns), bool)
        rare = by_person  # at least, they may be
        if not isinstance(columns, DosageColumns):
            z, by_person = self._by_code(columns, score, variance)
            people = columns.calls.hard.people_by_code[:, [0, 2, 3]]
            rare = people.max(axis=1) >= (1 - MOST_CARRIERS) * people.sum(axis=1)
        for c in np.flatnonzero(by_person).tolist():
            z[c] = self._one(columns.one(c), score[c], variance[c])
        if self._dependence:
            for c in np.flatnonzero(rare).tolist():
                z[c] /= self._dependence.excess(columns.one(c)) ** 0.5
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
        return float(self._by_person(values, np.array([score]), np.array([variance]))[0])

    @cached_property
    def _group(self) -> Grouper:
        """Most Cox scans never need it."""
        return Grouper(self._expected, self._chance)

    def _codes(self, columns: Columns) -> Groups:
        return Groups(columns.centred, columns.calls.group_sums(self._in_file_order), np.zeros((len(columns), 4)))

    @abstractmethod
    def event_chance(self, variance: Floats, squares: Floats) -> Floats:
        """With each score taken as a binomial count of events among its carriers, the chance of one."""

    @abstractmethod
    def _by_code(self, columns: Columns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        """With the four codes as the groups of people, and where those will not do."""

    @abstractmethod
    def _by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats: ...


class CountCalibration(Calibration):
    """A person's events are a binomial count with the likelihood's mean and chance, or a Poisson one at chance 0."""

    def __init__(self, projection: Projection, sample: Sample, dependence: Dependence | None) -> None:
        at = projection.likelihood
        expected, chance = map(at.risk_sets.in_data_order, (at.expected, at.chance))
        super().__init__(expected / (dependence.inflation if dependence else 1), chance, sample, dependence)
        self._adjust, self._poisson = projection.adjusted, not chance.any()

    def event_chance(self, variance: Floats, squares: Floats) -> Floats:
        return variance / squares

    def _by_code(self, columns: Columns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        if not self._poisson:  # only those counts add up
            return np.empty(len(columns)), np.ones(len(columns), bool)
        groups = self._codes(columns)
        return calibrated_z(score, variance, groups), needs_adjusting(score, variance, groups)

    def _by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        groups = self._group(values)
        if needs_adjusting(score, variance, groups)[0]:
            groups = self._group(self._adjust(values))
        return calibrated_z(score, variance, groups)


class ResidualCalibration(Calibration):
    """A residual is a draw from all the residuals, as in SPACox (Bi et al. 2020), or a sum of `draws` of them."""

    _LITTLE_LEFT = 0.3  # of a score's variance, after the covariates. Relatives alone seldom take as much.

    def __init__(self, residuals: Floats, draws: Floats, adjust: Adjuster, sample: Sample) -> None:
        super().__init__(draws, np.zeros(len(draws)), sample, None)
        self._residuals, self._adjust = Residuals.of(residuals), adjust

    def event_chance(self, variance: Floats, squares: Floats) -> Floats:
        return self._residuals.event_chance * variance / (squares * self._residuals.variance)

    def _by_code(self, columns: Columns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        groups = self._codes(columns)
        return self._residuals.calibrated_z(score, variance, groups), self._explained(variance, groups)

    def _by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        groups = self._group(values)
        if self._explained(variance, groups)[0]:
            groups = self._group(self._adjust(values))
        return self._residuals.calibrated_z(score, variance, groups)

    def _explained(self, variance: Floats, groups: Groups) -> Flags:
        return variance < self._LITTLE_LEFT * self._residuals.variance * groups.variance
