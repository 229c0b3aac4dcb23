"""Quick estimates of a genotype's effect, which come close to those of a full fit.

The one-step estimate U/V takes the log-likelihood for a parabola, and for a rare variant it is far from one. So the
null fit is held as an offset, and events ~ Poisson(μ e^{a + βg}) is fitted to the groups of people who share a
genotype. That fit knows nothing of the covariates, whose part is the gap between U/V and the fit's own first step:

    β = offset estimate + (U/V − the offset fit's first step)
"""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.cox.poisson_fits import fit_with_offset
from survscan.models.calibration.genotype_groups import GenotypeGrouper, GroupSums, flattened
from survscan.models.regression.likelihood import Likelihood

TOLERATED_ERROR_IN_SE = 0.1  # the error of a quick estimate, in standard errors


@dataclass(frozen=True)
class OffsetFits:
    """One value a column. `beta` is NaN where the estimate is infinite."""

    first_step: Floats
    beta: Floats
    information: Floats
    minor_allele_sign: Floats  # 1 if the genotype rises with the minor allele, and −1 if it falls
    share: Floats  # of the carriers in their risk sets, on average
    events: float  # in the study

    def estimates(self, one_step: Floats) -> Floats:
        return self.beta + one_step - self.first_step

    def needs_full_fit(self, one_step: Floats, own_fit: Flags | bool = False) -> Flags:
        """Where the estimate may be over a tenth of a standard error from the full fit's.

        Three things are right only to first order: the covariates' part, the baseline, which a strong effect moves,
        and the counts of carriers who are a large share of their risk sets. Where the one-step is from a variant's
        `own_fit` to fewer people, its gap to the first step is not the covariates' part at all.

        Each term has the order of its error. Its constant is a rule of thumb, which `make verify` checks.
        """
        per_se = np.sqrt(self.information)
        z = np.abs(self.beta) * per_se
        gap = np.abs(one_step - self.first_step)
        from_covariates = np.where(own_fit, np.maximum(gap, gap**2 / 2), gap**2 / 2) * per_se
        from_baseline = (np.minimum(np.abs(self.beta), 1) * per_se) ** 3 / self.events / 2
        size = np.minimum(np.abs(self.beta), 2)  # beyond that it is a faint dosage's, whose carriers move far less
        from_risk_sets = self.share * z * size * (size + 0.5) / 2
        return from_covariates + from_baseline + from_risk_sets > TOLERATED_ERROR_IN_SE


class OffsetFitter:
    """Under proportional odds, and for people who are a large share of a risk set, the counts are binomial.

    Threads can share one.
    """

    def __init__(self, at: Likelihood, sample: AnalysedPeople) -> None:
        in_data_order = at.risk_sets.in_data_order
        by_person = (in_data_order(x) for x in (at.expected_events, at.chance_in_fits(), at.residuals))
        self._grouper = GenotypeGrouper.by_chance(sample, *by_person)
        self._chance_is_share = not at.chance.any()
        self.mean_residual_variance = float(at.weights.sum()) / sample.size  # of a person's residual
        self._events = float(at.risk_sets.event.sum())

    def of_columns(self, columns: GenotypeColumns, drop: bool, without: GenotypeColumns | None = None) -> OffsetFits:
        """People with no call have the mean, unless they `drop` out.

        `without` has an indicator for each column of hard calls, whose carriers are left out.
        """
        sums = self._grouper.of_columns(columns)
        kept = np.ones((len(columns), 1, sums.values.shape[2]), bool)
        if without:
            kept[:, 0] = without.values != 1
        kept[:, 0, sums.missing_level] = not drop
        fits = self._fit(sums, kept)
        # Whether an estimate is infinite is a matter for the calls: imputed means would hold it at some wild figure.
        large = np.flatnonzero((np.abs(fits.beta) > 1) & (columns.calls.people_called < columns.calls.sample.size))
        if len(large) and not drop:
            by_calls = self.of_columns(columns.take(large), True, without and without.take(large))
            fits.beta[large[np.isnan(by_calls.beta)]] = np.nan
        return fits

    def of_values(self, values: Floats) -> OffsetFits:
        """For one column with a centred value a person, on the scale of a genotype."""
        return self._fit(self._grouper.of_values(values), np.ones(1, bool))

    def _fit(self, sums: GroupSums, kept: Flags) -> OffsetFits:
        groups = sums.groups
        residual = flattened(sums.statistic_sums * kept).sum(axis=1)
        score = flattened(sums.statistic_by_genotype * kept).sum(axis=1)
        first_step, beta, information = np.empty((3, len(score)))
        expected = flattened(sums.expected * kept)
        fit_with_offset(
            groups.values, expected, groups.event_probability, residual, score, first_step, beta, information
        )
        weights = expected * groups.centred**2
        share = (weights * groups.event_probability).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
        minor_side = np.sign((weights * groups.centred).sum(axis=1))
        return OffsetFits(first_step, beta, information, minor_side, share * self._chance_is_share, self._events)
