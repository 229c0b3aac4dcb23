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

_Transform = Callable[[FloatMatrix], FloatMatrix]


class LikelihoodSetScorer:
    """Rare variants go through their carriers, and others through matrix products, in float64."""

    def __init__(self, projection: Projection, sample: Sample) -> None:
        self._projection, self._sample = projection, sample
        self._positions = sample.positions[projection.likelihood.risk_sets.order]

    def __call__(self, columns: Columns) -> JointScores:
        room = min(SPARSE_UP_TO * len(columns) * self._sample.size, 2 * MOST_CELLS)
        sparse = self._projection.moderate and columns.non_zeros <= room
        score, covariance, size = self._carriers(columns) if sparse else self._dense(columns)
        return JointScores(score, covariance, self._projection.leaves_something(covariance.diagonal(), size))

    def robust_covariance(self, columns: Columns) -> FloatMatrix:
        return self._products(columns, self._projection.efficient_scores, lambda shares: shares)

    @cached_property
    def _carriers(self) -> CarrierSums:
        return CarrierSums(self._projection.likelihood, self._projection.rows, self._sample)

    def _dense(self, columns: Columns) -> tuple[Floats, FloatMatrix, Floats]:
        at, scores, sizes = self._projection.likelihood, [], []

        def times_covariance(g: FloatMatrix) -> FloatMatrix:
            scores.append(at.residuals @ g)
            sizes.append(np.einsum("i,ij,ij->j", at.weights, g, g))
            return self._projection.covariance_times(g)

        covariance = self._products(columns, lambda g: g, times_covariance)
        return np.concatenate(scores), covariance, np.concatenate(sizes)

    def _products(self, columns: Columns, first: _Transform, second: _Transform) -> FloatMatrix:
        """The symmetric A'B, with A = first(G) and B = second(A). `second` sees each block once, in order."""
        count, width = len(columns), max(1, MOST_CELLS // len(self._positions))
        blocks = [slice(start, start + width) for start in range(0, count, width)]

        def made(block: slice) -> FloatMatrix:
            return first(columns.take(np.arange(count)[block]).matrix(self._positions))

        out = np.empty((count, count))
        for k, block in enumerate(blocks):
            left = made(block)
            right = second(left)
            out[block, block] = left.T @ right
            del left
            for earlier in blocks[:k]:
                out[earlier, block] = made(earlier).T @ right
                out[block, earlier] = out[earlier, block].T
        return out
