"""Single variants' scores and their exact variances: U = g'r, V = g'Hg − g'HX (X'HX)⁻¹ X'Hg."""

import math
import threading

import numpy as np

from survscan.arrays import Floats
from survscan.calls import HardCalls, Sample
from survscan.kernels.cox_scores import cox_sums
from survscan.kernels.lanes import WIDTH
from survscan.kernels.workspace import aligned, workspace
from survscan.models.base import Scores
from survscan.models.projection import Projection

# V is what subtraction leaves of Σ μg². Below this share, float32 has too few digits for it, and the variant is done
# again in float64.
_TOO_FEW_DIGITS = 0.05


class LikelihoodScorer:
    """The null model, laid out for the packed kernel."""

    def __init__(self, projection: Projection, sample: Sample) -> None:
        self._projection, self._row_bytes = projection, sample.row_bytes
        self._layout = self._lay_out(sample) if projection.moderate else None
        self._thread = threading.local()

    def __call__(self, calls: HardCalls) -> Scores:
        score, variance, squares = self._packed(calls)
        for v in np.flatnonzero(~(variance > _TOO_FEW_DIGITS * squares)).tolist():
            score[v], variance[v], squares[v] = self._one(calls.genotype(v))
        return Scores(score, np.where(self._projection.leaves_something(variance, squares), variance, np.nan))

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

    def _packed(self, calls: HardCalls) -> tuple[Floats, Floats, Floats]:
        """U, V and Σ μg² for a block; NaN if float32 cannot be trusted with the model."""
        if self._layout is None:
            score, variance, squares = np.full((3, len(calls)), np.nan)
            return score, variance, squares
        count = len(self._projection.rows)
        if not hasattr(self._thread, "memory"):
            self._thread.memory = (*workspace(self._row_bytes), aligned((count + 3, WIDTH), np.float64))
        minus_mean = np.zeros(math.ceil(len(calls) / WIDTH) * WIDTH, np.float32)
        minus_mean[: len(calls)] = -calls.mean
        sums = np.empty((len(calls), count + 3))
        cox_sums(calls.packed, calls.starts, minus_mean, sums, *self._thread.memory, *self._layout)
        score, squares, risk_term = sums[:, count:].T
        return score.copy(), squares - risk_term - (sums[:, :count] ** 2).sum(axis=1), squares

    def _one(self, genotype: Floats) -> tuple[float, float, float]:
        """The same for one variant, in float64."""
        at = self._projection.likelihood
        g = np.nan_to_num(genotype[at.risk_sets.order])
        squares = float(at.weights @ g**2)
        variance = squares - (at.means(g[:, None]) ** 2).sum() - ((self._projection.rows @ g) ** 2).sum()
        return float(at.residuals @ g), variance, squares
