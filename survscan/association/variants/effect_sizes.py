"""The default effect sizes of the score tests, which are close to those of a full fit.

They are found in up to three stages (docs/methods.md, "Effect sizes"):

1. The one-step estimate U/V stands where it is close already.
2. Elsewhere a fit with the null model as an offset corrects it. `models.regression.offset_fits` has the formula.
3. Where even that is in doubt, the variant is fitted in full.

A quick estimate is one from the first two stages. A standard error grows or shrinks with its estimate, so that their
ratio still gives the p-value. The METHOD column says one-step after any of the three.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.association.variants.full_fit_tests import FullFitTests
from survscan.association.variants.variant_results import Estimator, VariantResults
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import DosageColumns, GenotypeColumns
from survscan.genotypes.plink_codes import CODE_IS_CALLED, MISSING_CODE, NO_COPIES_CODE, TWO_COPIES_CODE
from survscan.models.calibration.genotype_groups import split_into_chunks
from survscan.models.interfaces import EventModel
from survscan.models.regression.offset_fits import TOLERATED_ERROR_IN_SE, OffsetFits, OffsetFitter
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms

# Below this, a closer look at the genotypes may show that a one-step estimate is near enough.
_SMALL_BETA = 0.3
# Above this, a minor allele's one-step estimate cannot stand in for an infinite one.
_MAX_STAND_IN_BETA = 3.0
# The same limit on either side of 0, since a faint dosage's one-step estimate can be far below −3.
_MAX_ABSOLUTE_STAND_IN_BETA = 100.0


class _OffsetEstimates(NamedTuple):
    """The outcome of the second stage, for each column."""

    beta: Floats  # the one-step estimate stands in for an infinite one
    needs_full_fit: Flags


class EffectEstimator:
    """Improves the one-step estimates of variants and of burdens. It is safe to share between threads."""

    def __init__(self, model: EventModel, sample: AnalysedPeople) -> None:
        self._model = model
        self._sample = sample
        self._full_fits = FullFitTests(model, check_proportional_hazards=False)

    def improve(self, terms: VariantTerms, results: VariantResults, wanted: Flags) -> None:
        """Replace the one-step `beta` and `se` in `results`, for the variants that `wanted` marks."""
        one_step = results.beta / terms.value_per_copy[:, None]  # for a unit of each column, as it is held
        if terms.interaction:  # it has no second stage
            largest_product = np.abs(one_step[:, 1:] * terms.interaction.scale).max(axis=1)
            needs_full_fit = wanted & _may_be_inaccurate(results.chisq, largest_product, skew_bound=1.0)
        else:
            needs_full_fit = self._correct_by_offset_fits(terms, results, one_step, wanted)
        if needs_full_fit.any():
            self._correct_by_full_fits(terms, results, np.flatnonzero(needs_full_fit))

    def estimate_burden(self, columns: GenotypeColumns, weights: Floats, one_step: float, chisq: float) -> float:
        """The coefficient of a weighted sum of columns. It has the sign of the one-step estimate.

        weights: (columns,), of which the greatest in size is 1.
        one_step, chisq: U/V and U²/V of the sum.
        """
        if not _may_be_inaccurate(chisq, one_step, skew_bound=2.0):
            return one_step
        if (weights * one_step < 0).all() and not _carriers_have_events(columns).any():
            return one_step  # the estimate is infinite, and the means of missing calls would hold it at a wild figure
        burden = columns.weighted_sum(weights)
        scale = max(1.0, np.abs(burden).max() / 2)  # brings it to the scale of a genotype
        fits = self._offset_fitter.of_values(burden / scale)
        estimates = self._offset_estimates(fits, np.array([one_step * scale]), from_own_fit=False)
        if estimates.needs_full_fit[0]:
            for firth in (False, True):
                beta = self._full_fits.fitter.fit_extra_column(burden, firth)
                if beta * one_step > 0:
                    return beta
        return estimates.beta[0] / scale

    @cached_property
    def _offset_fitter(self) -> OffsetFitter:
        return self._model.offset_fitter(self._sample)

    def _inaccurate_columns(
        self, columns: GenotypeColumns, chisq: Floats, one_step: Floats, wanted: Flags, joint_chisq: bool
    ) -> Integers:
        """The first stage: the wanted columns whose one-step estimate may be far from a finite full fit.

        `joint_chisq` says that `chisq` tests other columns too, and so does not tell this one's variance.
        """
        mean = columns.values[:, MISSING_CODE]
        greatest_value = np.maximum(columns.values[:, TWO_COPIES_CODE], columns.values[:, NO_COPIES_CODE]).clip(min=1)
        greatest_distance = np.maximum(mean, greatest_value - mean)
        inaccurate = wanted & _may_be_inaccurate(chisq, one_step, greatest_distance)
        if not joint_chisq:
            small = np.flatnonzero(inaccurate & (np.abs(one_step) < _SMALL_BETA))
            skew_bound = self._skew_bound(columns.take(small), chisq[small], one_step[small], greatest_distance[small])
            inaccurate[small] = _may_be_inaccurate(chisq[small], one_step[small], skew_bound)
        chosen = np.flatnonzero(inaccurate)
        return chosen[_carriers_have_events(columns.take(chosen))]  # the others' estimates are infinite

    def _skew_bound(
        self, columns: GenotypeColumns, chisq: Floats, one_step: Floats, greatest_distance: Floats
    ) -> Floats:
        """A bound for `_may_be_inaccurate` that can be tighter than a genotype's greatest distance from the mean.

        Where a score has about the variance that its genotypes predict, it has about their skew too. The margins for a
        surprising variance and a large estimate are rules of thumb, which `make verify` checks.
        """
        sums = columns.central_power_sums
        variance = chisq / one_step**2
        predicted_variance = sums.squares * self._offset_fitter.mean_residual_variance
        surprise = np.abs(variance / predicted_variance - 1)
        margin = greatest_distance * (2 * surprise + np.abs(one_step))
        return np.minimum(greatest_distance, np.abs(sums.cubes / sums.squares) + margin)

    def _correct_by_offset_fits(
        self, terms: VariantTerms, results: VariantResults, one_step: FloatMatrix, wanted: Flags
    ) -> Flags:
        """The second stage. It changes `results`, and returns which variants need the third."""
        genotypic = len(terms.coded) > 1
        needs_full_fit = np.zeros(len(terms), bool)
        for j, columns in enumerate(terms.coded):
            inaccurate = self._inaccurate_columns(columns, results.chisq, one_step[:, j], wanted, joint_chisq=genotypic)
            for chunk in split_into_chunks(columns, inaccurate):
                # Under the genotypic coding, each group of carriers is set against the major homozygotes alone.
                other_carriers = terms.coded[1 - j].take(chunk) if genotypic else None
                fits = self._offset_fitter.of_columns(columns.take(chunk), terms.drop_missing, other_carriers)
                from_own_fit = terms.has_missing_calls[chunk] if terms.drop_missing else False
                estimates = self._offset_estimates(fits, one_step[chunk, j], from_own_fit)
                ratio = estimates.beta / one_step[chunk, j]
                results.beta[chunk, j] *= ratio
                results.se[chunk, j] *= ratio
                needs_full_fit[chunk] |= estimates.needs_full_fit
        return needs_full_fit

    def _offset_estimates(self, fits: OffsetFits, one_step: Floats, from_own_fit: Flags | bool) -> _OffsetEstimates:
        """`from_own_fit` marks the one-step estimates that come from a fit to only the people with a call."""
        if not isinstance(self._model, RegressionModel):  # the copula, which has no full fit
            return _OffsetEstimates(_shrink_towards_margins(one_step, fits.beta), np.zeros(len(one_step), bool))
        beta = fits.estimates(one_step)
        infinite = np.isnan(beta)
        same_sign = beta * one_step > 0
        minor_beta = fits.minor_allele_sign * one_step
        cannot_stand_in = (minor_beta > _MAX_STAND_IN_BETA) | (np.abs(one_step) > _MAX_ABSOLUTE_STAND_IN_BETA)
        in_doubt = ~same_sign | fits.needs_full_fit(one_step, from_own_fit)
        return _OffsetEstimates(
            beta=np.where(same_sign, beta, one_step),
            needs_full_fit=np.where(infinite, cannot_stand_in, in_doubt),
        )

    def _correct_by_full_fits(self, terms: VariantTerms, results: VariantResults, variants: Integers) -> None:
        """The third stage. An estimate in `results` stays where the full fit has no usable one."""
        full = self._full_fits.estimates(terms.take(variants))
        quick_beta: FloatMatrix = results.beta[variants]
        quick_se: FloatMatrix = results.se[variants]
        ratio = full.beta / np.where(quick_beta != 0, quick_beta, np.nan)

        # Firth's penalty can turn a weak score's sign, and it moves a finite group beside an infinite one too.
        firth_is_usable = ratio > 0
        if len(terms.coded) > 1:
            firth_is_usable &= np.abs(quick_beta) > _MAX_STAND_IN_BETA
        is_firth = full.estimator == Estimator.FIRTH
        usable = np.where(is_firth[:, None], firth_is_usable, np.abs(ratio) > 0)

        se = quick_se * np.abs(ratio)
        if terms.width > 1:
            # Beside other terms' large effects, a small one's ratio to its quick estimate means nothing.
            takes_full_se = np.abs(quick_beta) < full.se
            # But where one term is tested, its standard error must still give P.
            takes_full_se[results.df[variants] == 1, terms.adjusted_columns :] = False
            se = np.where(takes_full_se, full.se, se)
        results.beta[variants] = np.where(usable, full.beta, quick_beta)
        results.se[variants] = np.where(usable, se, quick_se)


def _may_be_inaccurate(chisq: Floats | float, one_step: Floats | float, skew_bound: Floats | float) -> Flags:
    """Whether a one-step estimate β may be too far from the full fit's.

    Its error, in standard errors, is about zβ/2 times the score's third cumulant over its second. `skew_bound` is a
    bound on that ratio. The greatest distance of a genotype from the mean always is one.
    """
    change = np.abs(one_step) * skew_bound
    return (np.sqrt(chisq) * change / 2 > TOLERATED_ERROR_IN_SE) | (change > 1)


def _carriers_have_events(columns: GenotypeColumns) -> Flags:
    """For each column, whether anyone with an event has a call whose value is not that of the major homozygotes."""
    if isinstance(columns, DosageColumns):
        return np.ones(len(columns), bool)  # everyone may be a carrier in some small part
    events = columns.calls.hard_calls.people_by_code_among(columns.calls.sample.with_event)
    return ((events > 0) & (columns.relative_to_major != 0) & CODE_IS_CALLED).any(axis=1)


def _shrink_towards_margins(one_step: Floats, marginal_beta: Floats) -> Floats:
    """The copula's estimate, shrunk towards that of its Cox margins, but no further than a count of events could be.

    Its score draws on relatives too, so it may be large where the margins' estimate is near 0. Taking that estimate
    would give a standard error near 0, and the variant a huge weight in a meta-analysis.
    """
    sign = np.sign(one_step)
    size = np.abs(one_step)
    marginal_size = np.nan_to_num(sign * marginal_beta, nan=np.inf)
    least_size = np.log1p(size)  # a Poisson count with the one-step estimate β has the full estimate log(1 + β)
    return sign * np.minimum(size, np.maximum(marginal_size, least_size))
