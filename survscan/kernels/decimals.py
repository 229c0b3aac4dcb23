"""Reading plain decimal numbers. On a biobank's covariates, Python's float takes longer than the null fit."""

import math

import numpy as np

from survscan.arrays import Bytes, Floats
from survscan.kernels.jit import kernel

_MINUS, _POINT, _ZERO, _A, _N = b"-.0AN"
_POWERS = np.array([float(10**k) for k in range(16)])


@kernel
def read_decimals(text: Bytes, out: Floats) -> None:
    """Read cells that each end in a zero byte: NaN for NA or nothing, and infinity for all but [-]digits[.digits].

    With up to 15 digits both sides of the division are exact, so the result is correctly rounded.
    """
    end = -1
    for cell in range(len(out)):
        start = end = end + 1
        whole = digits = points = decimals = 0
        while text[end]:
            if _ZERO <= text[end] <= _ZERO + 9:
                whole, digits, decimals = 10 * whole + (text[end] - _ZERO), digits + 1, decimals + points
            elif text[end] == _POINT:
                points += 1
            end += 1
        negative = text[start] == _MINUS
        if 0 < digits <= 15 and points <= 1 and negative + digits + points == end - start:
            out[cell] = (-whole if negative else whole) / _POWERS[decimals]
        elif end == start or (end == start + 2 and text[start] == _N and text[start + 1] == _A):
            out[cell] = math.nan
        else:
            out[cell] = math.inf
