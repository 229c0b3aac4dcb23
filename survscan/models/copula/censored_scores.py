"""Censored normal scores in families, by expectation propagation (Minka 2001).

Each pair of bounds on q is replaced by a noisy observation. With that observation's precision τ, a person's weight is
w = τ/(1 + τ), which is 1 for a known score. With S = diag(√w) and N = Γ − I, the observations' precision matrix is

    A = (Γ + diag(1/τ))⁻¹ = S (I + SNS)⁻¹ S

and the second form holds for any w from 0 to 1. All people are updated at once, so the work is matrix inverses.

What a Cox fit says of each person's normal score, whose upper tail is e^−μ.

Censored normal scores in families, completed with the mean of random draws (Leclerc 2016, section 3.2.4).
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats
from survscan.errors import FitError
from survscan.models.family_blocks import BlockDiagonal, join_blocks
from survscan.stats.normal_tails import normal_log_density, upper_deviates, upper_log_tails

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
        slope = hazards[1] * np.exp(-hazards[1] - normal_log_density(middle))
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
        at_low, at_high = (np.exp(normal_log_density(z) - self.log_chance) for z in (self._low, self._high))
        mean = at_low - at_high
        return self._sign * mean, (mean**2 - self._low * at_low + self._high * at_high).clip(1e-200, 1)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        return self._sign * upper_deviates(self._log_tail + np.log1p(-self._inside * rng.random(self._inside.shape)))


_TOLERANCE = 1e-8
_LEAST_WEIGHT = 1e-12
_MOST_SWEEPS = 2000


@dataclass(frozen=True)
class Completed:
    """Of one stack of families, at one heritability."""

    scores: FloatArray  # E[q | data]
    residuals: FloatArray  # Γ⁻¹ scores
    information: FloatArray  # A, the observed information about the scores' means
    log_likelihood: float  # of the known scores and the bounds (Leclerc 2016, appendix E)


class Completion:
    """Families of one size. Each call starts from the observations that the last one ended with."""

    def __init__(self, correlation: FloatArray, low: FloatArray, high: FloatArray) -> None:
        self.shared, self._censored = correlation - np.eye(correlation.shape[1]), low < high
        self._bounds = low[self._censored], high[self._censored]
        self._weight, self._observed = np.ones_like(low), low.copy()
        alone = _Tilted(*self._bounds, np.zeros(1), np.ones(1))
        self._weight[self._censored], self._observed[self._censored] = alone.weight, alone.observed

    def __call__(self, heritability: float) -> Completed:
        shared, censored = heritability * self.shared, self._censored
        step, before = 1.0, math.inf
        for _ in range(_MOST_SWEEPS):
            root = np.sqrt(self._weight)
            scaled = shared * root[:, :, None]
            system = scaled * root[:, None] + np.eye(root.shape[1])
            inverse = np.linalg.inv(system)
            residuals = root * np.einsum("fij,fj->fi", inverse, root * self._observed)
            scores = residuals + np.einsum("fij,fj->fi", shared, residuals)
            # Each censored score given the relatives alone. This form has no cancellation as a weight goes to 0.
            own = inverse.diagonal(axis1=1, axis2=2)[censored]
            variance = 1 + np.einsum("fij,fij->fj", scaled, inverse)[censored] / (own * root[censored])
            mean = scores[censored] - variance * residuals[censored]
            tilted = _Tilted(*self._bounds, mean, variance)

            weight, observed = self._weight[censored], self._observed[censored]
            moves = tilted.weight - weight, tilted.weight * tilted.observed - weight * observed
            change = max(np.abs(move).max(initial=0) for move in moves)
            if change < _TOLERANCE:
                sites = tilted.log_chance + ((observed - mean) ** 2 * weight * own - np.log(own)) / 2
                normal = np.vdot(self._observed, residuals) + np.linalg.slogdet(system)[1].sum()
                value = sites.sum() - (normal + np.count_nonzero(~censored) * math.log(2 * math.pi)) / 2
                return Completed(scores, residuals, inverse * root[:, :, None] * root[:, None], float(value))
            # Close relatives who all move at once overshoot.
            step, before = max(step / 2, 0.02) if change > 0.8 * before * (1 + (1 - step) / 4) else step, change
            self._weight[censored] = weight + step * moves[0]
            self._observed[censored] = (weight * observed + step * moves[1]) / self._weight[censored]
        raise FitError(
            f"the censored scores in families of {shared.shape[1]} do not settle at the heritability "
            f"{heritability:.3g}. Look for duplicated people, or use --model cox."
        )


class _Tilted:
    """The observation that gives a normal variable the mean and variance that it has between bounds."""

    def __init__(self, low: FloatArray, high: FloatArray, mean: FloatArray, variance: FloatArray) -> None:
        spread = np.sqrt(variance)
        truncated = Truncated((low - mean) / spread, (high - mean) / spread)
        (shift, lost), self.log_chance = truncated.moments(), truncated.log_chance
        self.weight = np.maximum(lost / (variance * (1 - lost) + lost), _LEAST_WEIGHT)
        self.observed = mean + spread * shift / lost


_DRAWS_AT_ONCE = 1 << 21
_LEAST_SWEEPS, _MOST_GIBBS_SWEEPS = 10, 500


def impute_censored_scores(
    precision: BlockDiagonal, low: Floats, high: Floats, start: Floats, draws: int, seed: int
) -> Floats:
    """Each draw from the truncated normal is the end of its own Gibbs chain. `start` should be near the mean."""
    rng, means = np.random.default_rng(seed), []
    for stack, *parts in zip(precision.stacks, *map(precision.split, (low, high, start)), strict=True):
        sweeps, width = _sweeps(stack), max(1, _DRAWS_AT_ONCE // parts[0].size)
        chains = (min(width, draws - first) for first in range(0, draws, width))
        means.append(np.sum([_gibbs(rng, stack, parts, count, sweeps).sum(axis=2) for count in chains], 0) / draws)
    return np.where(low < high, join_blocks(means), low)


def _sweeps(precision: FloatArray) -> int:
    """Enough to forget the start: a chain's slowest direction is the least eigenvalue of the scaled precision."""
    if precision.shape[1] == 1:
        return 1
    root = np.sqrt(precision.diagonal(axis1=1, axis2=2))
    slowest = np.linalg.eigvalsh(precision / root[:, None] / root[:, :, None]).min()
    return int(np.clip(3 / slowest, _LEAST_SWEEPS, _MOST_GIBBS_SWEEPS))


def _gibbs(
    rng: np.random.Generator, precision: FloatArray, people: list[FloatArray], chains: int, sweeps: int
) -> FloatArray:
    """Scores that are (families, size, chains)."""
    low, high, start = people
    scores = start[:, :, None].repeat(chains, axis=2)
    for _ in range(sweeps):
        for i in np.flatnonzero((low < high).any(axis=0)):
            censored = low[:, i] < high[:, i]
            own = precision[censored, i, i, None]
            mean = scores[censored, i] - (precision[:, i, None] @ scores)[censored, 0] / own
            standard = Truncated(*((bound[censored, i, None] - mean) * np.sqrt(own) for bound in (low, high)))
            scores[censored, i] = mean + standard.draw(rng) / np.sqrt(own)
    return scores
