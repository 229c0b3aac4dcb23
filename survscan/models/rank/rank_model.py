"""The null model of `--model rank`: the rank test for families of Dai et al. (2017).

It assumes only that some increasing function of the trait is α'X + β'G plus an error, where X is the covariates and G
the genotypes. The error may have any distribution, and any correlation within families.

The fit finds α and the smoothed rank residuals R (see `rank_fit`). It then perturbs them: each family gets a random
weight V, and the residuals R* are found anew. V∘R* − R does not involve genotypes, so the model keeps it, and it gives
the variance of any score G'R (see `rank_scores`).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers, SingleMatrix
from survscan.choices import Variance
from survscan.errors import FitError, UsageError, examples
from survscan.genotypes.calls import AnalysedPeople
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import ExtraParameter, FitSettings, ModelEstimates, Permuter, SetScorer, VariantScorer
from survscan.models.rank.rank_fit import RankCorrelation, RankResiduals, order_by_trait
from survscan.models.rank.rank_scores import (
    PerturbedCovariance,
    RankCalibration,
    RankScorer,
    RankSetScorer,
    SomersSlope,
    WorkingStatistic,
)
from survscan.models.regression.regression_model import drop_collinear_terms
from survscan.models.scores.score_passes import resampled_scores
from survscan.models.survival_data import SurvivalData

_MAX_PERTURBED_RESIDUALS = 500_000_000  # people times perturbations, which take 2 GB
# The paper's ν, near the top of its range, because the bias of a score goes with the bandwidth's square.
_BANDWIDTH_EXPONENT = 0.3
_FEW_FAMILIES = 50  # with fewer, the log warns that the perturbed variance is unreliable
# The log also warns if the perturbations are so few that a genome-wide significant P is too small by this factor.
_TOLERATED_P_RATIO = 1.5
_GENOME_WIDE_LEVEL = 5e-8


@dataclass(frozen=True)
class RankFit:
    """What the fit found. The fields' names are keys of the null file."""

    coefficients: Floats  # (covariates,): α, scaled to give the index α'X a spread of 1
    standard_errors: Floats  # (covariates,), over the perturbations; NaN for a sole covariate, whose α is just a sign
    bandwidth: float  # in spreads of the index
    seed: int
    perturbations: SingleMatrix  # (perturbations, people): rows of V∘R* − R, in the order of the data


@dataclass(frozen=True)
class RankModel:
    """A fitted rank model. With `published`, its scores are the paper's statistic as it stands.

    `data.time` holds the trait, and `data.cluster` each person's family. `models.interfaces` describes the methods that
    it shares with the other null models.
    """

    name: ClassVar[str] = "rank"
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL,)

    data: SurvivalData
    rank_fit: RankFit
    families: FamilyBlocks
    published: bool = False

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        """Find the covariates' coefficients, and run the perturbations."""
        people = len(data.time)
        if people * settings.perturbations > _MAX_PERTURBED_RESIDUALS:
            raise UsageError(
                f"{settings.perturbations:,} perturbations of {people:,} people are too many to hold. "
                f"Give --resamples {_MAX_PERTURBED_RESIDUALS // people} or fewer."
            )
        data = drop_collinear_terms(data, PartialLikelihood)[0]
        families = _family_blocks(data)
        if not _family_numbers(data).any():
            raise FitError("the kinship joins everyone in one family, which leaves nothing to perturb")
        if settings.bandwidth and not data.terms:
            raise UsageError("--bandwidth smooths over the covariates, and there are none")
        if people < len(data.terms) + 3:
            raise FitError(f"{people} people are too few for {len(data.terms)} terms and a variant")
        return cls(data, _fit_and_perturb(data, settings), families)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The memory of a fit: copies of the design and of the families' blocks, and two of the perturbations."""
        people = len(data.time)
        block_entries = int((np.bincount(_family_numbers(data)) ** 2).sum())
        perturbation_bytes = 9 * people * settings.perturbations
        return 100_000_000 + 120 * (data.design.size + 12 * people + block_entries) + perturbation_bytes

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """The model that `to_arrays` saved. Raises ValueError if the arrays are not those of a valid fit."""
        data = SurvivalData.from_arrays(arrays)
        perturbations = np.asarray(arrays["perturbations"], np.float32)
        coefficients, standard_errors = np.array([arrays["coefficients"], arrays["standard_errors"]], np.float64)
        rank_fit = RankFit(
            coefficients=coefficients,
            standard_errors=standard_errors,
            bandwidth=float(arrays["bandwidth"]),
            seed=int(arrays["seed"]),
            perturbations=perturbations,
        )
        complete = (
            coefficients.shape == (len(data.terms),)
            and perturbations.shape[1:] == data.time.shape
            and len(perturbations) > 1
        )
        finite = np.isfinite(coefficients).all() and np.isfinite(perturbations.sum())
        if not (complete and finite and 0 < rank_fit.bandwidth < np.inf and data.ranked and data.cluster is not None):
            raise ValueError("its rank fit is not valid")
        return cls(data, rank_fit, _family_blocks(data))

    def to_arrays(self) -> dict[str, Any]:
        """The arrays of the null file, by name. The seed is text, because it may be of any length."""
        return {**self.data.to_arrays(), **vars(self.rank_fit), "seed": str(self.rank_fit.seed)}

    @property
    def settings(self) -> FitSettings:
        """The settings that would give this fit again."""
        rank_fit = self.rank_fit
        return FitSettings(seed=rank_fit.seed, perturbations=len(rank_fit.perturbations), bandwidth=rank_fit.bandwidth)

    @property
    def residuals(self) -> Floats:
        """The smoothed rank residuals R, over the mean number of a person's neighbours."""
        return self._residuals.residuals

    @property
    def estimates(self) -> ModelEstimates:
        """The coefficients. They have no hazard ratio and no P, because they are known only against each other."""
        rows = zip(self.data.terms, self.rank_fit.coefficients, self.rank_fit.standard_errors, strict=True)
        coefficients = tuple(ExtraParameter(term, value, se, log_p=np.nan) for term, value, se in rows)
        return ModelEstimates(terms=(), beta=np.empty(0), se=np.empty(0), extra_parameters=coefficients)

    @property
    def family_count(self) -> int:
        return int(_family_numbers(self.data).max()) + 1

    @property
    def sibling_correlation(self) -> float:
        """The correlation of two siblings' residuals, in the working covariance."""
        return self._working.heritability / 2

    @property
    def cautions(self) -> list[str]:
        """Warnings about the fit, for the log."""
        cautions = []
        count = len(self.rank_fit.perturbations)
        # With a variance from B draws, z has Student's tail, which is about exp(z⁴/4B) times the normal one.
        greatest_reliable_z = (4 * count * math.log(_TOLERATED_P_RATIO)) ** 0.25
        least_reliable_p = math.erfc(greatest_reliable_z / math.sqrt(2))
        if least_reliable_p > _GENOME_WIDE_LEVEL:
            cautions.append(
                f"{count:,} perturbations are too few for a P below {least_reliable_p:.0e} to be reliable. "
                "Give --resamples 1000."
            )
        families = self.family_count
        if families < _FEW_FAMILIES:
            cautions.append(f"{families} families are too few for their perturbation to give a reliable variance")
        return cautions

    def uncorrected(self) -> Self:
        """The model of `--tail normal`, which gives the published statistic."""
        return replace(self, published=True)

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        """Scores single variants, in the unit of Somers' D."""
        slope = SomersSlope(self.families, self._residuals.neighbours, self._fixed_effects, self._working.score_unit)
        return RankScorer(self._perturbed, slope, sample)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        """Gives a set's scores and their covariance. The model has only one variance to choose from."""
        return RankSetScorer(self._perturbed, sample)

    def perturbed_scorer(self, sample: AnalysedPeople) -> Permuter:
        """A function from columns G to G'(V∘R* − R), (columns, perturbations).

        This is S* − S of Dai et al., section 2.3, in the unit of the published set scores.
        """
        perturbations = self.rank_fit.perturbations.T
        score_unit = self._working.score_unit
        return lambda columns: resampled_scores(columns, sample.positions, perturbations) / np.float32(score_unit)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        """Gives saddlepoint tails, with each residual taken as a draw from those of people with a like index."""
        return RankCalibration(self._working, self._residuals.index, sample)

    @cached_property
    def _residuals(self) -> RankResiduals:
        return RankResiduals.from_coefficients(self.data, self.rank_fit.coefficients, self.rank_fit.bandwidth)

    @cached_property
    def _fixed_effects(self) -> FloatMatrix:
        return self._residuals.fixed_effects(self.data.design)

    @cached_property
    def _working(self) -> WorkingStatistic:
        residuals = self._residuals
        return WorkingStatistic(self.families, residuals.residuals, residuals.variances, self._fixed_effects)

    @cached_property
    def _perturbed(self) -> PerturbedCovariance:
        return PerturbedCovariance.from_perturbations(
            self._working, self.families, self.rank_fit.perturbations, self.published
        )


def default_bandwidth(people: int) -> float:
    """n^−ν for n people, in spreads of the covariates' index."""
    return people**-_BANDWIDTH_EXPONENT


def _fit_and_perturb(data: SurvivalData, settings: FitSettings) -> RankFit:
    """Fit α. Then fit it again for each perturbation, in which every family has an exponential weight of mean 1."""
    people = len(data.time)
    covariates = len(data.terms)
    order = order_by_trait(data)
    bandwidth = settings.bandwidth or default_bandwidth(people)
    correlation = RankCorrelation(data.time[order], data.design[order], bandwidth)
    if not correlation.converged:
        raise FitError(
            f"the rank correlation has no steady maximum with the covariates {examples(data.terms, 20)}. "
            "Look for one with extreme values, or raise --bandwidth."
        )
    unperturbed = RankResiduals.from_coefficients(data, correlation.coefficients, bandwidth)

    family = _family_numbers(data)[order]
    rng = np.random.default_rng(settings.seed)
    perturbed_coefficients = np.empty((settings.perturbations, covariates))
    perturbations = np.empty((settings.perturbations, people), np.float32)
    for i in range(settings.perturbations):
        family_weights = rng.exponential(size=family.max() + 1)
        perturbed = correlation.perturbed((family_weights / family_weights.mean())[family])
        perturbed_coefficients[i] = perturbed.coefficients
        perturbations[i, order] = perturbed.weighted_ranks / unperturbed.mean_neighbours - unperturbed.residuals[order]
    return RankFit(
        coefficients=correlation.coefficients,
        standard_errors=perturbed_coefficients.std(axis=0, ddof=1) if covariates > 1 else np.full(covariates, np.nan),
        bandwidth=bandwidth,
        seed=settings.seed,
        perturbations=perturbations,
    )


def _family_numbers(data: SurvivalData) -> Integers:
    """Each person's family, counted from 0. The data of a rank model always has them."""
    assert data.cluster is not None
    return data.cluster


def _family_blocks(data: SurvivalData) -> FamilyBlocks:
    """From the kinship if there is one, and otherwise with the members of a cluster taken for siblings."""
    return FamilyBlocks(data.relatedness) if data.relatedness else FamilyBlocks.of_siblings(_family_numbers(data))
