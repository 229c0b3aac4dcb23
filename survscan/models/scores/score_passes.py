"""The passes over genotypes that every model's scorers share.

Single variants go through a compiled kernel in float32, and are done again in float64 where that leaves too few digits.
Columns that are tested together go through matrix products, with few of them held as numbers at a time.

g is a centred genotype column, and G a matrix of them. In every model a score is U = g'r for the residuals r, and its
variance V is a weighted sum of squares Σ wg², less what the rest of the model explains.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.simd.lanes import SIMD_WIDTH
from survscan.kernels.simd.tiles import aligned_empty, allocate_workspace

# V is what subtraction leaves of a sum of squares. Below this share of that, float32 has too few digits for it.
MIN_VARIANCE_SHARE_FOR_FLOAT32 = 0.05
MOST_CELLS = 1 << 24  # the genotypes that are held as numbers at once, which in float64 take 128 MiB
_SUMS_AFTER_PRODUCTS = 3  # what a kernel gives besides its products: U, Σ wg² and the sum over pairs of people


class ScoreSums(NamedTuple):
    """What a pass gives for a block of variants. Each field is (variants,), with NaN where it has no answer."""

    score: Floats  # U
    variance: Floats  # V
    sum_of_squares: Floats  # Σ wg²


class OneVariantSums(NamedTuple):
    """The `ScoreSums` of one variant."""

    score: float
    variance: float
    sum_of_squares: float


ScorePass = Callable[[GenotypeBlock], ScoreSums]


class KernelPass:
    """Runs a score kernel, such as `cox_score_sums`, over blocks of variants. It is safe to share between threads.

    For each variant the kernel gives the products Cg with some rows C, then U, Σ wg², and a sum over pairs of people,
    such as the Cox model's risk-set term. V is Σ wg² less the sum over pairs and |Cg|².

    kernel: the compiled function.
    model_arguments: its arguments that describe the model, from the people's positions in the file on.
    product_count: the number of products Cg.
    tiles: how many tiles of people the kernel keeps at a time.
    """

    def __init__(
        self, kernel: Callable[..., None], model_arguments: tuple[Any, ...], product_count: int, tiles: int = 1
    ) -> None:
        self._kernel = kernel
        self._model_arguments = model_arguments
        self._product_count = product_count
        self._tiles = tiles
        self._thread_local = threading.local()

    def __call__(self, calls: GenotypeBlock) -> ScoreSums:
        variants = len(calls)
        minus_mean = np.zeros(math.ceil(variants / SIMD_WIDTH) * SIMD_WIDTH, np.float32)
        minus_mean[:variants] = -calls.mean_genotype
        results = np.empty((variants, self._product_count + _SUMS_AFTER_PRODUCTS))
        self._kernel(calls.rows, calls.row_starts, minus_mean, results, *self._scratch(calls), *self._model_arguments)

        products = results[:, : self._product_count]
        score, sum_of_squares, sum_over_pairs = results[:, self._product_count :].T.copy()
        variance = sum_of_squares - sum_over_pairs - (products**2).sum(axis=1)
        return ScoreSums(score, variance, sum_of_squares)

    def _scratch(self, calls: GenotypeBlock) -> tuple[Any, ...]:
        """The kernel's scratch arguments, which each thread keeps while its blocks are all hard calls, or dosages."""
        if getattr(self._thread_local, "block_type", None) is not type(calls):
            workspace = allocate_workspace(calls.row_bytes, self._tiles, calls.rows.dtype)
            accumulators = aligned_empty((self._product_count + _SUMS_AFTER_PRODUCTS, SIMD_WIDTH), np.float64)
            self._thread_local.scratch = (*workspace, accumulators)
            self._thread_local.block_type = type(calls)
        return self._thread_local.scratch


def score_with_fallback(
    calls: GenotypeBlock, passes: list[ScorePass], score_in_float64: Callable[[Floats], OneVariantSums]
) -> ScoreSums:
    """Give each variant the sums of the first of the passes that has an answer for it.

    Where none has, or the answer has too few digits, `score_in_float64` gets the variant's centred genotype, which is
    (people,) in the order of the data, with NaN for a missing call.
    """
    score, variance, sum_of_squares = np.full((3, len(calls)), np.nan)
    for score_pass in passes:
        pending = np.flatnonzero(np.isnan(variance))
        if not len(pending):
            break
        pending_calls = calls if len(pending) == len(calls) else calls.take(pending)
        score[pending], variance[pending], sum_of_squares[pending] = score_pass(pending_calls)
    accurate = variance > MIN_VARIANCE_SHARE_FOR_FLOAT32 * sum_of_squares
    for variant in np.flatnonzero(~accurate).tolist():
        score[variant], variance[variant], sum_of_squares[variant] = score_in_float64(calls.centred_genotype(variant))
    return ScoreSums(score, variance, sum_of_squares)


class CovarianceSums(NamedTuple):
    """The scores of columns that are tested together."""

    score: Floats  # (columns,)
    covariance: FloatMatrix  # (columns, columns)
    magnitude: Floats  # (columns,): the size of the sum that each variance is left from, to judge its rounding error


# Takes G, (people, columns), which it may overwrite. Gives the scores, and matrices A, B, C ... with a column for each
# of G's, such that the scores' covariance is A'A − B'B − C'C ...
ScoreAndFactors = Callable[[FloatMatrix], tuple[Floats, list[FloatMatrix]]]
Real = TypeVar("Real", np.float32, np.float64)


def column_blocks(count: int, people: int) -> list[slice]:
    """Cut `count` columns, each with this many rows, into blocks that can be held as numbers."""
    width = max(1, MOST_CELLS // people)
    return [slice(start, start + width) for start in range(0, count, width)]


def resampled_scores(
    columns: GenotypeColumns, positions: Integers, residuals: NDArray[Real], centred: bool = True
) -> NDArray[Real]:
    """The score of each column against each resample of the residuals: (columns, resamples), in their precision.

    positions: (people,), the place in the genotype file of each row of `residuals`.
    residuals: (people, resamples).
    centred: whether to centre the columns.
    """
    scores = np.empty((len(columns), residuals.shape[1]), residuals.dtype)
    for block in column_blocks(len(columns), len(positions)):
        genotypes = _decode_block(columns, block, positions, centred)
        scores[block] = genotypes.T.astype(residuals.dtype, copy=False) @ residuals
    return scores


def covariance_by_products(
    columns: GenotypeColumns, positions: Integers, score_and_factors: ScoreAndFactors, centred: bool = True
) -> CovarianceSums:
    """The columns' scores and their covariance A'A − B'B − C'C ..., whose magnitude is the diagonal of A'A.

    `positions` has the place in the genotype file of each person, in the order that `score_and_factors` takes them.
    """
    count = len(columns)
    score = np.empty(count)
    magnitude = np.empty(count)
    covariance = np.empty((count, count))

    def factors_of(block: slice) -> list[FloatMatrix]:
        """Find a block's factors, and fill in its scores on the way."""
        score[block], factors = score_and_factors(_decode_block(columns, block, positions, centred))
        return factors

    blocks = column_blocks(count, len(positions))
    for index, block in enumerate(blocks):
        right_factors = factors_of(block)
        for other in blocks[: index + 1]:
            left_factors = right_factors if other == block else factors_of(other)
            total, *explained = (left.T @ right for left, right in zip(left_factors, right_factors, strict=True))
            del left_factors  # so that only two blocks are held at a time
            covariance[other, block] = total - sum(explained)
            covariance[block, other] = covariance[other, block].T
        magnitude[block] = total.diagonal()  # the last `other` was this block itself
    return CovarianceSums(score, covariance, magnitude)


def _decode_block(columns: GenotypeColumns, block: slice, positions: Integers, centred: bool) -> FloatMatrix:
    """Some of the columns as numbers: (people, columns of the block)."""
    return columns.take(np.arange(len(columns))[block]).matrix(positions, centred)
