"""The normal tail."""

import math

import numpy as np

from survscan.arrays import Floats
from survscan.kernels.tails import normal_log_tails


def two_sided_log_p(z: Floats) -> Floats:
    """log P(|Z| > |z|), accurate far below the range of a double."""
    log_p = np.empty(len(z))
    normal_log_tails(np.ascontiguousarray(z, np.float64), log_p)
    return log_p


def upper_log_p(z: float) -> float:
    """log P(Z > z)."""
    beyond = float(two_sided_log_p(np.array([z]))[0]) - math.log(2)
    return beyond if z > 0 else math.log1p(-math.exp(beyond))
