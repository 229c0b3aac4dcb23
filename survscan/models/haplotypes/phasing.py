"""Finding the haplotypes that the calls support, by EM with no outcome (appendix A).

The pairs of haplotypes that fit each pattern of calls, and their chances (equation 2.4).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix, Integers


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


NO_CALL = 3
MAX_REGION_VARIANTS, MAX_HAPLOTYPES = 30, 500
_MOST_PAIRS, _CHEAP_PAIRS = 2_000_000, 20_000  # up to the second, nothing is pruned until all variants are in
_VANISHED = 1e-3  # expected copies
_MOST_CYCLES, _TOLERANCE = 300, 1e-7
_LEAST_LOG = -100.0
_ALLELES = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


class TooLargeError(Exception):
    """The region has more pairs, haplotypes or terms than there is room for."""


@dataclass(frozen=True)
class Phased:
    pairs: Pairs  # whose last pattern has no call
    pattern: Integers  # of each person
    frequency: Floats
    rho: float
    rho_is_free: bool

    @property
    def people(self) -> Floats:
        """The people with a call who are expected to have each pair."""
        counts = np.append(np.bincount(self.pattern, minlength=self.pairs.pattern[-1] + 1)[:-1], 0)
        return counts[self.pairs.pattern] * self.pairs.posterior(self.frequency, self.rho)

    @property
    def called(self) -> Flags:
        return self.pattern < self.pairs.pattern[-1]


def phase(copies: IntegerMatrix, people: int, rho: float | None) -> Phased:
    """`copies` has a row a variant, for the first of the people. ρ is estimated if it is None; 1 means haploid."""
    keys, pattern = np.full(people, 4 ** len(copies) - 1), np.empty(people, np.int64)
    shifts = 2 * np.arange(len(copies))[:, None]
    keys[: copies.shape[1]] = (copies << shifts).sum(axis=0)
    called = keys < 4 ** len(copies) - 1
    patterns, pattern[called], counts = np.unique(keys[called], return_inverse=True, return_counts=True)
    pattern[~called] = len(patterns)

    pairs = Pairs.of(np.arange(len(patterns)), *np.zeros((2, len(patterns)), np.int64))
    for calls in patterns >> shifts & 3:
        if len(pairs) > _CHEAP_PAIRS:
            pairs = _estimate(pairs, counts, rho)[0]
        pairs = _extended(pairs, calls, rho == 1)
    pairs, frequency, found = _estimate(pairs, counts, rho)
    if len(frequency) > MAX_HAPLOTYPES:
        raise TooLargeError
    return Phased(pairs.with_uncalled(rho == 1), pattern, frequency, found, rho is None)


def frequencies_of(logs: Floats) -> Floats:
    """From their logarithms plus any constant."""
    frequency = np.exp((logs - logs.max()).clip(min=_LEAST_LOG))
    return frequency / frequency.sum()


def _extended(pairs: Pairs, calls: Integers, haploid: bool) -> Pairs:
    """By a variant, which has these calls in the patterns."""
    call, (one, other) = calls[pairs.pattern, None], _ALLELES
    in_order = one == other if haploid else (one <= other) | (pairs.first < pairs.second)[:, None]
    fitting = ((call == one + other) | (call == NO_CALL)) & in_order
    if np.count_nonzero(fitting) > _MOST_PAIRS:
        raise TooLargeError
    pair, way = np.nonzero(fitting)
    bits = 2 * pairs.haplotypes
    return Pairs.of(pairs.pattern[pair], bits[pairs.first[pair]] + one[way], bits[pairs.second[pair]] + other[way])


def _estimate(pairs: Pairs, counts: Integers, rho: float | None) -> tuple[Pairs, Floats, float]:
    """EM, accelerated by SQUAREM (Varadhan and Roland 2008), on log π and logit ρ. It drops what vanishes."""
    # Equal frequencies are a saddle point where only a double heterozygote has the haplotypes.
    at = np.append(0.01 * np.sin(pairs.haplotypes + 1.0), -3)
    before, longest = -np.inf, 1.0
    for _ in range(_MOST_CYCLES):
        value, once = _step(pairs, counts, at, rho)
        twice = _step(pairs, counts, once, rho)[1]
        change, bend = once - at, twice - 2 * once + at
        weight = np.append(np.exp(twice[:-1]), np.exp(-abs(twice[-1])))  # lest vanishing ones set the pace
        length = float(np.clip(np.sqrt(weight @ change**2 / (weight @ bend**2 + 1e-300)), 1, longest))
        reached, beyond = _step(pairs, counts, at + 2 * length * change + length**2 * bend, rho)
        at, longest = (beyond, min(4 * length, 1000)) if reached >= value else (twice, max(length / 4, 1))
        frequency = _unpacked(at, rho)[0]
        kept = (2 * counts.sum() * frequency > _VANISHED) | (twice > once)[:-1]
        if not kept.all():
            pairs, at = _pruned(pairs, at, kept, rho)
        if value - before < _TOLERANCE:
            break
        before = value if kept.all() else -np.inf
    return pairs, *_unpacked(at, rho)


def _pruned(pairs: Pairs, at: Floats, kept: Flags, rho: float | None) -> tuple[Pairs, Floats]:
    """Each pattern keeps its likeliest pair."""
    chances = pairs.chances(*_unpacked(at, rho))
    best = chances == np.maximum.reduceat(chances, np.flatnonzero(np.diff(pairs.pattern, prepend=-1)))[pairs.pattern]
    left = pairs.among(kept | (pairs.copies(best * 1.0) > 0))
    return left, np.append(at[pairs.haplotypes.searchsorted(left.haplotypes)], at[-1])


def _unpacked(at: Floats, rho: float | None) -> tuple[Floats, float]:
    return frequencies_of(at[:-1]), float(1 / (1 + np.exp(-at[-1].clip(-20, 20)))) if rho is None else rho


def _step(pairs: Pairs, counts: Integers, at: Floats, fixed: float | None) -> tuple[float, Floats]:
    """The log-likelihood here, and the next point. A pair that is identical by descent counts as one copy."""
    frequency, rho = _unpacked(at, fixed)
    apart, identical = pairs.parts(frequency)
    apart, identical = (1 - rho) * apart, rho * identical
    totals = np.bincount(pairs.pattern, apart + identical)
    weights = (counts / totals)[pairs.pattern]
    copies = pairs.copies(weights * (apart + identical / 2))
    logit = np.log((weights @ identical + 1e-300) / (weights @ apart + 1e-300)).clip(-20, 20) if fixed is None else 0
    return float(counts @ np.log(totals)), np.append(np.log(copies / copies.sum()), logit)
