"""Quick estimates of a genotype's effect, which come close to those of a full fit.

The one-step estimate U/V, the score over its variance, takes the log-likelihood for a parabola, and for a rare variant
it is far from one. So the null fit's expected events μ are held as an offset, and events ~ Poisson(μ e^{a + βg}) is
fitted to the groups of people who share a genotype g. That fit knows nothing of the covariates, whose part is the gap
between U/V and the fit's own first Newton step:

    β = offset estimate + (U/V − the offset fit's first step)

Under proportional odds, and for people who are a large share of a risk set, the counts are binomial instead.
"""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.poisson_fits import fit_with_offset
from survscan.models.calibration.genotype_groups import GenotypeGrouper, GroupSums, flatten_groups
from survscan.models.regression.likelihood import TINY, Likelihood

TOLERATED_ERROR_IN_SE = 0.1  # how far a quick estimate may be from the full fit's, in standard errors


@dataclass(frozen=True)
class OffsetFits:
    """The offset fits of some genotype columns. Each array is (columns,)."""

    first_step: Floats  # β after one Newton step from 0
    beta: Floats  # at convergence; NaN where the estimate is infinite
    information: Floats  # about β, at convergence
    minor_allele_sign: Floats  # 1 if the genotype rises with the minor allele, and −1 if it falls
    risk_set_share: Floats  # a carrier's share of their risk sets, on average
    study_events: float

    def estimates(self, one_step: Floats) -> Floats:
        """The quick estimates, given each column's U/V."""
        return self.beta + one_step - self.first_step

    def needs_full_fit(self, one_step: Floats, own_fit: Flags | bool = False) -> Flags:
        """Where the quick estimate may be more than `TOLERATED_ERROR_IN_SE` from the full fit's.

        Three things are right only to first order: the covariates' part, the baseline, which a strong effect moves,
        and the counts of carriers who are a large share of their risk sets. `own_fit` marks the variants whose U/V is
        from a fit of their own to fewer people. Its gap to the first step is then not the covariates' part at all.

        Each term has the order of its error. Its constant is a rule of thumb, which `make verify` checks.
        """
        inverse_se = np.sqrt(self.information)
        effect = np.abs(self.beta)
        z = effect * inverse_se
        gap = np.abs(one_step - self.first_step)
        from_covariates = np.where(own_fit, np.maximum(gap, gap**2 / 2), gap**2 / 2) * inverse_se
        from_baseline = (np.minimum(effect, 1) * inverse_se) ** 3 / self.study_events / 2
        capped_effect = np.minimum(effect, 2)  # a larger one is a faint dosage's, whose carriers move far less
        from_risk_sets = self.risk_set_share * z * capped_effect * (capped_effect + 0.5) / 2
        return from_covariates + from_baseline + from_risk_sets > TOLERATED_ERROR_IN_SE


class OffsetFitter:
    """Fits genotype columns with the null fit's `likelihood` as an offset. It is safe to share between threads.

    Its `mean_residual_variance` is the mean over the analysed people of the information weights.
    """

    def __init__(self, likelihood: Likelihood, sample: AnalysedPeople) -> None:
        in_data_order = likelihood.risk_sets.in_data_order
        self._grouper = GenotypeGrouper.by_event_probability(
            sample,
            expected=in_data_order(likelihood.expected_events),
            event_probability=in_data_order(likelihood.probability_with_baseline_refitted()),
            statistic=in_data_order(likelihood.residuals),
        )
        # The Cox model's own counts are Poisson, so its binomial probabilities are shares of the risk sets.
        self._probability_is_risk_set_share = not likelihood.event_probability.any()
        self._study_events = float(likelihood.risk_sets.event.sum())
        self.mean_residual_variance = float(likelihood.information_weights.sum()) / sample.size

    def of_columns(
        self, columns: GenotypeColumns, drop_missing: bool, excluded: GenotypeColumns | None = None
    ) -> OffsetFits:
        """Fit each column.

        drop_missing: whether people with no call are left out. If not, they have the column's mean.
        excluded: an indicator for each column of hard calls, whose carriers are left out.
        """
        sums = self._grouper.of_columns(columns)
        levels = sums.values.shape[2]
        kept = np.ones((len(columns), 1, levels), bool)  # the same in every class
        if excluded is not None:
            kept[:, 0] = excluded.values != 1
        kept[:, 0, sums.missing_level] = not drop_missing
        fits = self._fit(sums, kept)
        if drop_missing:
            return fits

        # Whether an estimate is infinite is a matter for the calls: imputed means would hold it at some wild figure.
        has_missing_calls = columns.calls.people_called < columns.calls.sample.size
        suspect = np.flatnonzero((np.abs(fits.beta) > 1) & has_missing_calls)
        if len(suspect):
            left_out = None if excluded is None else excluded.take(suspect)
            among_called = self.of_columns(columns.take(suspect), drop_missing=True, excluded=left_out)
            fits.beta[suspect[np.isnan(among_called.beta)]] = np.nan
        return fits

    def of_values(self, values: Floats) -> OffsetFits:
        """Fit one column of (people,), in the order of the data, which is centred and on the scale of a genotype."""
        return self._fit(self._grouper.of_values(values), kept=np.ones(1, bool))

    def _fit(self, sums: GroupSums, kept: Flags) -> OffsetFits:
        """`kept` marks the groups that are fitted, and broadcasts to (columns, classes, levels)."""
        groups = sums.groups
        residual_sum = flatten_groups(np.where(kept, sums.statistic_sums, 0)).sum(axis=1)
        score = flatten_groups(np.where(kept, sums.statistic_by_genotype, 0)).sum(axis=1)
        expected = flatten_groups(np.where(kept, sums.expected, 0))
        first_step, beta, information = np.empty((3, len(score)))
        fit_with_offset(
            groups.values, expected, groups.event_probability, residual_sum, score, first_step, beta, information
        )

        # Each group's part in the score's variance, most of which is the carriers'.
        variance_parts = expected * groups.centred**2
        if self._probability_is_risk_set_share:
            total = np.maximum(variance_parts.sum(axis=1), TINY)
            risk_set_share = (variance_parts * groups.event_probability).sum(axis=1) / total
        else:
            risk_set_share = np.zeros(len(score))
        return OffsetFits(
            first_step=first_step,
            beta=beta,
            information=information,
            minor_allele_sign=np.sign((variance_parts * groups.centred).sum(axis=1)),
            risk_set_share=risk_set_share,
            study_events=self._study_events,
        )
