"""What every model takes, and what it offers to the tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

from survscan.arrays import Flags, FloatMatrix, Floats, SingleMatrix
from survscan.choices import Variance
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.regression.full_fits import FullFitter
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.survival_data import SurvivalData


@dataclass(frozen=True)
class FitSettings:
    """For the copula, the rank test and haplotypes."""

    imputations: int = 0
    seed: int = 1
    perturbations: int = 1000
    bandwidth: float | None = None
    transformation: Transformation = field(default_factory=Transformation)


@dataclass(frozen=True)
class ExtraParameter:
    """One that is not the coefficient of a covariate."""

    name: str
    value: float
    se: float
    log_p: float


@dataclass(frozen=True)
class ModelEstimates:
    """A model's parameters. An infinite one has NaN for both figures."""

    terms: tuple[str, ...]
    beta: Floats
    se: Floats
    extra_parameters: tuple[ExtraParameter, ...] = ()


@dataclass(frozen=True)
class VariantScores:
    """Each variant's score and its variance, which is NaN where the model leaves the variant no information.

    Both are scaled so that their ratio is the one-step estimate of the variant's coefficient.
    """

    score: Floats
    variance: Floats


@dataclass(frozen=True)
class JointScores:
    """Columns' scores, scaled as `VariantScores` are. Only those of the informative columns mean anything."""

    score: Floats
    information: FloatMatrix  # the model's covariance
    covariance: FloatMatrix  # the one that was asked for
    informative: Flags
    score_unit: float  # G'r is unit × score


class VariantScorer(Protocol):
    """A null model, made ready for one genotype file. Threads can share one."""

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        """The scores of variants that vary in the sample."""


SetScorer = Callable[[GenotypeColumns], JointScores]  # the same, for columns that are tested together
Permuter = Callable[[GenotypeColumns], SingleMatrix]  # those columns' scores, a row each, under every permutation


class FittedModel(Protocol):
    """A model fitted with no variant in it. People are in the order of the data that it was fitted to."""

    name: ClassVar[str]
    supported_variances: ClassVar[tuple[Variance, ...]]  # those that it can give

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self: ...

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The most bytes that it takes to fit the model and score with it."""

    @property
    def data(self) -> SurvivalData: ...

    @property
    def cautions(self) -> list[str]:
        """Reasons to doubt this model on these data."""


class NullModel(FittedModel, Protocol):
    """One that gives scores, and can be saved."""

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`. Raises KeyError or ValueError if the arrays do not make a model."""

    def to_arrays(self) -> dict[str, Any]: ...

    @property
    def estimates(self) -> ModelEstimates: ...

    def uncorrected(self) -> Self:
        """The model for the normal tail, which has none of our corrections."""

    def scorer(self, sample: AnalysedPeople) -> VariantScorer: ...

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer: ...

    def calibration(self, sample: AnalysedPeople) -> Calibration: ...


@runtime_checkable
class EventModel(NullModel, Protocol):
    """What the models of times to an event have besides: a likelihood."""

    @property
    def log_likelihood(self) -> float: ...

    @property
    def kinship_factor(self) -> float:
        """The factor on the variance of scores for what the likelihood does not know about relatives."""

    def full_fitter(self) -> FullFitter:
        """For full fits, with a variant in the model."""

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        """For quick estimates, with the null fit held as an offset."""

    def proportional_hazards_tests(self) -> dict[str, tuple[float, int, float]]:
        """Each covariate's test of proportional hazards, as χ², degrees of freedom and log P, if the model has one."""


@runtime_checkable
class PermutableModel(Protocol):
    """A model with residuals that can be permuted."""

    def permuter(self, sample: AnalysedPeople, variance: Variance, count: int, seed: int) -> Permuter: ...
