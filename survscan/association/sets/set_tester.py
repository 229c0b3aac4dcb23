"""Running the tests on sets of variants.

Sets that overlap or lie close together form a batch, whose variants are scored once. A scan makes one `SetTester` for
each null model, and one `ScoredBatch` for each batch, and then asks that for the result of each set.
"""

from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Floats, IntegerMatrix, Integers
from survscan.association.sets.set_kernel import KernelStatistic
from survscan.association.sets.set_scores import ColumnScores
from survscan.association.sets.set_tests import PERMUTATION_TAILS, SET_TESTS, SetMethod, WeightedSet
from survscan.association.variants.effect_sizes import EffectEstimator
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.interfaces import EventModel, NullModel, PermutableModel
from survscan.models.rank.rank_model import RankModel
from survscan.stats.combined_p_values import cauchy_log_p

MAX_SET_VARIANTS = 10_000  # the covariance of so many takes 0.8 GB, and its eigenvalues take minutes
_NOT_SCORED = -1  # the place of an indicator that has no information


class SetStatus(IntEnum):
    """The STATUS column, whose words are the names of the members."""

    OK = 0
    EMPTY = 1  # no variant is left to test
    TOO_LARGE = 2
    COLLINEAR = 3  # the variants cancel each other in the burden
    NOT_CONVERGED = 4  # a saddlepoint or the eigenvalues failed


@dataclass(frozen=True)
class SetResult:
    """One set's row of results. P-values are natural logarithms, and NaN stands where there is no answer.

    variant_count, minor_copies: of the variants that were tested.
    column_values: a value for each of `SetMethod.columns`.
    log_p: for the column P. It is the Cauchy combination, with equal weights, of the tests that have an answer.
    """

    variant_count: int
    minor_copies: float
    column_values: tuple[float, ...]
    log_p: float
    status: SetStatus

    @classmethod
    def untested(cls, method: SetMethod, status: SetStatus, variant_count: int = 0, minor_copies: float = 0) -> Self:
        """The row of a set that has no answer from any test, for the reason that `status` gives."""
        return cls(
            variant_count=variant_count,
            minor_copies=minor_copies,
            column_values=(np.nan,) * len(method.columns),
            log_p=np.nan,
            status=status,
        )


class SetTester:
    """The parts of one null model that a method needs to score sets. It is safe to share between threads."""

    def __init__(self, model: NullModel, sample: AnalysedPeople, method: SetMethod) -> None:
        calibrated = method.tail == Tail.SADDLEPOINT
        if not calibrated:
            model = model.uncorrected()
        self.method = method
        self._scorer = model.set_scorer(sample, method.variance)
        self._calibration = model.calibration(sample) if calibrated else None
        self._effect_estimator = None
        if calibrated and isinstance(model, EventModel):
            self._effect_estimator = EffectEstimator(model, sample)
        self._permuter = None
        if method.pvalue in PERMUTATION_TAILS:
            assert isinstance(model, PermutableModel)
            self._permuter = model.permuter(sample, method.variance, method.resamples, method.seed)
        elif method.pvalue == "resample" and isinstance(model, RankModel):
            self._permuter = model.perturbed_scorer(sample)

    def score_columns(self, columns: GenotypeColumns) -> ColumnScores:
        """Find the scores of some columns, and their whole covariance."""
        return ColumnScores(
            columns=columns,
            joint=self._scorer(columns),
            calibration=self._calibration,
            permuter=self._permuter,
            estimator=self._effect_estimator,
        )


class _ScoredIndicators(NamedTuple):
    """The indicators that make up the IBS kernel of a batch."""

    scores: ColumnScores
    places: IntegerMatrix  # (variants, indicators of each), their columns in `scores`, or `_NOT_SCORED`


class ScoredBatch:
    """A batch of variants, scored once for all the sets that hold them.

    weights: (variants,), each variant's weight in any set that is tested with none of its own.

    `scores` has a column for each variant, with its minor allele under the method's coding. Only the variants that
    passed the filters are here, so a place in this batch counts among those alone.
    """

    def __init__(self, tester: SetTester, calls: GenotypeBlock, weights: Floats) -> None:
        self._tester = tester
        self._method = tester.method
        self._calls = calls
        self._weights = weights
        self._minor_copies = calls.minor_copies
        self._minor_frequency = calls.minor_frequency
        self._uncentred = tester.method.variance == Variance.UNCENTRED
        self.scores = tester.score_columns(GenotypeColumns.of_minor_allele(calls, tester.method.coding))

    def test(self, name: str, members: Integers, own_weights: Floats | None = None) -> SetResult:
        """Run the method's tests on one set.

        name: seeds the set's random draws, if it needs any.
        members: the places of its variants in the batch. They must all be informative in `scores`.
        own_weights: (members,), their weights in this set. None of them may be 0.
        """
        if not len(members):
            return SetResult.untested(self._method, SetStatus.EMPTY)
        minor_copies = self._minor_copies[members].sum().item()
        unscaled_weights = self._weights[members] if own_weights is None else own_weights
        weight_scale = float(np.abs(unscaled_weights).max())
        weights = unscaled_weights / weight_scale
        if self._method.ibs:
            kernel = self._ibs_kernel(members, weights, weight_scale)
        else:
            kernel = self._linear_kernel(members, weights, weight_scale)

        saddlepoint_failed = np.isnan(self.scores.variance[members].sum() + kernel.scores.variance[kernel.chosen].sum())
        if not saddlepoint_failed:
            variant_set = WeightedSet(
                name=name,
                method=self._method,
                scores=self.scores,
                members=members,
                weights=weights,
                weight_scale=weight_scale,
                minor_frequency=self._minor_frequency[members],
                kernel=kernel,
            )
            with suppress(np.linalg.LinAlgError):
                return _run_tests(variant_set, minor_copies)
        return SetResult.untested(self._method, SetStatus.NOT_CONVERGED, len(members), minor_copies)

    def _linear_kernel(self, members: Integers, weights: Floats, weight_scale: float) -> KernelStatistic:
        """Kᵢⱼ = Σ w² gᵢgⱼ over the variants, for people i and j, so that Q = Σ w²U²."""
        return KernelStatistic(
            scores=self.scores,
            chosen=members,
            factors=weights,
            scale=weight_scale * weight_scale,
            burden_weights=np.ones(len(members)),
        )

    def _ibs_kernel(self, members: Integers, weights: Floats, weight_scale: float) -> KernelStatistic:
        """Kᵢⱼ = Σ w (2 − |gᵢ − gⱼ|) over the variants, for people i and j.

        2 − |gᵢ − gⱼ| counts the indicators g ≥ 1 and g = 2 on which the two people agree. So Q = Σ wU² over those
        indicators and their complements. Where the residuals sum to 0, an indicator and its complement have the same
        squared score, and Q is twice the sum over the indicators alone.
        """
        if self._method.coding == Coding.ADDITIVE or self._uncentred:
            scores = self._indicators.scores
            places = self._indicators.places[members]
            scored = places != _NOT_SCORED
            chosen = places[scored]
            weights = weights.repeat(scored.sum(axis=1))
        else:  # each coded column is an indicator already
            scores = self.scores
            chosen = members
        return KernelStatistic(
            scores=scores,
            chosen=chosen,
            factors=np.sqrt(weights),
            scale=weight_scale if self._uncentred else 2 * weight_scale,
            burden_weights=np.sqrt(weights / weights.mean()),
        )

    @cached_property
    def _indicators(self) -> _ScoredIndicators:
        columns = GenotypeColumns.indicators(self._calls.hard_calls, self._method.coding)
        if self._uncentred:
            columns = columns.with_complements()
            used = np.flatnonzero(columns.totals > 0)
        else:
            used = np.flatnonzero(columns.varies)
        scores = self._tester.score_columns(columns.take(used))
        places = np.full(len(columns), _NOT_SCORED)
        places[used[scores.informative]] = np.flatnonzero(scores.informative)
        return _ScoredIndicators(scores, places.reshape(len(self._calls), -1))


def _run_tests(variant_set: WeightedSet, minor_copies: float) -> SetResult:
    """Run each of the method's tests, and combine their p-values into the set's P."""
    results = [SET_TESTS[test].run(variant_set) for test in variant_set.method.tests]
    log_p = np.array([result.log_p for result in results])
    answers = log_p[~np.isnan(log_p)]
    if len(answers) == len(log_p):
        status = SetStatus.OK
    elif np.isnan(variant_set.burden.information):
        status = SetStatus.COLLINEAR
    else:
        status = SetStatus.NOT_CONVERGED
    return SetResult(
        variant_count=len(variant_set.members),
        minor_copies=minor_copies,
        column_values=tuple(value for result in results for value in result),
        log_p=cauchy_log_p(answers, np.ones(len(answers))) if len(answers) else np.nan,
        status=status,
    )
