"""The Cox partial likelihood of one variant's model, with its derivatives, in float64.

Arrays have an entry for each person in the order of `RiskSets`, and then a second for each of its leavers, which counts
against the first. A sum over a risk set is then a difference of running sums, with no branch on the data.

    layout    keep: 0 where the running sums restart, else 1. dead: each event's entry. last, before, gone: the running
              sums that end with its tied events, before them, and with those who have left; 0 is the empty sum.
    rows      a row each, by entry: the constants below
    by_event  the same, by event
    design    a row a column, padded with zeros to a multiple of four rows. `means` has their means at each event.
"""

import math
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, summing
from survscan.kernels.simd.vectors import add_products, combine, dot, exponential, fill

PREDICTOR, RISK, EXPECTED, SLOPE, WEIGHT, EVENT, CHANGE, SPARE, OTHER, SQUARES, SAVED = range(11)
INVERSE, FRACTION, COUNT, VALUE, MEAN_SQUARE, SAVED_INVERSE = range(6)
ENTRY_WORK_ROWS, EVENT_WORK_ROWS = SAVED + 4, 6

_LEFT_BY_SUBTRACTION = 1e-7  # of a running sum, below which a risk set has too few digits


@summing
def _running_sums(values: Floats, keep: Floats, out: Floats) -> None:
    total = out[0] = 0.0
    for i in range(len(values)):
        total = out[np.uint64(i + 1)] = total * keep[i] + values[i]


@helper
def _at_risk(sums: Floats, e: int, fraction: float, layout: Any) -> float:
    last = sums[np.uint64(layout[2][e])]
    return last - fraction * (last - sums[np.uint64(layout[3][e])]) - sums[np.uint64(layout[4][e])]


@summing
def _column_means(
    design: FloatMatrix, risk: Floats, by_event: FloatMatrix, layout: Any, sums: FloatMatrix, means: FloatMatrix
) -> None:
    """Four columns at a time, so that an addition need not wait for the one before it."""
    (keep, _, last, before, gone), r0, r1, r2, r3 = layout, sums[0], sums[1], sums[2], sums[3]
    fraction, inverse = by_event[FRACTION], by_event[INVERSE]
    any_tied = dot(fraction, fraction) > 0.0
    for a in range(0, len(design), 4):
        x0, x1, x2, x3 = design[a], design[a + 1], design[a + 2], design[a + 3]
        s0 = s1 = s2 = s3 = r0[0] = r1[0] = r2[0] = r3[0] = 0.0
        for i in range(len(risk)):
            k, r, j = keep[i], risk[i], np.uint64(i + 1)
            s0, s1, s2, s3 = s0 * k + r * x0[i], s1 * k + r * x1[i], s2 * k + r * x2[i], s3 * k + r * x3[i]
            r0[j], r1[j], r2[j], r3[j] = s0, s1, s2, s3
        m0, m1, m2, m3 = means[a], means[a + 1], means[a + 2], means[a + 3]
        for e in range(len(inverse)):
            f, scale = fraction[e], inverse[e]
            end, start, left = np.uint64(last[e]), np.uint64(before[e]), np.uint64(gone[e])
            s0, s1, s2, s3 = r0[end], r1[end], r2[end], r3[end]
            if any_tied:
                s0, s1 = s0 - f * (s0 - r0[start]), s1 - f * (s1 - r1[start])
                s2, s3 = s2 - f * (s2 - r2[start]), s3 - f * (s3 - r3[start])
            if left:
                s0, s1, s2, s3 = s0 - r0[left], s1 - r1[left], s2 - r2[left], s3 - r3[left]
            m0[e], m1[e], m2[e], m3[e] = s0 * scale, s1 * scale, s2 * scale, s3 * scale


@summing
def _spread(values: Floats, risk: Floats, by_event: FloatMatrix, layout: Any, sums: Floats, out: Floats) -> None:
    """Share each event's value among the people at risk of it: the transpose of a mean."""
    keep, _, last, before, gone = layout
    fill(sums, 0.0)
    for e in range(len(values)):
        share = values[e] * by_event[COUNT, e] * by_event[INVERSE, e]
        tied = share * by_event[FRACTION, e]
        sums[np.uint64(last[e])] += share - tied
        sums[np.uint64(before[e])] += tied
        if gone[e]:
            sums[np.uint64(gone[e])] -= share
    total = carried = 0.0
    for back in range(len(risk)):
        i = np.uint64(len(risk) - 1 - back)
        total = total * carried + sums[i + np.uint64(1)]
        out[i], carried = risk[i] * total, keep[i]


@helper
def _mean_of(column: Floats, work: Any, layout: Any, out: Floats) -> None:
    """At each event."""
    risk, weighted, by_event, sums = work[2][RISK], work[2][OTHER], work[3], work[4][0]
    for i in range(len(risk)):
        weighted[i] = risk[i] * column[i]
    _running_sums(weighted, layout[0], sums)
    for e in range(len(out)):
        out[e] = _at_risk(sums, e, by_event[FRACTION, e], layout) * by_event[INVERSE, e]


@helper
def count_events(rows: FloatMatrix, by_event: FloatMatrix, dead: Integers, events: Integers, efron: bool) -> None:
    """From the WEIGHT row, in which 0 leaves a person out. As in R, tied events each count their mean weight."""
    weight = rows[WEIGHT]
    fill(rows[EVENT], 0.0)
    for t in range(len(events) - 1):
        tied, total, rank = 0, 0.0, 0
        for e in range(events[t], events[t + 1]):
            tied, total = tied + (weight[dead[e]] > 0.0), total + weight[dead[e]]
        for e in range(events[t], events[t + 1]):
            rows[EVENT, dead[e]], counts = weight[dead[e]], weight[dead[e]] > 0.0
            by_event[COUNT, e] = total / tied if counts else 0.0
            by_event[FRACTION, e] = rank / tied if counts and efron else 0.0
            rank += counts


@helper
def evaluate(work: Any, layout: Any) -> float:
    """The log-likelihood at PREDICTOR, or NaN where the sums fail. Sets SLOPE to its derivative by the predictor."""
    _, _, rows, by_event, sums = work
    risk, expected, value = rows[RISK], rows[EXPECTED], dot(rows[EVENT], rows[PREDICTOR])
    weight, predictor, product = rows[WEIGHT], rows[PREDICTOR], 1.0
    for i in range(len(risk)):
        risk[i] = weight[i] * exponential(predictor[i])
    _running_sums(risk, layout[0], sums[0])
    for e in range(by_event.shape[1]):
        by_event[INVERSE, e], by_event[VALUE, e] = 0.0, 1.0
        if by_event[COUNT, e] > 0.0:
            total = _at_risk(sums[0], e, by_event[FRACTION, e], layout)
            if not total > _LEFT_BY_SUBTRACTION * sums[0, layout[2][e]]:
                return math.nan
            by_event[INVERSE, e] = 1.0 / total
            if by_event[COUNT, e] == 1.0 and 1e-150 < product * total < 1e150:  # one logarithm serves many
                product *= total
            else:
                value, product = value - math.log(product) - by_event[COUNT, e] * math.log(total), 1.0
    _spread(by_event[VALUE], risk, by_event, layout, sums[0], expected)
    for i in range(len(risk)):
        rows[SLOPE, i] = rows[EVENT, i] - expected[i]
    return value - math.log(product)


@helper
def copy_point(work: Any, save: bool) -> None:
    """Save what `evaluate` has set, with the predictor, or bring that back."""
    rows, by_event = work[2], work[3]
    for a in range(5):
        now, saved = (rows[a], rows[SAVED + a]) if a < 4 else (by_event[INVERSE], by_event[SAVED_INVERSE])
        source, target = (now, saved) if save else (saved, now)
        for i in range(len(source)):
            target[i] = source[i]


@helper
def whole_information(work: Any, layout: Any, count: int, information: FloatMatrix, sizes: Floats) -> None:
    """Its lower triangle for the first `count` columns, and their sizes Σ μx², after `evaluate`."""
    design, means, rows, by_event, sums = work
    _column_means(design, rows[RISK], by_event, layout, sums, means)
    for row in information:
        fill(row, 0.0)
    add_products(design, count, rows[EXPECTED], 1.0, rows[SPARE:], information)
    for a in range(count):
        sizes[a] = information[a, a]
    add_products(means, count, by_event[COUNT], -1.0, rows[SPARE:], information)


@helper
def information_times(work: Any, layout: Any, count: int, factors: Floats, out: Floats) -> float:
    """The information times `factors`, in time linear in the columns. Returns the size of that sum of columns."""
    design, _, rows, by_event, sums = work
    z, product, expected = rows[SPARE], rows[OTHER], rows[EXPECTED]
    combine(factors, design, z)
    _mean_of(z, work, layout, by_event[VALUE])
    _spread(by_event[VALUE], rows[RISK], by_event, layout, sums[0], product)
    weighted = rows[SQUARES]
    for i in range(len(z)):
        weighted[i] = expected[i] * z[i]
        product[i] = weighted[i] - product[i]
    for a in range(count):
        out[a] = dot(design[a], product)
    return dot(weighted, z)


@helper
def add_penalty_slope(work: Any, layout: Any, count: int, white: FloatMatrix) -> None:
    """Add the derivative of ½ log det I to SLOPE, after `whole_information`; white'white = I⁻¹."""
    design, means, rows, by_event, sums = work
    slope, squares, z, spread = rows[SLOPE], rows[SQUARES], rows[SPARE], rows[OTHER]
    mean, mean_squares = by_event[VALUE], by_event[MEAN_SQUARE]
    fill(squares, 0.0)
    fill(mean_squares, 0.0)
    for a in range(count):
        combine(white[a], design[: a - a % 4 + 4], z)
        combine(white[a], means[: a - a % 4 + 4], mean)
        _spread(mean, rows[RISK], by_event, layout, sums[0], spread)
        for i in range(len(z)):
            squares[i] += z[i] * z[i]
            slope[i] -= z[i] * spread[i]
        for e in range(len(mean)):
            mean_squares[e] += mean[e] * mean[e]
    _mean_of(squares, work, layout, mean)
    for e in range(len(mean)):
        mean_squares[e] -= mean[e] / 2
    _spread(mean_squares, rows[RISK], by_event, layout, sums[0], spread)
    for i in range(len(z)):
        slope[i] += rows[EXPECTED, i] * squares[i] / 2 + spread[i]


@helper
def score_residuals(work: Any, layout: Any, events: Integers, factors: Floats, cluster: Integers, out: Floats) -> None:
    """Each cluster's share of the score of factors @ design (Lin and Wei 1989). Tied events share their means."""
    design, _, rows, by_event, sums = work
    z, shares, mean, dead = rows[SPARE], rows[OTHER], by_event[VALUE], layout[1]
    combine(factors, design, z)
    _mean_of(z, work, layout, mean)
    _spread(mean, rows[RISK], by_event, layout, sums[0], shares)
    for t in range(len(events) - 1):
        total = weight = 0.0
        for e in range(events[t], events[t + 1]):
            total, weight = total + by_event[COUNT, e] * mean[e], weight + by_event[COUNT, e]
        for e in range(events[t], events[t + 1] if weight > 0.0 else 0):
            shares[dead[e]] -= rows[EVENT, dead[e]] * total / weight
    fill(out, 0.0)
    for i in range(len(z)):
        out[np.uint64(cluster[i])] += shares[i] + z[i] * (rows[EVENT, i] - rows[EXPECTED, i])
