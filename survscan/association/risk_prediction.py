"""Risk scores from a set's principal components, judged on people who had no part in the fit (Tzeng et al. 2014).

How well a given risk tells who has the event first: the log-rank test, and Harrell's concordance.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.kernels.models.rank_sums import sum_rank_signs
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.cox.risk_sets import RiskSets, at_risk_intervals
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData, has_too_few_events
from survscan.stats.normal_tails import upper_log_p


@dataclass(frozen=True)
class LogRankTest:
    """NaN where the groups are never at risk of an event together."""

    log_hazard_ratio: float = np.nan  # Peto's estimate, (O − E)/V
    chisq: float = np.nan
    log_p: float = np.nan
    information: float = np.nan  # V. For a small group, that is about its expected events.


def log_rank_test(data: SurvivalData, group: Flags) -> LogRankTest:
    """That of R's `survdiff`, within strata. With clusters, the variance is the sandwich's."""
    sets = RiskSets.of(replace(data, ties="breslow", offset=None))
    at, member = PartialLikelihood(sets, np.zeros(len(sets.order))), group[sets.order, None].astype(np.float64)
    share, at_risk = at.risk_set_means(member)[:, 0], at.total_risk[:, 0]
    excess = member[sets.event].sum() - share.sum()
    information = (share * (1 - share)) @ (
        (at_risk - sets.events_per_time.repeat(sets.events_per_time)) / np.maximum(at_risk - 1, 1)
    )
    variance = float(information if data.cluster is None else (sets.by_cluster(at.contributions(member)) ** 2).sum())
    if information < 1e-12 or variance < 1e-12:
        return LogRankTest()
    log_p = math.log(2) + upper_log_p(abs(excess) / variance**0.5)
    return LogRankTest(excess / information, excess**2 / variance, log_p, float(information))


@dataclass(frozen=True)
class Concordance:
    """Or the difference of two, in the same people."""

    value: float
    influence: Floats  # of each cluster or person, in the infinitesimal jackknife

    @classmethod
    def of(cls, data: SurvivalData, risk: Floats) -> Self:
        """That of R's `concordance`: each event against all at risk who outlast it. Equal risks count ½."""
        join, leave, _ = at_risk_intervals(data, data.event)
        ranks, times = np.unique(risk, return_inverse=True)[1] + 1, join[data.event]
        # A person outlasts the events at the times from `start` up to `stop`.
        start = join + data.event
        stop, own = np.maximum(leave, start), ranks[data.event]
        pairs, signs = _before(times, own, start, ranks) - _before(times, own, stop, ranks)
        pairs *= -1
        as_event = _before(start, ranks, times + 1, own) - _before(stop, ranks, times + 1, own)
        pairs[data.event] += as_event[0]
        signs[data.event] += as_event[1]
        if not pairs.any():
            return cls(np.nan, np.array([np.nan]))
        somers = signs.sum() / pairs.sum()
        influence = (signs - somers * pairs) / pairs.sum()  # which has each pair twice
        if data.cluster is not None:
            influence = np.bincount(data.cluster, influence)
        return cls((1 + somers) / 2, influence)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.value - other.value, self.influence - other.influence)

    @property
    def se(self) -> float:
        return float(np.sqrt(self.influence @ self.influence))

    @property
    def log_p(self) -> float:
        """That a difference is no gain. It is one-sided, since useless terms truly do harm."""
        return upper_log_p(self.value / self.se) if self.se > 0 else np.nan


def _before(times: Integers, ranks: Integers, limits: Integers, own: Integers) -> Integers:
    """Two rows: for each limit, how many times are below it, and Σ sign(own − rank) over those."""
    by_time, by_limit = times.argsort(), limits.argsort()
    counts, signs = times[by_time].searchsorted(limits[by_limit]), np.empty(len(own), np.int64)
    sum_rank_signs(ranks[by_time], own[by_limit], counts, np.zeros(max(ranks.max(), own.max()) + 1, np.int64), signs)
    return np.array([counts, signs])[:, by_limit.argsort()]


MOST_COMPONENTS = 1000
_NO_VARIANCE = 1e-10  # of the total
_WIDEST = 20  # a log hazard ratio between two people that is as good as infinite


class PredictionStatus(IntEnum):
    """The words of the STATUS column."""

    OK = 0
    EMPTY = 1
    TOO_LARGE = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4
    INFINITE = 5
    FEW_EVENTS = 6


@dataclass(frozen=True)
class RiskScores:
    """Each person's, and how they fare among the held-out."""

    score: Floats  # the linear predictor, less its mean in training
    high_risk: Flags
    log_rank: LogRankTest
    concordance: Concordance

    @classmethod
    def of(cls, score: Floats, training: Flags, held_out: SurvivalData) -> Self:
        score = score - score[training].mean()
        median = np.median(score[training])
        # With few values, as of sex alone, the median may be the highest.
        high = score >= median if score[training].min() < median == score[training].max() else score > median
        return cls(score, high, log_rank_test(held_out, high[~training]), Concordance.of(held_out, score[~training]))


@dataclass(frozen=True)
class SetPrediction:
    status: PredictionStatus
    components: int = 0
    explained: float = np.nan
    effects: Floats | None = None  # on the score, of a unit of each variant
    risks: RiskScores | None = None


class RiskPredictor:
    """Fits see only the training people's rows. Threads can share one."""

    def __init__(self, kind: type[RegressionModel], data: SurvivalData, training: Flags, explained: float) -> None:
        self._kind, self._data, self._training, self._explained = kind, data, training, explained
        self.held_out = data.of_people(~training)
        self.base_model = kind.fit(replace(data.of_people(training), cluster=None))
        kept = set(self.base_model.data.terms)
        self._design = data.design[:, [term in kept for term in data.terms]]
        self.base_risks = self._risks(_sums(self._design, self.base_model.coefficients))

    def __call__(self, genotypes: FloatMatrix) -> SetPrediction:
        """With a row a person, centred on the training people's means."""
        base, trained = self.base_model.data, genotypes[self._training]
        loadings, explained = _components(trained, self._explained)
        count, covariates = loadings.shape[1], len(base.terms)
        if count > MOST_COMPONENTS:
            return SetPrediction(PredictionStatus.TOO_LARGE, count, explained)
        design = np.hstack([base.design, trained @ loadings])
        kept = self._kind.independent_terms(replace(base, design=design))
        if not kept[covariates:].any():
            return SetPrediction(PredictionStatus.COLLINEAR, count, explained)
        try:
            terms = tuple(map(str, np.flatnonzero(kept)))
            model = self._kind.fit(replace(base, design=np.ascontiguousarray(design[:, kept]), terms=terms))
        except FitError:
            return SetPrediction(PredictionStatus.NOT_CONVERGED, count, explained)
        beta, infinite, fitted = np.zeros(len(kept)), np.zeros(len(kept), bool), list(map(int, model.data.terms))
        beta[fitted], infinite[fitted] = model.coefficients, np.isnan(model.estimates.beta)
        effects = loadings @ beta[covariates:]
        risks = self._risks(_sums(self._design, beta[:covariates]) + _sums(genotypes, effects))
        status = PredictionStatus.OK
        if infinite[covariates:].any() or np.ptp(trained @ effects) > _WIDEST:
            status = PredictionStatus.INFINITE
        elif has_too_few_events(base.event.sum(), len(fitted)) or self._rests_on_few(genotypes, risks):
            status = PredictionStatus.FEW_EVENTS
        return SetPrediction(status, count, explained, effects, risks)

    def _rests_on_few(self, genotypes: FloatMatrix, risks: RiskScores) -> bool:
        """With rare variants, one group may be just some of the carriers."""
        carriers = (np.abs(genotypes[~self._training & self._data.event]) > 0.5).any(axis=1)
        return has_too_few_events(carriers.sum(), 1) or has_too_few_events(risks.log_rank.information, 1)

    def _risks(self, score: Floats) -> RiskScores:
        offset = self._data.offset
        return RiskScores.of(score if offset is None else score + offset, self._training, self.held_out)


def _components(centred: FloatMatrix, share: float) -> tuple[FloatMatrix, float]:
    """The loadings of the fewest principal components that explain this share of the variance, and their share."""
    if centred.shape[1] > len(centred):
        _, spreads, rows = np.linalg.svd(centred, full_matrices=False)
        variances, loadings = spreads**2, rows.T
    else:
        variances, loadings = (x[..., ::-1] for x in np.linalg.eigh(centred.T @ centred))
    shares = variances.clip(min=0).cumsum() / variances.sum()
    count = int(shares.searchsorted(share - _NO_VARIANCE)) + 1
    return loadings[:, :count], float(shares[count - 1])


def _sums(columns: FloatMatrix, coefficients: Floats) -> Floats:
    """Unlike BLAS, this gives equal rows equal sums to the last bit, so ties stay ties."""
    total = np.zeros(len(columns))
    for column, coefficient in zip(columns.T, coefficients, strict=True):
        total += column * coefficient
    return total
