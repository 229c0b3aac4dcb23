"""The residuals of a rank fit, and what its tests need to know of each person."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.models.rank.rank_fit_smoothed_ranks import SmoothedRanks
from survscan.models.survival_data import SurvivalData

_PEOPLE_A_KNOT, _MOST_KNOTS = 50, 12
_NEW = 1e-4  # the share of a spline's length that the covariates must leave


def by_trait(data: SurvivalData) -> Integers:
    return np.lexsort([data.time] if data.cluster is None else [data.cluster, data.time])


@dataclass(frozen=True)
class Smoothed:
    """In the order of the data."""

    index: Floats  # in bandwidths
    residuals: Floats
    variances: Floats  # theirs, with a mean of 1
    neighbours: Floats
    unit: float  # the mean number of neighbours, which is that of the residuals too

    @classmethod
    def of(cls, data: SurvivalData, coefficients: Floats, bandwidth: float) -> Self:
        order, index = by_trait(data), np.zeros(len(data.time))
        for column, coefficient in zip(data.design.T, coefficients, strict=True):  # so that equal rows stay equal
            index += (column - np.median(column)) * (coefficient / bandwidth)
        sums, back = SmoothedRanks(data.time[order]), np.argsort(order)
        signed, total = sums(index[order], np.ones(len(index)))
        if np.abs(signed).max() < 0.1:
            raise FitError(
                f"no two people with about the same covariates differ in {data.endpoint}, which leaves nothing to "
                "test. Look for a covariate that gives the trait away, or raise --bandwidth."
            )
        variances, unit = sums.variances(index[order]), float(total.mean())
        return cls(index, signed[back] / unit, variances[back] / variances.mean(), total[back] / unit, unit)

    def fixed_effects(self, design: FloatMatrix) -> FloatMatrix:
        """An orthonormal basis of the covariates and of a spline in the index, which smoothing's bias follows."""
        centred, people = design - design.mean(axis=0), len(design)
        basis = np.linalg.qr(np.column_stack([np.ones(people), centred / centred.std(axis=0)]))[0]
        places = np.linspace(0.01, 0.99, min(people // _PEOPLE_A_KNOT, _MOST_KNOTS))
        knots = np.unique(np.quantile(self.index, places, method="nearest"))
        if len(knots) < 3:
            return basis
        hats = np.array([np.interp(self.index, knots, row) for row in np.eye(len(knots))]).T
        hats /= np.linalg.norm(hats, axis=0)
        vectors, lengths, _ = np.linalg.svd(hats - basis @ (basis.T @ hats), full_matrices=False)
        return np.column_stack([basis, vectors[:, lengths > _NEW]])
