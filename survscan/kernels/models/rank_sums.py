"""Sums of signs over all pairs of people, without visiting the pairs.

`smoothed_rank_sums` serves the rank test, and `sum_rank_signs` the concordance of predicted risks.
"""

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.jit import helper, kernel


@kernel
def smoothed_rank_sums(
    locations: Floats,
    weights: Floats,
    tie_starts: Integers,
    kernel_values: Floats,
    grid: Floats,
    signed: Floats,
    total: Floats,
) -> None:
    """For each person i, find Σⱼ weights[j] sign(Yᵢ − Yⱼ) K(locationᵢ − locationⱼ), and that sum without the sign.

    Y is the trait, and K a smoothing kernel. People must be in increasing order of Y. In one pass over them, each adds
    their kernel to a grid, shared between the two nearest points. What the grid holds at a person's location just
    before their ties are added is the weight below them, and just after, that of all but those above them.

    Args:
        locations: (people,), in steps of the grid, and not negative.
        weights: (people,).
        tie_starts: (distinct values of Y + 1,), the first person with each value.
        kernel_values: K at whole steps on both sides of 0, with a 0 at each end.
        grid: scratch, which must start at 0. It needs len(kernel_values) + 1 points beyond the greatest location.
        signed, total: outputs, (people,), the sums with and without the sign.
    """
    margin = len(kernel_values) // 2 - 1  # the grid's point for the location 0
    for k in range(len(tie_starts) - 1):
        for i in range(tie_starts[k], tie_starts[k + 1]):
            signed[i] = _interpolate(grid, locations[i] + margin)
        for i in range(tie_starts[k], tie_starts[k + 1]):
            point = int(locations[i])
            right_weight = weights[i] * (locations[i] - point)
            window = grid[point:]
            left_weight = weights[i] - right_weight
            for step in range(np.uint64(len(kernel_values) - 1)):  # unsigned, so that the loop is vectorised
                window[step] += left_weight * kernel_values[step + np.uint64(1)] + right_weight * kernel_values[step]
        for i in range(tie_starts[k], tie_starts[k + 1]):
            signed[i] += _interpolate(grid, locations[i] + margin)
    for i in range(len(locations)):
        total[i] = _interpolate(grid, locations[i] + margin)
        signed[i] -= total[i]


@helper
def _interpolate(grid: Floats, location: float) -> float:
    point = int(location)
    return grid[point] + (location - point) * (grid[point + 1] - grid[point])


@kernel
def sum_rank_signs(ranks: Integers, own_ranks: Integers, compared: Integers, tree: Integers, out: Integers) -> None:
    """Set out[k] to Σ sign(own_ranks[k] − rank) over the first compared[k] of `ranks`, in time n log n.

    Args:
        ranks: (people,), counting from 1.
        own_ranks: (queries,), counting from 1.
        compared: (queries,), in increasing order.
        tree: scratch, (the greatest rank + 1,), which must start at 0. It is a Fenwick tree of the counts of each rank.
        out: output, (queries,).
    """
    added = 0
    for k in range(len(own_ranks)):
        while added < compared[k]:
            _add_to_tree(tree, ranks[added])
            added += 1
        below = _count_up_to(tree, own_ranks[k] - 1)
        above = added - _count_up_to(tree, own_ranks[k])
        out[k] = below - above


@helper
def _add_to_tree(tree: Integers, rank: int) -> None:
    """Count one more of this rank. A node counts as many ranks, up to its own, as its lowest set bit, node & −node."""
    node = rank
    while node < len(tree):
        tree[node] += 1
        node += node & -node


@helper
def _count_up_to(tree: Integers, rank: int) -> int:
    """How many of the ranks in the tree are at most this one."""
    count = 0
    node = rank
    while node:
        count += tree[node]
        node -= node & -node
    return count
