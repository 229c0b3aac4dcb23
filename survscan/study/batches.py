"""Gathering neighbouring sets, so that the variants which they share are read and scored once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.study.sets import VariantSet

# A batch's covariance is computed whole. Up to this many variants, that costs less than decoding them.
_SMALL = 128
_CHEAP = 400_000  # genotypes, below which it pays to join even sets that share nothing
_MOST_SETS = 128


@dataclass(frozen=True)
class Batch:
    sets: list[VariantSet]
    numbers: Integers  # of all their variants, in increasing order
    new: Flags  # those that no earlier batch had


def batches(sets: Iterable[VariantSet], variant_count: int, people: int, most_variants: int) -> Iterator[Batch]:
    """Only a set on its own can pass `most_variants`. Batches depend on the sets alone, never on the threads."""
    seen = np.zeros(variant_count, bool)

    def close(held: list[VariantSet], numbers: Integers) -> Batch:
        new, seen[numbers] = ~seen[numbers], True
        return Batch(held, numbers, new)

    held, numbers = list[VariantSet](), np.empty(0, np.int64)
    for one in sets:
        joined = np.union1d(numbers, one.numbers)
        overlaps = len(joined) < len(numbers) + len(one.numbers) or not len(one.numbers)
        room = max(_SMALL, 2 * len(one.numbers)) if overlaps else min(_SMALL, _CHEAP // people)
        if held and (len(joined) > min(room, most_variants) or len(held) == _MOST_SETS):
            yield close(held, numbers)
            held, joined = [], one.numbers
        held.append(one)
        numbers = joined
    if held:
        yield close(held, numbers)
