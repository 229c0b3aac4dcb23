"""Array types. The annotation after each is the C-contiguous numba type that a kernel is compiled for."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], "float64[::1]"]
FloatMatrix = Annotated[NDArray[np.float64], "float64[:, ::1]"]
FloatArray = NDArray[np.float64]  # of any shape, and not for kernels
Counts = NDArray[Any]  # whole for hard calls, and not for dosages
Singles = Annotated[NDArray[np.float32], "float32[::1]"]
SingleMatrix = Annotated[NDArray[np.float32], "float32[:, ::1]"]
Integers = Annotated[NDArray[np.int64], "int64[::1]"]
IntegerMatrix = Annotated[NDArray[np.int64], "int64[:, ::1]"]
Flags = Annotated[NDArray[np.bool_], "boolean[::1]"]
FlagMatrix = NDArray[np.bool_]
Bytes = Annotated[NDArray[np.uint8], "uint8[::1]"]
# Packed calls or dosages. A kernel whose first argument has this type is compiled for each.
GenotypeRows = Annotated[NDArray[Any], "{}[::1]"]
Words = Annotated[NDArray[np.uint64], "uint64[::1]"]
Shorts = Annotated[NDArray[np.uint16], "uint16[::1]"]
Indices = Annotated[NDArray[np.int32], "int32[::1]"]
IndexMatrix = Annotated[NDArray[np.int32], "int32[:, ::1]"]
