"""What every model takes, and what it offers to the tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.calls import HardCalls, Sample
from survscan.columns import Columns


@dataclass(frozen=True)
class SurvivalData:
    """One row a person, none missing. A person is at risk on (entry, time], within a stratum."""

    time: Floats
    event: Flags
    entry: Floats  # −inf with no delayed entry
    stratum: Integers
    design: FloatMatrix
    terms: tuple[str, ...]  # the names of the design's columns
    ties: str

    def to_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("time", "event", "entry", "stratum", "design")}
        return {**arrays, "terms": np.array(self.terms, str), "ties": np.array(self.ties)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`, checking all that the kernels rely on."""
        time, entry, design = (np.asarray(arrays[name], np.float64) for name in ("time", "entry", "design"))
        event, stratum = arrays["event"].astype(bool), arrays["stratum"].astype(np.int64)
        terms, ties, people = tuple(map(str, arrays["terms"])), str(arrays["ties"]), len(time)
        if {array.shape for array in (time, entry, event, stratum)} != {(people,)}:
            raise ValueError("its arrays differ in length")
        if design.shape != (people, len(terms)) or not np.isfinite(design).all():
            raise ValueError("its covariates are not valid")
        numbered = ((stratum >= 0) & (stratum < people)).all()
        if not (event.any() and (entry < time).all() and numbered and ties in ("efron", "breslow")):
            raise ValueError("its outcomes are not valid")
        return cls(time, event, entry, stratum, design, terms, ties)


@dataclass(frozen=True)
class Estimates:
    """A model's parameters. An infinite one has NaN for both figures."""

    terms: tuple[str, ...]
    beta: Floats
    se: Floats


@dataclass(frozen=True)
class Scores:
    """Each variant's score and its variance, which is NaN where the model leaves the variant no information."""

    score: Floats
    variance: Floats


@dataclass(frozen=True)
class JointScores:
    """Columns' scores and their covariance. Only those of the informative columns mean anything."""

    score: Floats
    covariance: FloatMatrix
    informative: Flags


@dataclass(frozen=True)
class Refit:
    """A variant's coefficient in the full model."""

    beta: float
    se: float
    firth: bool


class Scorer(Protocol):
    """A null model, made ready for one genotype file. Threads can share one."""

    def __call__(self, calls: HardCalls) -> Scores:
        """The scores of variants that vary in the sample."""


class SetScorer(Protocol):
    """The same, for columns that are tested together."""

    def __call__(self, columns: Columns) -> JointScores: ...

    def robust_covariance(self, columns: Columns) -> FloatMatrix:
        """The sum over people of the products of their efficient scores."""


class NullModel(Protocol):
    """A model fitted with no variant in it. People are in the order of the data that it was fitted to."""

    name: ClassVar[str]

    @classmethod
    def fit(cls, data: SurvivalData) -> Self: ...

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`. Raises KeyError or ValueError if the arrays do not make a model."""

    def to_arrays(self) -> dict[str, Any]: ...

    @property
    def data(self) -> SurvivalData: ...

    @property
    def estimates(self) -> Estimates: ...

    @property
    def log_likelihood(self) -> float: ...

    @property
    def expected(self) -> Floats:
        """Each person's expected number of events."""

    @property
    def chance(self) -> Floats:
        """Each person's likelihood is that of a binomial count with this chance, or of a Poisson one where it is 0."""

    def scorer(self, sample: Sample) -> Scorer: ...

    def set_scorer(self, sample: Sample) -> SetScorer: ...

    def adjusted(self, genotype: Floats) -> Floats:
        """What the covariates, strata and risk sets leave of a genotype, centred and NaN where missing."""

    def refit(self, genotype: Floats) -> Refit | None:
        """Fit the model with a variant, centred and NaN where missing, in it; None if that fails."""
