"""Cox risk sets: who is at risk of each event, given strata, delayed entry and ties, laid out for one pass.

A time here is a distinct event time within one stratum. Times are numbered backwards, stratum by stratum, from the
latest to the earliest. So as the number rises, a person joins the risk set at their exit from the study, and leaves it
at their delayed entry, and a sum over a risk set is a running sum.

The order of the risk sets sorts people by the time at which they join, and within a time has those with the event
last. Anyone who is at risk of no event is left out. Events are in the order of the people who have them.

Under Efron's method, the k-th of d tied events (from k = 0) has a risk set in which each of those d people counts
only 1 − k/d. Under Breslow's, they all count in full.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatArray, FloatMatrix, Floats, Integers
from survscan.kernels.cox.risk_set_sums import sum_over_follow_up, sum_over_risk_sets
from survscan.models.survival_data import SurvivalData

# A fit stops at a gain in log-likelihood below the larger of these. The second keeps that above the rounding error of
# the information, which grows with the events.
_MIN_TOLERANCE = 1e-9
_TOLERANCE_PER_EVENT = 1e-11


class AtRiskIntervals(NamedTuple):
    """A person is at risk at the times t with join_time ≤ t < leave_time. People are in the order of the data."""

    join_time: Integers  # (people,)
    leave_time: Integers  # (people,)
    times: int  # the number of times in all strata


def at_risk_intervals(data: SurvivalData, event: Flags) -> AtRiskIntervals:
    """Number the times of the events that `event`, (people,), marks, and find those at which each person is at risk."""
    event_times = np.unique(data.time[event])
    # A key sorts by stratum, and then by the number of event times that have passed.
    stratum_key = data.stratum * (len(event_times) + 1)
    exit_key = stratum_key + np.searchsorted(event_times, data.time, side="right")
    entry_key = stratum_key + np.searchsorted(event_times, data.entry, side="right")
    event_keys = np.unique(exit_key[event])
    times = len(event_keys)
    return AtRiskIntervals(
        join_time=times - np.searchsorted(event_keys, exit_key, side="right"),
        leave_time=times - np.searchsorted(event_keys, entry_key, side="right"),
        times=times,
    )


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of all events. Arrays by person, here and in the methods, are in the order of the risk sets.

    Running sums restart wherever nobody stays from one time to the next, as between strata. The times from one restart
    to the next are a segment. A leaver is someone who leaves within a segment, and so has to be subtracted.
    """

    order: Integers  # (people,): each person's row in the data
    event: Flags  # (people,)
    joined_by_time: Integers  # (times,): the people before index joined_by_time[t] have joined by time t
    event_starts: Integers  # (times + 1,): time t has the events from event_starts[t] up to event_starts[t + 1]
    efron_fraction: Floats  # (events,): Efron's k/d, or 0 under Breslow's method
    restart: Flags  # (times + 1,): whether nobody stays from time t − 1 to t; true after the last time
    leavers: Integers  # (leavers,): their indices among the people, sorted by the time at which they leave
    leaver_starts: Integers  # (times + 1,): leavers[leaver_starts[t] : leaver_starts[t + 1]] leave just before time t
    leave_time: Integers  # (people,): that t for a leaver, and the number of times for everyone else
    offset: Floats  # (people,): the data's, less its median; 0 if there is none
    weight: Floats  # (people,): the sampling weights, scaled to a mean of 1 among the events
    cluster: Integers | None  # (people,)
    people_in_data: int  # including those who are left out

    @classmethod
    def of(cls, data: SurvivalData, kept: Flags | None = None) -> Self:
        """Lay out the risk sets of everyone, or of the people whom `kept` marks in the order of the data."""
        if kept is None:
            kept = np.ones(len(data.time), bool)
        intervals = at_risk_intervals(data, data.event & kept)
        times = intervals.times
        ever_at_risk = np.flatnonzero((intervals.join_time < intervals.leave_time) & kept)
        by_time_then_event = 2 * intervals.join_time[ever_at_risk] + data.event[ever_at_risk]
        order = ever_at_risk[np.argsort(by_time_then_event, kind="stable")]
        join_time = intervals.join_time[order]
        leave_time = intervals.leave_time[order]
        event = data.event[order]

        joined_by_time = np.bincount(join_time, minlength=times).cumsum()
        left_by_time = np.bincount(leave_time, minlength=times + 1).cumsum()
        restart = np.append(0, joined_by_time) == left_by_time
        leavers = np.flatnonzero(~restart[leave_time])
        leavers = leavers[np.argsort(leave_time[leavers], kind="stable")]
        leavers_per_time = np.bincount(leave_time[leavers], minlength=times)

        events_per_time = np.bincount(join_time[event], minlength=times)
        event_starts = np.append(0, events_per_time.cumsum())
        if data.ties == "efron":
            rank_among_ties = np.arange(event_starts[-1]) - event_starts[:-1].repeat(events_per_time)
            efron_fraction = rank_among_ties / events_per_time.repeat(events_per_time)
        else:
            efron_fraction = np.zeros(event_starts[-1])

        offset = np.zeros(len(order)) if data.offset is None else data.offset[order] - np.median(data.offset)
        weight = np.ones(len(order)) if data.weight is None else data.weight[order] / data.weight[data.event].mean()
        return cls(
            order=order,
            event=event,
            joined_by_time=joined_by_time,
            event_starts=event_starts,
            efron_fraction=efron_fraction,
            restart=restart,
            leavers=leavers,
            leaver_starts=np.append(0, leavers_per_time.cumsum()),
            leave_time=np.where(restart[leave_time], times, leave_time),
            offset=offset,
            weight=weight,
            cluster=None if data.cluster is None else data.cluster[order],
            people_in_data=len(data.time),
        )

    @property
    def event_count(self) -> int:
        return len(self.efron_fraction)

    @property
    def has_efron_ties(self) -> bool:
        """Whether any events are tied, and taken by Efron's method."""
        return bool(self.efron_fraction.any())

    @property
    def tolerance(self) -> float:
        """The gain in log-likelihood below which a fit to these risk sets stops."""
        return max(_MIN_TOLERANCE, _TOLERANCE_PER_EVENT * self.event_count)

    @cached_property
    def events_per_time(self) -> Integers:
        """d, the number of tied events at each time: (times,)."""
        return np.diff(self.event_starts)

    @cached_property
    def join_time(self) -> Integers:
        """The time at which each person joins, which is the last event time up to their exit: (people,)."""
        joining_per_time = np.diff(self.joined_by_time, prepend=0)
        return np.arange(len(self.joined_by_time)).repeat(joining_per_time)

    @property
    def segment(self) -> Integers:
        """A number for each time's segment: (times,)."""
        return self.restart[:-1].cumsum()

    def in_data_order(self, values: FloatArray) -> FloatArray:
        """Put (people, ...) in the order of the data, with 0 for those who are left out."""
        reordered = np.zeros((self.people_in_data, *values.shape[1:]))
        reordered[self.order] = values
        return reordered

    def labels_in_data_order(self, labels: Integers) -> Integers:
        """`in_data_order` for whole numbers."""
        reordered = np.zeros(self.people_in_data, np.int64)
        reordered[self.order] = labels
        return reordered

    def mean_over_ties(self, values: FloatMatrix) -> FloatMatrix:
        """Replace each row of (events, columns) by its mean over the events at the same time."""
        means = np.add.reduceat(values, self.event_starts[:-1]) / self.events_per_time[:, None]
        return means.repeat(self.events_per_time, axis=0)

    def by_cluster(self, values: FloatMatrix) -> FloatMatrix:
        """Sum (people, columns) to (clusters, columns). With no clusters, each person is one."""
        if self.cluster is None or not values.shape[1]:
            return values
        return np.column_stack([np.bincount(self.cluster, column) for column in values.T]).astype(np.float64)

    def sum_over_earlier_times(self, values: Floats) -> Floats:
        """For each time, the sum of `values`, (times,), over it and the earlier times of its segment.

        Each round doubles the span of times that a sum covers. A difference of running sums would be simpler, but
        would let one stratum's huge terms swamp another's.
        """
        segment = self.segment
        sums = values.copy()
        span = 1
        while span < len(sums):
            sums[:-span] += np.where(segment[:-span] == segment[span:], sums[span:], 0)
            span *= 2
        return sums

    def sum_over_risk_sets(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each event, Σ risk × values over the people at risk of it, with Efron's discount for ties.

        risk: (people,). values: (people, columns). Returns (events, columns).
        """
        columns = values.shape[1]
        sums = np.empty((self.event_count, columns))
        scratch = np.empty((3, columns))
        sum_over_risk_sets(
            risk,
            np.ascontiguousarray(values),
            self.joined_by_time,
            self.event_starts,
            self.restart,
            self.leavers,
            self.leaver_starts,
            self.efron_fraction,
            scratch,
            sums,
        )
        return sums

    def sum_over_follow_up(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each person, risk × Σ values over the events that they were at risk of, with Efron's discount for ties.

        risk: (people,). values: (events, columns). Returns (people, columns). It is the transpose of
        `sum_over_risk_sets`.
        """
        columns = values.shape[1]
        sums = np.empty((len(risk), columns))
        running_totals, rounding_errors = np.zeros((2, len(self.restart), columns))
        scratch = np.empty(columns)
        sum_over_follow_up(
            risk,
            np.ascontiguousarray(values),
            self.joined_by_time,
            self.event_starts,
            self.restart,
            self.leave_time,
            self.efron_fraction,
            running_totals,
            rounding_errors,
            scratch,
            sums,
        )
        return sums
