"""Full fits: the Cox or proportional odds model fitted again for each variant, with its columns beside the covariates.

A variant has `width` columns, which `VariantTerms` describes. After a fit, each coefficient has one of the states of
`kernels.cox.cholesky`:

    FITTED                      it has a finite estimate
    EXPLAINED_BY_COVARIATES     the covariates leave its column no information
    ALIASED                     the covariates and the variant's earlier columns together leave it none
    INFINITE                    the likelihood goes on rising as it grows
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FlagMatrix, Flags, FloatArray, FloatMatrix, Floats, IntegerMatrix
from survscan.kernels.cox.cholesky import ALIASED, EXPLAINED_BY_COVARIATES, FITTED, INFINITE, NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.cox.proportional_hazards import check_proportional_hazards, kaplan_meier_time_scale
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.kinship_factor import KinshipFactor, ProductKinship
from survscan.models.regression.likelihood import CovariateProjection, Likelihood, firth_derivatives, plain_derivatives
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate, VariantTerms
from survscan.stats.newton import LikelihoodDerivatives, NewtonFit, maximise

_FIRTH_TOLERANCE = 1e-11  # tighter than the plain fit's, because its steps converge only linearly


def fit_tolerance(risk_sets: RiskSets, firth: bool) -> float:
    """The gain in log-likelihood below which a full fit stops."""
    return _FIRTH_TOLERANCE if firth else risk_sets.tolerance


@dataclass(frozen=True)
class VariantFits:
    """The full fits of a block of variants.

    The score and its two covariances are those of a variant's own columns at its fit, with the covariates profiled out.
    They are 0 for a column that is not `informative`.
    """

    coefficients: FloatMatrix  # (variants, covariates + width): of `NullFit.covariates`, and then of the columns
    log_likelihood: Floats  # (variants,): NaN where the fit failed
    states: IntegerMatrix  # (variants, covariates + width)
    score: FloatMatrix  # (variants, width)
    information: FloatArray  # (variants, width, width)
    # (variants, width, width), if it was asked for: the sum over clusters of the products of their score residuals,
    # which is the middle of the sandwich.
    robust_score_covariance: FloatArray | None

    @classmethod
    def unfitted(cls, variants: int, start: Floats, width: int, sandwich: bool) -> Self:
        """Room for the fits, each at the covariates' `start` with no effect of the variant, and so far failed."""
        coefficients = np.tile(np.append(start, np.zeros(width)), (variants, 1))
        return cls(
            coefficients=coefficients,
            log_likelihood=np.full(variants, np.nan),
            states=np.full(coefficients.shape, FITTED, np.int64),
            score=np.zeros((variants, width)),
            information=np.zeros((variants, width, width)),
            robust_score_covariance=np.zeros((variants, width, width)) if sandwich else None,
        )

    @property
    def width(self) -> int:
        return self.score.shape[1]

    @property
    def beta(self) -> FloatMatrix:
        """A view of the coefficients of the variants' own columns: (variants, width)."""
        return self.coefficients[:, -self.width :]

    @property
    def variant_states(self) -> IntegerMatrix:
        """A view of the states of the variants' own columns: (variants, width)."""
        return self.states[:, -self.width :]

    @property
    def failed(self) -> Flags:
        """(variants,): whether the fit did not converge."""
        return np.isnan(self.log_likelihood)

    @property
    def infinite(self) -> Flags:
        """(variants,): whether any of the variant's own coefficients is infinite."""
        return (self.variant_states == INFINITE).any(axis=1) & ~self.failed

    @property
    def informative(self) -> FlagMatrix:
        """(variants, width): the columns that count as a degree of freedom, with a finite estimate or not."""
        in_model = (self.variant_states == FITTED) | (self.variant_states == INFINITE)
        return in_model & ~self.failed[:, None]

    @property
    def estimable(self) -> FlagMatrix:
        """(variants, width): the coefficients that can be reported.

        Where two of a variant's columns cannot be told apart, neither coefficient means what its name says.
        """
        unusable = self.failed | (self.variant_states == ALIASED).any(axis=1)
        return (self.variant_states == FITTED) & ~unusable[:, None]


@dataclass(frozen=True)
class NullFit:
    """What full fits need of the null model, from which they start."""

    data: SurvivalData
    likelihood_class: type[Likelihood]
    risk_sets: RiskSets
    # (people, covariates), in the order of the risk sets. They are transformed to be uncorrelated, without which
    # Firth's determinant is too noisy to maximise.
    covariates: FloatMatrix
    start: Floats  # (covariates,): the null model's coefficients for those
    finite_start: Floats  # the same, with 0 in place of any of the model's own coefficients that is infinite
    least_variance: float  # a score whose variance is not above this has no information
    kinship: KinshipFactor | None


class _VariantModel(NamedTuple):
    """The model with one variant in it, for the people who are in that variant's fit."""

    risk_sets: RiskSets
    design: FloatMatrix  # (people, covariates + width), in the order of those risk sets


class _FittedVariant(NamedTuple):
    """One variant's model at its fitted coefficients."""

    likelihood: Likelihood
    design: FloatMatrix  # only the columns that have a finite estimate


class FullFitter:
    """Fits the model with each variant in it, by Newton's method. It is safe to share between threads.

    With relatives, log-likelihoods, scores and their covariances are all divided by the kinship's factor. What the
    main effect leaves of a product's score and information is divided by the product's own factor instead.

    The methods that take `terms`, `variant` and `fits` are for the variant with that index in the block, at the fit
    that this fitter gave it, which must not have failed.
    """

    def __init__(self, null: NullFit) -> None:
        self.null = null
        self._kinship_factor = null.kinship.overall if null.kinship else 1.0
        self._last_product: tuple[InteractionCovariate, ProductKinship] | None = None

    def __call__(self, terms: VariantTerms, free: int, firth: bool = False, sandwich: bool = False) -> VariantFits:
        """Fit each variant of a block.

        free: how many of a variant's first columns are fitted with the covariates. The others are held at 0.
        firth: whether to add Firth's penalty, which is always that of all the columns.
        sandwich: whether to find `robust_score_covariance` too.
        """
        fits = VariantFits.unfitted(len(terms), self._start(firth), terms.width, sandwich)
        if len(terms):
            self._fit_with_kernel(terms, free, firth, fits)
        for variant in np.flatnonzero(fits.failed).tolist():
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                self._fit_with_numpy(terms, variant, free, firth, fits)
        if terms.column_states is not None:
            fits.variant_states[:] = np.where(terms.column_states == FITTED, fits.variant_states, terms.column_states)

        informative = fits.informative
        both_informative = informative[:, None] & informative[:, :, None]
        fits.log_likelihood[:] /= self._kinship_factor
        fits.score[:] = np.where(informative, fits.score / self._kinship_factor, 0)
        for covariance in (fits.information, fits.robust_score_covariance):
            if covariance is not None:
                covariance[:] = np.where(both_informative, covariance / self._kinship_factor, 0)
        product = self.product_kinship(terms)
        if product:
            _divide_adjusted_product(fits, product.relative_factor)
        return fits

    def product_kinship(self, terms: VariantTerms) -> ProductKinship | None:
        """None unless there are both relatives and an interaction, whose covariate must then have one term."""
        if not (self.null.kinship and terms.interaction):
            return None
        last = self._last_product
        if last is None or last[0] is not terms.interaction:
            [covariate] = terms.interaction.rows
            last = (terms.interaction, self.null.kinship.of_product(covariate))
            self._last_product = last
        return last[1]

    def fit_extra_column(self, column: Floats, firth: bool = False) -> float:
        """The coefficient of any one column, (people,) in the order of the data; NaN if infinite or the fit fails."""
        risk_sets = self.null.risk_sets
        design = np.column_stack([self.null.covariates, column[risk_sets.order]])
        derivatives = firth_derivatives if firth else plain_derivatives
        objective = partial(derivatives, self.null.likelihood_class, risk_sets, design)
        fit = maximise(objective, design, np.append(self.null.finite_start, 0), fit_tolerance(risk_sets, firth))
        if fit is None or (fit.infinite[-1] and not firth):
            return np.nan
        return float(fit.beta[-1])

    def family_excess(self, terms: VariantTerms) -> Floats:
        """The factor on each variant's variance beyond the kinship's, for a rare one that runs in a family."""
        kinship = self.null.kinship
        excess = np.ones(len(terms))
        if kinship:
            for variant in range(len(terms)):
                excess[variant] = max(kinship.family_excess(columns.centred_column(variant)) for columns in terms.coded)
        return excess

    def projection(self, terms: VariantTerms, variant: int, fits: VariantFits) -> CovariateProjection:
        """What the covariates and the baseline leave of genotypes, at this variant's fit."""
        likelihood, design = self._fitted_variant(terms, variant, fits)
        covariate_states = fits.states[variant, : -terms.width]
        covariates = design[:, : np.count_nonzero(covariate_states == FITTED)]
        return CovariateProjection(likelihood, covariates, likelihood.information(covariates), self.null.least_variance)

    def efficient_scores(self, terms: VariantTerms, variant: int, fits: VariantFits) -> FloatMatrix:
        """Each person's part in the scores of the variant's columns: (people, width), in the order of the data."""
        projection = self.projection(terms, variant, fits)
        risk_sets = projection.likelihood.risk_sets
        columns = terms.design_of(variant).columns[risk_sets.order]
        return risk_sets.in_data_order(projection.efficient_scores(columns))

    def proportional_hazards_log_p(self, terms: VariantTerms, variant: int, fits: VariantFits) -> float:
        """log P of the test of proportional hazards for the variant's coded columns together; NaN if none is fitted."""
        likelihood, design = self._fitted_variant(terms, variant, fits)
        if likelihood.risk_sets is self.null.risk_sets:
            time_scale = self._time_scale_of_everyone
        else:
            time_scale = kaplan_meier_time_scale(self.null.data, likelihood.risk_sets, terms.design_of(variant).kept)
        is_fitted = fits.variant_states[variant] == FITTED
        first_variant_column = design.shape[1] - is_fitted.sum()
        coded_columns = first_variant_column + np.arange(is_fitted[: len(terms.coded)].sum())
        if not len(coded_columns):
            return np.nan
        [test] = check_proportional_hazards(likelihood, design, time_scale, [coded_columns])
        return test.log_p

    @cached_property
    def _time_scale_of_everyone(self) -> Floats:
        return kaplan_meier_time_scale(self.null.data, self.null.risk_sets)

    def _start(self, firth: bool) -> Floats:
        return self.null.finite_start if firth else self.null.start

    def _fit_with_kernel(self, terms: VariantTerms, free: int, firth: bool, fits: VariantFits) -> None:
        """A model that has a compiled kernel overrides this, and fills in the fits that it can."""

    def _fit_with_numpy(self, terms: VariantTerms, variant: int, free: int, firth: bool, fits: VariantFits) -> None:
        """Fill in one variant's row of `fits`. Its log-likelihood stays NaN if the fit fails."""
        model = self._variant_model(terms, variant)
        covariates = len(self.null.start)
        coefficients = fits.coefficients[variant]
        coefficients[:covariates] = self._start(firth)
        coefficients[covariates:] = 0
        states = fits.states[variant]
        states[:] = EXPLAINED_BY_COVARIATES
        if model is None:
            fits.log_likelihood[variant] = 0
            return

        independent = self._likelihood(model, coefficients).independent_columns(
            model.design, NEGLIGIBLE_VARIANCE_SHARE, self.null.least_variance, covariates
        )
        used = independent.of_earlier
        states[independent.of_covariates] = ALIASED
        states[used] = FITTED

        is_free = used & (np.arange(len(used)) < covariates + free)
        fit = self._maximise(model, coefficients, used, is_free, firth)
        if fit is None:
            return
        coefficients[is_free] = fit.beta
        if not firth:
            infinite_columns = np.flatnonzero(is_free)[fit.infinite]
            states[infinite_columns[infinite_columns >= covariates]] = INFINITE

        likelihood = self._likelihood(model, coefficients)
        adjusted = _adjusted_for_covariates(
            likelihood,
            columns=model.design[:, covariates:].copy(),
            covariates=model.design[:, :covariates].compress(used[:covariates], axis=1),
        )
        fits.log_likelihood[variant] = fit.log_likelihood
        fits.score[variant] = likelihood.residuals @ adjusted
        fits.information[variant] = likelihood.information(adjusted)
        if fits.robust_score_covariance is not None:
            cluster_scores = model.risk_sets.by_cluster(likelihood.score_residuals(adjusted))
            fits.robust_score_covariance[variant] = cluster_scores.T @ cluster_scores

    def _maximise(
        self, model: _VariantModel, start: Floats, used: Flags, is_free: Flags, firth: bool
    ) -> NewtonFit | None:
        """Fit the free columns, with the others held at `start`. Firth's penalty is that of all the `used` columns."""
        held_predictor = model.design[:, ~is_free] @ start[~is_free]
        used_design = model.design.compress(used, axis=1)
        free_count = np.count_nonzero(is_free)  # the free columns are the first of the used ones
        derivatives = firth_derivatives if firth else plain_derivatives

        def objective(predictor: Floats) -> LikelihoodDerivatives:
            of_used = derivatives(self.null.likelihood_class, model.risk_sets, used_design, predictor + held_predictor)
            return LikelihoodDerivatives(
                log_likelihood=of_used.log_likelihood,
                score=of_used.score[:free_count],
                information=of_used.information[:free_count, :free_count],
            )

        free_design = model.design.compress(is_free, axis=1)
        return maximise(objective, free_design, start[is_free], fit_tolerance(model.risk_sets, firth))

    def _variant_model(self, terms: VariantTerms, variant: int) -> _VariantModel | None:
        """None if everyone who has the event is left out for a missing call."""
        columns, kept = terms.design_of(variant)
        risk_sets = self.null.risk_sets
        covariates = self.null.covariates
        if kept is not None:
            if not self.null.data.event[kept].any():
                return None
            row_of_covariates = risk_sets.labels_in_data_order(np.arange(len(covariates)))
            risk_sets = RiskSets.of(self.null.data, kept)
            covariates = covariates[row_of_covariates[risk_sets.order]]
        return _VariantModel(risk_sets, np.column_stack([covariates, columns[risk_sets.order]]))

    def _likelihood(self, model: _VariantModel, coefficients: Floats) -> Likelihood:
        return self.null.likelihood_class(model.risk_sets, model.design @ coefficients)

    def _fitted_variant(self, terms: VariantTerms, variant: int, fits: VariantFits) -> _FittedVariant:
        model = self._variant_model(terms, variant)
        assert model is not None
        return _FittedVariant(
            likelihood=self._likelihood(model, fits.coefficients[variant]),
            design=model.design.compress(fits.states[variant] == FITTED, axis=1),
        )


def _divide_adjusted_product(fits: VariantFits, factor: float) -> None:
    """Divide the parts of each product's score and information that its regression on the main effect leaves."""
    main_information = fits.information[:, 0, 0]
    shared = fits.information[:, 0, 1]
    slope = np.divide(shared, main_information, out=np.zeros(len(shared)), where=main_information > 0)
    for whole, explained in (fits.score[:, 1], slope * fits.score[:, 0]), (fits.information[:, 1, 1], slope * shared):
        whole[:] = explained + (whole - explained) / factor


def _adjusted_for_covariates(likelihood: Likelihood, columns: FloatMatrix, covariates: FloatMatrix) -> FloatMatrix:
    """Z − X (X'HX)⁻¹ X'HZ, for the columns Z and the covariates X. It overwrites `columns`."""
    information = likelihood.information(covariates)
    regression = np.linalg.solve(information, covariates.T @ likelihood.information_times(columns))
    columns -= covariates @ regression
    return columns
