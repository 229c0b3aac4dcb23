"""Finding the haplotypes that a region's calls support, and their frequencies, with no outcome (Zeng et al. 2006).

A pattern is one person's calls at all the variants of the region, and several pairs of haplotypes may fit it. With the
frequencies π and the inbreeding coefficient ρ, the ordered pair (k, l) has the probability (equation 2.4)

    (1 − ρ) π_k π_l + ρ π_k 1(k = l)

The first term is for haplotypes that are drawn independently, and the second for those that are identical by descent.

π and ρ are estimated by EM (appendix A), and not by `stats.newton`. Most candidate haplotypes have their maximum at a
frequency of 0, on the boundary, and are dropped as the search goes. Until then there can be too many of them for an
information matrix.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix, Integers

NO_CALL = 3  # in place of the copies of the effect allele
MAX_REGION_VARIANTS = 30  # a pattern takes two bits for each variant, in a 64-bit integer
MAX_HAPLOTYPES = 500  # that are left after EM; each has a parameter in the fits
_MAX_PAIRS = 2_000_000
_MAX_UNPRUNED_PAIRS = 20_000  # up to this many, no haplotype is dropped until all the variants are in
_VANISHED_COPIES = 1e-3  # a haplotype is dropped once it is expected in fewer copies, and is still falling

_MAX_EM_CYCLES = 300
_EM_TOLERANCE = 1e-7  # the gain in log-likelihood of a cycle
_MAX_EXTRAPOLATION = 1000  # SQUAREM's step length
_STARTING_LOGIT_RHO = -3
_MAX_LOGIT_RHO = 20  # in size
_MIN_LOG_FREQUENCY = -100.0  # relative to the commonest haplotype, so that no pair's probability is 0

# The four ways to extend a pair by a variant: the allele that each haplotype gets, where 1 is the effect allele.
_FIRST_ALLELE = np.array([0, 0, 1, 1])
_SECOND_ALLELE = np.array([0, 1, 0, 1])


class TooLargeError(Exception):
    """The region has more pairs, haplotypes or terms than there is room for."""


class PairProbabilities(NamedTuple):
    """The probability of each unordered pair, (pairs,), under the two ways in which it can arise."""

    independent: Floats  # 2 π_k π_l, or π_k² if k = l
    identical: Floats  # π_k if k = l, and otherwise 0


@dataclass(frozen=True)
class HaplotypePairs:
    """The unordered pairs of haplotypes that fit each pattern. They are in order of pattern."""

    # (haplotypes,), increasing. A bit is set for the effect allele, and the first variant's bit is the highest.
    haplotypes: Integers
    pattern: Integers  # (pairs,)
    first: Integers  # (pairs,): an index into `haplotypes`, no greater than `second`
    second: Integers  # (pairs,)

    @classmethod
    def from_bits(cls, pattern: Integers, first_bits: Integers, second_bits: Integers) -> Self:
        """From each pair's pattern and the bits of its two haplotypes, all (pairs,)."""
        haplotypes, indices = np.unique(np.append(first_bits, second_bits), return_inverse=True)
        return cls(haplotypes, pattern, first=indices[: len(pattern)], second=indices[len(pattern) :])

    def __len__(self) -> int:
        return len(self.pattern)

    def among(self, kept: Flags) -> Self:
        """The pairs whose haplotypes are both flagged in `kept`, (haplotypes,)."""
        pairs = kept[self.first] & kept[self.second]
        return self.from_bits(
            self.pattern[pairs], self.haplotypes[self.first[pairs]], self.haplotypes[self.second[pairs]]
        )

    def with_uncalled_pattern(self, haploid: bool) -> Self:
        """These pairs, and a last pattern for people with no call at all, which every pair fits."""
        count = len(self.haplotypes)
        first, second = np.diag_indices(count) if haploid else np.triu_indices(count)
        pattern = np.append(self.pattern, np.full(len(first), self.pattern[-1] + 1))
        return replace(self, pattern=pattern, first=np.append(self.first, first), second=np.append(self.second, second))

    def probabilities_by_origin(self, frequency: Floats) -> PairProbabilities:
        """The two terms of equation 2.4, before they are weighted by ρ. `frequency` is (haplotypes,)."""
        first_frequency = frequency[self.first]
        homozygous = self.first == self.second
        orderings = np.where(homozygous, 1.0, 2.0)
        return PairProbabilities(
            independent=first_frequency * frequency[self.second] * orderings,
            identical=np.where(homozygous, first_frequency, 0.0),
        )

    def probabilities(self, frequency: Floats, rho: float) -> Floats:
        """Each pair's probability, (pairs,)."""
        independent, identical = self.probabilities_by_origin(frequency)
        return (1 - rho) * independent + rho * identical

    def posterior(self, frequency: Floats, rho: float) -> Floats:
        """Each pair's probability given its pattern of calls, (pairs,)."""
        probabilities = self.probabilities(frequency, rho)
        return probabilities / np.bincount(self.pattern, probabilities)[self.pattern]

    def haplotype_copies(self, pair_counts: Floats) -> Floats:
        """The copies of each haplotype, (haplotypes,), among so many of each pair, (pairs,)."""
        count = len(self.haplotypes)
        copies = np.bincount(self.first, pair_counts, count) + np.bincount(self.second, pair_counts, count)
        return copies.astype(np.float64)


@dataclass(frozen=True)
class PhasedRegion:
    """A region's haplotypes, their frequencies, and the pairs of them that each person may have."""

    pairs: HaplotypePairs  # whose last pattern is that of no call
    pattern: Integers  # (people,)
    frequency: Floats  # (haplotypes,): π
    rho: float
    rho_is_free: bool  # whether ρ is estimated

    @property
    def expected_pair_counts(self) -> Floats:
        """The number of people with a call who are expected to have each pair, (pairs,)."""
        people_by_pattern = np.bincount(self.pattern, minlength=self.pairs.pattern[-1] + 1)
        people_by_pattern[-1] = 0
        return people_by_pattern[self.pairs.pattern] * self.pairs.posterior(self.frequency, self.rho)

    @property
    def called(self) -> Flags:
        """Who has a call at any of the variants, (people,)."""
        return self.pattern < self.pairs.pattern[-1]


def phase(copies: IntegerMatrix, people: int, rho: float | None) -> PhasedRegion:
    """Find a region's haplotypes and their frequencies, from the calls alone.

    `copies`, (variants, genotyped people), has the copies of the effect allele, or NO_CALL. The genotyped are the first
    of all the `people`. ρ is estimated if it is None, and 1 means haploid. Raises TooLargeError if there is no room.
    """
    # A pattern's key has two bits for each variant. NO_CALL sets both.
    shifts = 2 * np.arange(len(copies))[:, None]
    uncalled_key = 4 ** len(copies) - 1
    keys = np.full(people, uncalled_key)
    keys[: copies.shape[1]] = (copies << shifts).sum(axis=0)
    called = keys < uncalled_key
    pattern_keys, pattern_of_called, people_by_pattern = np.unique(
        keys[called], return_inverse=True, return_counts=True
    )
    pattern = np.full(people, len(pattern_keys), np.int64)
    pattern[called] = pattern_of_called

    # Start with a pair of empty haplotypes for each pattern, and add one variant at a time.
    haploid = rho == 1
    no_bits = np.zeros(len(pattern_keys), np.int64)
    pairs = HaplotypePairs.from_bits(np.arange(len(pattern_keys)), no_bits, no_bits)
    for calls in (pattern_keys >> shifts) & 3:
        if len(pairs) > _MAX_UNPRUNED_PAIRS:
            pairs = _estimate_frequencies(pairs, people_by_pattern, rho).pairs
        pairs = _add_variant(pairs, calls, haploid)

    estimate = _estimate_frequencies(pairs, people_by_pattern, rho)
    if len(estimate.frequency) > MAX_HAPLOTYPES:
        raise TooLargeError
    return PhasedRegion(
        pairs=estimate.pairs.with_uncalled_pattern(haploid),
        pattern=pattern,
        frequency=estimate.frequency,
        rho=estimate.rho,
        rho_is_free=rho is None,
    )


def frequencies_from_logs(log_frequency: Floats) -> Floats:
    """Frequencies that add up to 1, from their logarithms plus any constant."""
    frequency = np.exp((log_frequency - log_frequency.max()).clip(min=_MIN_LOG_FREQUENCY))
    return frequency / frequency.sum()


def _add_variant(pairs: HaplotypePairs, calls: Integers, haploid: bool) -> HaplotypePairs:
    """Extend each pair in every way that fits one more variant, whose call in each pattern is in `calls`."""
    if haploid:
        allowed = _FIRST_ALLELE == _SECOND_ALLELE
    else:
        # If the two haplotypes are the same so far, the two ways to be heterozygous give one unordered pair.
        allowed = (_FIRST_ALLELE <= _SECOND_ALLELE) | (pairs.first < pairs.second)[:, None]
    call = calls[pairs.pattern, None]
    fits = ((call == _FIRST_ALLELE + _SECOND_ALLELE) | (call == NO_CALL)) & allowed  # (pairs, ways)
    if np.count_nonzero(fits) > _MAX_PAIRS:
        raise TooLargeError
    pair, way = np.nonzero(fits)
    shifted_bits = 2 * pairs.haplotypes
    return HaplotypePairs.from_bits(
        pairs.pattern[pair],
        shifted_bits[pairs.first[pair]] + _FIRST_ALLELE[way],
        shifted_bits[pairs.second[pair]] + _SECOND_ALLELE[way],
    )


class _FrequencyEstimate(NamedTuple):
    pairs: HaplotypePairs  # without the haplotypes that vanished
    frequency: Floats
    rho: float


class _EMStep(NamedTuple):
    log_likelihood: float  # before the step
    parameters: Floats  # after it


def _estimate_frequencies(
    pairs: HaplotypePairs, people_by_pattern: Integers, fixed_rho: float | None
) -> _FrequencyEstimate:
    """EM, accelerated by SQUAREM (Varadhan and Roland 2008). It drops the haplotypes that vanish.

    The parameters, here and below, are each haplotype's log π and then logit ρ.
    """
    # The start is slightly uneven: equal frequencies are a saddle point where only a double heterozygote has the
    # haplotypes.
    parameters = np.append(0.01 * np.sin(pairs.haplotypes + 1.0), _STARTING_LOGIT_RHO)
    previous_log_likelihood = -np.inf
    max_length = 1.0
    for _ in range(_MAX_EM_CYCLES):
        log_likelihood, after_one = _em_step(pairs, people_by_pattern, parameters, fixed_rho)
        after_two = _em_step(pairs, people_by_pattern, after_one, fixed_rho).parameters
        first_difference = after_one - parameters
        second_difference = after_two - 2 * after_one + parameters

        # Extrapolate along those steps. The weights keep vanishing parameters from setting the length.
        weight = np.append(np.exp(after_two[:-1]), np.exp(-abs(after_two[-1])))
        ideal_length = np.sqrt(weight @ first_difference**2 / (weight @ second_difference**2 + 1e-300))
        length = float(np.clip(ideal_length, 1, max_length))
        extrapolated = parameters + 2 * length * first_difference + length**2 * second_difference
        from_extrapolated = _em_step(pairs, people_by_pattern, extrapolated, fixed_rho)
        if from_extrapolated.log_likelihood >= log_likelihood:
            parameters = from_extrapolated.parameters
            max_length = min(4 * length, _MAX_EXTRAPOLATION)
        else:
            parameters = after_two
            max_length = max(length / 4, 1)

        expected_copies = 2 * people_by_pattern.sum() * _frequency_of(parameters)
        rising = (after_two > after_one)[:-1]
        kept = (expected_copies > _VANISHED_COPIES) | rising
        if not kept.all():
            pairs, parameters = _drop_haplotypes(pairs, parameters, kept, fixed_rho)
        if log_likelihood - previous_log_likelihood < _EM_TOLERANCE:
            break
        # Dropping haplotypes lowers the likelihood a little, which must not pass for convergence.
        previous_log_likelihood = log_likelihood if kept.all() else -np.inf
    return _FrequencyEstimate(pairs, _frequency_of(parameters), _rho_of(parameters, fixed_rho))


def _em_step(
    pairs: HaplotypePairs, people_by_pattern: Integers, parameters: Floats, fixed_rho: float | None
) -> _EMStep:
    """One step of EM. A pair that is identical by descent counts as one copy of its haplotype."""
    rho = _rho_of(parameters, fixed_rho)
    independent, identical = pairs.probabilities_by_origin(_frequency_of(parameters))
    independent = (1 - rho) * independent
    identical = rho * identical
    pattern_probability = np.bincount(pairs.pattern, independent + identical)
    weights = (people_by_pattern / pattern_probability)[pairs.pattern]  # times a probability, the expected people
    copies = pairs.haplotype_copies(weights * (independent + identical / 2))
    logit_rho = 0.0
    if fixed_rho is None:
        odds = (weights @ identical + 1e-300) / (weights @ independent + 1e-300)
        logit_rho = float(np.log(odds).clip(-_MAX_LOGIT_RHO, _MAX_LOGIT_RHO))
    return _EMStep(
        log_likelihood=float(people_by_pattern @ np.log(pattern_probability)),
        parameters=np.append(np.log(copies / copies.sum()), logit_rho),
    )


def _drop_haplotypes(
    pairs: HaplotypePairs, parameters: Floats, kept: Flags, fixed_rho: float | None
) -> tuple[HaplotypePairs, Floats]:
    """The pairs and parameters without the haplotypes that are not `kept`. Each pattern keeps its likeliest pair."""
    probabilities = pairs.probabilities(_frequency_of(parameters), _rho_of(parameters, fixed_rho))
    pattern_starts = np.flatnonzero(np.diff(pairs.pattern, prepend=-1))
    is_likeliest = probabilities == np.maximum.reduceat(probabilities, pattern_starts)[pairs.pattern]
    needed = pairs.haplotype_copies(is_likeliest.astype(np.float64)) > 0
    remaining = pairs.among(kept | needed)
    log_frequency = parameters[pairs.haplotypes.searchsorted(remaining.haplotypes)]
    return remaining, np.append(log_frequency, parameters[-1])


def _frequency_of(parameters: Floats) -> Floats:
    return frequencies_from_logs(parameters[:-1])


def _rho_of(parameters: Floats, fixed_rho: float | None) -> float:
    if fixed_rho is not None:
        return fixed_rho
    return float(1 / (1 + np.exp(-parameters[-1].clip(-_MAX_LOGIT_RHO, _MAX_LOGIT_RHO))))
