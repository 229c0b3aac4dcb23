"""The variance factor φ = r'r / tr(H̃): the residuals' sum of squares, over the one that the model expects."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.calibration.genotype_groups import GenotypeGrouper, split_into_chunks
from survscan.models.regression.likelihood import CovariateProjection

_NO_RESIDUALS = 1e-3  # a factor below this is rounding error, as when everyone has the event at one time
# A stratum has a factor of its own if it has this many events, and its factor is this far from the study's.
_FEWEST_EVENTS = 50
_LEAST_RATIO = 1.15
_MOST_STRATA = 7


@dataclass(frozen=True)
class VarianceFactor:
    """The study's factor, and those of the strata that the model fits much better or worse than the rest."""

    projection: CovariateProjection
    overall: float
    part: Integers  # by person, in the order of the risk sets: a number for each such stratum, and one for the rest
    by_stratum_group: Floats

    @classmethod
    def of(cls, projection: CovariateProjection, stratum: Integers) -> Self:
        """`stratum` is in the order of the data."""
        at = projection.likelihood
        stratum = stratum[at.risk_sets.order]
        overall = float(_factors_by_group(projection, np.zeros(len(stratum), np.int64))[0])
        by_stratum = _factors_by_group(projection, stratum)
        distance = np.abs(np.log(by_stratum / overall)) * (np.bincount(stratum, at.risk_sets.event) >= _FEWEST_EVENTS)
        furthest = np.argsort(-distance, kind="stable")[:_MOST_STRATA]
        apart = np.isin(stratum, furthest[distance[furthest] > np.log(_LEAST_RATIO)])
        part = np.unique(np.where(apart, stratum, -1), return_inverse=True)[1]
        return cls(projection, overall, part, _factors_by_group(projection, part))

    def of_products(self, factors: FloatMatrix) -> Floats:
        """For a genotype's product with each row f of (terms, people), Σ f²r² / Σ f²H̃ᵢᵢ.

        Each row is first adjusted for those before it, as its term is.
        """
        at, variances = self.projection.likelihood, self.projection.variances
        rows = factors[:, at.risk_sets.order]
        for j, row in enumerate(rows):
            rows[j + 1 :] -= np.outer(rows[j + 1 :] @ (variances * row) / max(variances @ row**2, 1e-300), row)
        in_model = rows**2 @ variances
        return np.where(
            in_model > NEGLIGIBLE_VARIANCE_SHARE * in_model[0], _factors(rows**2 @ at.residuals**2, in_model), 1.0
        )


class VariantMisfit:
    """Each variant's factor: the parts' factors, weighted by their shares of its variance. Threads can share one."""

    def __init__(self, misfit: VarianceFactor, sample: AnalysedPeople) -> None:
        self._misfit = misfit
        self._grouper = None
        if len(misfit.by_stratum_group) > 1:
            in_data_order = misfit.projection.likelihood.risk_sets.in_data_order
            variances = in_data_order(misfit.projection.variances)
            part = in_data_order(misfit.part.astype(np.float64)).astype(np.int64)
            self._grouper = GenotypeGrouper(sample, part, variances, np.zeros(len(part)), variances)

    def __call__(self, columns: GenotypeColumns) -> Floats:
        factors = np.full(len(columns), self._misfit.overall)
        if self._grouper is None:
            return factors
        for chunk in split_into_chunks(columns, np.arange(len(columns))):
            sums = self._grouper.of_columns(columns.take(chunk))
            totals = np.maximum(sums.expected.sum(axis=2, keepdims=True), 1e-300)
            means = (sums.expected * sums.values).sum(axis=2, keepdims=True) / totals
            shares = (sums.expected * (sums.values - means) ** 2).sum(axis=2)
            weighted, whole = (shares * self._misfit.by_stratum_group).sum(axis=1), shares.sum(axis=1)
            factors[chunk] = np.divide(weighted, whole, out=factors[chunk], where=whole > 0)
        return factors


def _factors_by_group(projection: CovariateProjection, group: Integers) -> Floats:
    by_person = projection.likelihood.residuals**2, projection.variances
    return _factors(*(np.bincount(group, values).astype(np.float64) for values in by_person))


def _factors(squares: Floats, in_model: Floats) -> Floats:
    factors = np.divide(squares, in_model, out=np.ones(len(squares)), where=in_model > 0)
    return np.where(factors > _NO_RESIDUALS, factors, 1.0)
