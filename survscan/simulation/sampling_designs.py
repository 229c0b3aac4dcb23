"""Sibships with crossing curves, whose young cases are the likeliest to be sampled (Leclerc 2016, section 2.6).

Who in a cohort is genotyped. Each design returns that, and everyone's chance of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.simulation.inheritance import NO_PARENT, SimulatedFamilies

SHAPE, _SCALE = 8, 50  # of the Weibull onsets of heterozygotes, and of the censoring
_SIBLINGS = 1.4  # the mean of the Poisson count, before it is kept from 0
_STARTS = np.array([0, 35, 40, 45, 50])
_SAMPLED = np.array([1, 1, 0.5, 0.5, 0.5])  # of the cases in each band. The censored have half of that.


@dataclass(frozen=True)
class Population:
    age: Floats
    event: Flags
    sampled: Flags

    def incidence(self) -> dict[str, Floats]:
        """That of everyone, sampled or not, in the bands that someone reaches."""
        starts = _STARTS[self.age.max() > _STARTS].astype(np.float64)
        ends = np.append(starts[1:], np.floor(self.age.max()) + 1)
        events = np.histogram(self.age[self.event], np.append(starts, ends[-1]))[0]
        at_risk = [(self.age.clip(start, end) - start).sum() for start, end in zip(starts, ends, strict=True)]
        return {"START": starts, "END": ends, "RATE": events / np.array(at_risk)}


def lay_out_sibships(rng: np.random.Generator, families: int) -> SimulatedFamilies:
    """All the parents come first."""
    # A Poisson count that is at least 1: the first arrival, and those in the time that is left after it.
    sizes = 1 + rng.poisson(_SIBLINGS + np.log1p(rng.random(families) * np.expm1(-_SIBLINGS)))
    family = np.append(np.arange(families).repeat(2), np.arange(families).repeat(sizes))
    parents = np.where(np.arange(len(family)) < 2 * families, NO_PARENT, 2 * family + np.arange(2)[:, None])
    return SimulatedFamilies(family + 1, parents)


def draw_population(rng: np.random.Generator, family: Integers, shape: Floats, tau: float) -> Population:
    """Clayton's copula comes from a gamma frailty that a family shares."""
    hazard, theta = rng.exponential(size=len(family)), 2 * tau / (1 - tau)
    if theta > 1e-6:
        hazard = np.log1p(hazard / rng.gamma(1 / theta, size=family.max() + 1)[family].clip(min=1e-300)) / theta
    onset, end = _SCALE * hazard ** (1 / shape.clip(1, 100)), _SCALE * rng.weibull(SHAPE, len(family))
    age, event = np.minimum(onset, end).round(2), onset < end
    return Population(age, event, rng.random(len(age)) < _SAMPLED[_STARTS.searchsorted(age, "right") - 1] / (2 - event))


Design = Callable[[np.random.Generator, Floats | Integers, Flags, int], tuple[Flags, Floats]]


def sample_case_cohort(
    rng: np.random.Generator, time: Floats | Integers, event: Flags, controls: int
) -> tuple[Flags, Floats]:
    """The cases, and a random subcohort with so many others for each, on average."""
    chance = np.where(event, 1, min(1, controls * event.sum() / max((~event).sum(), 1)))
    return rng.random(len(event)) < chance, chance


def sample_nested_case_control(
    rng: np.random.Generator, time: Floats | Integers, event: Flags, controls: int
) -> tuple[Flags, Floats]:
    """The cases, and for each so many of the others who are still at risk. The chances are Samuelsen's (1997)."""
    order, chosen = np.argsort(time, kind="stable"), event.copy()
    places = np.flatnonzero(event[order])
    firsts = time[order].searchsorted(time[order[places]])
    others = len(time) - firsts - 1
    for place, first, count in zip(places.tolist(), firsts.tolist(), others.tolist(), strict=True):
        drawn = first + rng.choice(count, min(controls, count), replace=False)
        chosen[order[drawn + (drawn >= place)]] = True
    missed = np.append(1, np.cumprod(1 - controls / np.maximum(others, controls)))
    return chosen, np.where(event, 1, 1 - missed[time[order[places]].searchsorted(time, side="right")])


SAMPLING_DESIGNS: dict[str, Design] = {
    "case-cohort": sample_case_cohort,
    "nested-case-control": sample_nested_case_control,
}
