"""The scratch memory of a sweep over packed rows."""

import math
from typing import Any, NamedTuple

import numpy as np

from survscan.arrays import GenotypeRows, Singles
from survscan.kernels.genotypes.packed_calls import RUN
from survscan.kernels.simd.lanes import WIDTH
from survscan.kernels.simd.tiles import TILE

CACHE_LINE = 64


class Workspace(NamedTuple):
    """The `panel` and `scratch` of `transpose`, and the `tile` of `fill_tile`. One thread uses one."""

    panel: GenotypeRows
    scratch: GenotypeRows
    tile: Singles


def workspace(row_bytes: int, tiles: int, dtype: Any) -> Workspace:
    """Room for rows of this length and type, and for this many tiles."""
    panel, scratch = (aligned((runs * RUN * WIDTH,), np.uint8) for runs in (math.ceil(row_bytes / RUN), 2))
    return Workspace(panel.view(dtype), scratch.view(dtype), aligned((tiles * TILE * WIDTH,), np.float32))


def aligned(shape: tuple[int, ...], dtype: Any) -> Any:
    """An empty array that starts on a cache line: a vector that straddles two costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)
