"""Covariates, and times to an event under proportional hazards."""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers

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
