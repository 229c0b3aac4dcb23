"""Who is related to whom, as a sparse matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from survscan.arrays import Floats, Integers


@dataclass(frozen=True)
class Relatedness:
    """Φ, the correlation of people's genotypes: 1 on the diagonal, and 0.5 for full siblings.

    It lists each related pair once, with first < second, sorted by first and then by second.
    """

    people: int
    first: Integers
    second: Integers
    correlation: Floats

    @classmethod
    def of_siblings(cls, cluster: Integers) -> Self:
        """Each pair within a cluster."""
        order = np.argsort(cluster, kind="stable")
        later = np.searchsorted(cluster[order], cluster[order], "right") - np.arange(len(order)) - 1
        first = np.arange(len(order)).repeat(later)
        second = first + 1 + np.arange(len(first)) - (later.cumsum() - later).repeat(later)
        pairs = np.lexsort([order[second], order[first]])
        return cls(len(order), order[first][pairs], order[second][pairs], np.full(len(pairs), 0.5))

    @cached_property
    def family(self) -> Integers:
        """Each person's connected block, named by its first member."""
        family, first, second = np.arange(self.people), self.first, self.second
        while len(first):
            np.minimum.at(family, np.maximum(first, second), np.minimum(first, second))
            while (family != (joined := family[family])).any():
                family = joined
            apart = family[first] != family[second]
            first, second = family[first[apart]], family[second[apart]]
        return family

    @cached_property
    def family_size(self) -> Integers:
        """The size of each person's block."""
        return np.bincount(self.family)[self.family]

    def quadratic_form(self, values: Floats) -> float:
        """values'Φ values."""
        return float(values @ values + 2 * (values[self.first] * values[self.second]) @ self.correlation)

    def to_arrays(self) -> dict[str, Any]:
        return {"related_pairs": np.column_stack([self.first, self.second]), "relatedness": self.correlation}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], people: int) -> Self:
        pairs, value = arrays["related_pairs"].astype(np.int64), arrays["relatedness"].astype(np.float64)
        if pairs.shape != (len(value), 2) or value.ndim != 1 or not np.isfinite(value).all():
            raise ValueError("its kinship is not valid")
        first, second = pairs.T.copy()
        if not ((first >= 0) & (first < second) & (second < people)).all():
            raise ValueError("its kinship does not fit its people")
        if (np.diff(first * people + second) <= 0).any():
            raise ValueError("its pairs of relatives are out of order")
        return cls(people, first, second, value)
