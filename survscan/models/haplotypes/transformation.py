"""The transformation Q of the cumulative hazard (Zeng et al. 2006, equation 2.3).

With x the baseline's cumulative hazard times a person's relative risk, their survival function is exp(−Q(x)).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Floats


@dataclass(frozen=True)
class Transformation:
    """Q(x) = ((1 + scale × x)^power − 1) / (power × scale), or its limit log(1 + scale × x) / scale at a power of 0.

    The default is Cox's Q(x) = x. With a scale of 1 this is the Box-Cox family, which has proportional odds at a power
    of 0. Its text is the value of `--transform` that gives it.
    """

    power: float = 1.0
    scale: float = 1.0

    @classmethod
    def logarithmic(cls, r: float) -> Self:
        """Q(x) = log(1 + rx)/r, which is Cox's at r = 0."""
        return cls(power=0.0, scale=r) if r else cls()

    def __str__(self) -> str:
        if self.scale != 1:
            return f"log:{self.scale:.15g}"
        return {0.0: "po", 1.0: "cox"}.get(self.power, f"boxcox:{self.power:.15g}")

    def inverse_derivative(self, cumulative_hazard: Floats) -> Floats:
        """dx/dQ = (1 + scale × x)^(1 − power), at the x for which Q(x) is `cumulative_hazard`."""
        scaled = self.scale * cumulative_hazard
        log_base = np.log1p(self.power * scaled) / self.power if self.power else scaled  # log(1 + scale × x)
        return np.exp((1 - self.power) * log_base)
