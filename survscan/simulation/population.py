"""Simulating unrelated people: their variants, haplotypes, covariates, and times to an event.

Haplotypes have linkage disequilibrium, and allele frequencies change along a gradient of ancestry. Times follow
proportional hazards with a Weibull baseline. A seed must always give the same study, so the order of the random draws
in this package must not change.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import FlagMatrix, Flags, FloatMatrix, Floats, Integers

SITES = ("east", "north", "west")  # the levels of a categorical covariate
_RARE_BELOW = 0.01  # the allele frequency that parts rare variants from common ones
_BLOCK_VARIANTS = 20  # neighbours whose common alleles have like frequencies, without which r² could not be high
_ANCESTRY_SLOPE_SD = 0.1  # of the change in an allele's log odds for one standard deviation of ancestry
_BASELINE_SHAPE = 1.5  # of the Weibull baseline hazard
_LONGEST_FOLLOW_UP_DAYS = 7300


def draw_subset(rng: np.random.Generator, size: int, probability: float) -> Integers:
    """The indices below `size` that are each chosen with this probability, independently, in no order."""
    return rng.choice(size, rng.binomial(size, probability), replace=False)


@dataclass(frozen=True)
class SimulatedVariants:
    """The variants of a study, sorted by chromosome and position. Each array has a row for each."""

    chromosome: Integers  # from 1
    position: Integers  # in base pairs
    frequency: Floats  # of the effect allele, at the middle of the ancestry gradient
    alleles: NDArray[np.str_]  # (variants, 2): the effect allele and the other


def draw_variants(
    rng: np.random.Generator, variants: int, chromosomes: int, rare: float, people: int
) -> SimulatedVariants:
    """Spread variants evenly over the chromosomes, at random gaps.

    A fraction `rare` of them have frequencies that are log-uniform from one copy among the `people` up to 1%.
    """
    chromosome = 1 + np.arange(variants) * min(chromosomes, variants) // variants
    mean_gap = min(5000, 10**9 // variants)
    distance = rng.integers(1, 2 * mean_gap, variants).cumsum()
    first_on_chromosome = np.searchsorted(chromosome, chromosome)
    position = 10_000 + distance - distance[first_on_chromosome]

    block_frequency = rng.uniform(0.05, 0.5, variants // _BLOCK_VARIANTS + 1).repeat(_BLOCK_VARIANTS)[:variants]
    common_frequency = np.clip(block_frequency * rng.lognormal(0, 0.15, variants), _RARE_BELOW, 0.9)
    lowest = min(0.5 / people, _RARE_BELOW / 2)
    rare_frequency = np.exp(rng.uniform(np.log(lowest), np.log(_RARE_BELOW), variants))

    effect_base = rng.integers(0, 4, variants)
    other_base = (effect_base + rng.integers(1, 4, variants)) % 4
    alleles = np.array(list("ACGT"))[np.column_stack([effect_base, other_base])]

    frequency = np.where(rng.random(variants) < rare, rare_frequency, common_frequency)
    return SimulatedVariants(chromosome=chromosome, position=position, frequency=frequency, alleles=alleles)


def draw_haplotypes(
    rng: np.random.Generator, variants: SimulatedVariants, ancestry: Floats, linkage: float
) -> Iterator[FlagMatrix]:
    """For one variant at a time, whether each haplotype carries the effect allele, with the shape (2, people).

    `ancestry` is each person's place on the gradient, in standard deviations. A haplotype has the allele if its
    uniform number is below the frequency. It keeps that number from one variant to the next with probability
    `linkage`, so D' is about linkage^k at a distance of k variants.
    """
    gradient = ancestry.astype(np.float32)
    uniforms = np.empty((2, len(ancestry)), np.float32)
    slope = 0.0
    for index, frequency in enumerate(variants.frequency.tolist()):
        linked = index > 0 and variants.chromosome[index] == variants.chromosome[index - 1]
        if index % _BLOCK_VARIANTS == 0:
            slope = rng.normal(0, _ANCESTRY_SLOPE_SD)
        redrawn = draw_subset(rng, uniforms.size, 1 - linkage if linked else 1)
        uniforms.ravel()[redrawn] = rng.random(len(redrawn), np.float32)
        yield uniforms < frequency * (1 + slope * (1 - frequency) * gradient)


class TrueEffect(NamedTuple):
    """A term that acts on the hazard."""

    log_hazard_ratio: float
    values: Floats  # (people,)


@dataclass(frozen=True)
class SimulatedCovariates:
    """Each person's covariates."""

    age: Integers  # in years
    male: Flags
    site: Integers  # an index into SITES
    components: FloatMatrix  # (principal components, people); the first is ancestry

    def true_effects(self) -> dict[str, TrueEffect]:
        """The terms that act on the hazard, under the names that a fit gives them."""
        return {
            "age": TrueEffect(0.03, self.age.astype(np.float64) - 60),
            "sex=M": TrueEffect(0.25, self.male.astype(np.float64)),
            f"site={SITES[1]}": TrueEffect(0.3, (self.site == 1).astype(np.float64)),
            f"site={SITES[2]}": TrueEffect(-0.2, (self.site == 2).astype(np.float64)),
            "PC1": TrueEffect(0.2, self.components[0]),
        }

    def linear_predictor(self) -> Floats:
        """Each person's log hazard ratio from all those terms."""
        return np.sum([effect.log_hazard_ratio * effect.values for effect in self.true_effects().values()], axis=0)


def draw_covariates(rng: np.random.Generator, people: int, components: int) -> SimulatedCovariates:
    """Independent covariates, of which the principal components are standard normal."""
    age = rng.normal(60, 8, people).round().astype(np.int64)
    male = rng.random(people) < 0.5
    site = rng.integers(0, len(SITES), people)
    scores = rng.normal(size=(components, people)).round(4)
    return SimulatedCovariates(age=age, male=male, site=site, components=scores)


class SimulatedOutcomes(NamedTuple):
    """Each person's follow-up."""

    days: Integers
    event: Flags


def draw_outcomes(
    rng: np.random.Generator, exponentials: Floats, linear_predictor: Floats, censoring: float
) -> SimulatedOutcomes:
    """Whole days to the event or to censoring.

    `exponentials` are each person's cumulative hazard at the event. Censoring times are uniform, over a range that
    is set so that just the fraction `censoring` of the people are censored. At least one has the event.
    """
    people = len(linear_predictor)
    onset = (exponentials * np.exp(linear_predictor.mean() - linear_predictor)) ** (1 / _BASELINE_SHAPE)
    censoring_fraction = 1 - rng.random(people)  # of the range
    range_needed = onset / censoring_fraction  # the least range at which each person's event is seen
    event_count = max(1, round(people * (1 - censoring)))
    event = range_needed <= np.sort(range_needed)[event_count - 1]
    time = np.where(event, onset, censoring_fraction * range_needed[event].max())
    days = np.ceil(time / time.max() * _LONGEST_FOLLOW_UP_DAYS).astype(np.int64)
    return SimulatedOutcomes(days, event)
