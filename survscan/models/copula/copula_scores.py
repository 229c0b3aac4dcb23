"""The copula's statistics. Arrays have a row a person, in the order of the families, unless they say otherwise.

All that a fitted copula's tests need to know of the outcomes.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, SingleMatrix
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.copula.censored_scores import Bounds, impute_censored_scores
from survscan.models.copula.heritability import HeritabilityLikelihood, estimate_heritability
from survscan.models.family_blocks import FamilyBlocks, join_blocks
from survscan.models.interfaces import ExtraParameter, FitSettings
from survscan.models.scores.family_scores import FamilyStatistic
from survscan.models.scores.score_passes import column_blocks, resampled_scores

_LEAST_VARIANCE = 0.01  # of the mean, for people whom the covariates give no chance of an event
_RIDGE = 1e-3  # on orthonormal columns, it keeps the fit finite where nobody is censored


@dataclass(frozen=True)
class CompletedScores:
    """In the order of the data."""

    heritability: ExtraParameter
    scores: Floats
    variances: Floats  # of the scores, as the covariates and strata predict them, with a mean of 1
    slope: float  # tr(ABΦ), where A is the information about the scores' means and B = ∂q/∂η

    @classmethod
    def fit(cls, families: FamilyBlocks, hazards: FloatMatrix, design: FloatMatrix, settings: FitSettings) -> Self:
        bounds, back = Bounds.of(hazards[:, families.order]), np.argsort(families.order)
        heritability, best = estimate_heritability(
            HeritabilityLikelihood(families.correlation, bounds.low, bounds.high)
        )
        scores, precision = best.scores, families.trait_correlation_power(heritability.value, -1)
        if settings.imputations:
            scores = impute_censored_scores(
                precision, bounds.low, bounds.high, scores, settings.imputations, settings.seed
            )
        pairs = zip(best.information.stacks, families.given_correlation.stacks, strict=True)
        slope = float(join_blocks([np.einsum("fij,fij->fi", a, b) for a, b in pairs]) @ bounds.slope)
        kept = best.information.diagonal() / precision.diagonal()  # the share of information that censoring leaves
        return cls(heritability, scores[back], _predicted(kept[back], design), slope)


def _predicted(shares: Floats, design: FloatMatrix) -> Floats:
    """By logistic regression, relative to the mean. A person's own share would depend on the outcome."""
    basis = np.linalg.qr(design)[0]
    beta = np.zeros(basis.shape[1])
    ridge = _RIDGE / len(shares)
    for _ in range(100):
        fitted = (1 + np.tanh(basis @ beta / 2)) / 2
        score = (shares - fitted) @ basis - ridge * beta
        step = np.linalg.solve((basis.T * (fitted * (1 - fitted))) @ basis + ridge * np.eye(len(beta)), score)
        if step @ score < 1e-10:
            break
        beta += step / max(1, np.abs(basis @ step).max() / 4)
    fitted = fitted.clip(min=_LEAST_VARIANCE * fitted.mean())
    return fitted / fitted.mean()


class Whitened(FamilyStatistic):
    """G̃ is Γ^−½ D G, and D² holds the relative variances of people's completed scores."""

    def __init__(self, families: FamilyBlocks, design: FloatMatrix, completed: CompletedScores) -> None:
        heritability = completed.heritability.value
        super().__init__(families, heritability, -1, completed.variances, design)
        scores = completed.scores[self.order]
        residuals = families.trait_correlation_power(heritability, -1).times(scores)
        spread = math.sqrt(scores @ residuals / len(scores))
        # A high hazard gives a low score.
        self.z = self._project(
            families.trait_correlation_power(heritability, 0.5).times(residuals / self._standard_deviations) / -spread
        )
        u = self._whiten_transposed.times(self.z)
        # Completed scores are not normal, so take the variance that Mendelian genotypes give this u. The fixed effects
        # take their share of the trace too, or each would make the variance too small by about 1/n.
        self.inflation = float(u @ families.given_correlation.times(u)) / (
            self._total_trace - self._fixed_effects_trace
        )
        # E[G'u] is β × slope/(spread × trace) × G̃'G̃. In this unit, U/Σ estimates β.
        self.score_unit = self.inflation * spread * self._total_trace / completed.slope
        self.residuals, self.covariance_scale = u / self.score_unit, self.inflation / self.score_unit**2

    def permuted_residuals(self, z: FloatMatrix) -> FloatMatrix:
        """From permutations of z, a column each. Their scores have the covariance Σ."""
        return self._whiten_transposed.times(self._project(z - self.z.mean())) * (
            math.sqrt(self.covariance_scale) / self.z.std()
        )

    def _project(self, white: FloatMatrix) -> FloatMatrix:
        return white - self._basis @ (self._basis.T @ white)


class Uncentred:
    """The published statistic: U = G'z and Σ = G'G, with z = Γ^−½ r/√(r'r/n) and G as it is coded."""

    centred, score_unit, covariance_scale = False, 1.0, 1.0

    def __init__(self, whitened: Whitened, scores: Floats) -> None:
        self.order = whitened.order
        self.z = whitened.correlation_root.times(scores[self.order]) / math.sqrt(scores @ scores / len(scores))

    def score_and_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        return self.z @ g, [g]

    def permuted_residuals(self, z: FloatMatrix) -> FloatMatrix:
        return z


class Permutations:
    """The same permutations of z serve every set, so a batch's permuted scores are one matrix product."""

    def __init__(self, statistic: Whitened | Uncentred, sample: AnalysedPeople, count: int, seed: int) -> None:
        self._positions, self._centred = sample.positions[statistic.order], statistic.centred
        rng, self._residuals = np.random.default_rng(seed), np.empty((sample.size, count), np.float32)
        for block in column_blocks(count, 4 * sample.size):
            target = self._residuals[:, block]
            shuffled = rng.permuted(np.broadcast_to(statistic.z, target.shape[::-1]), axis=1)
            target[:] = statistic.permuted_residuals(np.ascontiguousarray(shuffled.T))

    def __call__(self, columns: GenotypeColumns) -> SingleMatrix:
        return resampled_scores(columns, self._positions, self._residuals, self._centred)
