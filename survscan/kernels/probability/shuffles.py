"""Random numbers that follow from each person's own key, and random permutations made from them.

Such a permutation changes little when a few people are left out, so that endpoints can share it.
"""

from typing import Any

import numpy as np

from survscan.arrays import Indices, Integers, Words
from survscan.kernels.jit import helper, kernel

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step from one state to the next: 2⁶⁴ over the golden ratio


@helper
def splitmix64(state: Any) -> Any:
    """The output of the SplitMix64 generator (Steele, Lea and Flood 2014) in this state. Both are uint64."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def random_words(keys: Words, draw_number: int, out: Words) -> None:
    """Set out[i] to output `draw_number`, counting from 0, of the generator that keys[i] seeds. Both are (people,)."""
    for i in range(len(keys)):
        out[i] = splitmix64(keys[i] + np.uint64(draw_number + 1) * GOLDEN_GAMMA)


@kernel
def permutation_from_ranks(
    shuffled_ranks: Integers, people: Integers, stratum: Integers, open_cycles: Integers, out: Indices
) -> None:
    """Turn a random order of the people into a permutation within strata, by Foata's bijection.

    Each person has a fixed rank. In each stratum, a rank that is below all those before it opens a cycle, and each
    person maps to the next in their cycle.

    Args:
        shuffled_ranks: (people,), the ranks 0, 1, 2 and so on, in a random order.
        people, stratum: (people,), the number and the stratum of the person with each rank.
        open_cycles: scratch, (strata, 2), flattened: the first and the latest rank of each stratum's open cycle.
        out: output, (people,), the person whom each person maps to.
    """
    for k in range(len(open_cycles)):
        open_cycles[k] = len(shuffled_ranks)  # above every rank
    for rank in shuffled_ranks:
        first = 2 * stratum[rank]
        latest = first + 1
        if rank < open_cycles[first]:
            open_cycles[first] = rank
        else:
            out[people[open_cycles[latest]]] = people[rank]
        out[people[rank]] = people[open_cycles[first]]  # closes the cycle, unless someone else joins it
        open_cycles[latest] = rank
