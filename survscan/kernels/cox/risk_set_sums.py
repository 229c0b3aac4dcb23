"""Sums over risk sets in float64. People, times and events are in the order of `RiskSets`, which names the arrays.

With delayed entry a sum is a difference of running sums, and one huge risk would swamp the rest. So each running
sum is kept as a pair, its rounded value and the error of that.
"""

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.vectors import fill


@helper
def _two_sum(a: float, b: float) -> tuple[float, float]:
    """a + b, and what rounding took from it (Knuth)."""
    total = a + b
    back = total - a
    return total, (a - (total - back)) + (b - back)


@helper
def _accumulate(total: Floats, error: Floats, weight: float, values: Floats) -> None:
    for j in range(len(total)):
        total[j], lost = _two_sum(total[j], weight * values[j])
        error[j] += lost


@kernel
def sum_over_risk_sets(
    risk: Floats,
    values: FloatMatrix,
    joined: Integers,
    events: Integers,
    restart: Flags,
    leavers: Integers,
    left: Integers,
    fraction: Floats,
    scratch: FloatMatrix,
    out: FloatMatrix,
) -> None:
    """out[e] = Σ risk × values over event e's risk set, less fraction[e] of that over the events tied with it.

    values: (people, k). scratch: (3, k). out: (events, k).
    """
    total, error, tied = scratch[0], scratch[1], scratch[2]
    first = 0
    for t in range(len(joined)):
        if restart[t]:
            fill(total, 0.0)
            fill(error, 0.0)
        for k in range(left[t], left[t + 1]):
            _accumulate(total, error, -risk[leavers[k]], values[leavers[k]])
        fill(tied, 0.0)
        for i in range(first, joined[t]):
            _accumulate(total, error, risk[i], values[i])
            if i >= joined[t] - (events[t + 1] - events[t]):
                for j in range(len(tied)):
                    tied[j] += risk[i] * values[i, j]
        for e in range(events[t], events[t + 1]):
            for j in range(len(tied)):
                out[e, j] = total[j] + error[j] - fraction[e] * tied[j]
        first = joined[t]


@kernel
def sum_over_follow_up(
    risk: Floats,
    values: FloatMatrix,
    joined: Integers,
    events: Integers,
    restart: Flags,
    leaves: Integers,
    fraction: Floats,
    total: FloatMatrix,
    error: FloatMatrix,
    tied: Floats,
    out: FloatMatrix,
) -> None:
    """out[i] = risk[i] × Σ values over the events that person i was at risk of: the transpose of the sum above.

    values: (events, k). total, error: (times + 1, k) zeros, scratch. tied: (k,), scratch. out: (people, k).
    """
    for t in range(len(joined) - 1, -1, -1):
        if not restart[t + 1]:
            for j in range(len(tied)):
                total[t, j], error[t, j] = total[t + 1, j], error[t + 1, j]
        fill(tied, 0.0)
        for e in range(events[t], events[t + 1]):
            _accumulate(total[t], error[t], 1.0, values[e])
            for j in range(len(tied)):
                tied[j] += fraction[e] * values[e, j]
        for i in range(joined[t - 1] if t else 0, joined[t]):
            share = 1.0 if i >= joined[t] - (events[t + 1] - events[t]) else 0.0
            for j in range(len(tied)):
                followed = (total[t, j] - total[leaves[i], j]) + (error[t, j] - error[leaves[i], j])
                out[i, j] = risk[i] * (followed - share * tied[j])
