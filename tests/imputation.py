"""Dosages as an imputation server gives them, for benchmarks and validation."""

from functools import cache

import numpy as np
from scipy import stats

_GRID = 2**16


@cache
def _quantiles(frequency, quality):
    """A beta distribution with this mean, whose variance is the share `quality` of a sure allele's."""
    size = 1 / quality - 1
    return stats.beta.ppf((np.arange(_GRID) + 0.5) / _GRID, size * frequency, size * (1 - frequency)).astype(np.float32)


def haplotype_chances(rng, frequency, quality, shape):
    """Two arrays of this shape: the chance that each of a person's haplotypes has the allele."""
    return _quantiles(frequency, quality).take(rng.integers(0, _GRID, (2, *shape), np.uint16))
