"""What a scanning command offers, and the plan of one scan."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self, cast

from survscan.arrays import Floats, Integers
from survscan.genotypes.calls import Sample
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import Fingerprint, Part
from survscan.models.interfaces import Model, NullModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.null_models import Cohort, ModelSource, ModelToFit, cohorts
from survscan.stats.permutation_p_values import Extremes
from survscan.study.fingerprints import (
    dosage_fingerprint,
    fit_fingerprint,
    genotype_fingerprint,
    model_fingerprint,
    perturbation_fingerprint,
)
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.variants.filters import Filters
from survscan.study.variants.genotype_source import as_tested
from survscan.study.variants.variant_selection import VariantChoice, choose_variants


@dataclass(frozen=True)
class Block:
    """The results for a run of variants or sets."""

    size: int
    text: Mapping[str, bytes]  # for each of the scan's files
    counts: Counter[str]
    log_p: Floats
    extremes: Extremes | None = None  # of its resamples, in a scan that has the file EXTREMES


@dataclass(frozen=True)
class Share:
    """What is left to do for one endpoint."""

    model: Model
    sample: Sample
    span: range
    check: Callable[[], None]  # a long job calls it now and then. It raises once the run is being stopped.

    @property
    def null(self) -> NullModel:
        """For the commands that take `--model` or `--null`."""
        return cast(NullModel, self.model)


Job = Callable[[], dict[int, Block]]  # which any thread may run. It gives a block for some of the shares.


class Work(Protocol):
    """A scan laid over the chosen variants. What it writes for a variant or set must not depend on the span."""

    @property
    def digests(self) -> dict[str, str]:
        """Of what it read from files."""

    def share(self, part: Part) -> range: ...

    def jobs(self, shares: Sequence[Share]) -> Iterator[Job]: ...

    def memory(self, data: SurvivalData, threads: int) -> int:
        """Bytes beyond those of the model and the genotype file, at most."""


class Scan(Protocol):
    """What one command tests, and how. That is all it takes to be split, merged, resumed and submitted."""

    command: ClassVar[str]
    unit: ClassVar[str]

    @property
    def headers(self) -> dict[str, bytes]:
        """Of its files, by the end of their names."""

    @property
    def options(self) -> dict[str, str]:
        """All of its own that can change a row."""

    @property
    def filters(self) -> Filters: ...

    @property
    def hard_calls_for(self) -> str | None:
        """The command or option that cannot use dosages, if there is one."""

    def check(self, model: type[Model], features: set[str], data: SurvivalData | None) -> None:
        """Refuse a model that cannot serve. It is asked before the data are read, and after.

        The features are the model's options, as `compatibility` names them.
        """

    def lay_out(self, genotypes: GenotypeFile, chosen: Integers) -> Work: ...


@dataclass(frozen=True)
class Study:
    open: Callable[[], GenotypeFile]
    people: PeopleChoice
    variants: VariantChoice
    model: ModelSource


@dataclass(frozen=True)
class Plan:
    """A scan whose inputs have all been read and checked, but for the genotypes themselves."""

    scan: Scan
    genotypes: GenotypeFile
    chosen: Integers
    work: Work
    cohorts: list[Cohort]

    @classmethod
    def of(cls, scan: Scan, study: Study) -> Self:
        if isinstance(study.model, ModelToFit):
            scan.check(study.model.kind, study.model.features, None)
        genotypes = study.open()
        chosen = choose_variants(genotypes, study.variants)
        work = scan.lay_out(as_tested(genotypes, scan.filters, scan.hard_calls_for), chosen)
        plan = cls(scan, genotypes, chosen, work, cohorts(genotypes, study.people, study.model))
        for cohort in plan.cohorts:
            scan.check(cohort.kind, cohort.features, cohort.data)
        return plan

    def fingerprint(self, cohort: Cohort, model: Model | None = None) -> Fingerprint:
        analysis = model_fingerprint(cohort.kind.name, cohort.data, cohort.people) | dosage_fingerprint(self.genotypes)
        if cohort.data.ranked:
            analysis |= perturbation_fingerprint(cohort.settings, len(cohort.positions))
        return Fingerprint(analysis | (fit_fingerprint(model) if model else {}) | self.scan.options, self._data)

    @cached_property
    def _data(self) -> dict[str, str]:
        return genotype_fingerprint(self.genotypes, self.chosen) | self.work.digests
