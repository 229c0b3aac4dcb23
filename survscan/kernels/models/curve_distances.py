"""The Cramér-von Mises statistic K of weighted Kaplan-Meier curves, and the samples of its bootstrap (Leclerc 2016).

K measures how far the curves of a variant's genotypes lie from the curve of everyone with a call, the pooled curve.
The four curves are the lanes of one vector, by genotype code. The pooled curve takes the lane of the missing calls.

A "slot" is a distinct outcome: a time, and whether it is an event or a censoring. Slots are in order of time, with the
event before the censoring at one time. Indices are cast to uint64 to spare numba's test for negative ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Indices, Integers, Words
from survscan.kernels.genotypes.packed_calls import NO_CALL, NO_COPY, ONE_COPY, TWO_COPIES
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.shuffles import GOLDEN_GAMMA, splitmix64
from survscan.kernels.simd.lanes import broadcast_four, get_lane, load_four, multiply_add, store

_POOLED = NO_CALL  # the lane of the pooled curve
# A row for each code, with 1 for the curves that a person with that code counts in: their own and the pooled one.
_CURVES_BY_CODE = np.array([[1.0, 1, 0, 0], [0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]])
_SUMS_PER_TIME = 8  # the weight of each curve's events, and then that of its censorings
_NOBODY_AT_RISK = 1e-300  # stands for a weight of 0, so that an empty risk set gives no 0/0

_CENSORING_GUIDE = 4  # the row of the guide tables that follows those of the four codes
_MAX_FAMILY_SUM = 1e290  # keeps the copula's sum finite


@kernel
def cramer_von_mises_statistics(
    codes: Bytes,
    people_by_code: Floats,
    slots: IndexMatrix,
    sum_of_slot: Integers,
    slot_weights: Floats,
    threshold: float,
    exceedances_wanted: int,
    sums: Floats,
    out: Floats,
) -> int:
    """Find one variant's K for each sample of outcomes in turn, until enough of them reach the threshold.

    Returns the number of samples that were done. People may be in any order.

    Args:
        codes: (people,), each person's genotype code.
        people_by_code: (4,).
        slots: (samples, people), each person's outcome.
        sum_of_slot: (slots,), the index in `sums` of the four weights that each slot adds to.
        slot_weights: (slots,), the sampling weight of a person with that outcome.
        sums: scratch, (1 + event times, 2, 4), flattened. It has the four curves' events and then their censorings,
            before the first event and at each event time.
        out: output, (samples,). K is NaN if it is a sum over no time.
    """
    for sample in range(len(slots)):
        own_slots = slots[sample]
        for k in range(len(sums)):
            sums[k] = 0.0
        for i in range(len(codes)):
            slot = np.uint64(own_slots[i])
            target = sum_of_slot[slot]
            in_curves = load_four(_CURVES_BY_CODE, 4 * codes[i])
            store(sums, target, multiply_add(in_curves, broadcast_four(slot_weights[slot]), load_four(sums, target)))
        last_time = _to_conditional_survival(sums, people_by_code)
        out[sample] = _statistic(sums, people_by_code, last_time)
        if out[sample] >= threshold:
            exceedances_wanted -= 1
        if exceedances_wanted == 0:
            return sample + 1
    return len(slots)


@helper
def _to_conditional_survival(sums: Floats, people_by_code: Floats) -> int:
    """Replace each curve's events at each time by its chance of surviving that time.

    Returns the last time at which every genotype that occurs has someone at risk.
    """
    at_risk = broadcast_four(_NOBODY_AT_RISK)
    last_time = 0
    for t in range(len(sums) // _SUMS_PER_TIME - 1, 0, -1):
        events = load_four(sums, _SUMS_PER_TIME * t)
        censorings = load_four(sums, _SUMS_PER_TIME * t + 4)
        at_risk = at_risk + (events + censorings)
        if (
            last_time == 0
            and _at_risk_or_absent(at_risk, people_by_code, TWO_COPIES)
            and _at_risk_or_absent(at_risk, people_by_code, ONE_COPY)
            and _at_risk_or_absent(at_risk, people_by_code, NO_COPY)
        ):
            last_time = t
        store(sums, _SUMS_PER_TIME * t, broadcast_four(1.0) - events / at_risk)
    return last_time


@helper
def _at_risk_or_absent(at_risk: Any, people_by_code: Floats, code: int) -> bool:
    return get_lane(at_risk, code) > _NOBODY_AT_RISK or people_by_code[code] == 0


@helper
def _statistic(conditional_survival: Floats, people_by_code: Floats, last_time: int) -> float:
    """K by equation 2.3: Σ over genotypes of people × Σ over times of (curve − pooled)² × the pooled curve's drop.

    Each curve is taken just after a drop.
    """
    curves = broadcast_four(1.0)
    pooled = broadcast_four(1.0)
    integrals = broadcast_four(0.0)
    for t in range(1, last_time + 1):
        curves = curves * load_four(conditional_survival, _SUMS_PER_TIME * t)
        pooled_before = pooled
        pooled = broadcast_four(get_lane(curves, _POOLED))
        gaps = curves - pooled
        integrals = multiply_add(gaps * gaps, pooled_before - pooled, integrals)
    statistic = (
        people_by_code[TWO_COPIES] * get_lane(integrals, TWO_COPIES)
        + people_by_code[ONE_COPY] * get_lane(integrals, ONE_COPY)
        + people_by_code[NO_COPY] * get_lane(integrals, NO_COPY)
    )
    return statistic if get_lane(pooled, 0) < 1 else math.nan


# The bootstrap


@kernel
def draw_bootstrap_outcomes(
    person_keys: Words,
    people: Integers,
    earlier_relatives: Integers,
    codes: Bytes,
    cumulative_hazards: FloatMatrix,
    guides: IndexMatrix,
    guide_scales: Floats,
    theta: float,
    censored_chance: Floats,
    sampled_chance: Floats,
    piece_starts: Integers,
    piece_bounds: Floats,
    first_resample: int,
    piece_survival: Floats,
    out: IndexMatrix,
) -> None:
    """Draw resamples of everyone's outcome, by the steps of table 2.2.

    A family's onsets are drawn one after another from Clayton's copula (appendix B). Let U be the survival curve S at
    someone's onset, and A = 1 + Σ(U^−θ − 1) over the j earlier members. Then the next one's chance of outlasting t is

        (1 + (S(t)^−θ − 1)/A)^−(1/θ + j)

    An onset is accepted with its chance of entering the study. The slots are cut into pieces, each with an upper bound
    on that chance, and onsets are proposed in proportion to those bounds. That gives the same outcomes as the table's
    plain rejection, in a few tries however unequal the weights.

    Args:
        person_keys: (people,), the seed of each person's random numbers.
        people: (people,), their numbers, family by family.
        earlier_relatives: (people,), j for each of them, in that order.
        codes: (people,), the curve that each person follows.
        cumulative_hazards: (4, slots), −log S after each slot, by code.
        guides, guide_scales: the `GuideTables` of the rows of `cumulative_hazards`, and then of `censored_chance`.
        theta: θ, the parameter of the copula.
        censored_chance: (slots,), for an onset in each slot, the chance of entering the study censored.
        sampled_chance: (slots,), the chance of entering it at all.
        piece_starts: (pieces,), the first slot of each piece.
        piece_bounds: (pieces,), the most that `sampled_chance` is for an onset in each piece.
        first_resample: the number of the resample in out[0].
        piece_survival: scratch, (pieces + 1,).
        out: output, (resamples, people), each person's slot.
    """
    for resample in range(len(out)):
        family_sum = 1.0  # A
        for k in range(len(people)):
            person = people[k]
            j = earlier_relatives[k]
            state = splitmix64(person_keys[person] + np.uint64(first_resample + resample + 1) * GOLDEN_GAMMA)
            curve = cumulative_hazards[codes[person]]
            guide = guides[codes[person]]
            guide_scale = guide_scales[codes[person]]
            if j == 0:
                family_sum = 1.0
            power = 1 / theta + j
            _fill_piece_survival(curve, piece_starts, theta, family_sum, power, piece_survival)
            proposal_total = 0.0
            for piece in range(len(piece_bounds)):
                proposal_total += _proposal_weight(piece_survival, piece_bounds, piece)

            slot = 0
            acceptance_draw = math.inf  # uniform below the piece's bound
            conditional_hazard = 0.0  # −log of the chance above, at the onset
            own_term = 0.0  # U^−θ − 1
            while acceptance_draw >= sampled_chance[slot]:
                state += GOLDEN_GAMMA + GOLDEN_GAMMA  # a try takes two random numbers
                piece, survival = _propose_onset(piece_survival, piece_bounds, proposal_total * _uniform(state))
                conditional_hazard = -math.log(max(survival, 1e-300))
                own_term = family_sum * math.expm1(conditional_hazard / power) if j else 0.0
                marginal_hazard = math.log1p(own_term) / theta if j else conditional_hazard
                slot = _first_above(curve, guide, guide_scale, marginal_hazard)
                acceptance_draw = piece_bounds[piece] * _uniform(state - GOLDEN_GAMMA)

            # A family's first member needs no term for their own onset, so it is found only if a relative follows.
            if j == 0 and k + 1 < len(people) and earlier_relatives[k + 1]:
                own_term = math.expm1(conditional_hazard / power)
            family_sum = min(family_sum + own_term, _MAX_FAMILY_SUM)

            # The draw that accepted the onset also tells whether the person is censored first, and when.
            if acceptance_draw < censored_chance[slot]:
                slot = _first_above(
                    censored_chance, guides[_CENSORING_GUIDE], guide_scales[_CENSORING_GUIDE], acceptance_draw
                )
            out[resample, person] = slot


@helper
def _fill_piece_survival(
    curve: Floats, piece_starts: Integers, theta: float, family_sum: float, power: float, piece_survival: Floats
) -> None:
    """Find the chance, given the earlier relatives, that the onset is in each piece or a later one."""
    piece_survival[0] = 1.0
    piece_survival[len(piece_starts)] = 0.0
    for piece in range(1, len(piece_starts)):
        term = math.expm1(theta * curve[piece_starts[piece] - 1])  # S^−θ − 1
        piece_survival[piece] = math.exp(-power * math.log1p(term / family_sum))


@helper
def _proposal_weight(piece_survival: Floats, piece_bounds: Floats, piece: int) -> float:
    """The chance of an onset in this piece, times the piece's bound."""
    return (piece_survival[piece] - piece_survival[piece + 1]) * piece_bounds[piece]


@helper
def _propose_onset(piece_survival: Floats, piece_bounds: Floats, draw: float) -> tuple[int, float]:
    """An onset's piece, and the chance of outlasting it, from a uniform draw below the sum of the proposal weights."""
    piece = 0
    while piece < len(piece_bounds) - 1 and draw >= _proposal_weight(piece_survival, piece_bounds, piece):
        draw -= _proposal_weight(piece_survival, piece_bounds, piece)
        piece += 1
    return piece, piece_survival[piece] - draw / piece_bounds[piece]


@helper
def _uniform(state: Any) -> float:
    """A uniform number in [0, 1), from the 53 high bits of the generator's output."""
    return np.int64(splitmix64(state) >> np.uint64(11)) * 2.0**-53


class GuideTables(NamedTuple):
    """An index that speeds up searches in rows of increasing values. Each row's range is cut into equal steps."""

    guides: IndexMatrix  # (rows, steps + 1), the first element of the row that is in each step or beyond it
    scales: Floats  # (rows,), the steps in one unit of value


def build_guide_tables(rows: FloatMatrix) -> GuideTables:
    """Index rows of increasing values, which may end in infinities, with two steps for each element."""
    step_count = 2 * rows.shape[1]
    last_element = rows.shape[1] - 1
    greatest_finite = np.where(np.isfinite(rows), rows, 0).max(axis=1)
    scales = step_count / greatest_finite.clip(min=1e-100)
    steps_by_row = np.fmin(rows * scales[:, None], step_count - 1).astype(np.int64)
    guides = [steps.searchsorted(np.arange(step_count + 1)).clip(max=last_element) for steps in steps_by_row]
    return GuideTables(guides=np.array(guides, np.int32), scales=scales)


@helper
def _first_above(values: Floats, guide: Indices, guide_scale: float, value: float) -> int:
    """The index of the first of the increasing `values` that is above `value`, or else of the last.

    The guide leaves few to choose from. They are bisected by multiplying with a comparison, which has no branch to
    mispredict.
    """
    step = np.uint64(min(max(value * guide_scale, 0.0), len(guide) - 2))
    low = np.int64(guide[step])
    candidates = guide[step + np.uint64(1)] - low + 1
    while candidates > 1:
        half = candidates >> 1
        low += half * (values[np.uint64(low + half - 1)] <= value)
        candidates -= half
    return int(low)
