"""The Cox partial likelihood of one variant's model, with its derivatives, in float64.

X is the design, η the linear predictor, and a person's risk is their weight times e^η. P[e, i] is the share of person i
in the risk of event e, under Efron's or Breslow's ties. Then μ = P'1 holds the expected events, r = δ − μ the
martingale residuals, and H = diag(μ) − P'P is the information about η. No matrix of that size is formed:
`_risk_set_means` multiplies by P, and `_share_among_risk_sets` by P'.

Arrays have an "entry" for each person, in the order of `RiskSets`: by stratum, from the latest exit to the earliest.
Each of its leavers (people with delayed entry) then has a second entry, which counts against the first. A sum over a
risk set is thus a difference of running sums over the entries, with no branch on the data.

Indices are cast to uint64 to spare numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.jit import helper, summing_helper
from survscan.kernels.simd.vectors import add_outer_products, combine_rows, dot, exponential, fill

# The rows of `WorkArrays.by_entry`. The first four are those that `save_evaluation` keeps.
PREDICTOR = 0  # η
RISK = 1
EXPECTED = 2  # μ
GRADIENT = 3  # of the log-likelihood by η. It is r, unless Firth's penalty has been added.
WEIGHT = 4  # the sampling weight, or 0 for a person who is left out
OBSERVED = 5  # the weight times the event indicator δ
PREDICTOR_STEP = 6  # the change in η that a whole Newton step makes
_SCRATCH_A = 7
_SCRATCH_B = 8
_SCRATCH_C = 9
_FIRST_SAVED = 10
_SAVED_ROWS = 4
ENTRY_WORK_ROWS = _FIRST_SAVED + _SAVED_ROWS

# The rows of `WorkArrays.by_event`.
_INVERSE_RISK = 0  # one over the total risk of the event's risk set
_EFRON_FRACTION = 1  # k/d for the kth of d tied events, counting from 0. It is 0 under Breslow's method.
_EVENT_WEIGHT = 2  # how many times the event counts
_EVENT_SCRATCH_A = 3
_EVENT_SCRATCH_B = 4
_SAVED_INVERSE_RISK = 5
EVENT_WORK_ROWS = 6

# If subtraction leaves a risk set less than this share of a running sum, its total has too few digits.
_MIN_SHARE_OF_RUNNING_SUM = 1e-7


class RiskSetLayout(NamedTuple):
    """Where each event's risk set lies among the running sums.

    Running sum i ends with entry i − 1, and running sum 0 is the empty one. The last three fields are such indices.
    """

    carry: Floats  # (entries,), 0 where the running sums restart, and otherwise 1
    event_entry: Integers  # (events,), the entry of the person who has the event
    through_ties: Integers  # (events,), the sum that ends with the events tied with this one
    before_ties: Integers  # (events,), the sum that ends just before them
    through_leavers: Integers  # (events,), the sum over those who have left the risk set


class WorkArrays(NamedTuple):
    """The long arrays of a fit. The columns of X are padded with zeros to a multiple of four."""

    design: FloatMatrix  # (padded columns, entries), X'
    design_means: FloatMatrix  # (padded columns, events), each column's mean over each risk set
    by_entry: FloatMatrix  # (ENTRY_WORK_ROWS, entries)
    by_event: FloatMatrix  # (EVENT_WORK_ROWS, events)
    running_sums: FloatMatrix  # (4, entries + 1), scratch


# Sums over risk sets


@summing_helper
def _fill_running_sums(values: Floats, carry: Floats, out: Floats) -> None:
    total = 0.0
    out[0] = 0.0
    for i in range(len(values)):
        total = total * carry[i] + values[i]
        out[np.uint64(i + 1)] = total


@helper
def _risk_set_total(running_sums: Floats, event: int, efron_fraction: float, layout: RiskSetLayout) -> float:
    """The sum over one event's risk set, less Efron's fraction of the sum over the tied events."""
    joined = running_sums[np.uint64(layout.through_ties[event])]
    tied = joined - running_sums[np.uint64(layout.before_ties[event])]
    return joined - efron_fraction * tied - running_sums[np.uint64(layout.through_leavers[event])]


@helper
def _risk_set_means(column: Floats, work: WorkArrays, layout: RiskSetLayout, out: Floats) -> None:
    """out = P column: the risk-weighted mean of a column over each event's risk set. It overwrites _SCRATCH_B."""
    risk = work.by_entry[RISK]
    weighted = work.by_entry[_SCRATCH_B]
    by_event = work.by_event
    running_sums = work.running_sums[0]
    for i in range(len(risk)):
        weighted[i] = risk[i] * column[i]
    _fill_running_sums(weighted, layout.carry, running_sums)
    for e in range(len(out)):
        out[e] = _risk_set_total(running_sums, e, by_event[_EFRON_FRACTION, e], layout) * by_event[_INVERSE_RISK, e]


@summing_helper
def _fill_design_means(
    design: FloatMatrix,
    risk: Floats,
    by_event: FloatMatrix,
    layout: RiskSetLayout,
    running_sums: FloatMatrix,
    means: FloatMatrix,
) -> None:
    """As `_risk_set_means`, for every column of the design.

    It takes four columns at a time, so that an addition need not wait for the one before it.
    """
    running0 = running_sums[0]
    running1 = running_sums[1]
    running2 = running_sums[2]
    running3 = running_sums[3]
    efron_fraction = by_event[_EFRON_FRACTION]
    inverse_risk = by_event[_INVERSE_RISK]
    any_tied = dot(efron_fraction, efron_fraction) > 0.0
    for j in range(0, len(design), 4):
        column0 = design[j]
        column1 = design[j + 1]
        column2 = design[j + 2]
        column3 = design[j + 3]
        sum0 = sum1 = sum2 = sum3 = 0.0
        running0[0] = running1[0] = running2[0] = running3[0] = 0.0
        for i in range(len(risk)):
            carry = layout.carry[i]
            own_risk = risk[i]
            after = np.uint64(i + 1)
            sum0 = sum0 * carry + own_risk * column0[i]
            sum1 = sum1 * carry + own_risk * column1[i]
            sum2 = sum2 * carry + own_risk * column2[i]
            sum3 = sum3 * carry + own_risk * column3[i]
            running0[after] = sum0
            running1[after] = sum1
            running2[after] = sum2
            running3[after] = sum3

        means0 = means[j]
        means1 = means[j + 1]
        means2 = means[j + 2]
        means3 = means[j + 3]
        for e in range(len(inverse_risk)):
            fraction = efron_fraction[e]
            scale = inverse_risk[e]
            through_ties = np.uint64(layout.through_ties[e])
            before_ties = np.uint64(layout.before_ties[e])
            through_leavers = np.uint64(layout.through_leavers[e])
            sum0 = running0[through_ties]
            sum1 = running1[through_ties]
            sum2 = running2[through_ties]
            sum3 = running3[through_ties]
            if any_tied:
                sum0 -= fraction * (sum0 - running0[before_ties])
                sum1 -= fraction * (sum1 - running1[before_ties])
                sum2 -= fraction * (sum2 - running2[before_ties])
                sum3 -= fraction * (sum3 - running3[before_ties])
            if through_leavers:
                sum0 -= running0[through_leavers]
                sum1 -= running1[through_leavers]
                sum2 -= running2[through_leavers]
                sum3 -= running3[through_leavers]
            means0[e] = sum0 * scale
            means1[e] = sum1 * scale
            means2[e] = sum2 * scale
            means3[e] = sum3 * scale


@summing_helper
def _share_among_risk_sets(values: Floats, work: WorkArrays, layout: RiskSetLayout, out: Floats) -> None:
    """out = P' values: share each event's value, times its weight, among the people at risk, in proportion to risk.

    This is the transpose of `_risk_set_means`. Each share is put on the running sums that make up the event's risk set,
    and those are then added up backwards.
    """
    risk = work.by_entry[RISK]
    by_event = work.by_event
    shares = work.running_sums[0]
    fill(shares, 0.0)
    for e in range(len(values)):
        share = values[e] * by_event[_EVENT_WEIGHT, e] * by_event[_INVERSE_RISK, e]
        not_for_ties = share * by_event[_EFRON_FRACTION, e]
        shares[np.uint64(layout.through_ties[e])] += share - not_for_ties
        shares[np.uint64(layout.before_ties[e])] += not_for_ties
        if layout.through_leavers[e]:
            shares[np.uint64(layout.through_leavers[e])] -= share
    total = 0.0
    carry = 0.0
    for from_end in range(len(risk)):
        i = np.uint64(len(risk) - 1 - from_end)
        total = total * carry + shares[i + np.uint64(1)]
        carry = layout.carry[i]
        out[i] = risk[i] * total


# The likelihood


@helper
def weigh_events(work: WorkArrays, layout: RiskSetLayout, event_starts: Integers, efron: bool) -> None:
    """Set the OBSERVED row, and each event's weight and Efron fraction, from the WEIGHT row.

    As in R, each of several tied events counts with their mean weight. The events of time t are those from
    event_starts[t] up to event_starts[t + 1].
    """
    weight = work.by_entry[WEIGHT]
    fill(work.by_entry[OBSERVED], 0.0)
    for t in range(len(event_starts) - 1):
        tied_count = 0
        tied_weight = 0.0
        for e in range(event_starts[t], event_starts[t + 1]):
            own_weight = weight[layout.event_entry[e]]
            if own_weight > 0.0:
                tied_count += 1
            tied_weight += own_weight
        rank = 0
        for e in range(event_starts[t], event_starts[t + 1]):
            own_weight = weight[layout.event_entry[e]]
            work.by_entry[OBSERVED, layout.event_entry[e]] = own_weight
            if own_weight > 0.0:
                work.by_event[_EVENT_WEIGHT, e] = tied_weight / tied_count
                work.by_event[_EFRON_FRACTION, e] = rank / tied_count if efron else 0.0
                rank += 1
            else:
                work.by_event[_EVENT_WEIGHT, e] = 0.0
                work.by_event[_EFRON_FRACTION, e] = 0.0


@helper
def evaluate_likelihood(work: WorkArrays, layout: RiskSetLayout) -> float:
    """The log partial likelihood at the PREDICTOR row, or NaN if the running sums have too few digits for it.

    It also sets the rows RISK, EXPECTED and GRADIENT, and each event's inverse risk. Call `weigh_events` first.
    """
    by_entry = work.by_entry
    by_event = work.by_event
    risk = by_entry[RISK]
    expected = by_entry[EXPECTED]
    weight = by_entry[WEIGHT]
    predictor = by_entry[PREDICTOR]
    running_sums = work.running_sums[0]

    log_likelihood = dot(by_entry[OBSERVED], predictor)
    for i in range(len(risk)):
        risk[i] = weight[i] * exponential(predictor[i])
    _fill_running_sums(risk, layout.carry, running_sums)

    # Logarithms are slow. So the total risks of events of weight 1 are multiplied together while that is safe, and one
    # logarithm serves them all.
    pending_product = 1.0
    ones = by_event[_EVENT_SCRATCH_A]
    for e in range(by_event.shape[1]):
        by_event[_INVERSE_RISK, e] = 0.0
        ones[e] = 1.0
        event_weight = by_event[_EVENT_WEIGHT, e]
        if event_weight > 0.0:
            total_risk = _risk_set_total(running_sums, e, by_event[_EFRON_FRACTION, e], layout)
            if not total_risk > _MIN_SHARE_OF_RUNNING_SUM * running_sums[layout.through_ties[e]]:
                return math.nan
            by_event[_INVERSE_RISK, e] = 1.0 / total_risk
            if event_weight == 1.0 and 1e-150 < pending_product * total_risk < 1e150:
                pending_product *= total_risk
            else:
                log_likelihood = log_likelihood - math.log(pending_product) - event_weight * math.log(total_risk)
                pending_product = 1.0

    _share_among_risk_sets(ones, work, layout, expected)
    for i in range(len(risk)):
        by_entry[GRADIENT, i] = by_entry[OBSERVED, i] - expected[i]
    return log_likelihood - math.log(pending_product)


@helper
def save_evaluation(work: WorkArrays) -> None:
    """Keep a copy of the predictor, and of all that `evaluate_likelihood` has set."""
    for row in range(_SAVED_ROWS):
        _copy(work.by_entry[row], work.by_entry[_FIRST_SAVED + row])
    _copy(work.by_event[_INVERSE_RISK], work.by_event[_SAVED_INVERSE_RISK])


@helper
def restore_evaluation(work: WorkArrays) -> None:
    """Bring back what `save_evaluation` kept."""
    for row in range(_SAVED_ROWS):
        _copy(work.by_entry[_FIRST_SAVED + row], work.by_entry[row])
    _copy(work.by_event[_SAVED_INVERSE_RISK], work.by_event[_INVERSE_RISK])


@helper
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


# Derivatives, at the point of the last `evaluate_likelihood`


@helper
def fill_information(
    work: WorkArrays, layout: RiskSetLayout, column_count: int, information: FloatMatrix, sums_of_squares: Floats
) -> None:
    """Set the lower triangle of `information` to X'HX, and `sums_of_squares` to Σ μx² for each column x of X.

    Their shapes are (padded columns, padded columns) and (padded columns,). It also sets `work.design_means`.
    """
    design, design_means, by_entry, by_event, running_sums = work
    two_scratch_rows = by_entry[_SCRATCH_A:]
    _fill_design_means(design, by_entry[RISK], by_event, layout, running_sums, design_means)
    for row in information:
        fill(row, 0.0)
    add_outer_products(design, column_count, by_entry[EXPECTED], 1.0, two_scratch_rows, information)
    for j in range(column_count):
        sums_of_squares[j] = information[j, j]
    add_outer_products(design_means, column_count, by_event[_EVENT_WEIGHT], -1.0, two_scratch_rows, information)


@helper
def information_times(
    work: WorkArrays, layout: RiskSetLayout, column_count: int, contrast: Floats, out: Floats
) -> float:
    """Set `out` to X'Hz for z = X contrast, in time that is linear in the columns. Returns Σ μz².

    `contrast` and `out` are (padded columns,).
    """
    expected = work.by_entry[EXPECTED]
    z = work.by_entry[_SCRATCH_A]
    product = work.by_entry[_SCRATCH_B]  # P'Pz, and then Hz
    expected_times_z = work.by_entry[_SCRATCH_C]
    z_means = work.by_event[_EVENT_SCRATCH_A]
    combine_rows(contrast, work.design, z)
    _risk_set_means(z, work, layout, z_means)
    _share_among_risk_sets(z_means, work, layout, product)
    for i in range(len(z)):
        expected_times_z[i] = expected[i] * z[i]
        product[i] = expected_times_z[i] - product[i]
    for j in range(column_count):
        out[j] = dot(work.design[j], product)
    return dot(expected_times_z, z)


@helper
def add_firth_gradient(work: WorkArrays, layout: RiskSetLayout, column_count: int, inverse_factor: FloatMatrix) -> None:
    """Add the derivative by η of Firth's penalty, ½ log det X'HX, to the GRADIENT row. Call `fill_information` first.

    `inverse_factor` is L⁻¹, where LL' = X'HX. With z running over the columns of XL'⁻¹, and products taken element by
    element, the derivative is ½ μ Σz² − Σ z P'Pz + P'[Σ(Pz)² − ½ P Σz²].
    """
    gradient = work.by_entry[GRADIENT]
    z = work.by_entry[_SCRATCH_A]
    shared = work.by_entry[_SCRATCH_B]
    squares = work.by_entry[_SCRATCH_C]  # Σz²
    means = work.by_event[_EVENT_SCRATCH_A]
    event_terms = work.by_event[_EVENT_SCRATCH_B]  # what is in the square brackets
    fill(squares, 0.0)
    fill(event_terms, 0.0)
    for j in range(column_count):
        used_rows = j - j % 4 + 4  # L⁻¹ is triangular, so its row j needs j + 1 columns, rounded up to a multiple of 4
        combine_rows(inverse_factor[j], work.design[:used_rows], z)
        combine_rows(inverse_factor[j], work.design_means[:used_rows], means)
        _share_among_risk_sets(means, work, layout, shared)
        for i in range(len(z)):
            squares[i] += z[i] * z[i]
            gradient[i] -= z[i] * shared[i]
        for e in range(len(means)):
            event_terms[e] += means[e] * means[e]
    _risk_set_means(squares, work, layout, means)
    for e in range(len(means)):
        event_terms[e] -= means[e] / 2
    _share_among_risk_sets(event_terms, work, layout, shared)
    for i in range(len(z)):
        gradient[i] += work.by_entry[EXPECTED, i] * squares[i] / 2 + shared[i]


@helper
def score_residuals_by_cluster(
    work: WorkArrays, layout: RiskSetLayout, event_starts: Integers, contrast: Floats, cluster: Integers, out: Floats
) -> None:
    """Set `out`, (clusters,), to each cluster's sum of the score residuals of z = X contrast (Lin and Wei 1989).

    A person's score residual is zr + P'Pz, less the mean Pz at their own event if they have one. Tied events share the
    average of their means. `cluster` is (entries,), and `event_starts` is as for `weigh_events`.
    """
    by_entry = work.by_entry
    by_event = work.by_event
    z = by_entry[_SCRATCH_A]
    from_means = by_entry[_SCRATCH_B]
    z_means = by_event[_EVENT_SCRATCH_A]
    combine_rows(contrast, work.design, z)
    _risk_set_means(z, work, layout, z_means)
    _share_among_risk_sets(z_means, work, layout, from_means)
    for t in range(len(event_starts) - 1):
        weighted_means = 0.0
        tied_weight = 0.0
        for e in range(event_starts[t], event_starts[t + 1]):
            weighted_means += by_event[_EVENT_WEIGHT, e] * z_means[e]
            tied_weight += by_event[_EVENT_WEIGHT, e]
        if tied_weight > 0.0:
            for e in range(event_starts[t], event_starts[t + 1]):
                entry = layout.event_entry[e]
                from_means[entry] -= by_entry[OBSERVED, entry] * weighted_means / tied_weight
    fill(out, 0.0)
    for i in range(len(z)):
        residual = by_entry[OBSERVED, i] - by_entry[EXPECTED, i]
        out[np.uint64(cluster[i])] += from_means[i] + z[i] * residual
