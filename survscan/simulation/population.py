"""Haplotypes of unrelated people, in blocks of linkage disequilibrium, along a gradient of ancestry."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import Floats, Integers

RARE_BELOW = 0.01
_BLOCK = 20  # variants whose common alleles have like frequencies, without which r² could not be high
_DRIFT = 0.1  # the change in an allele's log odds for one standard deviation of ancestry, typically


@dataclass(frozen=True)
class VariantMap:
    chromosome: Integers
    position: Integers
    frequency: Floats  # of the effect allele, at the middle of the ancestry gradient
    alleles: NDArray[np.str_]  # effect and other


def draw_map(rng: np.random.Generator, variants: int, chromosomes: int, rare: float, people: int) -> VariantMap:
    """A share `rare` of the variants have frequencies log-uniform from one copy to RARE_BELOW."""
    chromosome = 1 + np.arange(variants) * min(chromosomes, variants) // variants
    distance = rng.integers(1, 2 * min(5000, 10**9 // variants), variants).cumsum()
    position = 10_000 + distance - distance[np.searchsorted(chromosome, chromosome)]
    by_block = rng.uniform(0.05, 0.5, variants // _BLOCK + 1).repeat(_BLOCK)[:variants]
    common = np.clip(by_block * rng.lognormal(0, 0.15, variants), RARE_BELOW, 0.9)
    least = min(0.5 / people, RARE_BELOW / 2)
    uncommon = np.exp(rng.uniform(np.log(least), np.log(RARE_BELOW), variants))
    first = rng.integers(0, 4, variants)
    alleles = np.array(list("ACGT"))[np.column_stack([first, (first + rng.integers(1, 4, variants)) % 4])]
    return VariantMap(chromosome, position, np.where(rng.random(variants) < rare, uncommon, common), alleles)


def draw_haplotypes(
    rng: np.random.Generator, variants: VariantMap, ancestry: Floats, linkage: float
) -> Iterator[NDArray[np.bool_]]:
    """Whether each person's two haplotypes carry the effect allele, one variant at a time.

    A haplotype has the allele if its uniform number is below the frequency. It keeps that number from one variant
    to the next with probability `linkage`, so D' is about linkage^k at a distance of k variants.
    """
    shape, gradient = (2, len(ancestry)), ancestry.astype(np.float32)
    numbers, drift = np.empty(shape, np.float32), 0.0
    for j, frequency in enumerate(variants.frequency.tolist()):
        linked = j > 0 and variants.chromosome[j] == variants.chromosome[j - 1]
        if j % _BLOCK == 0:
            drift = rng.normal(0, _DRIFT)
        fresh = rng.choice(numbers.size, rng.binomial(numbers.size, 1 - linkage if linked else 1), replace=False)
        numbers.ravel()[fresh] = rng.random(len(fresh), np.float32)
        yield numbers < frequency * (1 + drift * (1 - frequency) * gradient)
