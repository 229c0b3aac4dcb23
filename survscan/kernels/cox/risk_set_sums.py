"""Sums over the risk sets of a Cox model, and their transpose, in float64.

People, times and events are in the order of `RiskSets`: by stratum, from the latest exit to the earliest, and within a
time with the events last. So people join the risk set at their exit, and leave it at their entry. Both kernels take
these of its fields:

    joined_by_time  (times,), how many people have joined by each time
    event_starts    (times + 1,), the first event of each time
    restart         (times + 1,), true where nobody stays in the risk set from the time before
    efron_fraction  (events,), k/d for the kth of d tied events, counting from 0; or 0 under Breslow's method

With delayed entry a sum is a difference of running sums, and one huge risk would swamp the rest. So each running
sum is kept as a pair: its rounded value, and the error of that.
"""

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.vectors import fill


@kernel
def sum_over_risk_sets(
    risk: Floats,
    values: FloatMatrix,
    joined_by_time: Integers,
    event_starts: Integers,
    restart: Flags,
    leavers: Integers,
    leaver_starts: Integers,
    efron_fraction: Floats,
    scratch: FloatMatrix,
    out: FloatMatrix,
) -> None:
    """For each event, find Σ risk × values over its risk set, less Efron's fraction of that over the tied events.

    Args:
        risk: (people,).
        values: (people, columns).
        leavers: the people who leave the risk set before a restart, in the order in which they do.
        leaver_starts: (times + 1,). The leavers from leaver_starts[t] up to the next leave just before time t.
        scratch: (3, columns).
        out: output, (events, columns).
    """
    total = scratch[0]
    error = scratch[1]
    over_ties = scratch[2]
    first_joiner = 0
    for t in range(len(joined_by_time)):
        if restart[t]:
            fill(total, 0.0)
            fill(error, 0.0)
        for k in range(leaver_starts[t], leaver_starts[t + 1]):
            _add_compensated(total, error, -risk[leavers[k]], values[leavers[k]])
        fill(over_ties, 0.0)
        first_with_event = joined_by_time[t] - (event_starts[t + 1] - event_starts[t])
        for i in range(first_joiner, joined_by_time[t]):
            _add_compensated(total, error, risk[i], values[i])
            if i >= first_with_event:
                for j in range(len(over_ties)):
                    over_ties[j] += risk[i] * values[i, j]
        for e in range(event_starts[t], event_starts[t + 1]):
            for j in range(len(over_ties)):
                out[e, j] = total[j] + error[j] - efron_fraction[e] * over_ties[j]
        first_joiner = joined_by_time[t]


@kernel
def sum_over_follow_up(
    risk: Floats,
    values: FloatMatrix,
    joined_by_time: Integers,
    event_starts: Integers,
    restart: Flags,
    leave_time: Integers,
    efron_fraction: Floats,
    total: FloatMatrix,
    error: FloatMatrix,
    tie_discount: Floats,
    out: FloatMatrix,
) -> None:
    """For each person, find risk × Σ values over the events that they were at risk of.

    This is the transpose of `sum_over_risk_sets`.

    Args:
        risk: (people,).
        values: (events, columns).
        leave_time: (people,), the time just before which a leaver leaves, and the number of times for everyone else.
        total, error: scratch, (times + 1, columns), which must start at 0.
        tie_discount: scratch, (columns,).
        out: output, (people, columns).
    """
    column_count = len(tie_discount)
    for t in range(len(joined_by_time) - 1, -1, -1):  # forwards in real time, so that total[t] is cumulative
        if not restart[t + 1]:
            for j in range(column_count):
                total[t, j] = total[t + 1, j]
                error[t, j] = error[t + 1, j]
        fill(tie_discount, 0.0)
        for e in range(event_starts[t], event_starts[t + 1]):
            _add_compensated(total[t], error[t], 1.0, values[e])
            for j in range(column_count):
                tie_discount[j] += efron_fraction[e] * values[e, j]

        first_joiner = joined_by_time[t - 1] if t else 0
        first_with_event = joined_by_time[t] - (event_starts[t + 1] - event_starts[t])
        for i in range(first_joiner, joined_by_time[t]):
            has_event = 1.0 if i >= first_with_event else 0.0
            for j in range(column_count):
                since_entry = (total[t, j] - total[leave_time[i], j]) + (error[t, j] - error[leave_time[i], j])
                out[i, j] = risk[i] * (since_entry - has_event * tie_discount[j])


@helper
def _add_compensated(total: Floats, error: Floats, weight: float, values: Floats) -> None:
    """Add weight × values to `total`, and what rounding takes from that to `error`."""
    for j in range(len(total)):
        total[j], lost = _two_sum(total[j], weight * values[j])
        error[j] += lost


@helper
def _two_sum(left: float, right: float) -> tuple[float, float]:
    """left + right, and exactly what rounding took from it (Knuth's algorithm)."""
    total = left + right
    right_as_added = total - left
    return total, (left - (total - right_as_added)) + (right - right_as_added)
