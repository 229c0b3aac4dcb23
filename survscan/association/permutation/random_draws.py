"""The random numbers of `permute` and `curves`. They follow from the seed and each person's ID, and nothing else.

Each person has a key, which seeds a generator of their own, and resample b takes that generator's output number b. So
parts, chromosomes and endpoints share the draws, whatever the order of the people in each file.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import IndexMatrix, Integers, SingleMatrix, Words
from survscan.kernels.probability.shuffles import permutation_from_ranks, random_words
from survscan.kernels.simd.lanes import SIMD_WIDTH

_DRAWS_PER_CHUNK = 1 << 20  # people × resamples, which bounds a chunk's memory unless the people are very many
_MAX_RESAMPLES_PER_CHUNK = 256


def person_keys(ids: Sequence[str], seed: int) -> Words:
    """Each person's key: the first 64 bits of the SHA-256 hash of the seed and their ID."""
    texts = (f"{seed} {person}".encode(errors="surrogateescape") for person in ids)
    hashes = b"".join(hashlib.sha256(text).digest()[:8] for text in texts)
    return np.frombuffer(hashes, "<u8").astype(np.uint64)


def resamples_per_chunk(people: int) -> int:
    """The resamples that are drawn at a time. They fill whole vectors, since a kernel puts one in each lane."""
    vectors = max(_DRAWS_PER_CHUNK // (SIMD_WIDTH * people), 1)
    return SIMD_WIDTH * min(vectors, _MAX_RESAMPLES_PER_CHUNK // SIMD_WIDTH)


class DrawChunk(NamedTuple):
    """The draws of consecutive resamples."""

    first_resample: int  # its number, from 0
    draws: NDArray[Any]  # (resamples, people)


class RandomDraws(ABC):
    """A draw for each person in each resample, which can be iterated many times. It is safe to share between threads.

    keys: (people,), from `person_keys`.
    count: the number of resamples.
    room: the bytes of draws that may be kept for later blocks of variants. The rest are drawn again each time.
    """

    def __init__(self, keys: Words, count: int, room: int) -> None:
        self._keys = keys
        self._count = count
        self._room = room
        self._kept_chunks: dict[int, NDArray[Any]] = {}  # by their first resample

    def __iter__(self) -> Iterator[DrawChunk]:
        chunk_size = self._chunk_size
        for first in range(0, self._count, chunk_size):
            stop = min(first + chunk_size, self._count)
            draws = self._kept_chunks.get(first)
            if draws is None:
                draws = self._draw(range(first, stop))
                bytes_so_far = stop * draws[0].nbytes
                if bytes_so_far <= self._room:
                    self._kept_chunks[first] = draws
            yield DrawChunk(first, draws)

    @property
    def _chunk_size(self) -> int:
        return resamples_per_chunk(len(self._keys))

    def _random_words(self, resample: int) -> Words:
        """64 random bits for each key."""
        words = np.empty_like(self._keys)
        random_words(self._keys, resample, words)
        return words

    @abstractmethod
    def _draw(self, numbers: range) -> NDArray[Any]:
        """The draws of the resamples with these numbers: (resamples, people)."""


class PermutationDraws(RandomDraws):
    """Permutations that are uniform within strata. A draw says whose outcome and covariates a person's genotypes get.

    stratum: (people,), numbered from 0.
    """

    def __init__(self, keys: Words, stratum: Integers, count: int, room: int) -> None:
        # People are ranked by their keys, so that their order in the data does not matter.
        self._person_by_rank = np.argsort(keys, kind="stable")
        self._stratum_by_rank = stratum[self._person_by_rank]
        super().__init__(keys[self._person_by_rank], count, room)

    def _draw(self, numbers: range) -> IndexMatrix:
        people = len(self._keys)
        ranks = np.arange(people, dtype=np.uint64)
        rank_bits = np.uint64((1 << people.bit_length()) - 1)
        scratch = np.empty(2 * self._stratum_by_rank.max() + 2, np.int64)
        sources = np.empty((len(numbers), people), np.int32)
        for resample, row in zip(numbers, sources, strict=True):
            # Each random word carries its rank in its low bits through the sort, which is far quicker than argsort.
            shuffled_ranks = np.sort((self._random_words(resample) & ~rank_bits) | ranks) & rank_bits
            permutation_from_ranks(
                shuffled_ranks.view(np.int64), self._person_by_rank, self._stratum_by_rank, scratch, row
            )
        return sources


class MultiplierDraws(RandomDraws):
    """Standard normal deviates, which are equal within a cluster.

    cluster: (people,), numbered from 0, or None if people are independent. Its members all take their least key.
    """

    def __init__(self, keys: Words, cluster: Integers | None, count: int, room: int) -> None:
        if cluster is not None:
            least_key = np.full(cluster.max() + 1, keys.max())
            np.minimum.at(least_key, cluster, keys)
            keys = least_key[cluster]
        super().__init__(keys, count, room)

    def _draw(self, numbers: range) -> SingleMatrix:
        """By the method of Box and Muller, with a uniform number from each half of a random word."""
        deviates = np.empty((len(numbers), len(self._keys)), np.float32)
        for resample, row in zip(numbers, deviates, strict=True):
            halves = self._random_words(resample).view(np.uint32).astype(np.float32).reshape(-1, 2)
            for_radius, for_angle = (halves.T + 0.5) * 2.0**-32
            row[:] = np.sqrt(-2 * np.log(for_radius)) * np.cos(2 * math.pi * for_angle)
        return deviates
