"""What every model takes, and what it offers to the association tests.

A null model is fitted once, with no variant in it. It gives each person a residual r, which under the Cox model is
the martingale residual. Genotype columns G then have the scores U = G'r, and the model gives their covariance.

Wherever a method takes `sample`, that says where the model's people are in the rows of one genotype file.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from survscan.arrays import Flags, FloatMatrix, Floats, SingleMatrix
from survscan.choices import Variance
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.cox.proportional_hazards import ProportionalHazardsTest
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.regression.full_fits import FullFitter
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.survival_data import SurvivalData


@dataclass(frozen=True)
class FitSettings:
    """The choices that some models need besides the data. The Cox and proportional odds models need none."""

    imputations: int = 0  # the copula's random draws of each censored score; with 0 it takes the conditional mean
    seed: int = 1  # of the imputations and the perturbations
    perturbations: int = 1000  # the rank test's resamples
    bandwidth: float | None = None  # of the rank test's smoothing, or None for its default
    transformation: Transformation = field(default_factory=Transformation)  # of the haplotype model's hazard


@dataclass(frozen=True)
class ExtraParameter:
    """An estimate that is not the coefficient of a covariate, such as the copula's heritability."""

    name: str
    value: float
    se: float
    log_p: float  # the natural logarithm of its p-value


@dataclass(frozen=True)
class ModelEstimates:
    """A model's coefficients, on the scale of the user's covariates. An infinite one has NaN for `beta` and `se`."""

    terms: tuple[str, ...]
    beta: Floats  # (terms,)
    se: Floats  # (terms,)
    extra_parameters: tuple[ExtraParameter, ...] = ()


@dataclass(frozen=True)
class VariantScores:
    """The score U and its variance V for variants that are tested one at a time.

    Both are scaled so that U/V is the one-step estimate of the variant's coefficient.
    """

    score: Floats  # (variants,)
    variance: Floats  # (variants,); NaN where the model leaves the variant no information


@dataclass(frozen=True)
class JointScores:
    """The scores of genotype columns that are tested together, scaled as `VariantScores` are."""

    score: Floats  # (columns,)
    information: FloatMatrix  # (columns, columns): the model's covariance of the scores
    covariance: FloatMatrix  # (columns, columns): the kind of covariance that was asked for, which may be the model's
    informative: Flags  # (columns,): the figures of the other columns mean nothing
    score_unit: float  # G'r = score_unit × score. Under the Cox model it is 1 unless there is a kinship.


class VariantScorer(Protocol):
    """A null model, made ready to score the variants of one genotype file. It is safe to share between threads."""

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        """Score a block of variants, each of which must vary among the analysed people."""


# The counterpart of `VariantScorer` for columns that are tested together.
SetScorer = Callable[[GenotypeColumns], JointScores]
# Gives the scores of such columns under every permutation of the residuals, as (columns, permutations).
Permuter = Callable[[GenotypeColumns], SingleMatrix]


class FittedModel(Protocol):
    """A model fitted with no variant in it. People are in the order of the data that it was fitted to."""

    name: ClassVar[str]  # as `--model` and the null model file give it
    supported_variances: ClassVar[tuple[Variance, ...]]  # the kinds of covariance that it can give a set's scores

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        """Fit the model. Raises FitError if the data do not allow it."""

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The most memory that it takes to fit the model and score with it."""

    @property
    def data(self) -> SurvivalData:
        """The data that it was fitted to, without any terms that the fit dropped."""

    @property
    def cautions(self) -> list[str]:
        """Reasons to doubt this model on these data, as warnings for the log."""


class NullModel(FittedModel, Protocol):
    """A fitted model that gives scores, and can be saved."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`. Raises KeyError or ValueError if the arrays do not make a model."""

    def to_arrays(self) -> dict[str, Any]:
        """The data and the fit, under their names in the null model file."""

    @property
    def estimates(self) -> ModelEstimates: ...

    @property
    def residuals(self) -> Floats:
        """r, (people,) in the order of the data."""

    def uncorrected(self) -> Self:
        """The model for `--tail normal`, which has none of survscan's corrections to the published statistic."""

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        """Prepare to score single variants."""

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        """Prepare to score sets of variants, with one of the `supported_variances`."""

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        """Prepare to give scores their variance factors and saddlepoint tails."""


@runtime_checkable
class EventModel(NullModel, Protocol):
    """A null model of times to an event. It has a likelihood, and so can be fitted again with a variant in it."""

    @property
    def log_likelihood(self) -> float: ...

    @property
    def kinship_factor(self) -> float:
        """The factor on the variance of scores for what the likelihood does not know about relatives."""

    def full_fitter(self) -> FullFitter:
        """Prepare for full fits, with a variant in the model."""

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        """Prepare for quick estimates of variants' effects, with the null fit held as an offset."""

    def proportional_hazards_tests(self) -> dict[str, ProportionalHazardsTest]:
        """Each covariate's `ProportionalHazardsTest` (χ², degrees of freedom and log P), if the model has them."""


@runtime_checkable
class PermutableModel(Protocol):
    """A model whose residuals are exchangeable, and so can be permuted."""

    def permuter(self, sample: AnalysedPeople, variance: Variance, count: int, seed: int) -> Permuter:
        """Prepare `count` permutations, which then serve every set."""
