"""Risk scores from a set's principal components, judged on people who had no part in the fit (Tzeng et al. 2014).

Two models are fitted to the training people: the base model with the covariates alone, and one that adds the principal
components of a set's genotypes. A person's risk score is their linear predictor. Among the held-out people, two
measures say how well it tells who has the event first:

- the log-rank test of those above the training median against the others, with O and E the high-risk group's observed
  and expected events, and V the variance of O − E;
- Harrell's concordance C, the share of comparable pairs in which the person with the higher risk fails first.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.kernels.models.rank_sums import sum_rank_signs
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.cox.risk_sets import RiskSets, at_risk_intervals
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData, has_too_few_events
from survscan.stats.normal_tails import upper_log_p

_MAX_COMPONENTS = 1000  # a set that needs more is TOO_LARGE
_NEGLIGIBLE_VARIANCE_SHARE = 1e-10  # of the genotypes' total, so that rounding error asks for no further component
_MIN_LOG_RANK_VARIANCE = 1e-12  # anything less is rounding error
_INFINITE_LOG_HAZARD_RATIO = 20  # between two people, this is as good as infinite


@dataclass(frozen=True)
class LogRankTest:
    """The log-rank test of one group against the rest. All is NaN if they are never at risk of an event together."""

    log_hazard_ratio: float = np.nan  # Peto's estimate, (O − E)/V
    chisq: float = np.nan
    log_p: float = np.nan  # the natural logarithm of the two-sided P
    information: float = np.nan  # V. For a small group, that is about its expected events.


def log_rank_test(data: SurvivalData, group: Flags) -> LogRankTest:
    """Test the people flagged in `group`, (people,), against the rest, within strata, as R's `survdiff` does.

    With clusters, the variance is the sandwich's.
    """
    risk_sets = RiskSets.of(replace(data, ties="breslow", offset=None))
    null = PartialLikelihood(risk_sets, np.zeros(len(risk_sets.order)))
    in_group = group[risk_sets.order, None].astype(np.float64)
    # These have an entry for each event.
    group_share = null.risk_set_means(in_group)[:, 0]
    at_risk = null.total_risk[:, 0]
    tied_events = risk_sets.events_per_time.repeat(risk_sets.events_per_time)

    excess_events = in_group[risk_sets.event].sum() - group_share.sum()  # O − E
    information = (group_share * (1 - group_share)) @ ((at_risk - tied_events) / np.maximum(at_risk - 1, 1))
    if data.cluster is None:
        variance = float(information)
    else:
        variance = float((risk_sets.by_cluster(null.score_residuals(in_group)) ** 2).sum())
    if information < _MIN_LOG_RANK_VARIANCE or variance < _MIN_LOG_RANK_VARIANCE:
        return LogRankTest()
    return LogRankTest(
        log_hazard_ratio=excess_events / information,
        chisq=excess_events**2 / variance,
        log_p=math.log(2) + upper_log_p(abs(excess_events) / variance**0.5),
        information=float(information),
    )


@dataclass(frozen=True)
class Concordance:
    """Harrell's C, or the difference of two in the same people. It is NaN if no pair can be compared."""

    value: float
    influence: Floats  # (clusters,) or else (people,): that of each on the value, in the infinitesimal jackknife

    @classmethod
    def of(cls, data: SurvivalData, risk: Floats) -> Self:
        """The concordance of `risk`, (people,), within strata, as R's `concordance` gives it.

        Each event is compared with all who are at risk then and outlast it. Equal risks count ½.
        """
        # Event times are numbered backwards. A person outlasts the events at the times from `start` up to `stop`.
        join, leave, _ = at_risk_intervals(data, data.event)
        start = np.where(data.event, join + 1, join)
        stop = np.maximum(leave, start)
        ranks = np.unique(risk, return_inverse=True)[1] + 1
        event_times = join[data.event]
        event_ranks = ranks[data.event]

        # For each person, count the comparable pairs, and the concordant ones less the discordant. First come the pairs
        # in which they outlast an event, where a lower risk than the event's is concordant.
        before_start = _compare_with_earlier(event_times, event_ranks, start, ranks)
        before_stop = _compare_with_earlier(event_times, event_ranks, stop, ranks)
        pairs = before_stop.earlier - before_start.earlier
        net_concordant = before_start.sign_sum - before_stop.sign_sum
        # Then come those in which they have the event.
        started = _compare_with_earlier(start, ranks, event_times + 1, event_ranks)
        stopped = _compare_with_earlier(stop, ranks, event_times + 1, event_ranks)
        pairs[data.event] += started.earlier - stopped.earlier
        net_concordant[data.event] += started.sign_sum - stopped.sign_sum
        if not pairs.any():
            return cls(np.nan, np.array([np.nan]))

        somers_d = net_concordant.sum() / pairs.sum()
        influence = (net_concordant - somers_d * pairs) / pairs.sum()  # that sum has each pair twice
        if data.cluster is not None:
            influence = np.bincount(data.cluster, influence)
        return cls((1 + somers_d) / 2, influence)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.value - other.value, self.influence - other.influence)

    @property
    def se(self) -> float:
        """The jackknife standard error."""
        return float(np.sqrt(self.influence @ self.influence))

    @property
    def log_p(self) -> float:
        """For a difference, the log P of no gain. It is one-sided, since useless terms truly do harm."""
        return upper_log_p(self.value / self.se) if self.se > 0 else np.nan


class _Comparisons(NamedTuple):
    earlier: Integers  # (limits,): the number of times before each
    sign_sum: Integers  # (limits,)


def _compare_with_earlier(times: Integers, ranks: Integers, limits: Integers, own_ranks: Integers) -> _Comparisons:
    """For each limit, the number of `times` that are below it, and Σ sign(own rank − rank) over those.

    `ranks` go with `times`, and `own_ranks` with `limits`. Ranks count from 1.
    """
    by_time = times.argsort()
    by_limit = limits.argsort()
    counts = times[by_time].searchsorted(limits[by_limit])
    fenwick_tree = np.zeros(max(ranks.max(), own_ranks.max()) + 1, np.int64)
    sign_sums = np.empty(len(own_ranks), np.int64)
    sum_rank_signs(ranks[by_time], own_ranks[by_limit], counts, fenwick_tree, sign_sums)
    to_given_order = by_limit.argsort()
    return _Comparisons(counts[to_given_order], sign_sums[to_given_order])


@dataclass(frozen=True)
class RiskScores:
    """Everyone's risk under one model, and how well it predicts among the held-out people."""

    score: Floats  # (people,): the linear predictor, less its mean in training
    high_risk: Flags  # (people,): above the training people's median
    log_rank: LogRankTest  # of the high-risk group
    concordance: Concordance

    @classmethod
    def of(cls, score: Floats, training: Flags, held_out: SurvivalData) -> Self:
        """From the linear predictor and the `training` flags, both (people,), and the outcomes of the other people."""
        score = score - score[training].mean()
        median = np.median(score[training])
        # With few values, as of sex alone, the median may be the highest. Those at it are then the high-risk group.
        median_is_highest = score[training].min() < median == score[training].max()
        high_risk = score >= median if median_is_highest else score > median
        return cls(
            score=score,
            high_risk=high_risk,
            log_rank=log_rank_test(held_out, high_risk[~training]),
            concordance=Concordance.of(held_out, score[~training]),
        )


class PredictionStatus(IntEnum):
    """The words of the STATUS column. docs/prediction.md explains them."""

    OK = 0
    EMPTY = 1
    TOO_LARGE = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4
    INFINITE = 5
    FEW_EVENTS = 6


@dataclass(frozen=True)
class SetPrediction:
    """The result for one set of variants. The last two fields are None if no model was fitted."""

    status: PredictionStatus
    components: int = 0  # the number of principal components
    explained: float = np.nan  # their share of the genotypes' variance
    effects: Floats | None = None  # (variants,): what a unit of each genotype adds to the risk score
    risks: RiskScores | None = None


class RiskPredictor:
    """Fits the base model once, and then a model with each set. It is safe to share between threads.

    `kind` is the model to fit, and `data` has everyone. Fits see only the people flagged in `training`, (people,).
    `explained` is the share of a set's variance that its principal components must explain.
    """

    held_out: SurvivalData
    base_model: RegressionModel  # with the covariates alone
    base_risks: RiskScores

    def __init__(self, kind: type[RegressionModel], data: SurvivalData, training: Flags, explained: float) -> None:
        self._kind = kind
        self._data = data
        self._training = training
        self._share_to_explain = explained
        self.held_out = data.of_people(~training)
        self.base_model = kind.fit(replace(data.of_people(training), cluster=None))
        fitted_terms = set(self.base_model.data.terms)
        self._covariates = data.design[:, [term in fitted_terms for term in data.terms]]
        self.base_risks = self._risk_scores(_linear_predictor(self._covariates, self.base_model.coefficients))

    def __call__(self, genotypes: FloatMatrix) -> SetPrediction:
        """Predict with a set's `genotypes`, (people, variants), which are centred on the training people's means."""
        training_data = self.base_model.data
        training_genotypes = genotypes[self._training]
        loadings, explained = _principal_components(training_genotypes, self._share_to_explain)
        components = loadings.shape[1]
        if components > _MAX_COMPONENTS:
            return SetPrediction(PredictionStatus.TOO_LARGE, components, explained)

        covariates = len(training_data.terms)
        design = np.hstack([training_data.design, training_genotypes @ loadings])
        independent = self._kind.independent_terms(replace(training_data, design=design))
        if not independent[covariates:].any():
            return SetPrediction(PredictionStatus.COLLINEAR, components, explained)
        # Each term is named by its column, so that the fit tells which columns it kept.
        terms = tuple(map(str, np.flatnonzero(independent)))
        try:
            model = self._kind.fit(
                replace(training_data, design=np.ascontiguousarray(design[:, independent]), terms=terms)
            )
        except FitError:
            return SetPrediction(PredictionStatus.NOT_CONVERGED, components, explained)

        fitted_columns = list(map(int, model.data.terms))
        beta = np.zeros(len(independent))
        beta[fitted_columns] = model.coefficients
        infinite = np.zeros(len(independent), bool)
        infinite[fitted_columns] = np.isnan(model.estimates.beta)
        effects = loadings @ beta[covariates:]
        risks = self._risk_scores(
            _linear_predictor(self._covariates, beta[:covariates]) + _linear_predictor(genotypes, effects)
        )

        too_few_to_fit = has_too_few_events(training_data.event.sum(), len(fitted_columns))
        if infinite[covariates:].any() or np.ptp(training_genotypes @ effects) > _INFINITE_LOG_HAZARD_RATIO:
            status = PredictionStatus.INFINITE
        elif too_few_to_fit or self._has_too_few_held_out_events(genotypes, risks):
            status = PredictionStatus.FEW_EVENTS
        else:
            status = PredictionStatus.OK
        return SetPrediction(status=status, components=components, explained=explained, effects=effects, risks=risks)

    def _has_too_few_held_out_events(self, genotypes: FloatMatrix, risks: RiskScores) -> bool:
        """Among the carriers, or in the log-rank test. With rare variants, a group may be just some of the carriers."""
        cases_genotypes = genotypes[~self._training & self._data.event]
        carrier_events = (np.abs(cases_genotypes) > 0.5).any(axis=1).sum()
        return has_too_few_events(carrier_events, 1) or has_too_few_events(risks.log_rank.information, 1)

    def _risk_scores(self, predictor: Floats) -> RiskScores:
        offset = self._data.offset
        return RiskScores.of(predictor if offset is None else predictor + offset, self._training, self.held_out)


class _PrincipalComponents(NamedTuple):
    loadings: FloatMatrix  # (variants, components)
    explained: float  # their share of the variance


def _principal_components(centred: FloatMatrix, share: float) -> _PrincipalComponents:
    """The fewest components of `centred`, (people, variants), that explain this share of its variance."""
    if centred.shape[1] > len(centred):
        _, singular_values, right_vectors = np.linalg.svd(centred, full_matrices=False)
        variances = singular_values**2
        loadings = right_vectors.T
    else:
        eigenvalues, eigenvectors = np.linalg.eigh(centred.T @ centred)
        variances = eigenvalues[::-1]
        loadings = eigenvectors[:, ::-1]
    cumulative_shares = variances.clip(min=0).cumsum() / variances.sum()
    count = int(cumulative_shares.searchsorted(share - _NEGLIGIBLE_VARIANCE_SHARE)) + 1
    return _PrincipalComponents(loadings[:, :count], float(cumulative_shares[count - 1]))


def _linear_predictor(columns: FloatMatrix, coefficients: Floats) -> Floats:
    """columns @ coefficients. Unlike BLAS, this gives equal rows equal sums to the last bit, so ties stay ties."""
    total = np.zeros(len(columns))
    for column, coefficient in zip(columns.T, coefficients, strict=True):
        total += column * coefficient
    return total
