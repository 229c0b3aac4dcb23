"""The pairs of a pattern, gathered by their effect, and the derivatives of those cells' chances.

The parameters here are each haplotype's log frequency, as if they need not add up to 1, and then ρ.
"""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.models.haplotypes.phasing_pairs import Pairs


@dataclass(frozen=True)
class Effects:
    """How haplotypes make terms. A group adds a value to one term: by one copy, or else by two."""

    group: Integers  # of each haplotype
    terms: IntegerMatrix  # by group, and by copies less 1
    values: FloatMatrix
    count: int  # of the terms

    @classmethod
    def none(cls, haplotypes: int) -> "Effects":
        return cls(np.zeros(haplotypes, np.int64), np.zeros((1, 2), np.int64), np.zeros((1, 2)), 0)


class Cells:
    def __init__(self, pairs: Pairs, effects: Effects) -> None:
        self.pairs, groups, haplotypes = pairs, len(effects.terms), len(pairs.haplotypes)
        low, high = np.sort(effects.group[np.array([pairs.first, pairs.second])], axis=0)
        kinds, self.kind_of_pair = np.unique(low * groups + high, return_inverse=True)
        cells, self.of_pair = np.unique(pairs.pattern * len(kinds) + self.kind_of_pair, return_inverse=True)
        self.kind, self.first = cells % len(kinds), _starts(cells // len(kinds))

        sides = np.column_stack(np.divmod(kinds, groups))
        same = (sides[:, :1] == sides[:, 1:]).astype(np.int64)
        self.terms, self.values = effects.terms[sides, same], effects.values[sides, same] / (1 + same)
        self.design = np.zeros((len(kinds), max(effects.count, 1)))  # a row a kind
        np.add.at(self.design, (np.arange(len(kinds))[:, None], self.terms), self.values)
        self.design = self.design[:, : effects.count]

        # A pair's chance depends on three parameters.
        self.size = haplotypes + 1
        self.touched = np.array([pairs.first, pairs.second, np.full(len(pairs), haplotypes)])
        entries, self.entry_of = np.unique((self.of_pair * self.size + self.touched).ravel(), return_inverse=True)
        self.parameter, self.first_entry = entries % self.size, _starts(entries // self.size)


class CellChances:
    def __init__(self, cells: Cells, frequency: Floats, rho: float) -> None:
        self._cells = cells
        apart, identical = cells.pairs.parts(frequency)
        totals = np.bincount(cells.of_pair, (1 - rho) * apart + rho * identical)
        self.logarithms: Floats = np.log(totals)
        apart, identical = np.array([apart, identical]) / totals[cells.of_pair]
        self._apart = apart
        self._slopes = np.array([(1 - rho) * apart + rho * identical, (1 - rho) * apart, identical - apart])
        self.entries: Floats = np.bincount(cells.entry_of, self._slopes.ravel()).astype(np.float64)

    def slopes_by_kind(self, weights: Floats) -> FloatMatrix:
        """The derivatives of the cells' log chances, in weighted sums with a row a kind."""
        cells = self._cells
        places, slopes = cells.kind_of_pair * cells.size + cells.touched, self._slopes * weights[cells.of_pair]
        sums = np.bincount(places.ravel(), slopes.ravel(), len(cells.design) * cells.size)
        return sums.reshape(-1, cells.size).astype(np.float64)

    def curvature(self, weights: Floats) -> FloatMatrix:
        """The weighted sum of each cell's second derivatives, over its chance."""
        cells, (either, apart, by_rho), zero = self._cells, self._slopes, np.zeros(len(self._apart))
        table = np.array([[either, apart, by_rho], [apart, apart, -self._apart], [by_rho, -self._apart, zero]])
        places = cells.touched[:, None] * cells.size + cells.touched
        sums = np.bincount(places.ravel(), (table * weights[cells.of_pair]).ravel(), cells.size**2)
        return sums.reshape(cells.size, cells.size).astype(np.float64)


def _starts(owners: Integers) -> Integers:
    return np.append(0, np.bincount(owners).cumsum())
