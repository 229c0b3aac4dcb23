"""The default effect sizes of the score tests, which are close to those of a full fit.

The one-step estimate stands where it is close already. Elsewhere a fit with the null model as an offset corrects it,
and where even that is in doubt, the variant is fitted in full. A standard error grows or shrinks with its estimate,
so that their ratio still gives the p-value.
"""

from functools import cached_property

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.association.variants.full_fit_tests import FullFits
from survscan.association.variants.variant_results import Estimator, VariantResults
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import CODE_IS_CALLED, MISSING_CODE, DosageColumns, GenotypeColumns
from survscan.models.calibration.genotype_groups import split_into_chunks
from survscan.models.interfaces import EventModel
from survscan.models.regression.offset_fits import TOLERATED_ERROR_IN_SE, OffsetFits, OffsetFitter
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms

_SMALL = 0.3  # a one-step estimate that a closer look at the genotypes may show to be near enough
_WILD = 3.0  # a minor allele's one-step estimate that cannot stand in for an infinite one
_ABSURD = 100.0  # the same on either side: a faint dosage's can be far below −3


class EffectEstimator:
    """Threads can share one."""

    def __init__(self, model: EventModel, sample: AnalysedPeople) -> None:
        self._model = model
        self._sample = sample
        self._fits = FullFits(model, check_drift=False)

    def improve(self, terms: VariantTerms, results: VariantResults, wanted: Flags) -> None:
        """Replace the one-step `beta` and `se` of the wanted variants."""
        one_step = results.beta / terms.value_per_copy[:, None]
        if terms.interaction:
            products = np.abs(one_step[:, 1:] * terms.interaction.scale).max(axis=1)
            self._refit(terms, results, np.flatnonzero(wanted & _may_be_far(results.chisq, products, reach=1.0)))
            return
        doubtful = np.zeros(len(terms), bool)
        for j, columns in enumerate(terms.coded):
            far = self._far(columns, results.chisq, one_step[:, j], wanted, jointly=len(terms.coded) > 1)
            for chunk in split_into_chunks(columns, far):
                # Under the genotypic coding, each group of carriers is set against the major homozygotes alone.
                others = terms.coded[1 - j].take(chunk) if len(terms.coded) > 1 else None
                fits = self._offset_fitter.of_columns(columns.take(chunk), terms.drop_missing, others)
                beta, in_doubt = self._from_offset(
                    fits, one_step[chunk, j], terms.drop_missing and terms.has_missing_calls[chunk]
                )
                results.beta[chunk, j] *= beta / one_step[chunk, j]
                results.se[chunk, j] *= beta / one_step[chunk, j]
                doubtful[chunk] |= in_doubt
        self._refit(terms, results, np.flatnonzero(doubtful))

    def of_burden(self, columns: GenotypeColumns, weights: Floats, one_step: float, chisq: float) -> float:
        """The estimate for a weighted sum of columns, whose greatest weight is 1. It has the one-step's sign."""
        if not _may_be_far(chisq, one_step, reach=2.0):
            return one_step
        if (weights * one_step < 0).all() and not _carriers_have_events(columns).any():
            return one_step  # for an infinite estimate, which the means of missing calls would hold at a wild figure
        values = columns.weighted_sum(weights)
        unit = max(1.0, np.abs(values).max() / 2)
        fits = self._offset_fitter.of_values(values / unit)
        [beta], [doubtful] = self._from_offset(fits, np.array([one_step * unit]), own_fit=False)
        for firth in (False, True) if doubtful else ():
            full = self._fits.fitter.fit_extra_column(values, firth)
            if full * one_step > 0:
                return full
        return beta / unit

    @cached_property
    def _offset_fitter(self) -> OffsetFitter:
        return self._model.offset_fitter(self._sample)

    def _far(self, columns: GenotypeColumns, chisq: Floats, one_step: Floats, wanted: Flags, jointly: bool) -> Integers:
        """The wanted columns whose one-step may be far from the full fit. `chisq` may be for several `jointly`."""
        mean = columns.values[:, MISSING_CODE]
        reach = np.maximum(mean, np.maximum(columns.values[:, 0], columns.values[:, 3]).clip(min=1) - mean)
        far = wanted & _may_be_far(chisq, one_step, reach)
        if not jointly:
            # Where a score has about the variance that its genotypes foretell, it has about their skew too.
            # The margins for a surprising variance and a large estimate are rules of thumb, which `make verify` checks.
            small = np.flatnonzero(far & (np.abs(one_step) < _SMALL))
            chisq, one_step, reach = chisq[small], one_step[small], reach[small]
            squares, cubes, _ = columns.take(small).central_power_sums
            surprise = np.abs(chisq / one_step**2 / (squares * self._offset_fitter.mean_residual_variance) - 1)
            skew = np.abs(cubes / squares) + reach * (2 * surprise + np.abs(one_step))
            far[small] = _may_be_far(chisq, one_step, np.minimum(reach, skew))
        chosen = np.flatnonzero(far)
        return chosen[_carriers_have_events(columns.take(chosen))]  # the others' estimates are infinite

    def _from_offset(self, fits: OffsetFits, one_step: Floats, own_fit: Flags | bool) -> tuple[Floats, Flags]:
        """The estimates, with the one-step for an infinite one, and which of them need a full fit."""
        if not isinstance(self._model, RegressionModel):
            return _towards_margins(one_step, fits.beta), np.zeros(len(one_step), bool)
        beta = fits.estimates(one_step)
        usable = beta * one_step > 0
        wild = (fits.minor_allele_sign * one_step > _WILD) | (np.abs(one_step) > _ABSURD)
        doubtful = np.where(np.isnan(beta), wild, ~usable | fits.needs_full_fit(one_step, own_fit))
        return np.where(usable, beta, one_step), doubtful

    def _refit(self, terms: VariantTerms, results: VariantResults, variants: Integers) -> None:
        if not len(variants):
            return
        full = self._fits.estimates(terms.take(variants))
        quick: FloatMatrix = results.beta[variants]
        ratio = full.beta / np.where(quick != 0, quick, np.nan)
        # Firth's penalty can turn a weak score's sign, and it moves a finite group beside an infinite one too.
        firth_serves = (ratio > 0) & ((len(terms.coded) == 1) | (np.abs(quick) > _WILD))
        taken = np.where((full.estimator == Estimator.FIRTH)[:, None], firth_serves, np.abs(ratio) > 0)
        se = results.se[variants] * np.abs(ratio)
        if terms.width > 1:
            # Beside other terms' large effects, a small one's ratio to its quick estimate means nothing.
            small = np.abs(quick) < full.se
            small[results.df[variants] == 1, terms.adjusted_columns :] = False  # that one's standard error gives P
            se = np.where(small, full.se, se)
        results.beta[variants] = np.where(taken, full.beta, quick)
        results.se[variants] = np.where(taken, se, results.se[variants])


def _towards_margins(one_step: Floats, in_margins: Floats) -> Floats:
    """The copula's estimate, shrunk towards that of its Cox margins, but no further than a count of events could be.

    Its score draws on relatives too, so it may be large where the margins' estimate is near 0. Taking that estimate
    would give a standard error near 0, and the variant a huge weight in a meta-analysis.
    """
    side = np.sign(one_step)
    size = np.abs(one_step)
    return side * np.minimum(size, np.maximum(np.nan_to_num(side * in_margins, nan=np.inf), np.log1p(size)))


def _carriers_have_events(columns: GenotypeColumns) -> Flags:
    """For each column, whether anyone with an event has a call whose value is not that of the major homozygotes."""
    if isinstance(columns, DosageColumns):
        return np.ones(len(columns), bool)  # in some small part
    events = columns.calls.hard_calls.people_by_code_among(columns.calls.sample.with_event)
    return ((events > 0) & (columns.relative_to_major != 0) & CODE_IS_CALLED).any(axis=1)


def _may_be_far(chisq: Floats | float, one_step: Floats | float, reach: Floats | float) -> Flags:
    """The one-step's error, in standard errors, is about zβ/2 times the score's third cumulant over its second.

    `reach` bounds that ratio, as the greatest distance of a genotype from the mean always does.
    """
    change = np.abs(one_step) * reach
    return (np.sqrt(chisq) * change / 2 > TOLERATED_ERROR_IN_SE) | (change > 1)
