"""The scores of many columns with their covariance, Σ = G'HG − G'HX (X'HX)⁻¹ X'HG, or its robust estimate."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.calls import Sample
from survscan.columns import Columns, DosageColumns
from survscan.models.base import JointScores
from survscan.models.carriers import CarrierSums
from survscan.models.projection import Projection

SPARSE_UP_TO = 0.15  # the share of non-zero genotypes at which matrix products become faster
MOST_CELLS = 1 << 24  # genotypes that are held as numbers at once

# From columns G to their scores, and to matrices with a column for each, such that a covariance is A'A − B'B − C'C ...
Factors = Callable[[FloatMatrix], tuple[Floats, list[FloatMatrix]]]
Real = TypeVar("Real", np.float32, np.float64)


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


def column_blocks(count: int, people: int) -> list[slice]:
    """As many columns at a time as can be held as numbers."""
    width = max(1, MOST_CELLS // people)
    return [slice(start, start + width) for start in range(0, count, width)]


def resampled_scores(
    columns: Columns, positions: Integers, residuals: NDArray[Real], centred: bool = True
) -> NDArray[Real]:
    """A row for each column, against each column of residuals, in their precision."""
    scores = np.empty((len(columns), residuals.shape[1]), residuals.dtype)
    for block in column_blocks(len(columns), len(positions)):
        g = columns.take(np.arange(len(columns))[block]).matrix(positions, centred)
        scores[block] = g.T.astype(residuals.dtype, copy=False) @ residuals
    return scores


def products(
    columns: Columns, positions: Integers, factors: Factors, centred: bool = True
) -> tuple[Floats, FloatMatrix, Floats]:
    """U, the covariance, and the diagonal of A'A. Two blocks of columns are held at a time."""
    blocks = column_blocks(len(columns), len(positions))
    (score, size), out = np.empty((2, len(columns))), np.empty((len(columns), len(columns)))

    def factorise(block: slice) -> list[FloatMatrix]:
        score[block], matrices = factors(columns.take(np.arange(len(columns))[block]).matrix(positions, centred))
        return matrices

    for k, block in enumerate(blocks):
        right = factorise(block)
        for other in blocks[: k + 1]:
            whole, *parts = (a.T @ b for a, b in zip(right if other == block else factorise(other), right, strict=True))
            out[other, block] = whole - sum(parts)
            out[block, other] = out[other, block].T
        size[block] = whole.diagonal()
    return score, out, size
