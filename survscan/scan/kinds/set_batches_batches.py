"""Gathering neighbouring sets, so that the variants which they share are read and scored once."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.study.sets.variant_sets import Layout, VariantSet

# A batch's covariance is computed whole. Up to this many variants, that costs less than decoding them.
_SMALL = 128
_CHEAP = 400_000  # genotypes, below which it pays to join even sets that share nothing
_MOST_SETS = 128
_RESTART = 1024  # sets, after which a batch always ends: a part need not lay out all that come before it


@dataclass(frozen=True)
class Batch:
    sets: list[VariantSet]  # those to test
    numbers: Integers  # of all the batch's variants, in increasing order
    new: Flags  # those to report if they are skipped, which no earlier batch or part had


def batches(layout: Layout, span: range, people: int, most_variants: int) -> Iterator[Batch]:
    """For the sets in a span. Only a set on its own can pass `most_variants`.

    The last digits of a sum depend on the variants that are scored together. So the batches are always those of the
    whole scan, and one that a boundary cuts is scored on both sides.
    """
    for start in range(span.start - span.start % _RESTART, span.stop, _RESTART) if span else ():
        first, run = start, range(start, min(start + _RESTART, len(layout)))
        for held, numbers in _gather(map(layout.one, run), people, most_variants):
            if first >= span.stop:
                return
            if own := held[max(span.start - first, 0) : span.stop - first]:
                yield Batch(own, numbers, (layout.first_holder[numbers] >= first) & (first in span))
            first += len(held)


def _gather(sets: Iterator[VariantSet], people: int, most: int) -> Iterator[tuple[list[VariantSet], Integers]]:
    held, numbers = list[VariantSet](), np.empty(0, np.int64)
    for one in sets:
        joined = np.union1d(numbers, one.numbers)
        overlaps = len(joined) < len(numbers) + len(one.numbers) or not len(one.numbers)
        room = max(_SMALL, 2 * len(one.numbers)) if overlaps else min(_SMALL, _CHEAP // people)
        if held and (len(joined) > min(room, most) or len(held) == _MOST_SETS):
            yield held, numbers
            held, joined = [], one.numbers
        held.append(one)
        numbers = joined
    yield held, numbers
