"""The null model of `haplo`: the fit with the covariates and no haplotype, from which the fits of all regions start.

`haplotype_likelihood` has the model. θ is the parameters as `HaplotypeMixture` lays them out.
"""

from typing import ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix
from survscan.choices import Variance
from survscan.errors import FitError, examples
from survscan.models.haplotypes.follow_up import FollowUp
from survscan.models.haplotypes.haplotype_likelihood import HaplotypeEffects, HaplotypeMixture
from survscan.models.haplotypes.phasing import PhasedRegion, phase
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.haplotypes.trust_region import HaplotypeFit, maximise_mixture
from survscan.models.interfaces import FitSettings, ModelEstimates
from survscan.models.survival_data import SurvivalData

_FEW_EVENTS_PER_STRATUM = 20  # each stratum has its own baseline, and with fewer the estimates may be biased


class HaplotypeModel:
    """The transformation model of a whole cohort. Making one runs the fit, and raises FitError if that fails.

    Those who are in the genotype file come first among the people of `data`.
    """

    name: ClassVar[str] = "haplo"
    supported_variances: ClassVar[tuple[Variance, ...]] = ()

    def __init__(self, data: SurvivalData, transformation: Transformation) -> None:
        self.data = data
        self.follow_up = FollowUp(data, transformation)
        terms = self.follow_up.data.terms
        # A region with just one haplotype leaves only the covariates and the baseline to fit.
        monomorphic = phase(np.zeros((1, 1), np.int64), len(data.time), rho=0)
        self._start_coefficients = np.zeros(len(terms))
        self._start_log_jumps = self.follow_up.starting_log_jumps()
        fit = self.fit_without_effects(monomorphic)
        if fit is None:
            raise FitError(
                f"the model with --transform {transformation} does not converge with {data.event.sum()} events and the "
                f"covariates {examples(terms, 20) or 'none'}. Look for one that gives away the outcome."
            )
        self._null_fit = fit
        self._start_coefficients = fit.maximum.theta[fit.maximum.mixture.covariates]
        self._start_log_jumps = fit.maximum.log_jumps
        self.log_likelihood = fit.maximum.log_likelihood

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        """Of the settings, only the transformation bears on this model."""
        return cls(data, settings.transformation)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The memory of the null fit, which holds about a dozen copies of the design."""
        rows = len(data.episodes.person) if data.episodes else len(data.time)
        time_varying_terms = len(data.episodes.terms) if data.episodes else 0
        return 100 * rows * (len(data.terms) + time_varying_terms + 4)

    @property
    def cautions(self) -> list[str]:
        """Warnings about the fit, for the log."""
        strata = len(np.unique(self.data.stratum[self.data.event]))
        if strata > 1 and self.data.event.sum() < _FEW_EVENTS_PER_STRATUM * strata:
            return [
                "with strata this small the estimates may be biased. "
                "Matched sets need no --strata: give the whole cohort."
            ]
        return []

    @property
    def estimates(self) -> ModelEstimates:
        """The covariates' coefficients, on the user's scale."""
        # After the coefficients, θ has the one haplotype's log frequency and the inbreeding coefficient.
        to_user_scale = np.pad(self.follow_up.to_user_scale, ((0, 0), (0, 2)))
        covariance, finite = self._null_fit.covariance(to_user_scale)
        beta = np.where(finite, to_user_scale @ self._null_fit.maximum.theta, np.nan)
        se = np.where(finite, np.sqrt(covariance.diagonal()), np.nan)
        return ModelEstimates(self.follow_up.data.terms, beta, se)

    def fit_without_effects(self, phased: PhasedRegion) -> HaplotypeFit | None:
        """A region's fit with no haplotype term, or None if it does not converge.

        The outcomes and the calls are then independent, so this only finishes the frequencies that EM found.
        """
        no_interaction = np.ones((len(self.follow_up.ends_in_event), 1))
        return self.fit_with_effects(phased, HaplotypeEffects.none(len(phased.frequency)), no_interaction)

    def fit_with_effects(
        self, phased: PhasedRegion, effects: HaplotypeEffects, modifiers: FloatMatrix
    ) -> HaplotypeFit | None:
        """A region's fit with these haplotype terms, or None if it does not converge.

        Each term is multiplied by each column of `modifiers`, (rows, modifiers), of which the first is all ones.
        """
        mixture = HaplotypeMixture(self.follow_up, phased, effects, modifiers)
        no_effect = np.zeros(mixture.terms.stop - mixture.terms.start)
        theta = np.concatenate([self._start_coefficients, no_effect, np.log(phased.frequency), [phased.rho]])
        return maximise_mixture(mixture, theta, self._start_log_jumps)
