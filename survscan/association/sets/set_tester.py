"""Running the tests on the sets of one batch of variants."""

from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Floats, IntegerMatrix, Integers
from survscan.association.sets.set_kernel import Kernel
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

MAX_SET_VARIANTS = 10_000  # in a set: its covariance takes 0.8 GB, and its eigenvalues minutes


class SetStatus(IntEnum):
    """The words of the STATUS column."""

    OK = 0
    EMPTY = 1
    TOO_LARGE = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4


@dataclass(frozen=True)
class SetResult:
    """`figures` has one for each of the method's columns, with p-values as logarithms; NaN where there is none."""

    variant_count: int
    minor_copies: float
    column_values: tuple[float, ...]
    log_p: float
    status: SetStatus

    @classmethod
    def untested(cls, method: SetMethod, status: SetStatus, variants: int = 0, copies: float = 0) -> Self:
        return cls(variants, copies, (np.nan,) * len(method.columns), np.nan, status)


class SetTester:
    """A null model and a method. Threads can share one."""

    def __init__(self, model: NullModel, sample: AnalysedPeople, method: SetMethod) -> None:
        model = model if method.tail == Tail.SADDLEPOINT else model.uncorrected()
        self.method, self._scorer, self._permuter = method, model.set_scorer(sample, method.variance), None
        self._calibration = model.calibration(sample) if method.tail == Tail.SADDLEPOINT else None
        self._estimator = None
        if method.tail == Tail.SADDLEPOINT and isinstance(model, EventModel):
            self._estimator = EffectEstimator(model, sample)
        if method.pvalue in PERMUTATION_TAILS:
            assert isinstance(model, PermutableModel)
            self._permuter = model.permuter(sample, method.variance, method.resamples, method.seed)
        elif method.pvalue == "resample" and isinstance(model, RankModel):
            self._permuter = model.perturbed_scorer(sample)

    def scores(self, columns: GenotypeColumns) -> ColumnScores:
        return ColumnScores.of(columns, self._scorer(columns), self._calibration, self._permuter, self._estimator)


class ScoredBatch:
    """Variants with their weights, scored once for all the sets that hold them."""

    def __init__(self, tester: SetTester, calls: GenotypeBlock, weights: Floats) -> None:
        self._tester, self._method, self._calls, self._weights = tester, tester.method, calls, weights
        self._copies, self._frequency = calls.minor_copies, calls.minor_frequency
        self._uncentred = tester.method.variance == Variance.UNCENTRED
        self.scores = tester.scores(GenotypeColumns.of_minor_allele(calls, tester.method.coding))

    def test(self, name: str, members: Integers) -> SetResult:
        """Test some of the informative variants."""
        method, size = self._method, (len(members), self._copies[members].sum().item())
        if not len(members):
            return SetResult.untested(method, SetStatus.EMPTY)
        weights = self._weights[members]
        unit = float(np.abs(weights).max())
        kernel = self._kernel(members, weights / unit, unit)
        if not np.isnan(self.scores.variance[members].sum() + kernel.scores.variance[kernel.chosen].sum()):
            one = WeightedSet(
                name, method, self.scores, members, weights / unit, unit, self._frequency[members], kernel
            )
            with suppress(np.linalg.LinAlgError):
                return _run_tests(one, size[1])
        return SetResult.untested(method, SetStatus.NOT_CONVERGED, *size)

    def _kernel(self, members: Integers, weights: Floats, unit: float) -> Kernel:
        if not self._method.ibs:
            return Kernel(self.scores, members, weights, unit * unit, np.ones(len(members)))
        # 2 − |gᵢ − gⱼ| counts the indicators g ≥ 1 and g = 2 on which two people agree. Where the residuals sum to 0,
        # an indicator and its complement have the same squared score.
        scores = self.scores
        if self._method.coding == Coding.ADDITIVE or self._uncentred:
            scores, places = self._indicators
            places = places[members]
            members, weights = places[places >= 0], weights.repeat((places >= 0).sum(axis=1))
        unit *= 1 if self._uncentred else 2
        return Kernel(scores, members, np.sqrt(weights), unit, np.sqrt(weights / weights.mean()))

    @cached_property
    def _indicators(self) -> tuple[ColumnScores, IntegerMatrix]:
        """The scores of those indicators, and the places of each variant's among them, or −1."""
        columns = GenotypeColumns.indicators(self._calls.hard_calls, self._method.coding)
        if self._uncentred:
            columns = columns.with_complements()
        used = np.flatnonzero(columns.totals > 0 if self._uncentred else columns.varies)
        scores, places = self._tester.scores(columns.take(used)), np.full(len(columns), -1)
        places[used[scores.informative]] = np.flatnonzero(scores.informative)
        return scores, places.reshape(len(self._calls), -1)


def _run_tests(one: WeightedSet, copies: float) -> SetResult:
    """P combines the tests that have an answer."""
    figures = tuple(figure for test in one.method.tests for figure in SET_TESTS[test].run(one))
    log_p = np.array([x for column, x in zip(one.method.columns, figures, strict=True) if column.startswith("P_")])
    found, status = log_p[~np.isnan(log_p)], SetStatus.OK
    if len(found) < len(log_p):
        status = SetStatus.COLLINEAR if np.isnan(one.burden.information) else SetStatus.NOT_CONVERGED
    combined = cauchy_log_p(found, np.ones(len(found))) if len(found) else np.nan
    return SetResult(len(one.members), copies, figures, combined, status)
