"""The saddlepoint tail of a score, from the Poisson approximation to each genotype group's events."""

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.tails import poisson_deviates

NORMAL_UP_TO = 2.0  # the |z| up to which the normal tail is used
_SLACK = 0.7  # a factor of about 2 in a p-value, on the scale of z²/2


def calibrated_z(score: Floats, variance: Floats, values: FloatMatrix, expected: FloatMatrix) -> Floats:
    """The |z| whose normal p-value is twice the score's saddlepoint tail on the observed side.

    Row v of `values` has the genotype of each group of people, and of `expected` the group's expected events.
    """
    values = values - (values * expected).sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
    z = score / np.sqrt(variance)
    rescaled = _deviates(z * np.sqrt((expected * values**2).sum(axis=1)), values, expected)
    # Where covariates or strata explain a rare variant, rescaling can carry the score past "no carrier had the
    # event", and the tail collapses. So go below the normal p-value only about as far as the plain score does.
    low = np.flatnonzero(rescaled > np.abs(z))
    supported = np.maximum(np.abs(z[low]), _deviates(score[low], values[low], expected[low]))
    rescaled[low] = np.minimum(rescaled[low], np.sqrt(supported**2 + 2 * _SLACK))
    return rescaled


def _deviates(score: Floats, values: FloatMatrix, expected: FloatMatrix) -> Floats:
    deviates = np.empty(len(score))
    poisson_deviates(score, values, expected, deviates)
    return deviates
