"""Who is at risk of each event: strata, delayed entry and ties, laid out for one pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.risk_sets import sum_over_follow_up, sum_over_risk_sets
from survscan.models.base import SurvivalData


@dataclass(frozen=True)
class RiskSets:
    """Event times run backwards, stratum by stratum, so people join the risk set at exit and leave it at entry.

    People are sorted by the time at which they join, those with the event last. Anyone at risk of no event is left
    out. Apart from `order`, every array that has a row a person is in this order.
    """

    order: Integers  # the row of the data for each person
    event: Flags
    joined: Integers  # people up to joined[t] have joined by time t
    events: Integers  # time t has the events from events[t] to events[t + 1]
    fraction: Floats  # Efron's k/d for each event, or 0 for Breslow
    restart: Flags  # nobody stays from time t − 1 to t, as between strata; true after the last time
    leavers: Integers  # the people who leave before a restart ...
    left: Integers  # ... those from left[t] to left[t + 1] just before time t
    leaves: Integers  # that time for each of them, and the number of times for all others

    @classmethod
    def of(cls, data: SurvivalData) -> Self:
        join, leave, times = _time_at_risk(data)
        order = np.flatnonzero(join < leave)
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
        return cls(
            order, event, joined, events, fraction, restart, leavers, left, np.where(restart[leave], times, leave)
        )

    @cached_property
    def tied(self) -> Integers:
        """The number of events at each time."""
        return np.diff(self.events)

    @cached_property
    def exit_times(self) -> Integers:
        """The time at which each person joins."""
        return np.arange(len(self.joined)).repeat(np.diff(self.joined, prepend=0))

    def sum_at_risk(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each event, Σ risk × values over the people at risk of it."""
        out, scratch = np.empty((len(self.fraction), values.shape[1])), np.empty((3, values.shape[1]))
        layout = (self.joined, self.events, self.restart, self.leavers, self.left, self.fraction)
        sum_over_risk_sets(risk, np.ascontiguousarray(values), *layout, scratch, out)
        return out

    def sum_followed(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each person, risk × Σ values over the events that they were at risk of."""
        width = values.shape[1]
        out, (total, error) = np.empty((len(risk), width)), np.zeros((2, len(self.restart), width))
        layout = (self.joined, self.events, self.restart, self.leaves, self.fraction)
        sum_over_follow_up(risk, np.ascontiguousarray(values), *layout, total, error, np.empty(width), out)
        return out


def _time_at_risk(data: SurvivalData) -> tuple[Integers, Integers, int]:
    """Number the event times of all strata backwards: each person is at risk from `join` up to `leave`."""
    levels = np.unique(data.time[data.event])
    base = data.stratum * (len(levels) + 1)
    exit_key, entry_key = (base + np.searchsorted(levels, when, side="right") for when in (data.time, data.entry))
    keys = np.unique(exit_key[data.event])
    join, leave = (len(keys) - np.searchsorted(keys, key, side="right") for key in (exit_key, entry_key))
    return join, leave, len(keys)
