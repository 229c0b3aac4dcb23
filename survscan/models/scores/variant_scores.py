"""Single variants' scores and their variances: U = g'r, V = g'Hg − g'HX (X'HX)⁻¹ X'Hg."""

from functools import cached_property

import numpy as np

from survscan.arrays import Floats
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock, HardCalls
from survscan.kernels.cox.cox_scores import cox_score_sums
from survscan.models.cox.low_rank_scores import LowRankScorer
from survscan.models.interfaces import VariantScores
from survscan.models.regression.likelihood import CovariateProjection
from survscan.models.scores.score_passes import KernelPass, Sums, exact_sums


class LikelihoodScorer:
    """The null model, laid out for the packed kernel."""

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople, inflation: float) -> None:
        self._projection, self._inflation, self._sweeps = projection, inflation, list[Sums]()
        if projection.moderate:  # else float32 cannot be trusted with the model
            self._sweeps = [KernelPass(cox_score_sums, self._lay_out(sample), len(projection.rows))]
        self._sample = sample

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        quick = (
            [self._low_rank_scorer] if self._sweeps and isinstance(calls, HardCalls) and self._low_rank_scorer else []
        )
        score, variance, squares = exact_sums(calls, [*quick, *self._sweeps], self._score_in_float64)
        variance = np.where(self._projection.leaves_something(variance, squares), variance, np.nan)
        return VariantScores(score / self._inflation, variance / self._inflation)

    @cached_property
    def _low_rank_scorer(self) -> LowRankScorer | None:
        """Dosages never need it."""
        return LowRankScorer.if_suited(self._projection, self._sample)

    def _lay_out(self, sample: AnalysedPeople) -> tuple[object, ...]:
        """The arguments of `cox_score_sums` from `positions` on."""
        at, sets = self._projection.likelihood, self._projection.likelihood.risk_sets
        positions, ties = sample.positions[sets.order], at.tie_terms()
        residuals, weights, risk, columns = (
            x.astype(np.float32, order="C") for x in (at.residuals, at.weights, at.risk, self._projection.rows)
        )
        people = (positions, residuals, weights, risk, columns)
        leavers = (sets.leaver_starts, positions[sets.leavers], risk[sets.leavers])
        first_tied = sets.joined_by_time - np.where(ties[:, 2] > 0, sets.events_per_time, 0)
        return (*people, first_tied, sets.joined_by_time, ties, sets.restart, *leavers)

    def _score_in_float64(self, genotype: Floats) -> tuple[float, float, float]:
        """U, V and Σ μg² for one variant, in float64."""
        at = self._projection.likelihood
        g = np.nan_to_num(genotype[at.risk_sets.order])
        squares = float(at.weights @ g**2)
        variance = squares - (at.risk_set_means(g[:, None]) ** 2).sum() - ((self._projection.rows @ g) ** 2).sum()
        return float(at.residuals @ g), variance, squares
