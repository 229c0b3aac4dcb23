"""Random permutations that change little when a few people are left out, so that endpoints can share them."""

from typing import Any

import numpy as np

from survscan.arrays import Indices, Integers, Words
from survscan.kernels.jit import helper, kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def random_words(keys: Words, number: int, out: Words) -> None:
    """Output `number` of the SplitMix64 generator (Steele, Lea and Flood 2014) that each key seeds."""
    for i in range(len(keys)):
        out[i] = mixed(keys[i] + np.uint64(number + 1) * GOLDEN)


@helper
def mixed(x: Any) -> Any:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def permutation_from_ranks(line: Integers, people: Integers, stratum: Integers, ends: Integers, out: Indices) -> None:
    """Turn a line of ranks into a permutation within strata, by Foata's bijection. people, stratum: by rank.

    In each stratum, a rank below all before it opens a cycle, and each person maps to the next in theirs.
    ends: (2 strata,), scratch for the first and the last rank of the open cycles.
    """
    for k in range(len(ends)):
        ends[k] = len(line)
    for rank in line:
        at = 2 * stratum[rank]
        if rank < ends[at]:
            ends[at] = rank
        else:
            out[people[ends[at + 1]]] = people[rank]
        out[people[rank]], ends[at + 1] = people[ends[at]], rank
