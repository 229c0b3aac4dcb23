"""Each person's rank among those with about the same covariate index (Dai et al. 2017, equation 5)."""

import numpy as np

from survscan.arrays import Floats
from survscan.kernels.models.rank_sums import rank_sums

_STEPS = 8  # of the grid, in a bandwidth. Sharing a person between two points widens the kernel by 0.3%.
_SHAPE = np.pad(np.exp(-0.5 * (np.arange(-5 * _STEPS, 5 * _STEPS + 1) / _STEPS) ** 2), 1)
_NEIGHBOURS = 5  # the weight, in people, of the whole study's mean square in a local one


class SmoothedRanks:
    """People are in increasing order of the trait. An index is in bandwidths, and the kernel is e^(−x²/2)."""

    def __init__(self, ranks: Floats) -> None:
        self._ties = np.append(np.flatnonzero(np.diff(ranks, prepend=-np.inf)), len(ranks))

    def __call__(self, index: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The weight of each person's neighbours below less that of those above, and the weight of all of them."""
        places, (signed, total) = _places(index), np.empty((2, len(index)))
        rank_sums(places, weights, self._ties, _SHAPE, np.zeros(int(places.max()) + len(_SHAPE) + 1), signed, total)
        return signed, total

    def variances(self, index: Floats) -> Floats:
        """Of the signed sums. They follow the number of neighbours, and with ties the share who have each value."""
        ones = np.ones(len(index))
        signed, total = self(index, ones)
        squares = (signed / total) ** 2
        near, people = (self(index / 2, weights)[1] for weights in (squares, ones))
        return total**2 * (near + _NEIGHBOURS * squares.mean()) / (people + _NEIGHBOURS)


def _places(index: Floats) -> Floats:
    places = (index - index.min()) * _STEPS
    if places.max() > 4 * len(places) + 10_000:  # outliers: close the gaps that the kernel does not reach across
        order = np.argsort(index)
        places[order] = np.append(0, (np.diff(index[order]) * _STEPS).clip(max=len(_SHAPE)).cumsum())
    return places
