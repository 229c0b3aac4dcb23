"""Relatedness as dense blocks, one for each family, for the copula and the rank test.

Φ is the correlation of people's genotypes, and Γ = h²Φ + (1 − h²)I is that of a trait with the heritability h². Both
are block-diagonal once people are in the order of the families: by the size of their family, and then by family. The
blocks of each size are stacked in one array, so that numpy takes them at once.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatArray, FloatMatrix, Floats, Integers
from survscan.errors import FitError
from survscan.models.relatedness import Relatedness

LARGEST_FAMILY = 2000  # people; a fit inverts a family's block about a hundred times
MOST_CELLS = 50_000_000  # in all blocks together; a fit holds several copies of them
_EIGENVALUE_ROUNDING = 1e-6  # the error that kinship files with few digits leave
_MAX_SHARE_OF_SINGULAR_HERITABILITY = 0.95  # an estimate of h² stays this far below the value that makes Γ singular
_LARGE_FAMILY_ADVICE = (
    "Raise --min-kinship if noise has joined families (true relatives who are cut make p-values too small), or for "
    "times to an event use --model cox, which takes families of any size."
)


class LowerTriangle(NamedTuple):
    """The elements of a block-diagonal matrix that are inside a block and below the diagonal, row by row."""

    row_starts: Integers  # (people + 1,): person i has the elements from row_starts[i] up to row_starts[i + 1]
    elements: Floats


@dataclass(frozen=True)
class BlockDiagonal:
    """A (people, people) matrix with a block for each family. All its arrays are in the order of the families."""

    stacks: Sequence[FloatArray]  # one for each size of family: (families, size, size)

    def split(self, values: FloatArray) -> Iterator[FloatArray]:
        """Cut (people, ...) into a view for each stack, of (families, size, ...)."""
        start = 0
        for stack in self.stacks:
            families, size, _ = stack.shape
            stop = start + families * size
            yield values[start:stop].reshape(families, size, *values.shape[1:])
            start = stop

    def times(self, values: FloatArray) -> FloatArray:
        """The matrix product with (people,) or (people, columns), in the same shape."""
        columns = values.reshape(len(values), -1)
        product = np.empty(columns.shape)
        for stack, part, product_part in zip(self.stacks, self.split(columns), self.split(product), strict=True):
            if stack.shape[1] == 1:
                np.multiply(stack, part, out=product_part)
            else:
                np.matmul(stack, part, out=product_part)
        return product.reshape(values.shape)

    def scaled(self, rows: Floats, columns: Floats) -> Self:
        """diag(rows) × this matrix × diag(columns), where each argument is (people,)."""
        parts = zip(self.stacks, self.split(rows), self.split(columns), strict=True)
        return type(self)([stack * left[:, :, None] * right[:, None] for stack, left, right in parts])

    def diagonal(self) -> Floats:
        return join_blocks([stack.diagonal(axis1=1, axis2=2) for stack in self.stacks])

    def lower_triangle(self) -> LowerTriangle:
        row_lengths = np.concatenate([np.tile(np.arange(stack.shape[1]), len(stack)) for stack in self.stacks])
        elements = join_blocks([stack[:, np.tri(stack.shape[1], k=-1, dtype=bool)] for stack in self.stacks])
        return LowerTriangle(row_starts=np.append(0, row_lengths.cumsum()), elements=elements)

    def trace_of_product(self, other: Self) -> float:
        """The trace of the product with a symmetric matrix that has the same families."""
        return float(sum(np.vdot(left, right) for left, right in zip(self.stacks, other.stacks, strict=True)))


def join_blocks(parts: Sequence[FloatArray]) -> Floats:
    """Undo `BlockDiagonal.split`: from a (families, size) array for each stack to (people,)."""
    return np.concatenate([part.ravel() for part in parts])


class _Eigensystem(NamedTuple):
    """The eigenvalues, in rising order, and the eigenvectors of each block in a stack."""

    values: FloatMatrix  # (families, size)
    vectors: FloatArray  # (families, size, size)


class FamilyBlocks:
    """Φ as dense blocks, and the powers of Γ. Raises FitError if the families are too large for that.

    order: (people,), the rows of the data in the order of the families.
    given_correlation: Φ as the user gave it.
    correlation: the same, with the negative eigenvalues of any block set to 0. Γ is made from this one.
    repaired_families: the number of blocks that had a negative eigenvalue.
    """

    def __init__(self, relatedness: Relatedness) -> None:
        _refuse_too_large(relatedness.family_size, "the kinship", _LARGE_FAMILY_ADVICE)
        self.order = np.lexsort([relatedness.family, relatedness.family_size])
        self.given_correlation = _dense_blocks(relatedness, self.order)
        self.repaired_families = 0
        self._eigensystems: list[_Eigensystem] = []
        stacks = []
        for stack in self.given_correlation.stacks:
            values, vectors = np.linalg.eigh(stack)
            indefinite = values[:, 0] < -_EIGENVALUE_ROUNDING
            if indefinite.any():
                stack = stack.copy()
                stack[indefinite] = _without_negative_eigenvalues(values[indefinite], vectors[indefinite])
                values[indefinite], vectors[indefinite] = np.linalg.eigh(stack[indefinite])
            self.repaired_families += int(indefinite.sum())
            self._eigensystems.append(_Eigensystem(values, vectors))
            stacks.append(stack)
        self.correlation = BlockDiagonal(stacks)

    @classmethod
    def of_siblings(cls, cluster: Integers) -> Self:
        """Take each cluster as a sibship, for families whose kinship is not known."""
        refuse_large_clusters(cluster)
        return cls(Relatedness.of_siblings(cluster))

    def heritability_from_products(self, scores: Floats) -> float:
        """Estimate h² by least squares of the products of relatives' scores on Φ, keeping Γ positive definite.

        scores: (people,), centred, in the order of the families.
        """
        people = len(scores)
        off_diagonal_squares = self.correlation.trace_of_product(self.correlation) - people
        if off_diagonal_squares < _EIGENVALUE_ROUNDING:
            return 0.0
        relative_products = scores @ self.correlation.times(scores) / (scores @ scores) - 1
        slope = people * relative_products / off_diagonal_squares
        least_eigenvalue = min(eigensystem.values.min() for eigensystem in self._eigensystems)
        return float(np.clip(slope, 0, _MAX_SHARE_OF_SINGULAR_HERITABILITY / (1 - least_eigenvalue)))

    def trait_correlation_power(self, heritability: float, exponent: float) -> BlockDiagonal:
        """Γ to this power, such as −1 for its inverse. It has the eigenvectors of Φ."""
        stacks = []
        for values, vectors in self._eigensystems:
            trait_eigenvalues = 1 + heritability * (values[:, None] - 1)
            stacks.append((vectors * trait_eigenvalues**exponent) @ vectors.mT)
        return BlockDiagonal(stacks)


def refuse_large_clusters(cluster: Integers) -> None:
    """Raise FitError if the clusters are too large to be taken as families. `cluster` has a label for each person."""
    advice = "A cluster should be a family, and not a centre or a batch."
    _refuse_too_large(np.bincount(cluster)[cluster], "--cluster", advice)


def _refuse_too_large(family_size: Integers, source: str, advice: str) -> None:
    """`family_size` has a value for each person, so its sum is that of the families' squared sizes."""
    largest = int(family_size.max())
    cells = int(family_size.sum())
    if largest > LARGEST_FAMILY:
        problem = f"joins {largest:,} people in one family, and this model takes {LARGEST_FAMILY:,}"
    elif cells > MOST_CELLS:
        problem = f"has families whose squared sizes add up to {cells:,}, and this model takes {MOST_CELLS:,}"
    else:
        return
    raise FitError(f"{source} {problem}. {advice}")


def _dense_blocks(relatedness: Relatedness, order: Integers) -> BlockDiagonal:
    """Write the rows of all blocks end to end in one array, and then cut that into stacks."""
    family_size = relatedness.family_size[order]
    sizes, first_person_of_size, people_of_size = np.unique(family_size, return_index=True, return_counts=True)
    place_in_family = (np.arange(len(order)) - first_person_of_size.repeat(people_of_size)) % family_size
    row_start = family_size.cumsum() - family_size

    place_in_order = np.argsort(order)
    first = place_in_order[relatedness.first]
    second = place_in_order[relatedness.second]
    cells = np.zeros(family_size.sum())
    cells[row_start + place_in_family] = 1
    cells[row_start[first] + place_in_family[second]] = relatedness.correlation
    cells[row_start[second] + place_in_family[first]] = relatedness.correlation

    cells_by_size = np.split(cells, row_start[first_person_of_size[1:]])
    return BlockDiagonal([part.reshape(-1, size, size) for size, part in zip(sizes, cells_by_size, strict=True)])


def _without_negative_eigenvalues(values: FloatArray, vectors: FloatArray) -> FloatArray:
    """The blocks that have these eigensystems with no negative part, scaled back to ones on the diagonal."""
    root = vectors * np.sqrt(values.clip(min=0))[:, None]
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    return root @ root.mT
