"""Relatedness as dense blocks, with the families of each size stacked so that numpy takes them at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatArray, Floats, Integers
from survscan.errors import FitError
from survscan.models.relatedness import Relatedness

LARGEST_FAMILY = 2000  # a fit inverts its block about a hundred times
MOST_CELLS = 50_000_000  # in all blocks: a fit holds several copies of them
_ROUNDING = 1e-6  # in an eigenvalue, from files with few digits
_THIN_THE_KINSHIP = (
    "Raise --min-kinship if noise has joined families (true relatives who are cut make p-values too small), or for "
    "times to an event use --model cox, which takes families of any size."
)


@dataclass(frozen=True)
class BlockDiagonal:
    """A block-diagonal matrix. Each stack is (families, size, size)."""

    stacks: Sequence[FloatArray]

    def split(self, values: FloatArray) -> Iterator[FloatArray]:
        """From a row a person, views that are (families, size, ...)."""
        start = 0
        for stack in self.stacks:
            count, size, _ = stack.shape
            yield values[start : start + count * size].reshape(count, size, *values.shape[1:])
            start += count * size

    def times(self, values: FloatArray) -> FloatArray:
        columns = values.reshape(len(values), -1)
        out = np.empty(columns.shape)
        for stack, part, product in zip(self.stacks, self.split(columns), self.split(out), strict=True):
            (np.multiply if stack.shape[1] == 1 else np.matmul)(stack, part, out=product)
        return out.reshape(values.shape)

    def scaled(self, rows: Floats, columns: Floats) -> Self:
        parts = zip(self.stacks, self.split(rows), self.split(columns), strict=True)
        return type(self)([stack * left[:, :, None] * right[:, None] for stack, left, right in parts])

    def diagonal(self) -> Floats:
        return join_blocks([stack.diagonal(axis1=1, axis2=2) for stack in self.stacks])

    def lower_triangle(self) -> tuple[Integers, Floats]:
        """Where each person's row starts, and the rows, from the start of the block up to the diagonal."""
        lengths = np.concatenate([np.tile(np.arange(stack.shape[1]), len(stack)) for stack in self.stacks])
        rows = join_blocks([stack[:, np.tri(stack.shape[1], k=-1, dtype=bool)] for stack in self.stacks])
        return np.append(0, lengths.cumsum()), rows

    def trace_of_product(self, other: Self) -> float:
        """Of the product with another symmetric matrix."""
        return float(sum(np.vdot(a, b) for a, b in zip(self.stacks, other.stacks, strict=True)))


def join_blocks(parts: Sequence[FloatArray]) -> Floats:
    """Undo `Blocks.split`."""
    return np.concatenate([part.ravel() for part in parts])


class FamilyBlocks:
    """`order` has the people by the size of their family, and then by family. Blocks are in that order."""

    def __init__(self, relatedness: Relatedness) -> None:
        _refuse_too_large(relatedness.family_size, "the kinship", _THIN_THE_KINSHIP)
        self.order = np.lexsort([relatedness.family, relatedness.family_size])
        self.given_correlation = _fill(relatedness, self.order)
        self.repaired_families, stacks, self._spectra = 0, [], []
        for stack in self.given_correlation.stacks:
            values, vectors = np.linalg.eigh(stack)
            if (bad := values[:, 0] < -_ROUNDING).any():
                stack = stack.copy()
                stack[bad] = _without_negative_part(values[bad], vectors[bad])
                values[bad], vectors[bad] = np.linalg.eigh(stack[bad])
            self.repaired_families += int(bad.sum())
            stacks.append(stack)
            self._spectra.append((values, vectors))
        self.correlation = BlockDiagonal(stacks)  # Φ, with no negative eigenvalue

    @classmethod
    def of_siblings(cls, cluster: Integers) -> Self:
        """For clusters whose kinship is not known."""
        refuse_large_clusters(cluster)
        return cls(Relatedness.of_siblings(cluster))

    def heritability_from_products(self, scores: Floats) -> float:
        """The h² of Γ by least squares on the products of relatives' scores, kept where Γ is positive definite."""
        spread = self.correlation.trace_of_product(self.correlation) - len(scores)
        if spread < _ROUNDING:
            return 0.0
        slope = len(scores) * (scores @ self.correlation.times(scores) / (scores @ scores) - 1) / spread
        return float(np.clip(slope, 0, 0.95 / (1 - min(values.min() for values, _ in self._spectra))))

    def trait_correlation_power(self, heritability: float, exponent: float) -> BlockDiagonal:
        """Of Γ = h²Φ + (1 − h²)I."""
        return BlockDiagonal(
            [
                (vectors * (1 + heritability * (values[:, None] - 1)) ** exponent) @ vectors.mT
                for values, vectors in self._spectra
            ]
        )


def refuse_large_clusters(cluster: Integers) -> None:
    advice = "A cluster should be a family, and not a centre or a batch."
    _refuse_too_large(np.bincount(cluster)[cluster], "--cluster", advice)


def _refuse_too_large(family_size: Integers, source: str, advice: str) -> None:
    largest = int(family_size.max())
    if largest > LARGEST_FAMILY:
        problem = f"joins {largest:,} people in one family, and this model takes {LARGEST_FAMILY:,}"
    elif (cells := int(family_size.sum())) > MOST_CELLS:
        problem = f"has families whose squared sizes add up to {cells:,}, and this model takes {MOST_CELLS:,}"
    else:
        return
    raise FitError(f"{source} {problem}. {advice}")


def _fill(relatedness: Relatedness, order: Integers) -> BlockDiagonal:
    size, place = relatedness.family_size[order], np.argsort(order)
    sizes, starts, people = np.unique(size, return_index=True, return_counts=True)
    member = (np.arange(len(size)) - starts.repeat(people)) % size
    row = size.cumsum() - size
    cells = np.zeros(size.sum())
    first, second = place[relatedness.first], place[relatedness.second]
    cells[row + member] = 1
    cells[row[first] + member[second]] = cells[row[second] + member[first]] = relatedness.correlation
    return BlockDiagonal(
        [part.reshape(-1, k, k) for k, part in zip(sizes, np.split(cells, row[starts[1:]]), strict=True)]
    )


def _without_negative_part(values: FloatArray, vectors: FloatArray) -> FloatArray:
    """Scaled back to ones on the diagonal."""
    factor = vectors * np.sqrt(values.clip(min=0))[:, None]
    factor /= np.linalg.norm(factor, axis=2, keepdims=True)
    return factor @ factor.mT
