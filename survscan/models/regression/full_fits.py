"""Fitting a model with a variant in it, for any likelihood.

What the full fits of a block of variants found.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix
from survscan.kernels.cox.cholesky import ALIASED, EXPLAINED_BY_COVARIATES, FITTED, INFINITE, NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.cox.proportional_hazards import drift_log_p, time_scale
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.kinship_factor import KinshipFactor
from survscan.models.regression.likelihood import CovariateProjection, Likelihood, penalised, plain
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import VariantTerms
from survscan.stats.newton import LikelihoodDerivatives, maximise


@dataclass(frozen=True)
class VariantFits:
    """A row a variant. The score, information and meat are those of its columns, with the covariates profiled out."""

    coefficients: FloatMatrix  # of the fitter's covariates, and then of the columns
    log_likelihood: Floats  # NaN where the fit failed
    states: IntegerMatrix  # of each coefficient, as `kernels.cholesky` names them
    score: FloatMatrix
    information: FloatArray
    robust_score_covariance: FloatArray | None  # of the sandwich

    @classmethod
    def starting(cls, variants: int, start: Floats, width: int, sandwich: bool) -> Self:
        coefficients, square = np.tile(np.append(start, np.zeros(width)), (variants, 1)), (variants, width, width)
        states, meat = np.zeros(coefficients.shape, np.int64), np.zeros(square) if sandwich else None
        return cls(coefficients, np.full(variants, np.nan), states, np.zeros(square[:2]), np.zeros(square), meat)

    @property
    def beta(self) -> FloatMatrix:
        return self.coefficients[:, -self.score.shape[1] :]

    @property
    def variant_states(self) -> IntegerMatrix:
        """Of the variant's columns."""
        return self.states[:, -self.score.shape[1] :]

    @property
    def failed(self) -> Flags:
        return np.isnan(self.log_likelihood)

    @property
    def infinite(self) -> Flags:
        return (self.variant_states == INFINITE).any(axis=1) & ~self.failed

    @property
    def informative(self) -> FlagMatrix:
        return ((self.variant_states == FITTED) | (self.variant_states == INFINITE)) & ~self.failed[:, None]

    @property
    def estimable(self) -> FlagMatrix:
        """Where two columns cannot be told apart, neither coefficient means what its name says."""
        return (self.variant_states == FITTED) & ~(self.failed | (self.variant_states == ALIASED).any(axis=1))[:, None]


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
    dependence: KinshipFactor | None


class FullFitter:
    """Threads can share one. With relatives, log-likelihoods are divided by the model's `inflation`."""

    def __init__(self, null: NullFit) -> None:
        self.null, self._inflation = null, null.dependence.inflation if null.dependence else 1.0

    def __call__(self, terms: VariantTerms, free: int, firth: bool = False, sandwich: bool = False) -> VariantFits:
        """Fit the covariates and each variant's first `free` columns. Firth's penalty is always that of all columns."""
        fits = VariantFits.starting(len(terms), self._start(firth), terms.width, sandwich)
        if len(terms):
            self._fit_with_kernel(terms, free, firth, fits)
        for variant in np.flatnonzero(fits.failed).tolist():
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                self._fit_with_numpy(terms, variant, free, firth, fits)
        if terms.column_states is not None:
            fits.variant_states[:] = np.where(terms.column_states == FITTED, fits.variant_states, terms.column_states)
        used = fits.informative
        fits.log_likelihood[:] /= self._inflation
        fits.score[:] = np.where(used, fits.score / self._inflation, 0)
        for matrix in (fits.information, fits.robust_score_covariance):
            if matrix is not None:
                matrix[:] = np.where(used[:, None] & used[:, :, None], matrix / self._inflation, 0)
        return fits

    def family_excess(self, terms: VariantTerms) -> Floats:
        """The further factor on the variance of a rare variant that runs in a family."""
        if not (dependence := self.null.dependence):
            return np.ones(len(terms))
        return np.array([max(dependence.excess(x.centred_column(v)) for x in terms.coded) for v in range(len(terms))])

    def efficient_scores(self, terms: VariantTerms, variant: int, fits: VariantFits) -> FloatMatrix:
        """Each person's share of the scores of the variant's columns, at its fit."""
        projection = self.projection(terms, variant, fits)
        sets = projection.likelihood.risk_sets
        return sets.in_data_order(projection.efficient_scores(terms.design_of(variant)[0][sets.order]))

    def proportional_hazards_log_p(self, terms: VariantTerms, variant: int, fits: VariantFits) -> float:
        """The test of proportional hazards for the variant's coded columns together."""
        at, design = self._at(terms, variant, fits)
        whole = at.risk_sets is self.null.risk_sets
        scale = self._time_scale if whole else time_scale(self.null.data, at.risk_sets, terms.design_of(variant)[1])
        own = fits.variant_states[variant] == FITTED
        coded = design.shape[1] - own.sum() + np.arange(own[: len(terms.coded)].sum())
        return drift_log_p(at, design, scale, [coded])[0][2] if len(coded) else np.nan

    def fit_extra_column(self, column: Floats, firth: bool = False) -> float:
        """The estimate for one more column, with a value a person; NaN if it is infinite or the fit fails."""
        sets = self.null.risk_sets
        design = np.column_stack([self.null.covariates, column[sets.order]])
        objective = partial(penalised if firth else plain, self.null.likelihood, sets, design)
        tolerance = FIRTH_TOLERANCE if firth else sets.tolerance
        best = maximise(objective, design, np.append(self.null.finite_start, 0), tolerance)
        return np.nan if best is None or (best.infinite[-1] and not firth) else float(best.beta[-1])

    def _fit_with_kernel(self, terms: VariantTerms, free: int, firth: bool, fits: VariantFits) -> None:
        """A model with a kernel fills in the fits that it can."""

    def _fit_with_numpy(self, terms: VariantTerms, variant: int, free: int, firth: bool, fits: VariantFits) -> None:
        kind, (sets, design), p = self.null.likelihood, self._design(terms, variant), len(self.null.start)
        beta, states = fits.coefficients[variant], fits.states[variant]
        beta[:p], beta[p:], states[:] = self._start(firth), 0, EXPLAINED_BY_COVARIATES
        if sets is None:
            fits.log_likelihood[variant] = 0
            return
        used, alone = kind(sets, design @ beta).independent(design, NEGLIGIBLE_VARIANCE_SHARE, self.null.least, p)
        states[alone], states[used] = ALIASED, FITTED
        moving = used & (np.arange(len(used)) < p + free)
        held, columns, count = design[:, ~moving] @ beta[~moving], _chosen(design, used), np.count_nonzero(moving)

        def objective(predictor: Floats) -> LikelihoodDerivatives:
            point = (penalised if firth else plain)(kind, sets, columns, predictor + held)
            return LikelihoodDerivatives(point.log_likelihood, point.score[:count], point.information[:count, :count])

        best = maximise(objective, _chosen(design, moving), beta[moving], FIRTH_TOLERANCE if firth else sets.tolerance)
        if best is None:
            return
        beta[moving] = best.beta
        states[np.flatnonzero(moving)[best.infinite & (np.flatnonzero(moving) >= p) & (not firth)]] = INFINITE
        at, covariates, own = kind(sets, design @ beta), _chosen(design[:, :p], used[:p]), design[:, p:].copy()
        own -= covariates @ np.linalg.solve(at.information(covariates), covariates.T @ at.information_times(own))
        fits.log_likelihood[variant], fits.score[variant] = best.log_likelihood, at.residuals @ own
        fits.information[variant] = at.information(own)
        if fits.robust_score_covariance is not None:
            shares = sets.by_cluster(at.contributions(own))
            fits.robust_score_covariance[variant] = shares.T @ shares

    def _start(self, firth: bool) -> Floats:
        return self.null.finite_start if firth else self.null.start

    def _design(self, terms: VariantTerms, variant: int) -> tuple[RiskSets | None, FloatMatrix]:
        """No risk sets if every event is left out."""
        (columns, kept), sets, covariates = terms.design_of(variant), self.null.risk_sets, self.null.covariates
        if kept is not None:
            if not self.null.data.event[kept].any():
                return None, columns
            rows = sets.in_data_order(np.arange(len(covariates), dtype=np.float64)).astype(np.int64)
            sets = RiskSets.of(self.null.data, kept)
            covariates = covariates[rows[sets.order]]
        return sets, np.column_stack([covariates, columns[sets.order]])

    def _at(self, terms: VariantTerms, variant: int, fits: VariantFits) -> tuple[Likelihood, FloatMatrix]:
        """The likelihood at a fit, and the columns that have a finite estimate."""
        sets, design = self._design(terms, variant)
        assert sets
        at = self.null.likelihood(sets, design @ fits.coefficients[variant])
        return at, _chosen(design, fits.states[variant] == FITTED)

    def projection(self, terms: VariantTerms, variant: int, fits: VariantFits) -> CovariateProjection:
        """Off the covariates, at this variant's fit."""
        at, design = self._at(terms, variant, fits)
        covariates = design[:, : np.count_nonzero(fits.states[variant, : -terms.width] == FITTED)]
        return CovariateProjection(at, covariates, at.information(covariates), self.null.least)

    @cached_property
    def _time_scale(self) -> Floats:
        return time_scale(self.null.data, self.null.risk_sets)


def _chosen(design: FloatMatrix, columns: Flags) -> FloatMatrix:
    return design.compress(columns, axis=1)
