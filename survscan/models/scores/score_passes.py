"""Running a kernel over blocks of variants in float32, and falling back on float64."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.genotypes.calls import Calls
from survscan.kernels.simd.lanes import WIDTH
from survscan.kernels.simd.tiles_workspace import aligned, workspace

# V is what subtraction leaves of a sum of squares. Below this share, float32 has too few digits for it.
TOO_FEW_DIGITS = 0.05

Sums = Callable[[Calls], FloatMatrix]  # as a `Sweep` gives them


class Sweep:
    """A kernel such as `cox_sums`, with its arguments from `positions` on. Threads can share one."""

    def __init__(self, sums: Callable[..., None], layout: tuple[Any, ...], columns: int, tiles: int = 1) -> None:
        self._sums, self._layout, self._columns = sums, layout, columns
        self._tiles, self._thread = tiles, threading.local()

    def __call__(self, calls: Calls) -> FloatMatrix:
        """Three rows: the scores, their variances, and the sums of squares."""
        count = self._columns
        if getattr(self._thread, "kind", None) is not type(calls):
            self._thread.kind, room = type(calls), workspace(calls.row_bytes, self._tiles, calls.rows.dtype)
            self._thread.memory = (*room, aligned((count + 3, WIDTH), np.float64))
        minus_mean = np.zeros(math.ceil(len(calls) / WIDTH) * WIDTH, np.float32)
        minus_mean[: len(calls)] = -calls.mean
        sums = np.empty((len(calls), count + 3))
        self._sums(calls.rows, calls.starts, minus_mean, sums, *self._thread.memory, *self._layout)
        score, squares, shared = sums[:, count:].T
        return np.array([score, squares - shared - (sums[:, :count] ** 2).sum(axis=1), squares])


def exact_sums(calls: Calls, sweeps: list[Sums], one: Callable[[Floats], tuple[float, float, float]]) -> FloatMatrix:
    """The rows of the first sweep that has an answer for a variant, with `one` for those that need float64."""
    sums = np.full((3, len(calls)), np.nan)
    for sweep in sweeps:
        if len(left := np.flatnonzero(np.isnan(sums[1]))):
            sums[:, left] = sweep(calls if len(left) == len(calls) else calls.take(left))
    for v in np.flatnonzero(~(sums[1] > TOO_FEW_DIGITS * sums[2])).tolist():
        sums[:, v] = one(calls.genotype(v))
    return sums
