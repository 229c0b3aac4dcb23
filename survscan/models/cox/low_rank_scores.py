"""Scores of hard calls in a large cohort, with the risk sets' share of the variance at a low rank.

That share needs no order of time, so the people can be taken four at a time, as they are packed. What it leaves out
can only make a variance too large. A variant for which that may show gets NaN, and so the exact sweep.

P'P, the risk sets' share of the information, as a few columns U with P'P = UU' + R. The rest R is never negative.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.kernels.cox.lookup_sums import LOOKUP_LANES, LOOKUP_TABLE_ENTRIES, WORDS_PER_FETCH, sum_columns_by_lookup
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.regression.likelihood import CovariateProjection, Likelihood
from survscan.models.scores.score_passes import TOO_FEW_DIGITS

_ITERATIONS = 2
PROBES = 4


@dataclass(frozen=True)
class LowRank:
    """Rows are people, in the order of the risk sets."""

    columns: FloatMatrix  # U, from the greatest eigenvalue down
    probes: FloatMatrix  # random columns Z with the mean of ZZ' equal to R, so that |Z'g|² estimates g'Rg for any g

    @classmethod
    def of(cls, at: Likelihood, rank: int) -> Self:
        """U = P'Q, where the orthonormal Q nears the first eigenvectors of P diag(1/weights) P'."""
        events, weights = len(at.total_risk), np.maximum(at.weights, 1e-300)[:, None]
        basis = np.cos(np.pi * np.outer(np.arange(events) + 0.5, np.arange(rank)) / events)
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(at.risk_set_means(at.spread(basis) / weights))[0]
        columns = at.spread(basis)
        columns = columns @ np.linalg.eigh(columns.T @ (columns / weights))[1][:, ::-1]
        noise = np.random.default_rng(0).normal(size=(events, PROBES)) / PROBES**0.5
        return cls(columns, at.spread(noise - basis @ (basis.T @ noise)))


LOW_RANK_MIN_PEOPLE = 30_000
LOW_RANK_BLOCK_VARIANTS = 576  # variants, enough to repay the filling of the tables
EXACT_BEYOND = 3.0  # |z|
_OWN = 3 + PROBES  # columns: r, μ, μ again for the squares, and the probes
_LEAST_RANK = 4
_TYPICAL, _MOST_DOUBT = 7e-6, 3e-5  # shares of a variance that may be left out: on average, and by one variant's probes


class LowRankScorer:
    """Threads can share one."""

    @classmethod
    def if_suited(cls, projection: CovariateProjection, sample: AnalysedPeople) -> Self | None:
        """Many strata, or few events, leave too much out. And its time goes by all the people in the file."""
        if sample.single_use or sample.size < max(LOW_RANK_MIN_PEOPLE, 2 * sample.row_bytes):
            return None
        taken = len(projection.rows) + _OWN
        least, at = math.ceil((taken + _LEAST_RANK) / LOOKUP_LANES) * LOOKUP_LANES - taken, projection.likelihood
        for rank in range(least, min(least + 2 * LOOKUP_LANES, len(at.total_risk)), LOOKUP_LANES):
            low_rank = LowRank.of(at, rank)
            if (low_rank.probes**2).sum() < _TYPICAL * at.weights.sum():
                return cls(projection, sample, low_rank)
        return None

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople, low_rank: LowRank) -> None:
        at = projection.likelihood
        parts = at.residuals, at.weights, at.weights, low_rank.probes, projection.rows.T, low_rank.columns
        columns = np.hstack([part[:, None] if part.ndim == 1 else part for part in parts], dtype=np.float32)
        self._once = aligned_empty(
            (math.ceil(sample.row_bytes / (8 * WORDS_PER_FETCH)) * 32 * WORDS_PER_FETCH, columns.shape[1]), np.float32
        )
        self._once[:] = 0
        self._once[sample.positions[at.risk_sets.order]] = columns
        self._totals, self._doubling = columns.sum(axis=0, dtype=np.float64), np.full(columns.shape[1], 2, np.float32)
        self._doubling[2] = 4

    def __call__(self, calls: GenotypeBlock) -> FloatMatrix:
        """The rows of a `Sweep`."""
        flipped = calls.mean_genotype > 1
        mean, (carried, missing) = (
            np.where(flipped, 2 - calls.mean_genotype, calls.mean_genotype),
            self._sums(calls, flipped),
        )
        called = self._totals - missing
        products = carried - mean[:, None] * called
        squares = carried[:, 2] - mean * (2 * carried[:, 1] - mean * called[:, 1])
        score, variance = np.where(flipped, -1, 1) * products[:, 0], squares - (products[:, _OWN:] ** 2).sum(axis=1)
        # R counts for a carrier who outlasts nearly everyone, and for a genotype that goes with the time followed.
        # U's last column backs the probes up.
        doubt = (products[:, 3:_OWN] ** 2).sum(axis=1) + products[:, -1] ** 2
        z = np.abs(score) / np.sqrt(np.where(variance > 0, variance, np.nan))
        sure = (z < EXACT_BEYOND) & (doubt * z.clip(min=1) < _MOST_DOUBT * variance)
        sure &= (squares > TOO_FEW_DIGITS * carried[:, 2]) & (called[:, 1] > missing[:, 1])  # both come by subtraction
        return np.where(sure, [score, variance, squares], np.nan)

    def _sums(self, calls: GenotypeBlock, flipped: Flags) -> FloatArray:
        """Each column's sum over copies, and over missing calls: (2, variants, columns)."""
        count, width, masks = len(calls), len(self._doubling), -flipped.astype(np.uint64)
        out, sums = np.zeros((2, count, width)), aligned_empty((2 * count * width,), np.float32)
        tables = aligned_empty((8 * LOOKUP_TABLE_ENTRIES * width,), np.float32)
        sums[:] = 0
        scratch = (np.empty(rows * count, np.uint64) for rows in (WORDS_PER_FETCH, 1, 1))
        sum_columns_by_lookup(
            calls.rows, calls.row_starts, masks, self._once.ravel(), self._doubling, out.ravel(), sums, tables, *scratch
        )
        return out
