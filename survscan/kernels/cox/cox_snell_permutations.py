"""The Cox-Snell test under many permutations, with one permutation in each SIMD lane.

The test compares the observed and expected events of the groups of people who share a genotype code, so a permutation
needs only those two sums for each code. `association.variants.cox_snell_test` has the test itself.

Only the people outside a variant's largest group are visited, so rare variants cost little. People are taken a tile at
a time. Sums are in float32 within a tile, and in a fixed order, so a variant's result does not depend on its
neighbours. Indices are cast to uint64 to spare numba's test for negative ones.
"""

import math

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Integers, Shorts, Singles
from survscan.kernels.cox.cholesky import COLLINEAR_VARIANCE_SHARE
from survscan.kernels.genotypes.packed_calls import NO_COPY, ONE_COPY, TWO_COPIES, code_at
from survscan.kernels.jit import helper, kernel
from survscan.kernels.probability.tail_probabilities import two_sided_normal_log_p
from survscan.kernels.simd.lanes import SIMD_WIDTH, broadcast, load, store, to_float64

PERMUTATION_TILE_PEOPLE = 512  # so few that their outcomes in every lane stay in the second-level cache
NEGLIGIBLE_GENOTYPE_VARIANCE = 1e-12  # a column with less variance than this is not tested

# The outcomes of a person or of a group take two vectors: the observed events, and then the expected events.
_OUTCOME_SIZE = 2 * SIMD_WIDTH

# Where each part of a row of `variant_tables` starts. A part has a figure for each of the four codes.
_PEOPLE = 0  # the number of people
_FIRST_COLUMN = 4  # the value of the first tested column
_SECOND_COLUMN = 8  # that of the second, or 0 if there is none
_GROUPED_WITH_TWO_COPIES = 12  # 1 for the calls that the coding does not tell from two copies, and otherwise 0
_GROUPED_WITH_ONE_COPY = 16
_GROUPED_WITH_NO_COPY = 20
_KEPT_UNPERMUTED = 24  # 1 for the codes that the test of the real outcomes kept, and otherwise 0

_ByCode = tuple[float, float, float, float]


@kernel
def list_genotype_groups(
    packed: Bytes,
    row_starts: Integers,
    positions: Integers,
    commonest_code: Integers,
    members: Shorts,
    group_starts: Integers,
) -> None:
    """List the people of each group. Groups are in order of tile, then of variant, then of code.

    Args:
        packed, row_starts: the variants' hard calls, and where each row starts, (variants,).
        positions: (people,), each person's position in the genotype file.
        commonest_code: (variants,), the code of each variant's largest group, which is left empty.
        members: output, each listed person's number within their tile. It needs one element to spare.
        group_starts: output, (tiles × variants × 4 + 1,), where each group starts in `members`.
    """
    listed = 0
    group = 0
    group_starts[0] = 0
    for first in range(0, len(positions), PERMUTATION_TILE_PEOPLE):
        tile_positions = positions[first : first + PERMUTATION_TILE_PEOPLE]
        for v in range(len(row_starts)):
            row = packed[row_starts[v] :]
            for code in range(4):
                if code != commonest_code[v]:
                    for i in range(len(tile_positions)):
                        # To avoid a branch everyone is written, but only those with this code are kept.
                        members[listed] = i
                        listed += code_at(row, 0, tile_positions[i]) == code
                group += 1
                group_starts[group] = listed


@kernel
def permuted_cox_snell_log_p(
    members: Shorts,
    group_starts: Integers,
    commonest_code: Integers,
    variant_tables: FloatMatrix,
    min_events: int,
    drop_missing: bool,
    outcomes: Singles,
    outcome_totals: Floats,
    permutations: IndexMatrix,
    tile: Singles,
    sums: Floats,
    out: FloatMatrix,
) -> None:
    """Find the log P of each variant under each permutation.

    Args:
        members, group_starts, commonest_code: as for `list_genotype_groups`, which had the people in the same order.
        variant_tables: (variants, 7 × 4), with the parts that this module's constants name.
        min_events: a group with fewer events is left out of the test.
        drop_missing: whether people with no call are left out.
        outcomes: (people, 2), flattened: each person's event indicator and expected events.
        outcome_totals: (2,), the sums of those over the people.
        permutations: (permutations, people). Permutation b gives person i the outcome of person permutations[b, i].
        tile: scratch, (PERMUTATION_TILE_PEOPLE × 2 × SIMD_WIDTH,).
        sums: scratch, (variants × 4 × 2 × SIMD_WIDTH,).
        out: output, (permutations, variants). It is NaN where there is no test.
    """
    variant_count = len(commonest_code)
    for first_permutation in range(0, len(permutations), SIMD_WIDTH):
        batch = permutations[first_permutation : first_permutation + SIMD_WIDTH]
        for k in range(len(sums)):
            sums[k] = 0.0
        for first_person in range(0, permutations.shape[1], PERMUTATION_TILE_PEOPLE):
            _fill_permuted_outcomes(tile, outcomes, batch, first_person)
            first_group = first_person // PERMUTATION_TILE_PEOPLE * 4 * variant_count
            _add_group_sums(tile, members, group_starts[first_group:], sums)

        for v in range(variant_count):
            own_sums = sums[4 * _OUTCOME_SIZE * v : 4 * _OUTCOME_SIZE * (v + 1)]
            _fill_largest_group(own_sums, outcome_totals, commonest_code[v])
            for lane in range(len(batch)):
                observed = _by_code(own_sums, lane, _OUTCOME_SIZE)
                expected = _by_code(own_sums, SIMD_WIDTH + lane, _OUTCOME_SIZE)
                kept = _codes_to_keep(observed, variant_tables[v], min_events, drop_missing)
                # If the permutation's own groups leave no test, try again with those of the real outcomes.
                for _ in range(2):
                    log_p = _cox_snell_log_p(observed, expected, variant_tables[v], kept)
                    out[first_permutation + lane, v] = log_p
                    if not math.isnan(log_p):
                        break
                    kept = _by_code(variant_tables[v], _KEPT_UNPERMUTED, 1)


@helper
def _fill_permuted_outcomes(tile: Singles, outcomes: Singles, batch: IndexMatrix, first_person: int) -> None:
    """Give each person of a tile their outcome under each permutation of the batch."""
    for i in range(min(PERMUTATION_TILE_PEOPLE, batch.shape[1] - first_person)):
        own = tile[_OUTCOME_SIZE * i :]
        for lane in range(len(batch)):
            source = np.uint64(2 * batch[lane, np.uint64(first_person + i)])
            observed = outcomes[source]
            expected = outcomes[source + np.uint64(1)]
            own[lane] = observed
            own[SIMD_WIDTH + lane] = expected


@helper
def _add_group_sums(tile: Singles, members: Shorts, group_starts: Integers, sums: Floats) -> None:
    """Add the outcomes of one tile's people to the sums of their groups. `group_starts` begins at that tile."""
    for group in range(len(sums) // _OUTCOME_SIZE):
        if group_starts[group] == group_starts[group + 1]:
            continue
        observed = broadcast(np.float32(0))
        expected = broadcast(np.float32(0))
        for k in range(np.uint64(group_starts[group]), np.uint64(group_starts[group + 1])):
            in_tile = _OUTCOME_SIZE * np.int64(members[k])
            observed = observed + load(tile, in_tile)
            expected = expected + load(tile, in_tile + SIMD_WIDTH)
        in_sums = _OUTCOME_SIZE * group
        store(sums, in_sums, load(sums, in_sums) + to_float64(observed))
        store(sums, in_sums + SIMD_WIDTH, load(sums, in_sums + SIMD_WIDTH) + to_float64(expected))


@helper
def _fill_largest_group(own_sums: Floats, outcome_totals: Floats, commonest_code: int) -> None:
    """Give the group that was not visited what the others leave of the total observed and expected events."""
    for part in range(2):
        remainder = broadcast(outcome_totals[part])
        for code in range(4):
            remainder = remainder - load(own_sums, (2 * code + part) * SIMD_WIDTH)
        store(own_sums, (2 * commonest_code + part) * SIMD_WIDTH, remainder)


@helper
def _codes_to_keep(observed: _ByCode, table: Floats, min_events: int, drop_missing: bool) -> _ByCode:
    """1 for each code that stays in the test, and 0 for the others. A call stays if its group has enough events."""
    return (
        np.float64(_dot(_by_code(table, _GROUPED_WITH_TWO_COPIES, 1), observed) >= min_events),
        np.float64(not drop_missing),
        np.float64(_dot(_by_code(table, _GROUPED_WITH_ONE_COPY, 1), observed) >= min_events),
        np.float64(_dot(_by_code(table, _GROUPED_WITH_NO_COPY, 1), observed) >= min_events),
    )


@helper
def _cox_snell_log_p(observed: _ByCode, expected: _ByCode, table: Floats, kept: _ByCode) -> float:
    """The log P of the score test of the columns x and y, or NaN if there is nothing to test.

    These are the steps of `association.variants.cox_snell_test`, but x is tested first, and then y given x.
    """
    people = (
        table[_PEOPLE + TWO_COPIES] * kept[TWO_COPIES],
        0.0,  # those with no call
        table[_PEOPLE + ONE_COPY] * kept[ONE_COPY],
        table[_PEOPLE + NO_COPY] * kept[NO_COPY],
    )
    events = _dot(kept, observed)
    scale = 1.0 / _dot(kept, expected)
    kept_observed = _times(observed, kept)
    shares = _times(_times(expected, kept), (scale, scale, scale, scale))  # of the expected events

    x = _centred_column(_by_code(table, _FIRST_COLUMN, 1), people, shares)
    y = _centred_column(_by_code(table, _SECOND_COLUMN, 1), people, shares)
    # These are for one event. The information is `events` times as much.
    x_variance = _dot(_times(x, x), shares)
    covariance = _dot(_times(x, y), shares)
    y_variance = _dot(_times(y, y), shares)

    chisq_times_events = 0.0
    df = 0
    adjusted_y_variance = y_variance
    adjusted_y_score = _dot(y, kept_observed)
    if x_variance > NEGLIGIBLE_GENOTYPE_VARIANCE:
        x_score = _dot(x, kept_observed)
        chisq_times_events = x_score**2 / x_variance
        df = 1
        adjusted_y_variance = y_variance - covariance / x_variance * covariance
        adjusted_y_score -= covariance / x_variance * x_score
    if y_variance > NEGLIGIBLE_GENOTYPE_VARIANCE and adjusted_y_variance > COLLINEAR_VARIANCE_SHARE * y_variance:
        chisq_times_events += adjusted_y_score**2 / adjusted_y_variance
        df += 1
    if df == 0 or events == 0.0:
        return math.nan
    chisq = chisq_times_events / events
    return two_sided_normal_log_p(math.sqrt(chisq)) if df == 1 else chisq / -2


@helper
def _centred_column(values: _ByCode, people: _ByCode, shares: _ByCode) -> _ByCode:
    """A column's values less their mean under `shares`. A missing call first gets the mean of the people who stay."""
    imputed = _dot(values, people) / max(people[TWO_COPIES] + people[ONE_COPY] + people[NO_COPY], 1.0)
    mean = _dot((values[TWO_COPIES], imputed, values[ONE_COPY], values[NO_COPY]), shares)
    return values[TWO_COPIES] - mean, imputed - mean, values[ONE_COPY] - mean, values[NO_COPY] - mean


@helper
def _by_code(values: Floats, first: int, stride: int) -> _ByCode:
    """Four elements, `stride` apart. As a tuple they need no memory, and can stay in registers."""
    start = np.uint64(first)
    step = np.uint64(stride)
    return values[start], values[start + step], values[start + step + step], values[start + step + step + step]


@helper
def _times(left: _ByCode, right: _ByCode) -> _ByCode:
    return left[0] * right[0], left[1] * right[1], left[2] * right[2], left[3] * right[3]


@helper
def _dot(left: _ByCode, right: _ByCode) -> float:
    return (left[0] * right[0] + left[1] * right[1]) + (left[2] * right[2] + left[3] * right[3])
