"""The random numbers of `permute` and `curves`. They follow from the seed and each person's ID, and nothing else.

So parts, chromosomes and endpoints share them, whatever the order of the people in each file.
"""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import IndexMatrix, Integers, SingleMatrix, Words
from survscan.kernels.probability.shuffles import permutation_from_ranks, random_words
from survscan.kernels.simd.lanes import SIMD_WIDTH


def person_keys(ids: Sequence[str], seed: int) -> Words:
    texts = (f"{seed} {name}".encode(errors="surrogateescape") for name in ids)
    return np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in texts), "<u8").astype(np.uint64)


def resamples_per_chunk(people: int) -> int:
    """The resamples that are drawn at a time."""
    return SIMD_WIDTH * min(max((1 << 20) // (SIMD_WIDTH * people), 1), 256 // SIMD_WIDTH)


class RandomDraws(ABC):
    """A row a resample, and a column a person. Up to `room` bytes are kept for later blocks. Threads can share one."""

    def __init__(self, keys: Words, count: int, room: int) -> None:
        self._keys, self._count, self._room = keys, count, room
        self._kept: dict[int, NDArray[Any]] = {}

    def __iter__(self) -> Iterator[tuple[int, NDArray[Any]]]:
        """Chunks, each with the number of its first resample."""
        size = self._chunk_size
        for first in range(0, self._count, size):
            stop, chunk = min(first + size, self._count), self._kept.get(first)
            if chunk is None:
                chunk = self._draw(range(first, stop))
                if stop * chunk[0].nbytes <= self._room:
                    self._kept[first] = chunk
            yield first, chunk

    @property
    def _chunk_size(self) -> int:
        return resamples_per_chunk(len(self._keys))

    def _words(self, number: int) -> Words:
        words = np.empty_like(self._keys)
        random_words(self._keys, number, words)
        return words

    @abstractmethod
    def _draw(self, numbers: range) -> NDArray[Any]: ...


class PermutationDraws(RandomDraws):
    """Whose outcome and covariates each person's genotypes get. They are uniform within strata."""

    def __init__(self, keys: Words, stratum: Integers, count: int, room: int) -> None:
        self._people = np.argsort(keys, kind="stable")
        self._stratum = stratum[self._people]
        super().__init__(keys[self._people], count, room)

    def _draw(self, numbers: range) -> IndexMatrix:
        size = len(self._keys)
        out, ends = np.empty((len(numbers), size), np.int32), np.empty(2 * self._stratum.max() + 2, np.int64)
        ranks, low_bits = np.arange(size, dtype=np.uint64), np.uint64((1 << size.bit_length()) - 1)
        for number, row in zip(numbers, out, strict=True):
            line = np.sort(self._words(number) & ~low_bits | ranks) & low_bits  # far quicker than argsort
            permutation_from_ranks(line.view(np.int64), self._people, self._stratum, ends, row)
        return out


class MultiplierDraws(RandomDraws):
    """Standard normal deviates, which are equal within a cluster."""

    def __init__(self, keys: Words, cluster: Integers | None, count: int, room: int) -> None:
        if cluster is not None:
            least = np.full(cluster.max() + 1, keys.max())
            np.minimum.at(least, cluster, keys)
            keys = least[cluster]
        super().__init__(keys, count, room)

    def _draw(self, numbers: range) -> SingleMatrix:
        """By the method of Box and Muller, from the halves of a word."""
        out = np.empty((len(numbers), len(self._keys)), np.float32)
        for number, row in zip(numbers, out, strict=True):
            radius, angle = (self._words(number).view(np.uint32).astype(np.float32).reshape(-1, 2).T + 0.5) * 2.0**-32
            row[:] = np.sqrt(-2 * np.log(radius)) * np.cos(2 * math.pi * angle)
        return out
