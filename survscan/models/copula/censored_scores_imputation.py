"""Censored normal scores in families, completed with the mean of random draws (Leclerc 2016, section 3.2.4)."""

import numpy as np

from survscan.arrays import FloatArray, Floats
from survscan.models.copula.censored_scores_bounds import Truncated
from survscan.models.family_blocks import Blocks, joined

_DRAWS_AT_ONCE = 1 << 21
_LEAST_SWEEPS, _MOST_SWEEPS = 10, 500


def impute(precision: Blocks, low: Floats, high: Floats, start: Floats, draws: int, seed: int) -> Floats:
    """Each draw from the truncated normal is the end of its own Gibbs chain. `start` should be near the mean."""
    rng, means = np.random.default_rng(seed), []
    for stack, *parts in zip(precision.stacks, *map(precision.split, (low, high, start)), strict=True):
        sweeps, width = _sweeps(stack), max(1, _DRAWS_AT_ONCE // parts[0].size)
        chains = (min(width, draws - first) for first in range(0, draws, width))
        means.append(np.sum([_gibbs(rng, stack, parts, count, sweeps).sum(axis=2) for count in chains], 0) / draws)
    return np.where(low < high, joined(means), low)


def _sweeps(precision: FloatArray) -> int:
    """Enough to forget the start: a chain's slowest direction is the least eigenvalue of the scaled precision."""
    if precision.shape[1] == 1:
        return 1
    root = np.sqrt(precision.diagonal(axis1=1, axis2=2))
    slowest = np.linalg.eigvalsh(precision / root[:, None] / root[:, :, None]).min()
    return int(np.clip(3 / slowest, _LEAST_SWEEPS, _MOST_SWEEPS))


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
