"""Scores and their exact variances under a Cox null model: U = g'r, V = g'Hg − g'HX (X'HX)⁻¹ X'Hg."""

import math
import threading
from dataclasses import replace

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.calls import HardCalls, Sample
from survscan.kernels.cox_scores import cox_sums
from survscan.kernels.lanes import WIDTH
from survscan.kernels.workspace import aligned, workspace
from survscan.models.base import Scores
from survscan.models.partial_likelihood import PartialLikelihood

# V is what subtraction leaves of Σ μg². Below the first share, float32 has too few digits for it, and the variant
# is done again in float64. Below the second, it is rounding error.
_TOO_FEW_DIGITS = 0.05
_NOTHING_LEFT = 1e-9


class CoxScorer:
    """The null model, laid out for the packed kernel."""

    def __init__(
        self, likelihood: PartialLikelihood, design: FloatMatrix, information: FloatMatrix, sample: Sample, least: float
    ) -> None:
        self._likelihood, self._row_bytes, self._least_variance = likelihood, sample.row_bytes, least
        # HX, whitened so that the covariates' share of V is a sum of squares.
        self._projection = np.linalg.inv(np.linalg.cholesky(information)) @ likelihood.information_times(design).T
        self._layout = self._lay_out(sample) if _fits_float32(likelihood) else None
        self._thread = threading.local()

    def __call__(self, calls: HardCalls) -> Scores:
        score, variance = self._packed(calls)
        for variant in np.flatnonzero(np.isnan(variance)):
            score[variant], variance[variant] = self._one(calls.genotype(int(variant)))
        return Scores(score, np.where(variance > self._least_variance, variance, np.nan))

    def adjusted(self, genotype: Floats) -> Floats:
        """H(g − Xb)/μ, with b the regression of g on X; 0 for people who are never at risk."""
        at, order = self._likelihood, self._likelihood.risk_sets.order
        g = np.nan_to_num(genotype[order])
        rest = at.information_times(g[:, None])[:, 0] - (self._projection @ g) @ self._projection
        adjusted = np.zeros(len(genotype))
        adjusted[order] = rest / np.maximum(at.expected, 1e-12)
        return adjusted

    def _lay_out(self, sample: Sample) -> tuple[object, ...]:
        """The arguments of `cox_sums` from `positions` on."""
        at, sets = self._likelihood, self._likelihood.risk_sets
        positions, risk = sample.positions[sets.order], at.risk.astype(np.float32)
        residuals, expected, columns = (
            x.astype(np.float32, order="C") for x in (at.residuals, at.expected, self._projection)
        )
        people = (positions, residuals, expected, risk, columns)
        leavers = (sets.left, positions[sets.leavers], risk[sets.leavers])
        first_tied, ties = _tie_terms(at)
        return (*people, first_tied, sets.joined, ties, sets.restart, *leavers)

    def _packed(self, calls: HardCalls) -> tuple[Floats, Floats]:
        """U and V for a block; V is NaN where float32 cannot be trusted with it."""
        if self._layout is None:
            return np.full(len(calls), np.nan), np.full(len(calls), np.nan)
        count = len(self._projection)
        if not hasattr(self._thread, "memory"):
            self._thread.memory = (*workspace(self._row_bytes), aligned((count + 3, WIDTH), np.float64))
        minus_mean = np.zeros(math.ceil(len(calls) / WIDTH) * WIDTH, np.float32)
        minus_mean[: len(calls)] = -calls.mean
        sums = np.empty((len(calls), count + 3))
        cox_sums(calls.packed, calls.starts, minus_mean, sums, *self._thread.memory, *self._layout)
        score, squares, risk_term = sums[:, count:].T
        variance = squares - risk_term - (sums[:, :count] ** 2).sum(axis=1)
        return score.copy(), np.where(variance > _TOO_FEW_DIGITS * squares, variance, np.nan)

    def _one(self, genotype: Floats) -> tuple[float, float]:
        """U and V for one variant, in float64."""
        at = self._likelihood
        g = np.nan_to_num(genotype[at.risk_sets.order])
        squares = at.expected @ g**2
        variance = squares - (at.means(g[:, None]) ** 2).sum() - ((self._projection @ g) ** 2).sum()
        return float(at.residuals @ g), variance if variance > _NOTHING_LEFT * squares else np.nan


def _tie_terms(at: PartialLikelihood) -> tuple[Integers, FloatMatrix]:
    """For each time, its first event that needs Efron's correction, and c₀, −2c₁, c₂, where cⱼ = Σ (k/d)ʲ/S²."""
    sets = at.risk_sets
    terms = sets.fraction[:, None] ** np.arange(3) * [1, -2, 1] / at.total_risk**2
    ties = np.add.reduceat(terms, sets.events[:-1])
    return sets.joined - np.where(ties[:, 2] > 0, np.diff(sets.events), 0), ties


def _fits_float32(at: PartialLikelihood) -> bool:
    """Whether the risks are in range, and the rounding error of people who left is small beside those who stay."""
    if at.risk.max() > 1e25 or at.total_risk.min() < 1e-25:
        return False
    nobody_leaves = replace(at.risk_sets, left=np.zeros_like(at.risk_sets.left))
    rounding = np.sqrt(nobody_leaves.sum_at_risk(at.risk, at.risk[:, None])) * np.finfo(np.float32).eps
    return bool((rounding / at.total_risk).mean() < 1e-5)
