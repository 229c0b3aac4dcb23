"""The outcomes and covariates that a model is fitted to, and how they are kept in a null model file."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.models.relatedness import Relatedness

# The fields of `SurvivalData` that have a row for each person: those that it always has, and those that may be None.
_REQUIRED_BY_PERSON = ("time", "event", "entry", "stratum", "design")
_OPTIONAL_DTYPES = {"offset": np.float64, "weight": np.float64, "cluster": np.int64}

_MIN_CLUSTERS_WITH_EVENTS = 50  # with fewer, the sandwich variance is too small
_MIN_EVENTS_PER_TERM = 5  # a rule of thumb for when large-sample tests stop holding their size


@dataclass(frozen=True)
class Episodes:
    """Covariates that change over time. Each person's rows, of (start, stop], make up their follow-up in order."""

    person: Integers  # (episodes,): the person's row in the data
    start: Floats  # (episodes,)
    stop: Floats  # (episodes,)
    design: FloatMatrix  # (episodes, terms)
    terms: tuple[str, ...]  # the names of the design's columns


@dataclass(frozen=True)
class SurvivalData:
    """Outcomes and covariates, with one row for each person and no missing values.

    A person is at risk on (entry, time], within their stratum, as with `Surv(entry, time, event)` in R. The order of
    these rows is what other modules call the order of the data.
    """

    time: Floats  # (people,): of the event or of censoring
    event: Flags  # (people,): False for the censored
    entry: Floats  # (people,): −inf with no delayed entry
    stratum: Integers  # (people,): counted from 0
    design: FloatMatrix  # (people, terms): the covariates, with no intercept
    terms: tuple[str, ...]  # the names of the design's columns
    ties: str  # "efron" or "breslow"
    relatedness: Relatedness | None = None
    dropped: Mapping[str, Floats] = field(default_factory=dict)  # the columns that the fit found collinear, by term
    offset: Floats | None = None  # (people,): added to the linear predictor
    weight: Floats | None = None  # (people,): sampling weights, all positive
    cluster: Integers | None = None  # (people,): for the sandwich variance, counted from 0
    endpoint: str = ""  # the event's name
    competing: bool = False  # whether some of the censored had another kind of event
    ranked: bool = False  # whether `time` is the rank of a trait among its values, and everyone has an event
    episodes: Episodes | None = None  # only for haplotypes, whose model is never saved

    @property
    def all_terms(self) -> list[tuple[str, Floats]]:
        """The name and the column of every term that was asked for, including those that the fit dropped."""
        return [*zip(self.terms, self.design.T, strict=True), *self.dropped.items()]

    @property
    def has_entry(self) -> bool:
        return bool(np.isfinite(self.entry).any())

    @property
    def needs_sandwich(self) -> bool:
        """Whether sampling weights or clusters call for the robust variance in place of the model's."""
        return not self.ranked and (self.weight is not None or self.cluster is not None)

    @property
    def cluster_cautions(self) -> list[str]:
        """A warning for the log, if the clusters are too few for the sandwich variance."""
        if self.cluster is None:
            return []
        count = len(np.unique(self.cluster[self.event]))
        if count < _MIN_CLUSTERS_WITH_EVENTS:
            return [f"only {count} clusters have an event: the sandwich variance, and so P, is too small with so few"]
        return []

    def of_people(self, chosen: Flags) -> Self:
        """The rows of the chosen people. It is only for data with neither kinship nor episodes, before any fit."""
        by_person = self._present_fields((*_REQUIRED_BY_PERSON, *_OPTIONAL_DTYPES))
        return replace(self, **{name: values[chosen] for name, values in by_person.items()})

    def to_arrays(self) -> dict[str, Any]:
        """The data, under their names in the null model file."""
        arrays = self._present_fields((*_REQUIRED_BY_PERSON, "ties", "endpoint", "competing", *_OPTIONAL_DTYPES))
        if self.relatedness:
            arrays |= self.relatedness.to_arrays()
        if self.ranked:
            arrays["ranked"] = True
        if self.dropped:
            arrays["dropped_terms"] = np.array(list(self.dropped))
            arrays["dropped"] = np.array(list(self.dropped.values()))
        arrays["terms"] = np.array(self.terms, str)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`, checking all that the kernels rely on. Raises KeyError or ValueError if a check fails."""
        time = np.asarray(arrays["time"], np.float64)
        entry = np.asarray(arrays["entry"], np.float64)
        design = np.asarray(arrays["design"], np.float64)
        event = arrays["event"].astype(bool)
        stratum = arrays["stratum"].astype(np.int64)
        terms = tuple(map(str, arrays["terms"]))
        ties = str(arrays["ties"])
        people = len(time)
        optional = {name: arrays[name].astype(dtype) for name, dtype in _OPTIONAL_DTYPES.items() if name in arrays}

        if any(array.shape != (people,) for array in (time, entry, event, stratum, *optional.values())):
            raise ValueError("its arrays differ in length")
        all_finite = all(np.isfinite(array).all() for array in (design, *optional.values()))
        if design.shape != (people, len(terms)) or not all_finite or np.min(optional.get("weight", 1)) <= 0:
            raise ValueError("its covariates or weights are not valid")
        groupings = (stratum, optional.get("cluster", stratum))
        labels_in_range = all(((labels >= 0) & (labels < people)).all() for labels in groupings)
        if not (event.any() and (entry < time).all() and labels_in_range and ties in ("efron", "breslow")):
            raise ValueError("its outcomes are not valid")

        relatedness = Relatedness.from_arrays(arrays, people) if "related_pairs" in arrays else None
        dropped_terms = arrays.get("dropped_terms", ())
        dropped_columns = np.asarray(arrays.get("dropped", ()), np.float64).reshape(len(dropped_terms), people)
        return cls(
            time=time,
            event=event,
            entry=entry,
            stratum=stratum,
            design=design,
            terms=terms,
            ties=ties,
            relatedness=relatedness,
            dropped=dict(zip(map(str, dropped_terms), dropped_columns, strict=True)),
            offset=optional.get("offset"),
            weight=optional.get("weight"),
            cluster=optional.get("cluster"),
            endpoint=str(arrays.get("endpoint", "")),
            competing=bool(arrays.get("competing", False)),
            ranked=bool(arrays.get("ranked", False)),
        )

    def _present_fields(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of the named fields that are not None."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


def has_too_few_events(events: float, terms: int) -> bool:
    """Whether a model with this many terms has too few events for large-sample tests."""
    return events < _MIN_EVENTS_PER_TERM * terms
