"""Scores whose covariance has a block for each family. Arrays have a row a person, in the order of the families."""

import math
from typing import Protocol

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.kernels.models.family_sums import family_score_sums
from survscan.kernels.simd.tiles import TILE_PEOPLE
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import JointScores, VariantScores
from survscan.models.scores.score_passes import KernelPass, exact_sums, products


class SetStatistic(Protocol):
    order: Integers
    centred: bool
    covariance_scale: float  # of the covariance that `factors` gives
    score_unit: float  # G'r is unit × score

    def score_and_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]: ...


class FamilyStatistic:
    """U = G'residuals and Σ = scale × G̃'G̃, where G̃ is Γ^(exponent/2) D G, projected off the fixed effects.

    D² holds people's relative variances. They and `design` are in the order of the data. A subclass sets the residuals,
    the scale and the unit.
    """

    centred = True
    residuals: Floats
    covariance_scale: float
    score_unit: float

    def __init__(
        self, families: FamilyBlocks, heritability: float, exponent: int, variances: Floats, design: FloatMatrix
    ) -> None:
        self.order, self.correlation_root = families.order, families.trait_correlation_power(heritability, exponent / 2)
        self._standard_deviations, ones = np.sqrt(variances[self.order]), np.ones(len(variances))
        self.weights = families.trait_correlation_power(heritability, exponent).scaled(
            self._standard_deviations, self._standard_deviations
        )
        self._whiten, self._whiten_transposed = (
            self.correlation_root.scaled(ones, self._standard_deviations),
            self.correlation_root.scaled(self._standard_deviations, ones),
        )
        self._basis, self._triangle = np.linalg.qr(self._whiten.times(design[self.order]))
        self.fixed_effect_rows = np.ascontiguousarray(self._whiten_transposed.times(self._basis).T)
        # The mean of G̃'G̃ over Mendelian genotypes of variance 1, and the share of the fixed effects in that trace.
        self._total_trace = self.weights.trace_of_product(families.given_correlation)
        self._fixed_effects_trace = sum(
            float(row @ families.given_correlation.times(row)) for row in self.fixed_effect_rows
        )

    def score_and_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        return self.residuals @ g, [self._whiten.times(g), self.fixed_effect_rows @ g]

    def adjusted(self, values: Floats) -> Floats:
        """What the fixed effects and relatives leave of a column. Both are in the order of the data."""
        rest, values = np.empty(len(values)), values[self.order]
        rest[self.order] = (
            self.weights.times(values) - (self.fixed_effect_rows @ values) @ self.fixed_effect_rows
        ) / self._standard_deviations**2
        return rest


class FamilyScorer:
    """Single variants, through the packed kernel."""

    def __init__(self, statistic: FamilyStatistic, sample: AnalysedPeople) -> None:
        self._statistic, (rows, lower) = statistic, statistic.weights.lower_triangle()
        self._diagonal = statistic.weights.diagonal()
        people = (x.astype(np.float32) for x in (statistic.residuals, self._diagonal, statistic.fixed_effect_rows))
        layout = (sample.positions[statistic.order], *people, rows, (-2 * lower).astype(np.float32))
        reach = math.ceil(np.diff(rows).max() / TILE_PEOPLE)
        self._sweep = KernelPass(
            family_score_sums, layout, len(statistic.fixed_effect_rows), tiles=1 << reach.bit_length()
        )

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        score, variance, squares = exact_sums(calls, [self._sweep], self._one)
        return VariantScores(
            score,
            np.where(
                variance > NEGLIGIBLE_VARIANCE_SHARE * squares, variance * self._statistic.covariance_scale, np.nan
            ),
        )

    def _one(self, genotype: Floats) -> tuple[float, float, float]:
        g = np.nan_to_num(genotype[self._statistic.order])
        score, (white, explained) = self._statistic.score_and_factors(g)
        return float(score), float(white @ white - explained @ explained), float(self._diagonal @ g**2)


class FamilySetScorer:
    def __init__(self, statistic: SetStatistic, sample: AnalysedPeople) -> None:
        self._statistic, self._positions = statistic, sample.positions[statistic.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        score, covariance, size = products(
            columns, self._positions, self._statistic.score_and_factors, self._statistic.centred
        )
        informative = covariance.diagonal() > NEGLIGIBLE_VARIANCE_SHARE * size
        covariance *= self._statistic.covariance_scale
        return JointScores(score, covariance, covariance, informative, self._statistic.score_unit)
