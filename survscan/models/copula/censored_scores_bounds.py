"""What a Cox fit says of each person's normal score, whose upper tail is e^−μ."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats
from survscan.stats.normal_tails import log_density, upper_deviates, upper_log_tails

_LEAST_HAZARD = 1e-200  # of people censored before the first event: a bound of −30
_NO_LIMIT = 1000.0
_NARROWEST = 0.02  # a narrower range has too little variance to matter, and too few digits to give it


@dataclass(frozen=True)
class Bounds:
    """A score is between `low` and `high`. They are equal for an event, unless it shares its time with others."""

    low: Floats
    high: Floats
    slope: Floats  # their derivative by the linear predictor

    @classmethod
    def of(cls, hazards: FloatMatrix) -> Self:
        """From rows of the least, the expected and the greatest cumulative hazard; the last is infinite if censored."""
        hazards = hazards.clip(min=_LEAST_HAZARD)
        scores = upper_deviates(-hazards).clip(max=_NO_LIMIT)
        low, middle, high = scores[0], scores[1], scores[2]
        narrow = high - low < _NARROWEST
        slope = hazards[1] * np.exp(-hazards[1] - log_density(middle))
        return cls(np.where(narrow, middle, low), np.where(narrow, middle, high), slope)


class Truncated:
    """Standard normal variables between bounds. Ranges below 0 are mirrored, to keep the digits of their tails."""

    def __init__(self, low: FloatArray, high: FloatArray) -> None:
        self._sign = np.where(low + high < 0, -1.0, 1.0)
        self._low, self._high = np.where(low + high < 0, [-high, -low], [low, high])
        self._log_tail = upper_log_tails(self._low)
        self._inside = -np.expm1(upper_log_tails(self._high) - self._log_tail)
        self.log_chance = self._log_tail + np.log(self._inside)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean, and the share of the variance that the bounds remove."""
        at_low, at_high = (np.exp(log_density(z) - self.log_chance) for z in (self._low, self._high))
        mean = at_low - at_high
        return self._sign * mean, (mean**2 - self._low * at_low + self._high * at_high).clip(1e-200, 1)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._sign * upper_deviates(self._log_tail + np.log1p(-self._inside * rng.random(self._inside.shape)))
