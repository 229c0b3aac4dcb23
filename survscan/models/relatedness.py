"""Who is related to whom, as a sparse matrix.

Φ is the correlation of people's genotypes: 1 on the diagonal, and 0.5 for full siblings. A family is a connected block
of Φ, so two people are in one family if any chain of relatives joins them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from survscan.arrays import Floats, Integers

_SIBLING_CORRELATION = 0.5


@dataclass(frozen=True)
class Relatedness:
    """Φ, as a list that has each related pair once, with first < second, sorted by first and then by second."""

    people: int
    first: Integers  # (pairs,): one person's row in the data
    second: Integers  # (pairs,): the other's
    correlation: Floats  # (pairs,): Φ[first, second]

    @classmethod
    def of_siblings(cls, cluster: Integers) -> Self:
        """Take any two people in one cluster as full siblings. `cluster` has a label for each person."""
        people = len(cluster)
        order = np.argsort(cluster, kind="stable")
        # In that order, each person is paired with those who come later in their cluster.
        cluster_ends = np.searchsorted(cluster[order], cluster[order], "right")
        later_siblings = cluster_ends - np.arange(people) - 1
        pair_starts = later_siblings.cumsum() - later_siblings
        first = np.arange(people).repeat(later_siblings)
        second = first + 1 + np.arange(len(first)) - pair_starts.repeat(later_siblings)
        pair_order = np.lexsort([order[second], order[first]])
        return cls(
            people=people,
            first=order[first][pair_order],
            second=order[second][pair_order],
            correlation=np.full(len(pair_order), _SIBLING_CORRELATION),
        )

    @cached_property
    def family(self) -> Integers:
        """Each person's family, as the row of its first member: (people,)."""
        family = np.arange(self.people)
        # The pairs of families that are still to be merged. At the start, each person is a family.
        first = self.first
        second = self.second
        while len(first):
            np.minimum.at(family, np.maximum(first, second), np.minimum(first, second))
            family = _follow_to_first_member(family)
            apart = family[first] != family[second]
            first = family[first[apart]]
            second = family[second[apart]]
        return family

    @cached_property
    def family_size(self) -> Integers:
        """The size of each person's family: (people,)."""
        return np.bincount(self.family)[self.family]

    def quadratic_form(self, values: Floats) -> float:
        """v'Φv, for a value v of each person."""
        return float(values @ values + 2 * (values[self.first] * values[self.second]) @ self.correlation)

    def to_arrays(self) -> dict[str, Any]:
        """The pairs, under their names in the null model file."""
        return {"related_pairs": np.column_stack([self.first, self.second]), "relatedness": self.correlation}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], people: int) -> Self:
        """Undo `to_arrays`. Raises ValueError if the pairs are not valid for this many people."""
        pairs = arrays["related_pairs"].astype(np.int64)
        correlation = arrays["relatedness"].astype(np.float64)
        if pairs.shape != (len(correlation), 2) or correlation.ndim != 1 or not np.isfinite(correlation).all():
            raise ValueError("its kinship is not valid")
        first, second = pairs.T.copy()
        if not ((first >= 0) & (first < second) & (second < people)).all():
            raise ValueError("its kinship does not fit its people")
        if (np.diff(first * people + second) <= 0).any():
            raise ValueError("its pairs of relatives are out of order")
        return cls(people, first, second, correlation)


def _follow_to_first_member(earlier_member: Integers) -> Integers:
    """Each person points to an earlier member of their family, or to themselves. Follow each chain to its end."""
    while True:
        further = earlier_member[earlier_member]
        if (further == earlier_member).all():
            return earlier_member
        earlier_member = further
