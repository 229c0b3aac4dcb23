"""Single variants' scores and their variances: U = g'r, V = g'Hg − g'HX (X'HX)⁻¹ X'Hg."""

from functools import cached_property

import numpy as np

from survscan.arrays import Floats
from survscan.genotypes.calls import Calls, HardCalls, Sample
from survscan.kernels.cox.cox_scores import cox_sums
from survscan.models.cox.low_rank_scores import QuickSweep
from survscan.models.interfaces import Scores
from survscan.models.regression.likelihood import Projection
from survscan.models.scores.score_passes import Sums, Sweep, exact_sums


class LikelihoodScorer:
    """The null model, laid out for the packed kernel."""

    def __init__(self, projection: Projection, sample: Sample, inflation: float) -> None:
        self._projection, self._inflation, self._sweeps = projection, inflation, list[Sums]()
        if projection.moderate:  # else float32 cannot be trusted with the model
            self._sweeps = [Sweep(cox_sums, self._lay_out(sample), len(projection.rows))]
        self._sample = sample

    def __call__(self, calls: Calls) -> Scores:
        quick = [self._quick] if self._sweeps and isinstance(calls, HardCalls) and self._quick else []
        score, variance, squares = exact_sums(calls, [*quick, *self._sweeps], self._one)
        variance = np.where(self._projection.leaves_something(variance, squares), variance, np.nan)
        return Scores(score / self._inflation, variance / self._inflation)

    @cached_property
    def _quick(self) -> QuickSweep | None:
        """Dosages never need it."""
        return QuickSweep.if_suited(self._projection, self._sample)

    def _lay_out(self, sample: Sample) -> tuple[object, ...]:
        """The arguments of `cox_sums` from `positions` on."""
        at, sets = self._projection.likelihood, self._projection.likelihood.risk_sets
        positions, ties = sample.positions[sets.order], at.tie_terms()
        residuals, weights, risk, columns = (
            x.astype(np.float32, order="C") for x in (at.residuals, at.weights, at.risk, self._projection.rows)
        )
        people = (positions, residuals, weights, risk, columns)
        leavers = (sets.left, positions[sets.leavers], risk[sets.leavers])
        first_tied = sets.joined - np.where(ties[:, 2] > 0, sets.tied, 0)
        return (*people, first_tied, sets.joined, ties, sets.restart, *leavers)

    def _one(self, genotype: Floats) -> tuple[float, float, float]:
        """U, V and Σ μg² for one variant, in float64."""
        at = self._projection.likelihood
        g = np.nan_to_num(genotype[at.risk_sets.order])
        squares = float(at.weights @ g**2)
        variance = squares - (at.means(g[:, None]) ** 2).sum() - ((self._projection.rows @ g) ** 2).sum()
        return float(at.residuals @ g), variance, squares
