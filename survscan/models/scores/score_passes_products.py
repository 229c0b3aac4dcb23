"""Matrix products of many columns, for any model, with few of them held as numbers at a time."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.coded_columns import Columns

MOST_CELLS = 1 << 24  # genotypes that are held as numbers at once

# From columns G to their scores, and to matrices with a column for each, such that a covariance is A'A − B'B − C'C ...
Factors = Callable[[FloatMatrix], tuple[Floats, list[FloatMatrix]]]
Real = TypeVar("Real", np.float32, np.float64)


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
