"""Sums over the carriers of rare variants alone.

A key is one non-zero genotype: its entry in the model's tables, then its column and its code. `values` is as in
`kernels.columns`. Keys are sorted before they are summed.

Rows of genotypes as columns of numbers: `values[c, code]` is the value of a call in the row at `starts[c]`.

A dosage's value lies on the line between those of the two homozygotes.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers, Words
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import count_bits, holds_dosages, load_word, prefetch

_COLUMN_BITS = 22
_AHEAD = 24  # keys


@kernel
def list_carrier_keys(
    packed: Bytes,
    starts: Integers,
    values: FloatMatrix,
    people: Words,
    entries: IntegerMatrix,
    places: Integers,
    keys: Integers,
) -> int:
    """Write a key for each of entries[:, position in the file] that is not negative, and return how many.

    One homozygote must have the value 0. `people` is the mask of `count_calls`. places: (33 len(people),), scratch.
    `keys` needs one to spare. Branches on the data would mostly be mispredicted, so lists are written regardless, and
    only their lengths depend on it.
    """
    count = 0
    for c in range(len(starts)):
        common = ~np.uint64(0) if values[c, 3] == 0.0 else np.uint64(0)
        found = find_other_calls(packed[starts[c] :], common, people, places)
        for row in entries:
            for k in range(found):
                position = np.uint64(places[k])
                code, entry = (packed[starts[c] + (places[k] >> 2)] >> 2 * (places[k] & 3)) & 3, row[position]
                keys[np.uint64(count)] = (((entry << _COLUMN_BITS) | c) << 2) | code
                count += (entry >= 0) & (values[c, np.uint64(code)] != 0.0)
    return count


@helper
def find_other_calls(row: Bytes, common: np.uint64, people: Words, places: Integers) -> int:
    """Write the positions of the people whose call is not the common one, and return how many."""
    one, words, found = np.uint64(1), 0, 0
    listed = places[32 * len(people) :]
    for k in range(len(people)):
        others = load_word(row, 8 * k) ^ common
        listed[np.uint64(words)] = k
        words += (others | (others >> one)) & people[k] != 0
    for j in range(words):
        k = listed[j]
        others = load_word(row, 8 * k) ^ common
        others = (others | (others >> one)) & people[np.uint64(k)]
        while others:
            places[np.uint64(found)] = 32 * k + (count_bits(~others & (others - one)) >> 1)
            others &= others - one
            found += 1
    return found


@helper
def _unpack(keys: Integers, k: int, values: FloatMatrix, table: FloatMatrix) -> tuple[Floats, np.uint64, float]:
    """A key's row of the table, its column and its value."""
    ahead = (keys[np.uint64(min(k + _AHEAD, len(keys) - 1))] >> (_COLUMN_BITS + 2)) * table.shape[1]
    for j in range(0, table.shape[1], 8):
        prefetch(table, ahead + j)
    prefetch(table, ahead + table.shape[1] - 1)
    key = keys[np.uint64(k)]
    column = np.uint64((key >> 2) & ((1 << _COLUMN_BITS) - 1))
    return table[np.uint64(key >> (_COLUMN_BITS + 2))], column, values[column, np.uint64(key & 3)]


@kernel
def add_carrier_products(keys: Integers, values: FloatMatrix, table: FloatMatrix, out: FloatMatrix) -> None:
    """out += G'table."""
    for k in range(len(keys)):
        row, column, value = _unpack(keys, k, values, table)
        sums = out[column]
        for j in range(len(row)):
            sums[j] += value * row[j]


@kernel
def add_semiseparable_products(
    keys: Integers, values: FloatMatrix, chain: FloatMatrix, running: Floats, touched: Integers, half: FloatMatrix
) -> None:
    """Add G'MG to half + half', where M[e, f] = lead[e] trail[f] for entries e ≤ f of one segment.

    chain: (entries, 3), the segment, the lead and the trail. running: (columns,) zeros. touched: (columns,), scratch.
    """
    segment, count, few = -1.0, 0, len(running) // 8
    for k in range(len(keys)):
        link, column, value = _unpack(keys, k, values, chain)
        lead, trail, row = link[1] * value, link[2] * value, half[column]
        if lead == 0.0:
            continue
        if link[0] != segment:
            for j in range(count if count <= few else len(running)):
                running[touched[j] if count <= few else j] = 0.0
            segment, count = link[0], 0
        if count <= few:  # short segments, such as one person, touch few columns
            for j in range(count):
                row[touched[j]] += trail * running[touched[j]]
            new = True
            for j in range(count):
                new &= touched[j] != np.int64(column)
            if new:
                touched[count] = column
                count += 1
        else:
            for j in range(len(running)):
                row[j] += trail * running[j]
        row[column] += 0.5 * trail * lead
        running[column] += lead


@helper
def value_at(rows: GenotypeRows, start: int, position: int, values: Floats) -> tuple[float, bool]:
    """A person's value, and whether it stands for a missing call."""
    if holds_dosages(rows):
        dosage = rows[np.uint64(start + position)]
        return values[1] if dosage < 0 else values[3] + dosage * (values[0] - values[3]) / 2, dosage < 0
    code = (np.int64(rows[np.uint64(start + (position >> 2))]) >> 2 * (position & 3)) & 3
    return values[np.uint64(code)], code == 1


@kernel
def decode_columns(
    rows: GenotypeRows, starts: Integers, values: FloatMatrix, positions: Integers, out: FloatMatrix
) -> None:
    """Set out[i, c] to the value of the person at positions[i] in the file."""
    for i in range(len(positions)):
        position, row = positions[i], out[i]
        for c in range(len(starts)):
            row[c] = value_at(rows, starts[c], position, values[c])[0]


@kernel
def sum_columns(rows: GenotypeRows, starts: Integers, values: FloatMatrix, out: Floats) -> None:
    """Add every column to `out`, which is padded to a multiple of four people."""
    for c in range(len(starts)):
        start, value = starts[c], values[c]
        for b in range(len(out) // 4):
            for i in range(4):
                out[4 * b + i] += value_at(rows, start, 4 * b + i, value)[0]


@kernel
def sum_columns_over_carriers(
    packed: Bytes, starts: Integers, values: FloatMatrix, people: Words, places: Integers, out: Floats
) -> None:
    """The same for hard calls, in time that follows the carriers: one homozygote has the value 0, and is skipped.

    `people` is the mask of `count_calls`. places: (33 len(people),), scratch.
    """
    for c in range(len(starts)):
        common = ~np.uint64(0) if values[c, 3] == 0.0 else np.uint64(0)
        for k in range(find_other_calls(packed[starts[c] :], common, people, places)):
            out[places[k]] += value_at(packed, starts[c], places[k], values[c])[0]
