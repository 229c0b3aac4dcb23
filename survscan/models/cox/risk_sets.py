"""Who is at risk of each event: strata, delayed entry and ties, laid out for one pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.cox.risk_set_sums import sum_over_follow_up, sum_over_risk_sets
from survscan.models.survival_data import SurvivalData


@dataclass(frozen=True)
class RiskSets:
    """Event times run backwards, stratum by stratum, so people join the risk set at exit and leave it at entry.

    People are sorted by the time at which they join, those with the event last. Anyone at risk of no event is left
    out. Apart from `order`, every array that has a row a person is in this order.
    """

    order: Integers  # the row of the data for each person
    event: Flags
    joined_by_time: Integers  # people up to joined[t] have joined by time t
    event_starts: Integers  # time t has the events from events[t] to events[t + 1]
    efron_fraction: Floats  # Efron's k/d for each event, or 0 for Breslow
    restart: Flags  # nobody stays from time t − 1 to t, as between strata; true after the last time
    leavers: Integers  # the people who leave before a restart ...
    leaver_starts: Integers  # ... those from left[t] to left[t + 1] just before time t
    leave_time: Integers  # that time for each of them, and the number of times for all others
    offset: Floats
    weight: Floats  # with a mean of 1 among the events
    cluster: Integers | None
    people: int  # in the data

    @classmethod
    def of(cls, data: SurvivalData, kept: Flags | None = None) -> Self:
        kept = np.ones(len(data.time), bool) if kept is None else kept
        join, leave, times = at_risk_intervals(data, data.event & kept)
        order = np.flatnonzero((join < leave) & kept)
        order = order[np.argsort(2 * join[order] + data.event[order], kind="stable")]
        join, leave, event = join[order], leave[order], data.event[order]

        joined = np.bincount(join, minlength=times).cumsum()
        restart = np.append(0, joined) == np.bincount(leave, minlength=times + 1).cumsum()
        leavers = np.flatnonzero(~restart[leave])
        leavers = leavers[np.argsort(leave[leavers], kind="stable")]
        left = np.append(0, np.bincount(leave[leavers], minlength=times).cumsum())

        tied = np.bincount(join[event], minlength=times)
        events = np.append(0, tied.cumsum())
        rank = np.arange(events[-1]) - events[:-1].repeat(tied)
        fraction = rank / tied.repeat(tied) if data.ties == "efron" else np.zeros(len(rank))
        layout = joined, events, fraction, restart, leavers, left, np.where(restart[leave], times, leave)
        offset = np.zeros(len(order)) if data.offset is None else data.offset[order] - np.median(data.offset)
        weight = np.ones(len(order)) if data.weight is None else data.weight[order] / data.weight[data.event].mean()
        cluster = None if data.cluster is None else data.cluster[order]
        return cls(order, event, *layout, offset, weight, cluster, len(data.time))

    @property
    def tolerance(self) -> float:
        """The gain at which a fit stops. It grows with the events, to stay above the information's rounding error."""
        return max(1e-9, 1e-11 * len(self.efron_fraction))

    @cached_property
    def events_per_time(self) -> Integers:
        """The number of events at each time."""
        return np.diff(self.event_starts)

    @cached_property
    def join_time(self) -> Integers:
        """The time at which each person joins."""
        return np.arange(len(self.joined_by_time)).repeat(np.diff(self.joined_by_time, prepend=0))

    def in_data_order(self, values: FloatArray) -> FloatArray:
        """With 0 for those who are left out."""
        spread = np.zeros((self.people, *values.shape[1:]))
        spread[self.order] = values
        return spread

    def shared_by_ties(self, values: FloatMatrix) -> FloatMatrix:
        """Each event's row, averaged with those of the events tied with it."""
        return (np.add.reduceat(values, self.event_starts[:-1]) / self.events_per_time[:, None]).repeat(
            self.events_per_time, axis=0
        )

    def by_cluster(self, values: FloatMatrix) -> FloatMatrix:
        """People's rows, summed within their clusters."""
        if self.cluster is None or not values.shape[1]:
            return values
        return np.column_stack([np.bincount(self.cluster, column) for column in values.T]).astype(np.float64)

    def sum_over_earlier_times(self, values: Floats) -> Floats:
        """For each time, Σ values over it and the earlier ones, back to where nobody stays from one to the next.

        By doubling, as a difference of running sums would let one stratum's huge terms swamp another's.
        """
        segment = self.restart[:-1].cumsum()
        sums = values.copy()
        reach = 1
        while reach < len(sums):
            sums[:-reach] += np.where(segment[:-reach] == segment[reach:], sums[reach:], 0)
            reach *= 2
        return sums

    def sum_over_risk_sets(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each event, Σ risk × values over the people at risk of it."""
        out, scratch = np.empty((len(self.efron_fraction), values.shape[1])), np.empty((3, values.shape[1]))
        layout = (
            self.joined_by_time,
            self.event_starts,
            self.restart,
            self.leavers,
            self.leaver_starts,
            self.efron_fraction,
        )
        sum_over_risk_sets(risk, np.ascontiguousarray(values), *layout, scratch, out)
        return out

    def sum_over_follow_up(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each person, risk × Σ values over the events that they were at risk of."""
        width = values.shape[1]
        out, (total, error) = np.empty((len(risk), width)), np.zeros((2, len(self.restart), width))
        layout = (self.joined_by_time, self.event_starts, self.restart, self.leave_time, self.efron_fraction)
        sum_over_follow_up(risk, np.ascontiguousarray(values), *layout, total, error, np.empty(width), out)
        return out


def at_risk_intervals(data: SurvivalData, event: Flags) -> tuple[Integers, Integers, int]:
    """Number the event times of all strata backwards: each person is at risk from `join` up to `leave`."""
    levels = np.unique(data.time[event])
    base = data.stratum * (len(levels) + 1)
    exit_key, entry_key = (base + np.searchsorted(levels, when, side="right") for when in (data.time, data.entry))
    keys = np.unique(exit_key[event])
    join, leave = (len(keys) - np.searchsorted(keys, key, side="right") for key in (exit_key, entry_key))
    return join, leave, len(keys)
