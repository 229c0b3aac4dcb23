"""What decides a scan's rows, in a form that can be stored and compared."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

SET_NAMES = "the sets' names"
FIT = "the kinship's fit or the imputations"


@dataclass(frozen=True)
class Fingerprint:
    """Keys are fit for a message. An option's starts with --, and has its value; the others have digests."""

    analysis: dict[str, str]  # the version, the model and the options, which all chromosomes share
    data: dict[str, str]  # the genotypes, and what was chosen from them

    @property
    def key(self) -> str:
        """One digest of all that is known before the model is fitted."""
        return digest(sorted(f"{name} {x}" for name, x in (self.analysis | self.data).items() if name != FIT))


def differences(these: dict[str, str], those: dict[str, str]) -> str:
    """For a message; empty if there are none."""
    found = []
    for key in these | those:
        this, that = these.get(key, "not given"), those.get(key, "not given")
        if this != that:
            found.append(f"{key} ({this} against {that})" if key.startswith("--") else key)
    return ", ".join(found)


def digest(*contents: NDArray[Any] | Sequence[str]) -> str:
    """64 bits, against accidents. Each content's length counts, so that no two run together."""
    summed = hashlib.sha256()
    for content in contents:
        if isinstance(content, np.ndarray):
            data = np.ascontiguousarray(content).ravel().data
        else:
            data = memoryview("\n".join(content).encode(errors="surrogateescape"))
        summed.update(data.nbytes.to_bytes(8))
        summed.update(data)
    return summed.hexdigest()[:16]
