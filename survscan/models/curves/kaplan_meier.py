"""The Kaplan-Meier curve, with delayed entry and weights."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.models.survival_data import SurvivalData


@dataclass(frozen=True)
class KaplanMeier:
    """Of some of the people, pooled over the strata."""

    times: Floats  # of events
    survival: Floats  # just after each
    log_variance: Floats  # Greenwood's, for independent people of equal weight
    entries: Floats  # sorted, as the exits are
    exits: Floats
    censoring_times: Floats

    @classmethod
    def of(cls, data: SurvivalData, people: Flags) -> Self:
        time, event, entry = data.time[people], data.event[people], data.entry[people]
        weight = np.ones(len(time)) if data.weight is None else data.weight[people]
        times, which = np.unique(time[event], return_inverse=True)
        events = np.bincount(which, weight[event], len(times))
        at_risk = _from_on(time, weight, times) - _from_on(entry, weight, times)
        hazard = np.minimum(events / at_risk, 1)
        with np.errstate(divide="ignore"):
            log_variance = (hazard / (at_risk * (1 - hazard))).cumsum()
        return cls(times, (1 - hazard).cumprod(), log_variance, np.sort(entry), np.sort(time), time[~event])

    def survival_at(self, times: Floats) -> Floats:
        return np.append(1, self.survival)[self.times.searchsorted(times, side="right")]

    def number_at_risk(self, times: Floats) -> list[int]:
        """People, whatever their weights. Those who enter at a time count there, or nobody would at the first."""
        return (self.entries.searchsorted(times, side="right") - self.exits.searchsorted(times)).tolist()

    def confidence_limits(self, level: float) -> tuple[Floats, Floats]:
        """Pointwise, on the log-log scale; NaN once the curve is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = NormalDist().inv_cdf((1 - level) / 2) * np.sqrt(self.log_variance) / np.log(self.survival)
            return self.survival ** np.exp(reach), self.survival ** np.exp(-reach)


def _from_on(values: Floats, weights: Floats, limits: Floats) -> Floats:
    """The weight of the values that are at or above each limit."""
    order = values.argsort()
    return np.append(weights[order][::-1].cumsum()[::-1], 0)[values[order].searchsorted(limits)]
