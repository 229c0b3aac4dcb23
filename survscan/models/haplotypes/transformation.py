"""The transformation Q of the cumulative hazard (Zeng et al. 2006, equation 2.3)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Floats


@dataclass(frozen=True)
class Transformation:
    """Q(x) = ((1 + scale × x)^power − 1) / (power × scale), or its limit. The default is Cox's Q(x) = x."""

    power: float = 1.0
    scale: float = 1.0

    @classmethod
    def logarithmic(cls, r: float) -> Self:
        return cls(0.0, r) if r else cls()

    def __str__(self) -> str:
        if self.scale != 1:
            return f"log:{self.scale:.15g}"
        return {0.0: "po", 1.0: "cox"}.get(self.power, f"boxcox:{self.power:.15g}")

    def inverse_slope(self, hazard: Floats) -> Floats:
        """dx/dQ, where Q is this."""
        scaled = self.scale * hazard
        return np.exp((1 - self.power) * (np.log1p(self.power * scaled) / self.power if self.power else scaled))
