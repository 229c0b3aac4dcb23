"""The fit with no haplotype, from which those of all regions start."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.choices import Variance
from survscan.errors import FitError, examples
from survscan.models.haplotypes.follow_up import FollowUp
from survscan.models.haplotypes.haplotype_likelihood import Effects, Mixture
from survscan.models.haplotypes.phasing import Phased, phase
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.haplotypes.trust_region import Summit, climb
from survscan.models.interfaces import FitSettings, ModelEstimates
from survscan.models.survival_data import SurvivalData

_EVENTS_A_STRATUM = 20


class HaplotypeModel:
    """Its people are the whole cohort, with those who are in the genotype file first."""

    name: ClassVar[str] = "haplo"
    supported_variances: ClassVar[tuple[Variance, ...]] = ()

    def __init__(self, data: SurvivalData, transformation: Transformation) -> None:
        self.data, self.follow_up = data, FollowUp(data, transformation)
        study, alike = self.follow_up, phase(np.zeros((1, 1), np.int64), len(data.time), 0)
        self._start = np.zeros(len(study.data.terms)), study.first_jumps()
        if (summit := self.without_effects(alike)) is None:
            raise FitError(
                f"the model with --transform {transformation} does not converge with {data.event.sum()} events and the "
                f"covariates {examples(study.data.terms, 20) or 'none'}. Look for one that gives away the outcome."
            )
        self._start = summit.point.theta[summit.point.mixture.covariates], summit.point.log_jumps
        self._summit, self.log_likelihood = summit, summit.point.value

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        return cls(data, settings.transformation)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        episodes = data.episodes
        rows, terms = (len(episodes.person), len(episodes.terms)) if episodes else (len(data.time), 0)
        return 100 * rows * (len(data.terms) + terms + 4)

    @property
    def cautions(self) -> list[str]:
        data, strata = self.data, len(np.unique(self.data.stratum[self.data.event]))
        small = strata > 1 and data.event.sum() < _EVENTS_A_STRATUM * strata
        advice = (
            "with strata this small the estimates may be biased. Matched sets need no --strata: give the whole cohort."
        )
        return [advice] if small else []

    @property
    def estimates(self) -> ModelEstimates:
        rows = np.pad(self.follow_up.to_user, ((0, 0), (0, 2)))
        covariance, finite = self._summit.covariance(rows)
        beta, se = np.where(finite, [rows @ self._summit.point.theta, np.sqrt(covariance.diagonal())], np.nan)
        return ModelEstimates(self.follow_up.data.terms, beta, se)

    def without_effects(self, phased: Phased) -> Summit | None:
        """The outcomes and the calls are then independent, so this only finishes the frequencies."""
        constant = np.ones((len(self.follow_up.ends), 1))
        return self.with_effects(phased, Effects.none(len(phased.frequency)), constant)

    def with_effects(self, phased: Phased, effects: Effects, modifiers: FloatMatrix) -> Summit | None:
        mixture, (covariates, log_jumps) = Mixture(self.follow_up, phased, effects, modifiers), self._start
        terms: Floats = np.zeros(mixture.terms.stop - mixture.terms.start)
        return climb(mixture, np.concatenate([covariates, terms, np.log(phased.frequency), [phased.rho]]), log_jumps)


def finished(phased: Phased, summit: Summit) -> Phased:
    return replace(phased, frequency=summit.point.frequency, rho=float(summit.point.theta[-1]))
