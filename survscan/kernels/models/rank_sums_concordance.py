"""Counting pairs of people by the order of their risks, in n log n."""

from survscan.arrays import Integers
from survscan.kernels.jit import helper, kernel


@kernel
def count_signs(ranks: Integers, own: Integers, seen: Integers, tree: Integers, out: Integers) -> None:
    """Set out[k] to Σ sign(own[k] − rank) over the first seen[k] `ranks`. `seen` never falls.

    Ranks count from 1. `tree`, a Fenwick tree with a place for each, starts at zero.
    """
    added = 0
    for k in range(len(own)):
        while added < seen[k]:
            place = ranks[added]
            while place < len(tree):
                tree[place] += 1
                place += place & -place
            added += 1
        out[k] = _up_to(tree, own[k] - 1) - (added - _up_to(tree, own[k]))


@helper
def _up_to(tree: Integers, rank: int) -> int:
    count = 0
    while rank:
        count += tree[rank]
        rank -= rank & -rank
    return count
