"""How well a given risk tells who has the event first: the log-rank test, and Harrell's concordance."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.kernels.models.rank_sums_concordance import count_signs
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.cox.risk_sets import RiskSets, time_at_risk
from survscan.models.survival_data import SurvivalData
from survscan.stats.normal_tails import upper_log_p


@dataclass(frozen=True)
class LogRank:
    """NaN where the groups are never at risk of an event together."""

    log_ratio: float = np.nan  # Peto's estimate, (O − E)/V
    chisq: float = np.nan
    log_p: float = np.nan
    information: float = np.nan  # V. For a small group, that is about its expected events.


def log_rank(data: SurvivalData, group: Flags) -> LogRank:
    """That of R's `survdiff`, within strata. With clusters, the variance is the sandwich's."""
    sets = RiskSets.of(replace(data, ties="breslow", offset=None))
    at, member = PartialLikelihood(sets, np.zeros(len(sets.order))), group[sets.order, None].astype(np.float64)
    share, at_risk = at.means(member)[:, 0], at.total_risk[:, 0]
    excess = member[sets.event].sum() - share.sum()
    information = (share * (1 - share)) @ ((at_risk - sets.tied.repeat(sets.tied)) / np.maximum(at_risk - 1, 1))
    variance = float(information if data.cluster is None else (sets.by_cluster(at.contributions(member)) ** 2).sum())
    if information < 1e-12 or variance < 1e-12:
        return LogRank()
    log_p = math.log(2) + upper_log_p(abs(excess) / variance**0.5)
    return LogRank(excess / information, excess**2 / variance, log_p, float(information))


@dataclass(frozen=True)
class Concordance:
    """Or the difference of two, in the same people."""

    value: float
    influence: Floats  # of each cluster or person, in the infinitesimal jackknife

    @classmethod
    def of(cls, data: SurvivalData, risk: Floats) -> Self:
        """That of R's `concordance`: each event against all at risk who outlast it. Equal risks count ½."""
        join, leave, _ = time_at_risk(data, data.event)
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
    count_signs(ranks[by_time], own[by_limit], counts, np.zeros(max(ranks.max(), own.max()) + 1, np.int64), signs)
    return np.array([counts, signs])[:, by_limit.argsort()]
