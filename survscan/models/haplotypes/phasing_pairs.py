"""The pairs of haplotypes that fit each pattern of calls, and their chances (equation 2.4)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survscan.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Pairs:
    """In order of pattern, and with `first` no greater than `second`."""

    haplotypes: Integers  # in increasing order. A bit is set for the effect allele, and the first variant's is highest.
    pattern: Integers
    first: Integers
    second: Integers

    @classmethod
    def of(cls, pattern: Integers, first: Integers, second: Integers) -> Self:
        """From the haplotypes' bits."""
        haplotypes, numbers = np.unique(np.append(first, second), return_inverse=True)
        return cls(haplotypes, pattern, numbers[: len(first)], numbers[len(first) :])

    def __len__(self) -> int:
        return len(self.pattern)

    def among(self, kept: Flags) -> Self:
        """Those whose haplotypes are both kept."""
        pairs = kept[self.first] & kept[self.second]
        return self.of(self.pattern[pairs], self.haplotypes[self.first[pairs]], self.haplotypes[self.second[pairs]])

    def with_uncalled(self, haploid: bool) -> Self:
        """With a last pattern, which all pairs fit."""
        first, second = (np.diag_indices if haploid else np.triu_indices)(len(self.haplotypes))
        pattern = np.append(self.pattern, np.full(len(first), self.pattern[-1] + 1))
        return replace(self, pattern=pattern, first=np.append(self.first, first), second=np.append(self.second, second))

    def parts(self, frequency: Floats) -> tuple[Floats, Floats]:
        """Each pair's chance if its haplotypes are drawn apart, and if they are identical by descent."""
        first, same = frequency[self.first], self.first == self.second
        return first * frequency[self.second] * (2 - same), first * same

    def chances(self, frequency: Floats, rho: float) -> Floats:
        apart, identical = self.parts(frequency)
        return (1 - rho) * apart + rho * identical

    def posterior(self, frequency: Floats, rho: float) -> Floats:
        """Given the calls alone."""
        chances = self.chances(frequency, rho)
        return chances / np.bincount(self.pattern, chances)[self.pattern]

    def copies(self, weights: Floats) -> Floats:
        """Of each haplotype, among so many of each pair."""
        count = len(self.haplotypes)
        return (np.bincount(self.first, weights, count) + np.bincount(self.second, weights, count)).astype(np.float64)
