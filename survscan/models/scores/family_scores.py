"""Scores whose covariance has a block for each family. Arrays have a row a person, in the order of the families."""

import math
from typing import Protocol

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import Calls, Sample
from survscan.genotypes.coded_columns import Columns
from survscan.kernels.cox.cholesky import NOTHING_LEFT
from survscan.kernels.models.family_sums import family_sums
from survscan.kernels.simd.tiles import TILE
from survscan.models.family_blocks import Families
from survscan.models.interfaces import JointScores, Scores
from survscan.models.scores.score_passes import Sweep, exact_sums, products


class Statistic(Protocol):
    order: Integers
    centred: bool
    scale: float  # of the covariance that `factors` gives
    unit: float  # G'r is unit × score

    def factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]: ...


class BlockStatistic:
    """U = G'residuals and Σ = scale × G̃'G̃, where G̃ is Γ^(exponent/2) D G, projected off the fixed effects.

    D² holds people's relative variances. They and `design` are in the order of the data. A subclass sets the residuals,
    the scale and the unit.
    """

    centred = True
    residuals: Floats
    scale: float
    unit: float

    def __init__(
        self, families: Families, heritability: float, exponent: int, variances: Floats, design: FloatMatrix
    ) -> None:
        self.order, self.root = families.order, families.power(heritability, exponent / 2)
        self._spreads, ones = np.sqrt(variances[self.order]), np.ones(len(variances))
        self.weights = families.power(heritability, exponent).scaled(self._spreads, self._spreads)
        self._whiten, self._back = self.root.scaled(ones, self._spreads), self.root.scaled(self._spreads, ones)
        self._basis, self._triangle = np.linalg.qr(self._whiten.times(design[self.order]))
        self.rows = np.ascontiguousarray(self._back.times(self._basis).T)
        # The mean of G̃'G̃ over Mendelian genotypes of variance 1, and the share of the fixed effects in that trace.
        self._trace = self.weights.trace_with(families.given)
        self._explained = sum(float(row @ families.given.times(row)) for row in self.rows)

    def factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        return self.residuals @ g, [self._whiten.times(g), self.rows @ g]

    def adjusted(self, values: Floats) -> Floats:
        """What the fixed effects and relatives leave of a column. Both are in the order of the data."""
        rest, values = np.empty(len(values)), values[self.order]
        rest[self.order] = (self.weights.times(values) - (self.rows @ values) @ self.rows) / self._spreads**2
        return rest


class BlockScorer:
    """Single variants, through the packed kernel."""

    def __init__(self, statistic: BlockStatistic, sample: Sample) -> None:
        self._statistic, (rows, lower) = statistic, statistic.weights.lower()
        self._diagonal = statistic.weights.diagonal()
        people = (x.astype(np.float32) for x in (statistic.residuals, self._diagonal, statistic.rows))
        layout = (sample.positions[statistic.order], *people, rows, (-2 * lower).astype(np.float32))
        reach = math.ceil(np.diff(rows).max() / TILE)
        self._sweep = Sweep(family_sums, layout, len(statistic.rows), tiles=1 << reach.bit_length())

    def __call__(self, calls: Calls) -> Scores:
        score, variance, squares = exact_sums(calls, [self._sweep], self._one)
        return Scores(score, np.where(variance > NOTHING_LEFT * squares, variance * self._statistic.scale, np.nan))

    def _one(self, genotype: Floats) -> tuple[float, float, float]:
        g = np.nan_to_num(genotype[self._statistic.order])
        score, (white, explained) = self._statistic.factors(g)
        return float(score), float(white @ white - explained @ explained), float(self._diagonal @ g**2)


class BlockSetScorer:
    def __init__(self, statistic: Statistic, sample: Sample) -> None:
        self._statistic, self._positions = statistic, sample.positions[statistic.order]

    def __call__(self, columns: Columns) -> JointScores:
        score, covariance, size = products(columns, self._positions, self._statistic.factors, self._statistic.centred)
        informative = covariance.diagonal() > NOTHING_LEFT * size
        covariance *= self._statistic.scale
        return JointScores(score, covariance, covariance, informative, self._statistic.unit)
