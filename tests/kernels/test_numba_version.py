"""The private parts of numba that kernels use, and the bound on its version that they call for."""

import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from packaging.requirements import Requirement

from survscan.kernels import jit


def test_no_numba_is_allowed_beyond_a_bound():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    [allowed] = [needed.specifier for needed in map(Requirement, project["dependencies"]) if needed.name == "numba"]
    assert numba.__version__ in allowed and "0.999" not in allowed


def test_kernels_are_compiled_without_the_runtime():
    def allocate(size):
        return np.empty(size).size

    assert numba.njit(allocate)(3) == 3
    with pytest.raises(numba.NumbaError):
        numba.njit(**jit._NUMBA_FLAGS)(allocate)(3)
