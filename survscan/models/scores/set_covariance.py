"""The scores of many columns with their covariance, Σ = G'HG − G'HX (X'HX)⁻¹ X'HG, or its robust estimate."""

from functools import cached_property

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.genotypes.calls import Sample
from survscan.genotypes.coded_columns import Columns, DosageColumns
from survscan.models.interfaces import JointScores
from survscan.models.regression.likelihood_projection import Projection
from survscan.models.scores.score_passes_products import MOST_CELLS, products
from survscan.models.scores.set_covariance_carriers import CarrierSums

SPARSE_UP_TO = 0.15  # the share of non-zero genotypes at which matrix products become faster


class LikelihoodSetScorer:
    """Rare hard calls go through their carriers, and others through matrix products, in float64."""

    def __init__(self, projection: Projection, sample: Sample, inflation: float, robust: bool) -> None:
        self._projection, self._sample, self._inflation, self._robust = projection, sample, inflation, robust
        self._positions = sample.positions[projection.likelihood.risk_sets.order]

    def __call__(self, columns: Columns) -> JointScores:
        room = min(SPARSE_UP_TO * len(columns) * self._sample.size, 2 * MOST_CELLS)
        if self._projection.moderate and not isinstance(columns, DosageColumns) and columns.non_zeros <= room:
            score, information, size = self._carriers(columns)
        else:
            score, information, size = products(columns, self._positions, self._model_factors)
        informative = self._projection.leaves_something(information.diagonal(), size)
        information /= self._inflation
        covariance = information
        if self._robust:  # the sum over people of the products of their efficient scores
            covariance = products(columns, self._positions, self._robust_factors)[1] / self._inflation
            informative &= covariance.diagonal() > 0
        return JointScores(score / self._inflation, information, covariance, informative, self._inflation)

    @cached_property
    def _carriers(self) -> CarrierSums:
        return CarrierSums(self._projection.likelihood, self._projection.rows, self._sample)

    def _model_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        at = self._projection.likelihood
        score, explained = at.residuals @ g, [at.means(g), self._projection.rows @ g]
        g *= np.sqrt(at.weights)[:, None]
        return score, [g, *explained]

    def _robust_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        at = self._projection.likelihood
        return at.residuals @ g, [at.risk_sets.by_cluster(self._projection.efficient_scores(g))]
