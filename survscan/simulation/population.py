"""Haplotypes of unrelated people, in blocks of linkage disequilibrium, along a gradient of ancestry.

Covariates, and times to an event under proportional hazards.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import Flags, FloatMatrix, Floats, Integers

RARE_BELOW = 0.01
_BLOCK = 20  # variants whose common alleles have like frequencies, without which r² could not be high
_DRIFT = 0.1  # the change in an allele's log odds for one standard deviation of ancestry, typically


@dataclass(frozen=True)
class SimulatedVariants:
    chromosome: Integers
    position: Integers
    frequency: Floats  # of the effect allele, at the middle of the ancestry gradient
    alleles: NDArray[np.str_]  # effect and other


def draw_map(rng: np.random.Generator, variants: int, chromosomes: int, rare: float, people: int) -> SimulatedVariants:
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
    return SimulatedVariants(chromosome, position, np.where(rng.random(variants) < rare, uncommon, common), alleles)


def draw_haplotypes(
    rng: np.random.Generator, variants: SimulatedVariants, ancestry: Floats, linkage: float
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


SITES = ("east", "north", "west")
_SHAPE = 1.5  # of the Weibull baseline
_LONGEST = 7300  # days of follow-up


@dataclass(frozen=True)
class Covariates:
    age: Integers
    male: Flags
    site: Integers
    components: FloatMatrix  # one row a principal component; the first is ancestry

    def effects(self) -> dict[str, tuple[float, Floats]]:
        """Each term that acts on the hazard: its log hazard ratio and its values."""
        return {
            "age": (0.03, self.age - 60.0),
            "sex=M": (0.25, self.male * 1.0),
            f"site={SITES[1]}": (0.3, (self.site == 1) * 1.0),
            f"site={SITES[2]}": (-0.2, (self.site == 2) * 1.0),
            "PC1": (0.2, self.components[0]),
        }

    def predictor(self) -> Floats:
        """Each person's log hazard ratio from all those terms."""
        return np.sum([effect * values for effect, values in self.effects().values()], axis=0)


def draw_covariates(rng: np.random.Generator, people: int, components: int) -> Covariates:
    age = rng.normal(60, 8, people).round().astype(np.int64)
    male, site = rng.random(people) < 0.5, rng.integers(0, len(SITES), people)
    return Covariates(age, male, site, rng.normal(size=(components, people)).round(4))


def draw_outcomes(
    rng: np.random.Generator, exponentials: Floats, predictor: Floats, censoring: float
) -> tuple[Integers, Flags]:
    """Whole days to the event or to uniform censoring, whose range is set to censor just the share asked for.

    `exponentials` are each person's cumulative hazard at the event.
    """
    people = len(predictor)
    onset = (exponentials * np.exp(predictor.mean() - predictor)) ** (1 / _SHAPE)
    follow_up = 1 - rng.random(people)
    ratio = onset / follow_up
    event = ratio <= np.sort(ratio)[max(1, round(people * (1 - censoring))) - 1]
    time = np.where(event, onset, follow_up * ratio[event].max())
    return np.ceil(time / time.max() * _LONGEST).astype(np.int64), event
