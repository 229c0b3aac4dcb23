"""The copula's score statistics, and what they need to know of the outcomes. docs/relatives.md derives them.

    r    the completed normal scores of the n people
    Φ    the correlation of their genotypes, and Γ = h²Φ + (1 − h²)I that of their normal scores
    D²   the diagonal matrix of the completed scores' relative variances
    X    the fixed effects: the covariates, and an intercept for each stratum
    G    the genotypes, with a column for each variant
    U    the variants' scores, whose covariance is Σ

Arrays have a row for each person, in the order of the families, unless they say otherwise.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, SingleMatrix
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.copula.censored_scores import ScoreBounds, impute_censored_scores
from survscan.models.copula.heritability import HeritabilityLikelihood, estimate_heritability
from survscan.models.cox.cox_model import CumulativeHazardRanges
from survscan.models.family_blocks import FamilyBlocks, join_blocks
from survscan.models.interfaces import ExtraParameter, FitSettings
from survscan.models.scores.family_scores import FamilyStatistic
from survscan.models.scores.score_passes import column_blocks, resampled_scores

# These are for the logistic regression that gives D².
_MIN_RELATIVE_VARIANCE = 0.01  # of the mean, for people whom the covariates give no chance of an event
_RIDGE = 1e-3  # on orthonormal columns, it keeps the fit finite where nobody is censored
_MAX_LOGISTIC_STEPS = 100
_LOGISTIC_TOLERANCE = 1e-10  # the step times the score
_MAX_LOG_ODDS_CHANGE = 4  # of any person, in one step


@dataclass(frozen=True)
class CompletedScores:
    """All that a fitted copula's tests need to know of the outcomes. The fields' names are keys of the null file."""

    heritability: ExtraParameter
    scores: Floats  # (people,): r, in the order of the data
    variances: Floats  # (people,): D², in the same order, as the covariates and strata predict it, with a mean of 1
    slope: float  # tr(ABΦ), where A is the information about the scores' means and B = ∂q/∂η

    @classmethod
    def fit(
        cls, families: FamilyBlocks, hazards: CumulativeHazardRanges, design: FloatMatrix, settings: FitSettings
    ) -> Self:
        """Estimate the heritability, and complete the scores at that estimate.

        `hazards` has the range of each person's cumulative hazard, in the order of the data. `design` is X,
        (people, fixed effects). Both are in the order of the data.
        """
        bounds = ScoreBounds.from_hazards(hazards, families.order)
        heritability, at_maximum = estimate_heritability(
            HeritabilityLikelihood(families.correlation, bounds.low, bounds.high)
        )
        precision = families.trait_correlation_power(heritability.value, -1)
        scores = at_maximum.scores
        if settings.imputations:
            scores = impute_censored_scores(
                precision, bounds.low, bounds.high, start=scores, draws=settings.imputations, seed=settings.seed
            )

        stacks = zip(at_maximum.information.stacks, families.given_correlation.stacks, strict=True)
        product_diagonal = join_blocks(  # that of AΦ
            [np.einsum("fij,fij->fi", information, correlation) for information, correlation in stacks]
        )
        information_share = at_maximum.information.diagonal() / precision.diagonal()  # what censoring leaves
        to_data_order = np.argsort(families.order)
        return cls(
            heritability=heritability,
            scores=scores[to_data_order],
            variances=_predict_relative_variances(information_share[to_data_order], design),
            slope=float(product_diagonal @ bounds.slope),
        )


def _predict_relative_variances(information_share: Floats, design: FloatMatrix) -> Floats:
    """D², by a logistic regression on X of the share of information that censoring leaves, relative to the mean.

    A person's own share would not do, because it depends on their outcome.

    The objective is concave, and `stats.newton.maximise` could fit it. But that takes one more step after it has
    converged, which would move the last digits of the copula's tables.
    """
    basis = np.linalg.qr(design).Q
    beta = np.zeros(basis.shape[1])
    ridge = _RIDGE / len(information_share)
    for _ in range(_MAX_LOGISTIC_STEPS):
        fitted = (1 + np.tanh(basis @ beta / 2)) / 2  # the logistic function, in a form that cannot overflow
        score = (information_share - fitted) @ basis - ridge * beta
        information = (basis.T * (fitted * (1 - fitted))) @ basis + ridge * np.eye(len(beta))
        step = np.linalg.solve(information, score)
        if step @ score < _LOGISTIC_TOLERANCE:
            break
        beta += step / max(1, np.abs(basis @ step).max() / _MAX_LOG_ODDS_CHANGE)
    fitted = fitted.clip(min=_MIN_RELATIVE_VARIANCE * fitted.mean())
    return fitted / fitted.mean()


class WhitenedStatistic(FamilyStatistic):
    """The default statistic: U = G̃'z and Σ = c G̃'G̃.

    With W = Γ^−½ D, G̃ is WG and z is −W⁻ᵀΓ⁻¹r / √(r'Γ⁻¹r / n), both projected off WX. `design` is X, (people, fixed
    effects), in the order of the data.
    """

    z: Floats  # (people,)
    kinship_factor: float  # c

    def __init__(self, families: FamilyBlocks, design: FloatMatrix, completed: CompletedScores) -> None:
        heritability = completed.heritability.value
        super().__init__(families, heritability, -1, completed.variances, design)
        scores = completed.scores[self.order]
        precision_times_scores = families.trait_correlation_power(heritability, -1).times(scores)
        score_scale = math.sqrt(scores @ precision_times_scores / len(scores))
        whitened_scores = families.trait_correlation_power(heritability, 0.5).times(
            precision_times_scores / self._standard_deviations
        )
        # The sign changes because a high hazard gives a low score.
        self.z = self._project_off_fixed_effects(whitened_scores / -score_scale)
        residuals = self._whiten_transposed.times(self.z)  # U = G'residuals

        # Completed scores are not normal, so take the variance that Mendelian genotypes give these residuals. The fixed
        # effects take their share of the trace too, or each would make the variance too small by about 1/n.
        mendelian_variance = float(residuals @ families.given_correlation.times(residuals))
        self.kinship_factor = mendelian_variance / (self._total_trace - self._fixed_effects_trace)

        # E[U] is β × slope/(score_scale × trace) × G̃'G̃. In this unit, U/Σ estimates β.
        self.score_unit = self.kinship_factor * score_scale * self._total_trace / completed.slope
        self.residuals = residuals / self.score_unit
        self.covariance_scale = self.kinship_factor / self.score_unit**2

    def permuted_residuals(self, permuted_z: FloatMatrix) -> FloatMatrix:
        """From permutations of z, (people, permutations), residuals whose scores have the covariance Σ."""
        scale = math.sqrt(self.covariance_scale) / self.z.std()
        return self._whiten_transposed.times(self._project_off_fixed_effects(permuted_z - self.z.mean())) * scale

    def _project_off_fixed_effects(self, whitened: FloatMatrix) -> FloatMatrix:
        return whitened - self._basis @ (self._basis.T @ whitened)


class UncentredStatistic:
    """The published statistic: U = G'z and Σ = G'G, with z = Γ^−½ r / √(r'r/n) and G as it is coded.

    `scores` is r, (people,), in the order of the data.
    """

    centred = False
    score_unit = 1.0
    covariance_scale = 1.0

    def __init__(self, whitened: WhitenedStatistic, scores: Floats) -> None:
        self.order = whitened.order
        self.z = whitened.correlation_root.times(scores[self.order]) / math.sqrt(scores @ scores / len(scores))

    def score_and_factors(self, genotypes: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        """From G, (people, variants), the scores and the one factor of their covariance, which is G itself."""
        return self.z @ genotypes, [genotypes]

    def permuted_residuals(self, permuted_z: FloatMatrix) -> FloatMatrix:
        """The residuals of this statistic are z itself."""
        return permuted_z


class CopulaPermuter:
    """The scores of a statistic under `count` random permutations of its z.

    The same permutations serve every set, so a batch's permuted scores are one matrix product.
    """

    def __init__(
        self, statistic: WhitenedStatistic | UncentredStatistic, sample: AnalysedPeople, count: int, seed: int
    ) -> None:
        self._positions = sample.positions[statistic.order]
        self._centred = statistic.centred
        self._residuals = np.empty((sample.size, count), np.float32)
        rng = np.random.default_rng(seed)
        for block in column_blocks(count, 4 * sample.size):
            target = self._residuals[:, block]
            shuffled = rng.permuted(np.broadcast_to(statistic.z, target.shape[::-1]), axis=1)
            target[:] = statistic.permuted_residuals(np.ascontiguousarray(shuffled.T))

    def __call__(self, columns: GenotypeColumns) -> SingleMatrix:
        """The permuted scores, (columns, permutations)."""
        return resampled_scores(columns, self._positions, self._residuals, self._centred)
