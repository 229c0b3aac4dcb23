"""What a model is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.models.relatedness import Relatedness

_OPTIONAL = {"offset": np.float64, "weight": np.float64, "cluster": np.int64}
_FEW_CLUSTERS = 50
_EVENTS_A_TERM = 5  # a rule of thumb for when large-sample tests stop holding their size


def has_too_few_events(events: float, terms: int) -> bool:
    return events < _EVENTS_A_TERM * terms


@dataclass(frozen=True)
class Episodes:
    """Covariates that change over time. Each person's rows, of (start, stop], make up their follow-up in order."""

    person: Integers
    start: Floats
    stop: Floats
    design: FloatMatrix
    terms: tuple[str, ...]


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
    relatedness: Relatedness | None = None
    dropped: Mapping[str, Floats] = field(default_factory=dict)  # the terms that the fit found collinear
    offset: Floats | None = None
    weight: Floats | None = None  # positive
    cluster: Integers | None = None  # counted from 0
    endpoint: str = ""  # the event's name
    competing: bool = False  # whether some of the censored had another kind of event
    ranked: bool = False  # whether `time` is the rank of a trait among its values, and everyone has an event
    episodes: Episodes | None = None  # only for haplotypes, whose model is never saved

    @property
    def all_terms(self) -> list[tuple[str, Floats]]:
        """Every column that was asked for, with its name."""
        return [*zip(self.terms, self.design.T, strict=True), *self.dropped.items()]

    @property
    def has_entry(self) -> bool:
        return bool(np.isfinite(self.entry).any())

    @property
    def needs_sandwich(self) -> bool:
        return not self.ranked and (self.weight is not None or self.cluster is not None)

    @property
    def cluster_cautions(self) -> list[str]:
        if self.cluster is not None and (count := len(np.unique(self.cluster[self.event]))) < _FEW_CLUSTERS:
            return [f"only {count} clusters have an event: the sandwich variance, and so P, is too small with so few"]
        return []

    def of_people(self, chosen: Flags) -> Self:
        """For data with neither kinship nor episodes, before any fit."""
        names = ("time", "event", "entry", "stratum", "design", *_OPTIONAL)
        return replace(self, **{name: x[chosen] for name in names if (x := getattr(self, name)) is not None})

    def to_arrays(self) -> dict[str, Any]:
        names = ("time", "event", "entry", "stratum", "design", "ties", "endpoint", "competing", *_OPTIONAL)
        arrays = {name: value for name in names if (value := getattr(self, name)) is not None}
        arrays |= self.relatedness.to_arrays() if self.relatedness else {}
        arrays |= {"ranked": True} if self.ranked else {}
        if self.dropped:
            arrays |= {"dropped_terms": np.array(list(self.dropped)), "dropped": np.array(list(self.dropped.values()))}
        return {**arrays, "terms": np.array(self.terms, str)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """Undo `to_arrays`, checking all that the kernels rely on."""
        time, entry, design = (np.asarray(arrays[name], np.float64) for name in ("time", "entry", "design"))
        event, stratum = arrays["event"].astype(bool), arrays["stratum"].astype(np.int64)
        terms, ties, people = tuple(map(str, arrays["terms"])), str(arrays["ties"]), len(time)
        more = {name: arrays[name].astype(kind) for name, kind in _OPTIONAL.items() if name in arrays}
        if {array.shape for array in (time, entry, event, stratum, *more.values())} != {(people,)}:
            raise ValueError("its arrays differ in length")
        finite = all(np.isfinite(array).all() for array in (design, *more.values()))
        if design.shape != (people, len(terms)) or not finite or np.min(more.get("weight", 1)) <= 0:
            raise ValueError("its covariates or weights are not valid")
        numbered = all(((x >= 0) & (x < people)).all() for x in (stratum, more.get("cluster", stratum)))
        if not (event.any() and (entry < time).all() and numbered and ties in ("efron", "breslow")):
            raise ValueError("its outcomes are not valid")
        relatedness = Relatedness.from_arrays(arrays, people) if "related_pairs" in arrays else None
        names, columns = arrays.get("dropped_terms", ()), np.asarray(arrays.get("dropped", ()), np.float64)
        dropped = dict(zip(map(str, names), columns.reshape(len(names), people), strict=True))
        more |= {"endpoint": str(arrays.get("endpoint", "")), "competing": bool(arrays.get("competing", False))}
        more |= {"ranked": bool(arrays.get("ranked", False))}
        return cls(time, event, entry, stratum, design, terms, ties, relatedness, dropped, **more)
