"""Names for the types of numpy arrays.

A plural such as `Floats` has one dimension, and a name that ends in `Matrix` has two. "Single" means float32.
The string in an `Annotated` type is the C-contiguous numba type that `kernels.jit` compiles a kernel for, so only those
types can be the arguments of a kernel.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = Annotated[NDArray[np.float64], "float64[::1]"]
FloatMatrix = Annotated[NDArray[np.float64], "float64[:, ::1]"]
Singles = Annotated[NDArray[np.float32], "float32[::1]"]
SingleMatrix = Annotated[NDArray[np.float32], "float32[:, ::1]"]

Integers = Annotated[NDArray[np.int64], "int64[::1]"]
IntegerMatrix = Annotated[NDArray[np.int64], "int64[:, ::1]"]
Indices = Annotated[NDArray[np.int32], "int32[::1]"]
IndexMatrix = Annotated[NDArray[np.int32], "int32[:, ::1]"]

Flags = Annotated[NDArray[np.bool_], "boolean[::1]"]
Bytes = Annotated[NDArray[np.uint8], "uint8[::1]"]
Shorts = Annotated[NDArray[np.uint16], "uint16[::1]"]
Words = Annotated[NDArray[np.uint64], "uint64[::1]"]

# The rows of a block of variants, end to end: packed hard calls (uint8) or dosages (float32). A kernel whose first
# argument has this type is compiled once for each, with the dtype in place of the braces.
GenotypeRows = Annotated[NDArray[Any], "{}[::1]"]

# These are not for kernels.
FloatArray = NDArray[np.float64]  # of any shape
FlagMatrix = NDArray[np.bool_]
Counts = NDArray[Any]  # counts of alleles or people: integers for hard calls, and floats for dosages
