"""The tail of one statistic, from its values under permutations."""

import math

import numpy as np

from survscan.arrays import Floats
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail

_TIED = 1e-5  # permuted statistics are summed in float32
_MOST_DF = 1e5


def permutation_log_p(observed: float, permuted: Floats) -> float:
    return math.log((1 + np.count_nonzero(permuted >= observed * (1 - _TIED))) / (1 + len(permuted)))


def permutation_moments_log_p(observed: float, permuted: Floats) -> float:
    """From the chi-square with the permutations' mean, variance and kurtosis (Leclerc 2016, section 4.4)."""
    mean, spread = float(permuted.mean()), float(permuted.std())
    if spread <= _TIED * mean:
        return permutation_log_p(observed, permuted)
    kurtosis = float(np.square(np.square((permuted - mean) / spread)).mean()) - 3
    df = 12 / max(kurtosis, 12 / _MOST_DF)
    return chi_square_log_tail(df + (observed - mean) / spread * math.sqrt(2 * df), df)
