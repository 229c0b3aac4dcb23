"""Simulating families: their pedigrees, and the covariates, genotypes and risk that parents hand down.

Parents come before their children, a person has both parents or neither, and nobody is inbred. In the copula, h² is
the heritability, and Φ the matrix of relatedness, with 0.5 for full siblings.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FlagMatrix, Floats, IntegerMatrix, Integers
from survscan.simulation.population import SimulatedCovariates, SimulatedVariants, draw_subset
from survscan.stats.normal_tails import upper_log_tails

NO_PARENT = -1
CHROMOSOME_MORGANS = 1.6  # of every chromosome, however few its variants: 22 of them are as long as the human autosomes

# A pedigree lists each member's father and mother, by their places in it.
_FOUNDER = (NO_PARENT, NO_PARENT)
_TRIO = (_FOUNDER, _FOUNDER, (0, 1))
_NUCLEAR = (*_TRIO, (0, 1))
_THREE_GENERATIONS = (*_NUCLEAR, _FOUNDER, _FOUNDER, (2, 4), (2, 4), (5, 3), (5, 3))
# For each --family-shape, the pedigrees that the families take in turn.
_PEDIGREES_BY_SHAPE: dict[str, list[tuple[tuple[int, int], ...]]] = {
    "trio": [_TRIO],
    "nuclear": [_NUCLEAR],
    "three-generations": [_THREE_GENERATIONS],
    "mixed": [_TRIO, _NUCLEAR, _THREE_GENERATIONS],
}

Copies = NDArray[np.int8]  # (people,): each person's copies of one variant's effect allele


@dataclass(frozen=True)
class SimulatedFamilies:
    """Everyone in the study: the members of families, and then the unrelated."""

    family: Integers  # (people,): counted from 1, and 0 for the unrelated
    parents: IntegerMatrix  # (2, people): the fathers and the mothers, or NO_PARENT

    @cached_property
    def founders(self) -> Integers:
        """The people with no parents, who include the unrelated."""
        return np.flatnonzero(self.parents[0] == NO_PARENT)

    @cached_property
    def generations(self) -> list[Integers]:
        """The people of each generation after the founders."""
        placed = self.parents[0] == NO_PARENT
        generations = []
        while not placed.all():
            children = np.flatnonzero(~placed & placed[self.parents].all(axis=0))
            generations.append(children)
            placed[children] = True
        return generations


def count_family_members(families: int, shape: str) -> int:
    """The number of people in so many families of a `--family-shape`."""
    sizes = [len(pedigree) for pedigree in _PEDIGREES_BY_SHAPE[shape]]
    rounds, rest = divmod(families, len(sizes))
    return rounds * sum(sizes) + sum(sizes[:rest])


def build_families(people: int, families: int, shape: str) -> SimulatedFamilies:
    """So many `people`, of whom the first make up `families` of a `--family-shape`, and the rest are unrelated."""
    family = np.zeros(people, np.int64)
    parents = np.full((2, people), NO_PARENT)
    pedigrees = [np.array(pedigree).T for pedigree in _PEDIGREES_BY_SHAPE[shape]]
    start = 0
    for number, pedigree in enumerate(islice(cycle(pedigrees), families), 1):
        stop = start + pedigree.shape[1]
        family[start:stop] = number
        parents[:, start:stop] = np.where(pedigree == NO_PARENT, NO_PARENT, start + pedigree)
        start = stop
    return SimulatedFamilies(family, parents)


def inherit_covariates(families: SimulatedFamilies, drawn: SimulatedCovariates) -> SimulatedCovariates:
    """Make fathers male and mothers female, and give a child the mean of the parents' principal components."""
    male = drawn.male.copy()
    components = drawn.components.copy()
    for children in families.generations:
        fathers, mothers = families.parents[:, children]
        male[fathers] = True
        male[mothers] = False
        components[:, children] = ((components[:, fathers] + components[:, mothers]) / 2).round(4)
    return replace(drawn, male=male, components=components)


def inherit_genotypes(
    rng: np.random.Generator,
    families: SimulatedFamilies,
    variants: SimulatedVariants,
    haplotypes: Iterable[FlagMatrix],
) -> Iterator[Copies]:
    """Everyone's genotype at one variant at a time, by dropping the founders' alleles down the pedigrees.

    `haplotypes` has, for each variant, whether the founders carry its effect allele, with the shape (2, founders).
    """
    if not families.generations:
        for founder_alleles in haplotypes:
            yield founder_alleles.sum(axis=0, dtype=np.int8)
        return
    alleles = np.empty(families.parents.shape, bool)  # (2, people): from the father, and from the mother
    meioses = [(children, families.parents[:, children]) for children in families.generations]
    # For each parent and child, which of the parent's two haplotypes is being copied.
    strands = [np.zeros(parents.shape, np.int64) for _, parents in meioses]
    for founder_alleles, fraction in zip(haplotypes, _recombination_fractions(variants).tolist(), strict=True):
        alleles[:, families.founders] = founder_alleles
        for (children, parents), strand in zip(meioses, strands, strict=True):
            crossovers = draw_subset(rng, strand.size, fraction)
            strand.ravel()[crossovers] ^= 1
            alleles[:, children] = alleles[strand, parents]
        yield alleles.sum(axis=0, dtype=np.int8)


def _recombination_fractions(variants: SimulatedVariants) -> Floats:
    """Between each variant and the one before, by Haldane's map function. A chromosome's first variant has 1/2."""
    chromosome = variants.chromosome
    position = variants.position
    first = np.searchsorted(chromosome, chromosome)
    last = np.searchsorted(chromosome, chromosome, side="right") - 1
    morgans = CHROMOSOME_MORGANS * np.diff(position, prepend=0) / np.maximum(position[last] - position[first], 1)
    morgans[first] = np.inf
    return -np.expm1(-2 * morgans) / 2


def draw_correlated_exponentials(rng: np.random.Generator, families: SimulatedFamilies, heritability: float) -> Floats:
    """A unit exponential for each person, under the Gaussian copula with the correlation h²Φ + (1 − h²)I."""
    genetic, environmental = rng.normal(size=(2, len(families.family)))
    for children in families.generations:
        # The parents' mean has half of the variance, and segregation adds the other half.
        midparent = genetic[families.parents[:, children]].mean(axis=0)
        genetic[children] = midparent + math.sqrt(0.5) * genetic[children]
    normal_scores = math.sqrt(heritability) * genetic + math.sqrt(1 - heritability) * environmental
    return -upper_log_tails(normal_scores)
