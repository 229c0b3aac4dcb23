"""The saddlepoint tail of a score, from the Poisson approximation to each genotype group's events."""

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.kernels.tails import poisson_deviates

NORMAL_UP_TO = 2.0  # the |z| up to which the normal tail is used
_SLACK = 0.7  # a factor of about 2 in a p-value, on the scale of z²/2
_GROUPS = 256  # on each side of 0


def calibrated_z(score: Floats, variance: Floats, values: FloatMatrix, expected: FloatMatrix) -> Floats:
    """The |z| whose normal p-value is twice the score's saddlepoint tail on the observed side.

    Row v of `values` has the genotype of each group of people, and of `expected` the group's expected events.
    """
    values = _centred(values, expected)
    z = score / np.sqrt(variance)
    rescaled = _deviates(z * np.sqrt((expected * values**2).sum(axis=1)), values, expected)
    # Where covariates or strata explain a rare variant, rescaling can carry the score past "no carrier had the
    # event", and the tail collapses. So go below the normal p-value only about as far as the plain score does.
    low = np.flatnonzero(rescaled > np.abs(z))
    supported = np.maximum(np.abs(z[low]), _deviates(score[low], values[low], expected[low]))
    rescaled[low] = np.minimum(rescaled[low], np.sqrt(supported**2 + 2 * _SLACK))
    return rescaled


def needs_adjusting(score: Floats, variance: Floats, values: FloatMatrix, expected: FloatMatrix) -> Flags:
    """Whether the model explains so much of a variant that its genotype groups mislead about the score's skew.

    A variant that is common but nearly a copy of a covariate has a score that rests on a few people. Skew moves
    log P by about z³/(6√V), so with many events it can be left alone near the middle.
    """
    explained = 1 - variance / (expected * _centred(values, expected) ** 2).sum(axis=1)
    return (explained > 0.2) & (explained * np.abs(score) ** 3 / variance**2 > 0.3)


def group_people(values: Floats, expected: Floats) -> tuple[FloatMatrix, FloatMatrix]:
    """People with nearly the same adjusted genotype as groups: one row of each argument of `calibrated_z`."""
    values = values.clip(-4, 4)  # beyond that is an outlying covariate, not a genotype
    group = np.rint(values * (_GROUPS / np.abs(values).max())).astype(np.int64) + _GROUPS
    totals, sums = np.bincount(group, expected), np.bincount(group, expected * values)
    used = totals > 0
    return (sums[used] / totals[used])[None], totals[used][None].astype(np.float64)


def _centred(values: FloatMatrix, expected: FloatMatrix) -> FloatMatrix:
    return values - (values * expected).sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)


def _deviates(score: Floats, values: FloatMatrix, expected: FloatMatrix) -> Floats:
    deviates = np.empty(len(score))
    poisson_deviates(score, values, expected, deviates)
    return deviates
