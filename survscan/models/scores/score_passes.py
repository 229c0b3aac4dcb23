"""Running a kernel over blocks of variants in float32, and falling back on float64.

Matrix products of many columns, for any model, with few of them held as numbers at a time.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.simd.lanes import SIMD_WIDTH
from survscan.kernels.simd.tiles import aligned_empty, allocate_workspace

# V is what subtraction leaves of a sum of squares. Below this share, float32 has too few digits for it.
TOO_FEW_DIGITS = 0.05

Sums = Callable[[GenotypeBlock], FloatMatrix]  # as a `KernelPass` gives them


class KernelPass:
    """A kernel such as `cox_sums`, with its arguments from `positions` on. Threads can share one."""

    def __init__(self, sums: Callable[..., None], layout: tuple[Any, ...], columns: int, tiles: int = 1) -> None:
        self._sums, self._layout, self._columns = sums, layout, columns
        self._tiles, self._thread = tiles, threading.local()

    def __call__(self, calls: GenotypeBlock) -> FloatMatrix:
        """Three rows: the scores, their variances, and the sums of squares."""
        count = self._columns
        if getattr(self._thread, "kind", None) is not type(calls):
            self._thread.kind, room = type(calls), allocate_workspace(calls.row_bytes, self._tiles, calls.rows.dtype)
            self._thread.memory = (*room, aligned_empty((count + 3, SIMD_WIDTH), np.float64))
        minus_mean = np.zeros(math.ceil(len(calls) / SIMD_WIDTH) * SIMD_WIDTH, np.float32)
        minus_mean[: len(calls)] = -calls.mean_genotype
        sums = np.empty((len(calls), count + 3))
        self._sums(calls.rows, calls.row_starts, minus_mean, sums, *self._thread.memory, *self._layout)
        score, squares, shared = sums[:, count:].T
        return np.array([score, squares - shared - (sums[:, :count] ** 2).sum(axis=1), squares])


def exact_sums(
    calls: GenotypeBlock, sweeps: list[Sums], one: Callable[[Floats], tuple[float, float, float]]
) -> FloatMatrix:
    """The rows of the first sweep that has an answer for a variant, with `one` for those that need float64."""
    sums = np.full((3, len(calls)), np.nan)
    for sweep in sweeps:
        if len(left := np.flatnonzero(np.isnan(sums[1]))):
            sums[:, left] = sweep(calls if len(left) == len(calls) else calls.take(left))
    for v in np.flatnonzero(~(sums[1] > TOO_FEW_DIGITS * sums[2])).tolist():
        sums[:, v] = one(calls.centred_genotype(v))
    return sums


MOST_CELLS = 1 << 24  # genotypes that are held as numbers at once

# From columns G to their scores, and to matrices with a column for each, such that a covariance is A'A − B'B − C'C ...
Factors = Callable[[FloatMatrix], tuple[Floats, list[FloatMatrix]]]
Real = TypeVar("Real", np.float32, np.float64)


def column_blocks(count: int, people: int) -> list[slice]:
    """As many columns at a time as can be held as numbers."""
    width = max(1, MOST_CELLS // people)
    return [slice(start, start + width) for start in range(0, count, width)]


def resampled_scores(
    columns: GenotypeColumns, positions: Integers, residuals: NDArray[Real], centred: bool = True
) -> NDArray[Real]:
    """A row for each column, against each column of residuals, in their precision."""
    scores = np.empty((len(columns), residuals.shape[1]), residuals.dtype)
    for block in column_blocks(len(columns), len(positions)):
        g = columns.take(np.arange(len(columns))[block]).matrix(positions, centred)
        scores[block] = g.T.astype(residuals.dtype, copy=False) @ residuals
    return scores


def products(
    columns: GenotypeColumns, positions: Integers, factors: Factors, centred: bool = True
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
