"""The normal tail."""

import numpy as np

from survscan.arrays import Floats
from survscan.kernels.tails import normal_log_tails


def two_sided_log_p(z: Floats) -> Floats:
    """log P(|Z| > |z|), accurate far below the range of a double."""
    log_p = np.empty(len(z))
    normal_log_tails(np.ascontiguousarray(z, np.float64), log_p)
    return log_p
