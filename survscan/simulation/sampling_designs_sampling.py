"""Who in a cohort is genotyped. Each design returns that, and everyone's chance of it."""

from collections.abc import Callable

import numpy as np

from survscan.arrays import Flags, Floats, Integers

Design = Callable[[np.random.Generator, Floats | Integers, Flags, int], tuple[Flags, Floats]]


def case_cohort(rng: np.random.Generator, time: Floats | Integers, event: Flags, controls: int) -> tuple[Flags, Floats]:
    """The cases, and a random subcohort with so many others for each, on average."""
    chance = np.where(event, 1, min(1, controls * event.sum() / max((~event).sum(), 1)))
    return rng.random(len(event)) < chance, chance


def nested_case_control(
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


DESIGNS: dict[str, Design] = {"case-cohort": case_cohort, "nested-case-control": nested_case_control}
