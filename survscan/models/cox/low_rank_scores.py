"""Score statistics for hard calls in a large cohort, without sorting people by time.

In the symbols of `regression.likelihood`, a centred genotype g has the score U = g'r, where under the Cox model r holds
the martingale residuals, and the variance

    V = Σ wg² − g'P'Pg − |Cg|²

Only the risk-set term g'P'Pg needs people in order of time. Here it is taken at a low rank: P'P = LL' + R, where L has
a few columns and the remainder R is positive semidefinite. Every part of U and V is then a sum over people in any
order, so they can be taken four at a time, as the genotype file packs them.

Leaving R out can only overstate V. A variant for which that could matter gets NaN, and so goes on to the exact pass.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.kernels.cox.lookup_sums import LOOKUP_LANES, LOOKUP_TABLE_ENTRIES, WORDS_PER_FETCH, sum_columns_by_lookup
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.regression.likelihood import TINY, CovariateProjection, Likelihood
from survscan.models.scores.score_passes import MIN_VARIANCE_SHARE_FOR_FLOAT32, ScoreSums

LOW_RANK_MIN_PEOPLE = 30_000  # a smaller cohort always takes the exact pass
LOW_RANK_BLOCK_VARIANTS = 576  # enough variants to repay the filling of the lookup tables

_EXACT_FROM_Z = 3.0  # a variant with this |z| or more always takes the exact pass
_MAX_TYPICAL_REMAINDER = 7e-6  # the share of a variance that the approximation may leave out, on average
_MAX_VARIANT_REMAINDER = 3e-5  # the same for any one variant, as the probes estimate it
_MIN_RANK = 4
_POWER_ITERATIONS = 2
_PROBES = 4  # the random projections that estimate g'Rg

# The columns of the table that is summed over each variant's minor alleles. The covariates' C' and then L come last.
_RESIDUAL = 0  # r
_WEIGHT = 1  # w, for Σ wg
_WEIGHT_FOR_SQUARES = 2  # w again, but two copies count four times, for Σ wg²
_FIRST_PROBE = 3
_FIRST_COVARIATE = _FIRST_PROBE + _PROBES

# The kernel reads packed calls as 64-bit words.
_BYTES_PER_WORD = 8
_PEOPLE_PER_WORD = 32


@dataclass(frozen=True)
class LowRankRiskSetTerm:
    """P'P = LL' + R. People are in the order of the risk sets."""

    columns: FloatMatrix  # L, (people, rank), from the greatest eigenvalue down
    probes: FloatMatrix  # random Z, (people, probes), with E[ZZ'] = R, so that |Z'g|² estimates g'Rg for any g

    @classmethod
    def of(cls, likelihood: Likelihood, rank: int) -> Self:
        """L = P'Q, where power iteration brings the orthonormal Q near the first eigenvectors of P diag(1/w) P'."""
        events = likelihood.risk_sets.event_count
        weights = np.maximum(likelihood.information_weights, TINY)[:, None]
        basis = np.cos(np.pi * np.outer(np.arange(events) + 0.5, np.arange(rank)) / events)  # Q starts as cosines
        for _ in range(_POWER_ITERATIONS):
            basis = np.linalg.qr(likelihood.risk_set_means(likelihood.share_among_at_risk(basis) / weights)).Q
        columns = likelihood.share_among_at_risk(basis)
        rotation = np.linalg.eigh(columns.T @ (columns / weights)).eigenvectors[:, ::-1]
        columns = columns @ rotation

        noise = np.random.default_rng(0).normal(size=(events, _PROBES)) / _PROBES**0.5
        noise_outside_basis = noise - basis @ (basis.T @ noise)
        return cls(columns=columns, probes=likelihood.share_among_at_risk(noise_outside_basis))


class _TableSums(NamedTuple):
    """The sums of the table's columns for a block of variants. Each is (variants, columns of the table)."""

    over_copies: FloatMatrix  # of the minor allele
    over_missing: FloatMatrix  # the people with no call


class LowRankScorer:
    """Scores blocks of hard calls, with the risk-set term of the variance at a low rank.

    It is safe to share between threads.
    """

    @classmethod
    def if_suited(cls, projection: CovariateProjection, sample: AnalysedPeople) -> Self | None:
        """A scorer for this null model and genotype file, or None if the exact pass would serve better.

        With many strata or few events, a low rank leaves too much out. And the time that this scorer takes goes by all
        the people in the file, so at least half of them must be analysed.
        """
        half_of_file = 2 * sample.row_bytes  # people
        if sample.single_use or sample.size < max(LOW_RANK_MIN_PEOPLE, half_of_file):
            return None
        likelihood = projection.likelihood
        # The table's width is a multiple of the kernel's lanes, and L fills it up. The two least such ranks are tried.
        other_columns = _FIRST_COVARIATE + len(projection.covariate_rows)
        least_rank = math.ceil((other_columns + _MIN_RANK) / LOOKUP_LANES) * LOOKUP_LANES - other_columns
        rank_limit = min(least_rank + 2 * LOOKUP_LANES, likelihood.risk_sets.event_count)
        for rank in range(least_rank, rank_limit, LOOKUP_LANES):
            low_rank = LowRankRiskSetTerm.of(likelihood, rank)
            remainder_trace = (low_rank.probes**2).sum()
            if remainder_trace < _MAX_TYPICAL_REMAINDER * likelihood.information_weights.sum():
                return cls(projection, sample, low_rank)
        return None

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople, low_rank: LowRankRiskSetTerm) -> None:
        likelihood = projection.likelihood
        columns = np.hstack(
            [
                likelihood.residuals[:, None],
                likelihood.information_weights[:, None],
                likelihood.information_weights[:, None],
                low_rank.probes,
                projection.covariate_rows.T,
                low_rank.columns,
            ],
            dtype=np.float32,
        )
        width = columns.shape[1]
        self._totals = columns.sum(axis=0, dtype=np.float64)

        # The table has a row for each person in the file, padded to whole fetches, with 0 for those not analysed.
        fetches = math.ceil(sample.row_bytes / (_BYTES_PER_WORD * WORDS_PER_FETCH))
        self._table = aligned_empty((fetches * WORDS_PER_FETCH * _PEOPLE_PER_WORD, width), np.float32)
        self._table[:] = 0
        self._table[sample.positions[likelihood.risk_sets.order]] = columns
        self._factor_for_two_copies = np.full(width, 2, np.float32)
        self._factor_for_two_copies[_WEIGHT_FOR_SQUARES] = 4

    def __call__(self, calls: GenotypeBlock) -> ScoreSums:
        """U, V and Σ wg² for each variant's effect allele. All three are NaN where the exact pass is needed."""
        effect_is_major = calls.mean_genotype > 1
        minor_mean = np.where(effect_is_major, 2 - calls.mean_genotype, calls.mean_genotype)
        over_copies, over_missing = self._table_sums(calls, effect_is_major)
        over_called = self._totals - over_missing

        # g is the count of the minor allele less its mean, and is 0 for a missing call.
        products = over_copies - minor_mean[:, None] * over_called  # g' times each column of the table
        uncentred_squares = over_copies[:, _WEIGHT_FOR_SQUARES]
        centring = minor_mean * (2 * over_copies[:, _WEIGHT] - minor_mean * over_called[:, _WEIGHT])
        sum_of_squares = uncentred_squares - centring
        score = np.where(effect_is_major, -products[:, _RESIDUAL], products[:, _RESIDUAL])
        variance = sum_of_squares - (products[:, _FIRST_COVARIATE:] ** 2).sum(axis=1)

        # R counts for a carrier who outlasts nearly everyone, and for a genotype that goes with the time followed.
        # The last column of L is added in case the probes miss that by chance.
        remainder = (products[:, _FIRST_PROBE:_FIRST_COVARIATE] ** 2).sum(axis=1) + products[:, -1] ** 2
        z = np.abs(score) / np.sqrt(np.where(variance > 0, variance, np.nan))
        trusted = z < _EXACT_FROM_Z
        trusted &= remainder * z.clip(min=1) < _MAX_VARIANT_REMAINDER * variance
        # The sum of squares and the sums over the called both come by subtraction, which must leave enough digits.
        trusted &= sum_of_squares > MIN_VARIANCE_SHARE_FOR_FLOAT32 * uncentred_squares
        trusted &= over_called[:, _WEIGHT] > over_missing[:, _WEIGHT]
        return ScoreSums(
            score=np.where(trusted, score, np.nan),
            variance=np.where(trusted, variance, np.nan),
            sum_of_squares=np.where(trusted, sum_of_squares, np.nan),
        )

    def _table_sums(self, calls: GenotypeBlock, effect_is_major: Flags) -> _TableSums:
        variants = len(calls)
        width = self._table.shape[1]
        flip_masks = np.where(effect_is_major, ~np.uint64(0), np.uint64(0))
        sums = np.zeros((2, variants, width))

        # The kernel's scratch memory.
        partial_sums = aligned_empty((2 * variants * width,), np.float32)
        partial_sums[:] = 0
        lookup_tables = aligned_empty((_BYTES_PER_WORD * LOOKUP_TABLE_ENTRIES * width,), np.float32)
        fetched_words = np.empty(WORDS_PER_FETCH * variants, np.uint64)
        table_places = np.empty(variants, np.uint64)
        variants_with_missing = np.empty(variants, np.uint64)

        sum_columns_by_lookup(
            calls.rows,
            calls.row_starts,
            flip_masks,
            self._table.ravel(),
            self._factor_for_two_copies,
            sums.ravel(),
            partial_sums,
            lookup_tables,
            fetched_words,
            table_places,
            variants_with_missing,
        )
        return _TableSums(over_copies=sums[0], over_missing=sums[1])
