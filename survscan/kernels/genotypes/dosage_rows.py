"""Rows of dosages: a float32 a person, from 0 to 2, and negative where it is missing.

`starts` locates rows in `rows`, which must go on for SLACK numbers after the last one. `members` is 1 for the people
who count, 3 if they had the event, and 0 for the others and the padding.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, Integers, Singles
from survscan.kernels.jit import helper, kernel, summing

MISSING_DOSAGE = -9.0


@kernel
def sum_dosages(rows: Singles, starts: Integers, members: Bytes, sums: FloatMatrix) -> None:
    """Set sums[v] to the total, the squares about the mean, the missing dosages, and those among events."""
    people = 0
    for i in range(len(members)):
        people += members[i] != 0
    for v in range(len(starts)):
        row, first = rows[starts[v] :], 0
        while first < len(members) - 1 and (members[first] == 0 or row[first] < 0):
            first += 1
        # From one person's own dosage, the squares are exactly 0 if and only if all are alike.
        origin = np.float64(row[first]) if members[first] and row[first] >= 0 else 0.0
        total, squares, called = _deviations(row, members, origin)
        sums[v, 0], sums[v, 1] = total + origin * called, squares - total**2 / max(called, 1)
        sums[v, 2], sums[v, 3] = people - called, _missing_events(row, members) if called < people else 0


@summing
def _deviations(row: Singles, members: Bytes, origin: float) -> tuple[float, float, float]:
    total = squares = called = 0.0
    for i in range(len(members)):
        apart, one = (row[i] - origin, 1.0) if (members[i] != 0) & (row[i] >= 0) else (0.0, 0.0)
        total, squares, called = total + apart, squares + apart * apart, called + one
    return total, squares, called


@helper
def _missing_events(row: Singles, members: Bytes) -> np.int32:
    events = np.int32(0)
    for i in range(len(members)):
        events = np.int32(events + ((members[i] > 1) & (row[i] < 0)))
    return events


@kernel
def sum_dosage_powers(rows: Singles, starts: Integers, values: FloatMatrix, members: Bytes, sums: FloatMatrix) -> None:
    """Set sums[c] to Σg², Σg³, Σg⁴, Σm² and Σm⁴, where m = min(g, 1). `values` is as in `kernels.columns`."""
    for c in range(len(starts)):
        sums[c, 0], sums[c, 1], sums[c, 2], sums[c, 3], sums[c, 4] = _powers(rows[starts[c] :], values[c], members)


@summing
def _powers(row: Singles, value: Floats, members: Bytes) -> tuple[float, float, float, float, float]:
    none, slope = value[3], (value[0] - value[3]) / 2
    g2 = g3 = g4 = m2 = m4 = 0.0
    for i in range(len(members)):
        g = none + slope * row[i] if (members[i] != 0) & (row[i] >= 0) else 0.0
        m = g * g if g < 1.0 else 1.0
        g2, g3, g4, m2, m4 = g2 + g**2, g3 + g**3, g4 + g**4, m2 + m, m4 + m * m
    return g2, g3, g4, m2, m4


@kernel
def sum_by_nearby_code(rows: Singles, starts: Integers, values: Floats, sums: FloatMatrix) -> None:
    """Set sums[v, code] to Σ values × nearness², where nearness falls from 1 at that call to 0 at the next."""
    for v in range(len(starts)):
        sums[v, 0], sums[v, 1], sums[v, 2], sums[v, 3] = _shares(rows[starts[v] :], values)


@summing
def _shares(row: Singles, values: Floats) -> tuple[float, float, float, float]:
    two = missing = one = none = 0.0
    for i in range(len(values)):
        called = (values[i] != 0) & (row[i] >= 0)
        g, value = (row[i] - 1.0, values[i]) if called else (0.0, 0.0)
        two, none = two + value * max(g, 0.0) ** 2, none + value * min(g, 0.0) ** 2
        one, missing = one + value * (1 - abs(g)) ** 2, missing + (values[i] - value)
    return two, missing, one, none


@kernel
def pack_nearest_calls(rows: Singles, starts: Integers, threshold: float, row_bytes: int, packed: Bytes) -> None:
    """Pack the nearest calls, as `kernels.packed` has them. One further than `threshold` from its dosage is missing."""
    reach = np.float32(threshold + 1e-6)  # 0.9 in float32 is not quite within 0.1 of 1
    for v in range(len(starts)):
        row, out = rows[starts[v] :], packed[v * row_bytes :]
        for b in range(row_bytes):
            low = _code(row[4 * b], reach) | _code(row[4 * b + 1], reach) << 2
            out[b] = low | _code(row[4 * b + 2], reach) << 4 | _code(row[4 * b + 3], reach) << 6


@helper
def _code(dosage: np.float32, reach: np.float32) -> np.uint8:
    nearest = np.rint(dosage)
    code = np.uint8(3) if nearest == 0 else np.uint8(2) if nearest == 1 else np.uint8(0)
    return code if (dosage >= 0) & (abs(dosage - nearest) <= reach) else np.uint8(1)
