"""The variance factor, which corrects the variance of scores for a model that fits badly.

With r the residuals (the Cox model's martingale residuals) and H̃ their covariance under the model, it is

    φ = r'r / tr(H̃)

That is the residuals' sum of squares over the one that the model expects. A stratum that the model fits much better or
worse than the rest has a factor of its own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.calibration.genotype_groups import GenotypeGrouper, split_into_chunks
from survscan.models.regression.likelihood import TINY, CovariateProjection

_MIN_FACTOR = 1e-3  # a factor below this is rounding error, as when everyone has the event at one time
_MIN_STRATUM_EVENTS = 50  # a stratum needs this many events to have a factor of its own
_MIN_STRATUM_RATIO = 1.15  # and a factor this many times the study's, or as much below it
_MAX_SEPARATE_STRATA = 7  # if more strata qualify, those furthest from the study's factor are taken


@dataclass(frozen=True)
class VarianceFactor:
    """φ for the study, and for each stratum group: a stratum with a factor of its own, or all the others together."""

    projection: CovariateProjection
    overall: float
    stratum_group: Integers  # (people,), in the order of the risk sets, counted from 0
    by_stratum_group: Floats  # (stratum groups,)

    @classmethod
    def of(cls, projection: CovariateProjection, stratum: Integers) -> Self:
        """Find the factors of a null model. `stratum` is (people,), in the order of the data."""
        risk_sets = projection.likelihood.risk_sets
        stratum = stratum[risk_sets.order]
        everyone_together = np.zeros(len(stratum), np.int64)
        overall = float(_factors_by_group(projection, everyone_together)[0])

        by_stratum = _factors_by_group(projection, stratum)
        has_enough_events = np.bincount(stratum, risk_sets.event) >= _MIN_STRATUM_EVENTS
        distance = np.where(has_enough_events, np.abs(np.log(by_stratum / overall)), 0)
        furthest = np.argsort(-distance, kind="stable")[:_MAX_SEPARATE_STRATA]
        separate_strata = furthest[distance[furthest] > np.log(_MIN_STRATUM_RATIO)]
        label = np.where(np.isin(stratum, separate_strata), stratum, -1)
        _, stratum_group = np.unique(label, return_inverse=True)
        return cls(
            projection=projection,
            overall=overall,
            stratum_group=stratum_group,
            by_stratum_group=_factors_by_group(projection, stratum_group),
        )

    def of_products(self, multipliers: FloatMatrix) -> Floats:
        """The factor Σ f²r² / Σ f²H̃ᵢᵢ of a genotype's product with each row f of `multipliers`.

        They are (terms, people), in the order of the data. Each row is first adjusted for those before it, as its term
        is in the test. A row that this leaves nothing of has the factor 1.
        """
        likelihood = self.projection.likelihood
        variances = self.projection.residual_variances
        rows = multipliers[:, likelihood.risk_sets.order]
        for j, row in enumerate(rows):
            slopes = rows[j + 1 :] @ (variances * row) / max(variances @ row**2, TINY)
            rows[j + 1 :] -= np.outer(slopes, row)
        expected_squares = rows**2 @ variances
        observed_squares = rows**2 @ likelihood.residuals**2
        informative = expected_squares > NEGLIGIBLE_VARIANCE_SHARE * expected_squares[0]
        return np.where(informative, _ratio_or_one(observed_squares, expected_squares), 1.0)


class VariantVarianceFactors:
    """Gives each variant the mean of the stratum groups' factors, weighted by their shares of its variance.

    It is safe to share between threads.
    """

    def __init__(self, variance_factor: VarianceFactor, sample: AnalysedPeople) -> None:
        self._variance_factor = variance_factor
        self._grouper = None
        if len(variance_factor.by_stratum_group) > 1:
            risk_sets = variance_factor.projection.likelihood.risk_sets
            variances = risk_sets.in_data_order(variance_factor.projection.residual_variances)
            self._grouper = GenotypeGrouper(
                sample,
                classes=risk_sets.labels_in_data_order(variance_factor.stratum_group),
                expected=variances,
                event_probability=np.zeros(len(variances)),
                statistic=variances,
            )

    def __call__(self, columns: GenotypeColumns) -> Floats:
        """Returns (columns,). A column that varies within no stratum group has the study's factor."""
        factors = np.full(len(columns), self._variance_factor.overall)
        if self._grouper is None:
            return factors
        for chunk in split_into_chunks(columns, np.arange(len(columns))):
            sums = self._grouper.of_columns(columns.take(chunk))
            weights = sums.expected  # Σ H̃ᵢᵢ, as (columns, stratum groups, levels)
            total_weights = np.maximum(weights.sum(axis=2, keepdims=True), TINY)
            mean_genotypes = (weights * sums.values).sum(axis=2, keepdims=True) / total_weights
            variance_by_group = (weights * (sums.values - mean_genotypes) ** 2).sum(axis=2)
            corrected_variance = (variance_by_group * self._variance_factor.by_stratum_group).sum(axis=1)
            variance = variance_by_group.sum(axis=1)
            factors[chunk] = np.divide(corrected_variance, variance, out=factors[chunk], where=variance > 0)
        return factors


def _factors_by_group(projection: CovariateProjection, group: Integers) -> Floats:
    """φ within each group. `group` is (people,), in the order of the risk sets."""
    observed_squares = np.bincount(group, projection.likelihood.residuals**2).astype(np.float64)
    expected_squares = np.bincount(group, projection.residual_variances).astype(np.float64)
    return _ratio_or_one(observed_squares, expected_squares)


def _ratio_or_one(observed_squares: Floats, expected_squares: Floats) -> Floats:
    """The factors, with 1 where either sum is next to nothing."""
    ones = np.ones(len(observed_squares))
    factors = np.divide(observed_squares, expected_squares, out=ones, where=expected_squares > 0)
    return np.where(factors > _MIN_FACTOR, factors, 1.0)
