"""The copula's statistics. Arrays have a row a person, in the order of the families, unless they say otherwise."""

import math

import numpy as np

from survscan.arrays import FloatMatrix, Floats, SingleMatrix
from survscan.genotypes.calls import Sample
from survscan.genotypes.coded_columns import Columns
from survscan.models.copula.copula_scores_completed import CompletedScores
from survscan.models.family_blocks import Families
from survscan.models.scores.family_scores import BlockStatistic
from survscan.models.scores.score_passes_products import column_blocks, resampled_scores


class Whitened(BlockStatistic):
    """G̃ is Γ^−½ D G, and D² holds the relative variances of people's completed scores."""

    def __init__(self, families: Families, design: FloatMatrix, completed: CompletedScores) -> None:
        heritability = completed.heritability.value
        super().__init__(families, heritability, -1, completed.variances, design)
        scores = completed.scores[self.order]
        residuals = families.power(heritability, -1).times(scores)
        spread = math.sqrt(scores @ residuals / len(scores))
        # A high hazard gives a low score.
        self.z = self._project(families.power(heritability, 0.5).times(residuals / self._spreads) / -spread)
        u = self._back.times(self.z)
        # Completed scores are not normal, so take the variance that Mendelian genotypes give this u. The fixed effects
        # take their share of the trace too, or each would make the variance too small by about 1/n.
        self.inflation = float(u @ families.given.times(u)) / (self._trace - self._explained)
        # E[G'u] is β × slope/(spread × trace) × G̃'G̃. In this unit, U/Σ estimates β.
        self.unit = self.inflation * spread * self._trace / completed.slope
        self.residuals, self.scale = u / self.unit, self.inflation / self.unit**2

    def permuted_residuals(self, z: FloatMatrix) -> FloatMatrix:
        """From permutations of z, a column each. Their scores have the covariance Σ."""
        return self._back.times(self._project(z - self.z.mean())) * (math.sqrt(self.scale) / self.z.std())

    def _project(self, white: FloatMatrix) -> FloatMatrix:
        return white - self._basis @ (self._basis.T @ white)


class Uncentred:
    """The published statistic: U = G'z and Σ = G'G, with z = Γ^−½ r/√(r'r/n) and G as it is coded."""

    centred, unit, scale = False, 1.0, 1.0

    def __init__(self, whitened: Whitened, scores: Floats) -> None:
        self.order = whitened.order
        self.z = whitened.root.times(scores[self.order]) / math.sqrt(scores @ scores / len(scores))

    def factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        return self.z @ g, [g]

    def permuted_residuals(self, z: FloatMatrix) -> FloatMatrix:
        return z


class Permutations:
    """The same permutations of z serve every set, so a batch's permuted scores are one matrix product."""

    def __init__(self, statistic: Whitened | Uncentred, sample: Sample, count: int, seed: int) -> None:
        self._positions, self._centred = sample.positions[statistic.order], statistic.centred
        rng, self._residuals = np.random.default_rng(seed), np.empty((sample.size, count), np.float32)
        for block in column_blocks(count, 4 * sample.size):
            target = self._residuals[:, block]
            shuffled = rng.permuted(np.broadcast_to(statistic.z, target.shape[::-1]), axis=1)
            target[:] = statistic.permuted_residuals(np.ascontiguousarray(shuffled.T))

    def __call__(self, columns: Columns) -> SingleMatrix:
        return resampled_scores(columns, self._positions, self._residuals, self._centred)
