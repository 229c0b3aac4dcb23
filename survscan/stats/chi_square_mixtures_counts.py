"""The tail of a sum of squared scores, of which some count a few events and the others are normal."""

import math
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.kernels.probability.mixture_tails_counts import convolve_squares
from survscan.stats.chi_square_mixtures import Mixture

# Rounding to the grid widens the sum a little for each term, so more terms get a finer one.
_LEAST_PLACES, _PLACES_A_TERM = 256, 12
_SMALLEST = 1e-150  # of the probabilities that are multiplied, so that no product underflows


@dataclass(frozen=True)
class SquaredCounts:
    """Σ sizes × (N − its mean)², for independent binomial counts N."""

    sizes: Floats
    trials: Integers
    chances: Floats

    def log_tail(self, x: float, others: Mixture | None, log_floor: float) -> float:
        """log P(this sum + others ≥ x). A result below `log_floor`, or 1e-140, may be too small."""
        places = _LEAST_PLACES + _PLACES_A_TERM * len(self.sizes)
        least, density = max(1e-3 * math.exp(log_floor) / places, _SMALLEST), np.empty(places + 1)
        convolve_squares(self.sizes * (places / x), self.trials, self.chances, least, np.empty(2 * places + 2), density)
        tail = density[-1]
        if others:
            tail += density[:-1] @ np.exp(others.rough_tails(np.linspace(x, 0, places + 1)[:-1]))
        return math.log(tail) if tail > 0 else -math.inf
