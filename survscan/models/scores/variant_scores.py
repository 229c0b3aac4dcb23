"""The score test's statistics for single variants, under the Cox and proportional odds models.

In the symbols of `regression.likelihood`, where r holds the Cox model's martingale residuals, a centred genotype g has

    U = g'r        V = g'Hg − g'HX (X'HX)⁻¹ X'Hg = Σ wg² − g'P'Pg − |Cg|²

X holds the covariates, and H = diag(w) − P'P is the information about the linear predictor. Under the Cox model, w
holds each person's expected events, Pg holds the mean of g in the risk set of each event, and U²/V is the score test of
R's `coxph`. |Cg|² is the part that the covariates take. A missing call has the variant's mean, so its g is 0.
"""

from functools import cached_property
from typing import Any

import numpy as np

from survscan.arrays import Floats
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock, HardCalls
from survscan.kernels.cox.cox_scores import cox_score_sums
from survscan.models.cox.low_rank_scores import LowRankScorer
from survscan.models.interfaces import VariantScores
from survscan.models.regression.likelihood import CovariateProjection
from survscan.models.scores.score_passes import KernelPass, OneVariantSums, ScorePass, score_with_fallback


class LikelihoodScorer:
    """Scores blocks of variants against a null model. It is safe to share between threads.

    A variant takes the first of three ways that is accurate enough for it: the low-rank pass, the exact pass in order
    of time, which is in float32, and numpy in float64. The second is exact in that it keeps all of P'P. The third,
    `_score_in_float64`, is the one to read beside the formulas.

    U and V both come divided by the kinship's factor, which is λ of `regression.kinship_factor`, or 1 with no kinship.
    """

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople, kinship_factor: float) -> None:
        self._projection = projection
        self._sample = sample
        self._kinship_factor = kinship_factor
        self._exact_pass: KernelPass | None = None
        if projection.suits_float32:
            self._exact_pass = KernelPass(cox_score_sums, self._kernel_arguments(), len(projection.covariate_rows))

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        sums = score_with_fallback(calls, self._float32_passes(calls), self._score_in_float64)
        informative = self._projection.is_informative(sums.variance, sums.sum_of_squares)
        variance = np.where(informative, sums.variance, np.nan)
        return VariantScores(score=sums.score / self._kinship_factor, variance=variance / self._kinship_factor)

    def _float32_passes(self, calls: GenotypeBlock) -> list[ScorePass]:
        if self._exact_pass is None:
            return []
        if isinstance(calls, HardCalls) and self._low_rank_scorer is not None:
            return [self._low_rank_scorer, self._exact_pass]
        return [self._exact_pass]

    @cached_property
    def _low_rank_scorer(self) -> LowRankScorer | None:
        """The scorer is made at its first use, since a scan of dosages never needs it."""
        return LowRankScorer.if_suited(self._projection, self._sample)

    def _kernel_arguments(self) -> tuple[Any, ...]:
        """The model as `cox_score_sums` takes it, with people and times in the order of the risk sets."""
        likelihood = self._projection.likelihood
        risk_sets = likelihood.risk_sets
        positions = self._sample.positions[risk_sets.order]
        risk = likelihood.risk.astype(np.float32, order="C")
        tie_coefficients = likelihood.tie_coefficients()
        _, _, c2 = tie_coefficients.T
        # At each time, the people from this index on are the tied events that take Efron's discount.
        first_discounted = risk_sets.joined_by_time - np.where(c2 > 0, risk_sets.events_per_time, 0)
        return (
            positions,
            likelihood.residuals.astype(np.float32, order="C"),
            likelihood.information_weights.astype(np.float32, order="C"),
            risk,
            self._projection.covariate_rows.astype(np.float32, order="C"),
            first_discounted,
            risk_sets.joined_by_time,
            tie_coefficients,
            risk_sets.restart,
            risk_sets.leaver_starts,
            positions[risk_sets.leavers],
            risk[risk_sets.leavers],
        )

    def _score_in_float64(self, genotype: Floats) -> OneVariantSums:
        """The formulas as they stand, for one centred genotype in the order of the data, with NaN for no call."""
        likelihood = self._projection.likelihood
        g = np.nan_to_num(genotype[likelihood.risk_sets.order])
        sum_of_squares = float(likelihood.information_weights @ g**2)
        risk_set_term = (likelihood.risk_set_means(g[:, None]) ** 2).sum()
        covariates_term = ((self._projection.covariate_rows @ g) ** 2).sum()
        return OneVariantSums(
            score=float(likelihood.residuals @ g),
            variance=sum_of_squares - risk_set_term - covariates_term,
            sum_of_squares=sum_of_squares,
        )
