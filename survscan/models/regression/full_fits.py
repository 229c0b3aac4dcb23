"""Fitting a model with a variant in it, for any likelihood.

What the full fits of a block of variants found.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix
from survscan.kernels.cox.cholesky import ALIASED, EXPLAINED, FITTED, INFINITE, NOTHING_LEFT
from survscan.models.cox.proportional_hazards import drift_log_p, time_scale
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.kinship_factor import Dependence
from survscan.models.regression.likelihood import Likelihood, Projection, penalised, plain
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import Terms
from survscan.stats.newton import Point, maximise


@dataclass(frozen=True)
class Fits:
    """A row a variant. The score, information and meat are those of its columns, with the covariates profiled out."""

    coefficients: FloatMatrix  # of the fitter's covariates, and then of the columns
    log_likelihood: Floats  # NaN where the fit failed
    states: IntegerMatrix  # of each coefficient, as `kernels.cholesky` names them
    score: FloatMatrix
    information: FloatArray
    meat: FloatArray | None  # of the sandwich

    @classmethod
    def starting(cls, variants: int, start: Floats, width: int, sandwich: bool) -> Self:
        coefficients, square = np.tile(np.append(start, np.zeros(width)), (variants, 1)), (variants, width, width)
        states, meat = np.zeros(coefficients.shape, np.int64), np.zeros(square) if sandwich else None
        return cls(coefficients, np.full(variants, np.nan), states, np.zeros(square[:2]), np.zeros(square), meat)

    @property
    def beta(self) -> FloatMatrix:
        return self.coefficients[:, -self.score.shape[1] :]

    @property
    def own_states(self) -> IntegerMatrix:
        """Of the variant's columns."""
        return self.states[:, -self.score.shape[1] :]

    @property
    def failed(self) -> Flags:
        return np.isnan(self.log_likelihood)

    @property
    def infinite(self) -> Flags:
        return (self.own_states == INFINITE).any(axis=1) & ~self.failed

    @property
    def informative(self) -> FlagMatrix:
        return ((self.own_states == FITTED) | (self.own_states == INFINITE)) & ~self.failed[:, None]

    @property
    def known(self) -> FlagMatrix:
        """Where two columns cannot be told apart, neither coefficient means what its name says."""
        return (self.own_states == FITTED) & ~(self.failed | (self.own_states == ALIASED).any(axis=1))[:, None]


FIRTH_TOLERANCE = 1e-11  # tighter than the plain fit's, because its steps converge only linearly


@dataclass(frozen=True)
class NullFit:
    """Where full fits start."""

    data: SurvivalData
    likelihood: type[Likelihood]
    risk_sets: RiskSets
    covariates: FloatMatrix  # in that order, and uncorrelated, without which Firth's determinant is too noisy to climb
    start: Floats
    finite_start: Floats  # with 0 for an infinite coefficient
    least: float  # a variance below this is no information
    dependence: Dependence | None


class Fitter:
    """Threads can share one. With relatives, log-likelihoods are divided by the model's `inflation`."""

    def __init__(self, null: NullFit) -> None:
        self.null, self._inflation = null, null.dependence.inflation if null.dependence else 1.0

    def __call__(self, terms: Terms, free: int, firth: bool = False, sandwich: bool = False) -> Fits:
        """Fit the covariates and each variant's first `free` columns. Firth's penalty is always that of all columns."""
        fits = Fits.starting(len(terms), self._start(firth), terms.width, sandwich)
        if len(terms):
            self._fit_quickly(terms, free, firth, fits)
        for variant in np.flatnonzero(fits.failed).tolist():
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                self._fit_one(terms, variant, free, firth, fits)
        if terms.silenced is not None:
            fits.own_states[:] = np.where(terms.silenced == FITTED, fits.own_states, terms.silenced)
        used = fits.informative
        fits.log_likelihood[:] /= self._inflation
        fits.score[:] = np.where(used, fits.score / self._inflation, 0)
        for matrix in (fits.information, fits.meat):
            if matrix is not None:
                matrix[:] = np.where(used[:, None] & used[:, :, None], matrix / self._inflation, 0)
        return fits

    def widening(self, terms: Terms) -> Floats:
        """The further factor on the variance of a rare variant that runs in a family."""
        if not (dependence := self.null.dependence):
            return np.ones(len(terms))
        return np.array([max(dependence.excess(x.one(v)) for x in terms.coded) for v in range(len(terms))])

    def efficient_scores(self, terms: Terms, variant: int, fits: Fits) -> FloatMatrix:
        """Each person's share of the scores of the variant's columns, at its fit."""
        projection = self.projection(terms, variant, fits)
        sets = projection.likelihood.risk_sets
        return sets.in_data_order(projection.efficient_scores(terms.one(variant)[0][sets.order]))

    def drift_log_p(self, terms: Terms, variant: int, fits: Fits) -> float:
        """The test of proportional hazards for the variant's coded columns together."""
        at, design = self._at(terms, variant, fits)
        whole = at.risk_sets is self.null.risk_sets
        scale = self._time_scale if whole else time_scale(self.null.data, at.risk_sets, terms.one(variant)[1])
        own = fits.own_states[variant] == FITTED
        coded = design.shape[1] - own.sum() + np.arange(own[: len(terms.coded)].sum())
        return drift_log_p(at, design, scale, [coded])[0][2] if len(coded) else np.nan

    def coefficient(self, column: Floats, firth: bool = False) -> float:
        """The estimate for one more column, with a value a person; NaN if it is infinite or the fit fails."""
        sets = self.null.risk_sets
        design = np.column_stack([self.null.covariates, column[sets.order]])
        objective = partial(penalised if firth else plain, self.null.likelihood, sets, design)
        tolerance = FIRTH_TOLERANCE if firth else sets.tolerance
        best = maximise(objective, design, np.append(self.null.finite_start, 0), tolerance)
        return np.nan if best is None or (best.infinite[-1] and not firth) else float(best.beta[-1])

    def _fit_quickly(self, terms: Terms, free: int, firth: bool, fits: Fits) -> None:
        """A model with a kernel fills in the fits that it can."""

    def _fit_one(self, terms: Terms, variant: int, free: int, firth: bool, fits: Fits) -> None:
        kind, (sets, design), p = self.null.likelihood, self._design(terms, variant), len(self.null.start)
        beta, states = fits.coefficients[variant], fits.states[variant]
        beta[:p], beta[p:], states[:] = self._start(firth), 0, EXPLAINED
        if sets is None:
            fits.log_likelihood[variant] = 0
            return
        used, alone = kind(sets, design @ beta).independent(design, NOTHING_LEFT, self.null.least, p)
        states[alone], states[used] = ALIASED, FITTED
        moving = used & (np.arange(len(used)) < p + free)
        held, columns, count = design[:, ~moving] @ beta[~moving], _chosen(design, used), np.count_nonzero(moving)

        def objective(predictor: Floats) -> Point:
            point = (penalised if firth else plain)(kind, sets, columns, predictor + held)
            return Point(point.value, point.score[:count], point.information[:count, :count])

        best = maximise(objective, _chosen(design, moving), beta[moving], FIRTH_TOLERANCE if firth else sets.tolerance)
        if best is None:
            return
        beta[moving] = best.beta
        states[np.flatnonzero(moving)[best.infinite & (np.flatnonzero(moving) >= p) & (not firth)]] = INFINITE
        at, covariates, own = kind(sets, design @ beta), _chosen(design[:, :p], used[:p]), design[:, p:].copy()
        own -= covariates @ np.linalg.solve(at.information(covariates), covariates.T @ at.information_times(own))
        fits.log_likelihood[variant], fits.score[variant] = best.value, at.residuals @ own
        fits.information[variant] = at.information(own)
        if fits.meat is not None:
            shares = sets.by_cluster(at.contributions(own))
            fits.meat[variant] = shares.T @ shares

    def _start(self, firth: bool) -> Floats:
        return self.null.finite_start if firth else self.null.start

    def _design(self, terms: Terms, variant: int) -> tuple[RiskSets | None, FloatMatrix]:
        """No risk sets if every event is left out."""
        (columns, kept), sets, covariates = terms.one(variant), self.null.risk_sets, self.null.covariates
        if kept is not None:
            if not self.null.data.event[kept].any():
                return None, columns
            rows = sets.in_data_order(np.arange(len(covariates), dtype=np.float64)).astype(np.int64)
            sets = RiskSets.of(self.null.data, kept)
            covariates = covariates[rows[sets.order]]
        return sets, np.column_stack([covariates, columns[sets.order]])

    def _at(self, terms: Terms, variant: int, fits: Fits) -> tuple[Likelihood, FloatMatrix]:
        """The likelihood at a fit, and the columns that have a finite estimate."""
        sets, design = self._design(terms, variant)
        assert sets
        at = self.null.likelihood(sets, design @ fits.coefficients[variant])
        return at, _chosen(design, fits.states[variant] == FITTED)

    def projection(self, terms: Terms, variant: int, fits: Fits) -> Projection:
        """Off the covariates, at this variant's fit."""
        at, design = self._at(terms, variant, fits)
        covariates = design[:, : np.count_nonzero(fits.states[variant, : -terms.width] == FITTED)]
        return Projection(at, covariates, at.information(covariates), self.null.least)

    @cached_property
    def _time_scale(self) -> Floats:
        return time_scale(self.null.data, self.null.risk_sets)


def _chosen(design: FloatMatrix, columns: Flags) -> FloatMatrix:
    return design.compress(columns, axis=1)
