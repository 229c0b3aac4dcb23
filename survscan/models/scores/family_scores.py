"""Scores whose covariance has a block for each family, for the copula and the rank test.

Γ is the correlation of people's traits, as in `family_blocks`, and the diagonal D² holds their relative variances. With
W = Γ^(exponent/2) D, genotype columns G have

    U = G'r        Σ = scale × G̃'G̃

where r holds the residuals, and G̃ is WG projected off WX for the fixed effects X. If Q is an orthonormal basis of WX,
and C = Q'W, then G̃'G̃ = G'W'WG − G'C'CG.

People are in the order of the families, unless a function says otherwise.
"""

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
from survscan.models.scores.score_passes import KernelPass, OneVariantSums, covariance_by_products, score_with_fallback


class SetStatistic(Protocol):
    """What `FamilySetScorer` needs of a statistic."""

    order: Integers  # (people,): the rows of the data in the order of the families
    centred: bool  # whether it takes the genotypes centred, or as they are coded
    covariance_scale: float  # multiplies the covariance that the factors give
    score_unit: float  # as in `JointScores`

    def score_and_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        """For G, (people, columns): the scores, and factors A, B ... of the covariance A'A − B'B ..."""


class FamilyStatistic:
    """The part of U and Σ that does not depend on the outcomes. A subclass sets the residuals, the scale and the unit.

    heritability: the h² of Γ.
    exponent: −1 to weight people by the inverse of Γ, as the copula does, or 1 to take Γ as the residuals' correlation.
    variances: the diagonal of D², (people,), in the order of the data.
    design: X, (people, fixed effects), in the order of the data.
    """

    centred = True
    residuals: Floats  # r, (people,)
    covariance_scale: float
    score_unit: float

    def __init__(
        self, families: FamilyBlocks, heritability: float, exponent: int, variances: Floats, design: FloatMatrix
    ) -> None:
        self.order = families.order
        deviations = np.sqrt(variances[self.order])
        ones = np.ones(len(variances))
        self._standard_deviations = deviations
        self.correlation_root = families.trait_correlation_power(heritability, exponent / 2)  # Γ^(exponent/2)
        self.weights = families.trait_correlation_power(heritability, exponent).scaled(deviations, deviations)  # W'W
        self._whiten = self.correlation_root.scaled(ones, deviations)  # W
        self._whiten_transposed = self.correlation_root.scaled(deviations, ones)  # W'
        self._basis, self._triangle = np.linalg.qr(self._whiten.times(design[self.order]))  # Q, and the R of WX = QR
        self.fixed_effect_rows = np.ascontiguousarray(self._whiten_transposed.times(self._basis).T)  # C

        # Over Mendelian genotypes of variance 1, with the correlation Φ, the mean of G̃'G̃ is tr(W'WΦ) − tr(CΦC').
        phi = families.given_correlation
        self._total_trace = self.weights.trace_of_product(phi)
        self._fixed_effects_trace = sum(float(row @ phi.times(row)) for row in self.fixed_effect_rows)

    def score_and_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        """For G, (people, columns): the scores U, and the factors WG and CG of G̃'G̃."""
        return self.residuals @ g, [self._whiten.times(g), self.fixed_effect_rows @ g]

    def adjusted(self, values: Floats) -> Floats:
        """D⁻²(W'W − C'C)g: what the fixed effects and relatives leave of a column. Both are in the data's order."""
        g = values[self.order]
        unexplained = self.weights.times(g) - (self.fixed_effect_rows @ g) @ self.fixed_effect_rows
        adjusted = np.empty(len(values))
        adjusted[self.order] = unexplained / self._standard_deviations**2
        return adjusted


class FamilyScorer:
    """Scores blocks of single variants, in one pass over the families. It is safe to share between threads."""

    def __init__(self, statistic: FamilyStatistic, sample: AnalysedPeople) -> None:
        self._statistic = statistic
        self._diagonal = statistic.weights.diagonal()
        row_starts, below_diagonal = statistic.weights.lower_triangle()
        model_arguments = (
            sample.positions[statistic.order],
            statistic.residuals.astype(np.float32),
            self._diagonal.astype(np.float32),
            statistic.fixed_effect_rows.astype(np.float32),
            row_starts,
            (-2 * below_diagonal).astype(np.float32),  # each pair counts twice, and `KernelPass` subtracts their sum
        )
        # The kernel keeps a power of two of tiles: the current one, and enough others to reach back over any family.
        tiles_in_largest_family = math.ceil(np.diff(row_starts).max() / TILE_PEOPLE)
        tiles = 1 << tiles_in_largest_family.bit_length()
        self._kernel_pass = KernelPass(family_score_sums, model_arguments, len(statistic.fixed_effect_rows), tiles)

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        sums = score_with_fallback(calls, [self._kernel_pass], self._score_in_float64)
        informative = sums.variance > NEGLIGIBLE_VARIANCE_SHARE * sums.sum_of_squares
        variance = np.where(informative, sums.variance * self._statistic.covariance_scale, np.nan)
        return VariantScores(sums.score, variance)

    def _score_in_float64(self, genotype: Floats) -> OneVariantSums:
        """For one centred genotype in the order of the data, with NaN for no call."""
        g = np.nan_to_num(genotype[self._statistic.order])
        score, factors = self._statistic.score_and_factors(g)
        whitened, explained = factors
        return OneVariantSums(
            score=float(score),
            variance=float(whitened @ whitened - explained @ explained),
            sum_of_squares=float(self._diagonal @ g**2),
        )


class FamilySetScorer:
    """Scores columns that are tested together, by matrix products in float64."""

    def __init__(self, statistic: SetStatistic, sample: AnalysedPeople) -> None:
        self._statistic = statistic
        self._positions = sample.positions[statistic.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        statistic = self._statistic
        score, covariance, magnitude = covariance_by_products(
            columns, self._positions, statistic.score_and_factors, statistic.centred
        )
        informative = covariance.diagonal() > NEGLIGIBLE_VARIANCE_SHARE * magnitude
        covariance *= statistic.covariance_scale
        return JointScores(
            score=score,
            information=covariance,
            covariance=covariance,
            informative=informative,
            score_unit=statistic.score_unit,
        )
