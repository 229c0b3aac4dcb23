"""The scores of many columns with their covariance, Σ = G'HG − G'HX (X'HX)⁻¹ X'HG, or its robust estimate."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.calls import Sample
from survscan.columns import Columns
from survscan.models.base import JointScores
from survscan.models.carriers import CarrierSums
from survscan.models.projection import Projection

SPARSE_UP_TO = 0.15  # the share of non-zero genotypes at which matrix products become faster
MOST_CELLS = 1 << 24  # genotypes that are held as numbers at once

# From columns G to matrices with a column for each of them, such that a covariance is A'A − B'B − C'C ...
_Factors = Callable[[FloatMatrix], list[FloatMatrix]]


class LikelihoodSetScorer:
    """Rare variants go through their carriers, and others through matrix products, in float64."""

    def __init__(self, projection: Projection, sample: Sample) -> None:
        self._projection, self._sample = projection, sample
        self._positions = sample.positions[projection.likelihood.risk_sets.order]

    def __call__(self, columns: Columns) -> JointScores:
        room = min(SPARSE_UP_TO * len(columns) * self._sample.size, 2 * MOST_CELLS)
        sparse = self._projection.moderate and columns.non_zeros <= room
        score, covariance, size = self._carriers(columns) if sparse else self._products(columns, self._model_factors)
        return JointScores(score, covariance, self._projection.leaves_something(covariance.diagonal(), size))

    def robust_covariance(self, columns: Columns) -> FloatMatrix:
        return self._products(columns, lambda g: [self._projection.efficient_scores(g)])[1]

    @cached_property
    def _carriers(self) -> CarrierSums:
        return CarrierSums(self._projection.likelihood, self._projection.rows, self._sample)

    def _model_factors(self, g: FloatMatrix) -> list[FloatMatrix]:
        at = self._projection.likelihood
        explained = [at.means(g), self._projection.rows @ g]
        g *= np.sqrt(at.weights)[:, None]
        return [g, *explained]

    def _products(self, columns: Columns, factors: _Factors) -> tuple[Floats, FloatMatrix, Floats]:
        """U, the covariance, and the diagonal of A'A. Two blocks of columns are held at a time."""
        count, width = len(columns), max(1, MOST_CELLS // len(self._positions))
        blocks = [slice(start, start + width) for start in range(0, count, width)]
        (score, size), out = np.empty((2, count)), np.empty((count, count))

        def factorise(block: slice) -> list[FloatMatrix]:
            g = columns.take(np.arange(count)[block]).matrix(self._positions)
            score[block] = self._projection.likelihood.residuals @ g
            return factors(g)

        for k, block in enumerate(blocks):
            right = factorise(block)
            for other in blocks[: k + 1]:
                whole, *parts = (
                    a.T @ b for a, b in zip(right if other == block else factorise(other), right, strict=True)
                )
                out[other, block] = whole - sum(parts)
                out[block, other] = out[other, block].T
            size[block] = whole.diagonal()
        return score, out, size
