"""The Kaplan-Meier curve, with delayed entry and weights, as R's `survfit` gives it.

With d the weight of the events at a time and n that of the people at risk, the curve is S(t) = Π (1 − d/n) over the
event times up to t. Greenwood's variance of log S(t) is Σ d / (n(n − d)).
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.models.survival_data import SurvivalData


class ConfidenceLimits(NamedTuple):
    """Pointwise limits of a survival curve, (event times,)."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class KaplanMeier:
    """The survival curve of some of a study's people, pooled over the strata."""

    times: Floats  # (event times,), increasing
    survival: Floats  # (event times,): S just after each
    log_variance: Floats  # (event times,): Greenwood's, which holds for independent people of equal weight
    entry_times: Floats  # (people,), sorted
    exit_times: Floats  # (people,), sorted
    censoring_times: Floats  # (censored people,), in the order of the data

    @classmethod
    def of(cls, data: SurvivalData, people: Flags) -> Self:
        """The curve of those who are flagged in `people`, (people,)."""
        time = data.time[people]
        event = data.event[people]
        entry = data.entry[people]
        weight = np.ones(len(time)) if data.weight is None else data.weight[people]
        event_times, time_of_event = np.unique(time[event], return_inverse=True)
        events = np.bincount(time_of_event, weight[event], len(event_times))
        at_risk = _weight_at_or_after(time, weight, event_times) - _weight_at_or_after(entry, weight, event_times)
        hazard = np.minimum(events / at_risk, 1)
        with np.errstate(divide="ignore"):
            log_variance = (hazard / (at_risk * (1 - hazard))).cumsum()
        return cls(
            times=event_times,
            survival=(1 - hazard).cumprod(),
            log_variance=log_variance,
            entry_times=np.sort(entry),
            exit_times=np.sort(time),
            censoring_times=time[~event],
        )

    def survival_at(self, times: Floats) -> Floats:
        """S at any times, just after any drop there."""
        return np.append(1, self.survival)[self.times.searchsorted(times, side="right")]

    def number_at_risk(self, times: Floats) -> list[int]:
        """The people at risk at each time, whatever their weights.

        Those who enter at a time count there, or nobody would at the first.
        """
        return (self.entry_times.searchsorted(times, side="right") - self.exit_times.searchsorted(times)).tolist()

    def confidence_limits(self, level: float) -> ConfidenceLimits:
        """Pointwise limits on the log-log scale, at a level such as 0.95. They are NaN once the curve is 0."""
        lower_quantile = NormalDist().inv_cdf((1 - level) / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            half_width = lower_quantile * np.sqrt(self.log_variance) / np.log(self.survival)
            return ConfidenceLimits(self.survival ** np.exp(half_width), self.survival ** np.exp(-half_width))


def _weight_at_or_after(times: Floats, weights: Floats, limits: Floats) -> Floats:
    """For each limit, the total weight of the times that are at or after it."""
    order = times.argsort()
    from_each_on = np.append(weights[order][::-1].cumsum()[::-1], 0)
    return from_each_on[times[order].searchsorted(limits)]
