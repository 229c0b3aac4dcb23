"""Simulating studies that sample people by their outcome.

In the case-cohort and nested case-control designs, a whole cohort is followed, and only its cases and some controls
are genotyped. In the design of ascertained sibships (Leclerc 2016, section 2.6), the survival curves of the genotypes
cross, siblings' onsets are dependent, and young cases are the likeliest to be sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.simulation.inheritance import NO_PARENT, SimulatedFamilies

# The Weibull distribution of the ages of onset in heterozygotes, and of the ages at censoring.
WEIBULL_SHAPE = 8
_WEIBULL_SCALE = 50
_MEAN_SIBLINGS = 1.4  # the mean of the Poisson size of a sibship, before it is kept from 0
_BAND_STARTS = np.array([0, 35, 40, 45, 50])  # ages
_CASE_SAMPLING = np.array([1, 1, 0.5, 0.5, 0.5])  # a case's chance in each band. The censored have half of that.
_MIN_THETA = 1e-6  # up to this value of Clayton's parameter, siblings are drawn as independent


class GenotypedSample(NamedTuple):
    """The result of a sampling design, for each person of the cohort."""

    genotyped: Flags
    probability: Floats  # of being genotyped, given the outcomes


def sample_case_cohort(
    rng: np.random.Generator, time: Floats | Integers, event: Flags, controls: int
) -> GenotypedSample:
    """Genotype the cases, and a random subcohort that has on average so many `controls` for each."""
    control_probability = min(1, controls * event.sum() / max((~event).sum(), 1))
    probability = np.where(event, 1, control_probability)
    return GenotypedSample(rng.random(len(event)) < probability, probability)


def sample_nested_case_control(
    rng: np.random.Generator, time: Floats | Integers, event: Flags, controls: int
) -> GenotypedSample:
    """Genotype the cases, and for each so many `controls` from the others in its risk set.

    The probabilities are Samuelsen's (1997): 1 less the chance of being passed over at every event while at risk.
    """
    order = np.argsort(time, kind="stable")
    case_ranks = np.flatnonzero(event[order])  # ranks count people in order of time
    case_times = time[order[case_ranks]]
    risk_set_starts = time[order].searchsorted(case_times)
    others_at_risk = len(time) - risk_set_starts - 1
    genotyped = event.copy()
    for case, start, others in zip(case_ranks.tolist(), risk_set_starts.tolist(), others_at_risk.tolist(), strict=True):
        ranks = start + rng.choice(others, min(controls, others), replace=False)
        ranks[ranks >= case] += 1  # which skips the case itself
        genotyped[order[ranks]] = True
    passed_over = np.append(1, np.cumprod(1 - controls / np.maximum(others_at_risk, controls)))  # after 0, 1, … events
    events_while_at_risk = case_times.searchsorted(time, side="right")
    return GenotypedSample(genotyped, np.where(event, 1, 1 - passed_over[events_while_at_risk]))


# A design takes the cohort's times and events, and the number of controls for each case.
SamplingDesign = Callable[[np.random.Generator, Floats | Integers, Flags, int], GenotypedSample]

SAMPLING_DESIGNS: dict[str, SamplingDesign] = {
    "case-cohort": sample_case_cohort,
    "nested-case-control": sample_nested_case_control,
}


def draw_sibships(rng: np.random.Generator, families: int) -> SimulatedFamilies:
    """Families of two parents and at least one child. All the parents come first."""
    # A Poisson count that is at least 1: the first arrival, and those in the time that is left after it.
    time_left = _MEAN_SIBLINGS + np.log1p(rng.random(families) * np.expm1(-_MEAN_SIBLINGS))
    sizes = 1 + rng.poisson(time_left)
    family = np.append(np.arange(families).repeat(2), np.arange(families).repeat(sizes))
    is_parent = np.arange(len(family)) < 2 * families
    parents = np.where(is_parent, NO_PARENT, np.array([2 * family, 2 * family + 1]))
    return SimulatedFamilies(family + 1, parents)


@dataclass(frozen=True)
class SiblingOutcomes:
    """The outcome of every sibling in the population, and whether they are in the sample."""

    age: Floats  # at onset or at censoring
    event: Flags
    sampled: Flags

    def incidence(self) -> dict[str, Floats]:
        """The columns of an incidence table for everyone, sampled or not, in the age bands that someone reaches."""
        starts = _BAND_STARTS[self.age.max() > _BAND_STARTS].astype(np.float64)
        ends = np.append(starts[1:], np.floor(self.age.max()) + 1)
        events, _ = np.histogram(self.age[self.event], np.append(starts, ends[-1]))
        time_at_risk = [(self.age.clip(start, end) - start).sum() for start, end in zip(starts, ends, strict=True)]
        return {"START": starts, "END": ends, "RATE": events / np.array(time_at_risk)}


def draw_sibling_outcomes(rng: np.random.Generator, family: Integers, shape: Floats, tau: float) -> SiblingOutcomes:
    """Ages of onset and censoring, and the sample. `family` and the Weibull `shape` are those of each sibling.

    Siblings' onsets have Clayton's copula with Kendall's `tau`, which comes from a gamma frailty that they share.
    """
    cumulative_hazard = rng.exponential(size=len(family))
    theta = 2 * tau / (1 - tau)
    if theta > _MIN_THETA:
        frailty = rng.gamma(1 / theta, size=family.max() + 1)[family].clip(min=1e-300)
        cumulative_hazard = np.log1p(cumulative_hazard / frailty) / theta
    onset = _WEIBULL_SCALE * cumulative_hazard ** (1 / shape.clip(1, 100))
    censoring = _WEIBULL_SCALE * rng.weibull(WEIBULL_SHAPE, len(family))
    age = np.minimum(onset, censoring).round(2)
    event = onset < censoring
    case_probability = _CASE_SAMPLING[_BAND_STARTS.searchsorted(age, "right") - 1]
    probability = np.where(event, case_probability, case_probability / 2)
    return SiblingOutcomes(age=age, event=event, sampled=rng.random(len(age)) < probability)
