"""Smoothed ranks in one pass over the people, with the kernel's mass kept on a grid.

Counting pairs of people by the order of their risks, in n log n.
"""

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel


@kernel
def smoothed_rank_sums(
    places: Floats, weights: Floats, ties: Integers, shape: Floats, grid: Floats, signed: Floats, total: Floats
) -> None:
    """Set signed[i] to Σⱼ weights[j] sign(Yᵢ − Yⱼ) K(placeᵢ − placeⱼ), and total[i] to that sum without the sign.

    People are in increasing order of Y, and ties[k] is where its kth value starts. Each is shared between the two
    nearest points of the grid, which starts as zeros. `shape` is K at whole steps, with a 0 at each end.
    """
    reach = len(shape) // 2 - 1
    for k in range(len(ties) - 1):
        for i in range(ties[k], ties[k + 1]):
            signed[i] = _read(grid, places[i] + reach)
        for i in range(ties[k], ties[k + 1]):
            point = int(places[i])
            right, near = weights[i] * (places[i] - point), grid[point:]
            left = weights[i] - right
            for step in range(np.uint64(len(shape) - 1)):
                near[step] += left * shape[step + np.uint64(1)] + right * shape[step]
        for i in range(ties[k], ties[k + 1]):
            signed[i] += _read(grid, places[i] + reach)
    for i in range(len(places)):
        total[i] = _read(grid, places[i] + reach)
        signed[i] -= total[i]


@helper
def _read(grid: Floats, place: float) -> float:
    point = int(place)
    return grid[point] + (place - point) * (grid[point + 1] - grid[point])


@kernel
def sum_rank_signs(ranks: Integers, own: Integers, seen: Integers, tree: Integers, out: Integers) -> None:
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
