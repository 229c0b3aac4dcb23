"""Families: their pedigrees, and what parents hand down. Parents come before their children, and nobody is inbred."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle, islice

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import Floats, IntegerMatrix, Integers
from survscan.simulation.population import Covariates, SimulatedVariants
from survscan.stats.normal_tails import upper_log_tails

NO_PARENT = -1
CHROMOSOME_MORGANS = 1.6  # of every chromosome, however few its variants: 22 of them are as long as the human autosomes

_FOUNDER = (NO_PARENT, NO_PARENT)
_TRIO = (_FOUNDER, _FOUNDER, (0, 1))
_NUCLEAR = (*_TRIO, (0, 1))
_THREE_GENERATIONS = (*_NUCLEAR, _FOUNDER, _FOUNDER, (2, 4), (2, 4), (5, 3), (5, 3))
# Each member's father and mother, for the families that a shape takes in turn.
SHAPES: dict[str, list[tuple[tuple[int, int], ...]]] = {
    "trio": [_TRIO],
    "nuclear": [_NUCLEAR],
    "three-generations": [_THREE_GENERATIONS],
    "mixed": [_TRIO, _NUCLEAR, _THREE_GENERATIONS],
}


@dataclass(frozen=True)
class SimulatedFamilies:
    """Everyone in the study: the families, and then the unrelated."""

    family: Integers  # from 1; 0 for the unrelated
    parents: IntegerMatrix  # (2, people): fathers and mothers

    @cached_property
    def founders(self) -> Integers:
        return np.flatnonzero(self.parents[0] == NO_PARENT)

    @cached_property
    def generations(self) -> list[Integers]:
        """Those after the founders."""
        born, generations = self.parents[0] == NO_PARENT, []
        while not born.all():
            generations.append(np.flatnonzero(~born & born[self.parents].all(axis=0)))
            born[generations[-1]] = True
        return generations


def count_family_members(families: int, shape: str) -> int:
    sizes = [len(members) for members in SHAPES[shape]]
    rounds, rest = divmod(families, len(sizes))
    return rounds * sum(sizes) + sum(sizes[:rest])


def build_families(people: int, families: int, shape: str) -> SimulatedFamilies:
    family, parents, start = np.zeros(people, np.int64), np.full((2, people), NO_PARENT), 0
    for number, within in enumerate(islice(cycle(np.array(members).T for members in SHAPES[shape]), families), 1):
        members = slice(start, start + within.shape[1])
        family[members], parents[:, members] = number, np.where(within == NO_PARENT, NO_PARENT, start + within)
        start = members.stop
    return SimulatedFamilies(family, parents)


def inherit_covariates(families: SimulatedFamilies, drawn: Covariates) -> Covariates:
    """Fathers are male and mothers female, and a child's principal components are the mean of the parents'."""
    male, components = drawn.male.copy(), drawn.components.copy()
    for children in families.generations:
        fathers, mothers = families.parents[:, children]
        male[fathers], male[mothers] = True, False
        components[:, children] = ((components[:, fathers] + components[:, mothers]) / 2).round(4)
    return replace(drawn, male=male, components=components)


def inherit_genotypes(
    rng: np.random.Generator,
    families: SimulatedFamilies,
    variants: SimulatedVariants,
    haplotypes: Iterable[NDArray[np.bool_]],
) -> Iterator[NDArray[np.int8]]:
    """Each variant's copies for everyone, from the founders' two haplotypes."""
    if not families.generations:
        yield from (carries.sum(axis=0, dtype=np.int8) for carries in haplotypes)
        return
    carries = np.empty(families.parents.shape, bool)
    # For each child and parent, which of the parent's haplotypes is being copied.
    meioses = [(children, families.parents[:, children]) for children in families.generations]
    strands = [np.zeros(parents.shape, np.int64) for _, parents in meioses]
    for of_founders, fraction in zip(haplotypes, _recombination(variants).tolist(), strict=True):
        carries[:, families.founders] = of_founders
        for (children, parents), strand in zip(meioses, strands, strict=True):
            strand.ravel()[rng.choice(strand.size, rng.binomial(strand.size, fraction), replace=False)] ^= 1
            carries[:, children] = carries[strand, parents]
        yield carries.sum(axis=0, dtype=np.int8)


def _recombination(variants: SimulatedVariants) -> Floats:
    """The recombination fraction between each variant and the one before, by Haldane's map function."""
    chromosome, position = variants.chromosome, variants.position
    first, last = np.searchsorted(chromosome, chromosome), np.searchsorted(chromosome, chromosome, side="right") - 1
    morgans = CHROMOSOME_MORGANS * np.diff(position, prepend=0) / np.maximum(position[last] - position[first], 1)
    morgans[first] = np.inf
    return -np.expm1(-2 * morgans) / 2


def draw_correlated_exponentials(rng: np.random.Generator, families: SimulatedFamilies, heritability: float) -> Floats:
    """Unit exponentials under the Gaussian copula: their normal scores have the correlation h²Φ + (1 − h²)I."""
    genetic, own = rng.normal(size=(2, len(families.family)))
    for children in families.generations:
        # The parents' mean has half of the variance, and segregation adds the other half.
        genetic[children] = genetic[families.parents[:, children]].mean(axis=0) + math.sqrt(0.5) * genetic[children]
    scores = math.sqrt(heritability) * genetic + math.sqrt(1 - heritability) * own
    return -upper_log_tails(scores)
