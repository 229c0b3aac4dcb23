"""What a scanning command offers, and the plan of one scan."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self, cast

from survscan.arrays import Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import Fingerprint, ScanPart
from survscan.io.text.table_text import TableRows
from survscan.models.interfaces import FittedModel, NullModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.null_models import EndpointData, ModelSource, ModelToFit, load_endpoints
from survscan.stats.permutation_p_values import ExceedanceRanges
from survscan.study.fingerprints import (
    dosage_fingerprint,
    fit_fingerprint,
    genotype_fingerprint,
    model_fingerprint,
    perturbation_fingerprint,
)
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.variants.filters import VariantFilters
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.variant_selection import VariantChoice, choose_variants


@dataclass(frozen=True)
class BlockResults:
    """The results for a run of variants or sets."""

    size: int
    rows: Mapping[str, Sequence[TableRows]]  # by the suffix of each file that gets any
    counts: Counter[str]
    log_p: Floats
    extremes: ExceedanceRanges | None = None  # of its resamples, in a scan that has the file EXTREMES


@dataclass(frozen=True)
class EndpointTask:
    """What is left to do for one endpoint."""

    model: FittedModel
    sample: AnalysedPeople
    span: range
    check: Callable[[], None]  # a long job calls it now and then. It raises once the run is being stopped.

    @property
    def null(self) -> NullModel:
        """For the commands that take `--model` or `--null`."""
        return cast(NullModel, self.model)


BlockJob = Callable[[], dict[int, BlockResults]]  # which any thread may run. It gives a block for some of the shares.


class ScanWorkload(Protocol):
    """A scan laid over the chosen variants. What it writes for a variant or set must not depend on the span."""

    @property
    def digests(self) -> dict[str, str]:
        """Of what it read from files."""

    def rows_of_part(self, part: ScanPart) -> range: ...

    def jobs(self, shares: Sequence[EndpointTask]) -> Iterator[BlockJob]: ...

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """Bytes beyond those of the model and the genotype file, at most."""


class Scan(Protocol):
    """What one command tests, and how. That is all it takes to be split, merged, resumed and submitted."""

    command: ClassVar[str]
    unit: ClassVar[str]

    @property
    def headers(self) -> dict[str, list[str]]:
        """The column names of its files, by the end of their names."""

    @property
    def options(self) -> dict[str, str]:
        """All of its own that can change a row."""

    @property
    def filters(self) -> VariantFilters: ...

    @property
    def hard_calls_for(self) -> str | None:
        """The command or option that cannot use dosages, if there is one."""

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        """Refuse a model that cannot serve. It is asked before the data are read, and after.

        The features are the model's options, as `compatibility` names them.
        """

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> ScanWorkload: ...


@dataclass(frozen=True)
class StudyInputs:
    open_genotypes: Callable[[], GenotypeFile]
    people: PeopleChoice
    variants: VariantChoice
    model: ModelSource


@dataclass(frozen=True)
class PreparedScan:
    """A scan whose inputs have all been read and checked, but for the genotypes themselves."""

    scan: Scan
    genotypes: GenotypeFile
    chosen_variants: Integers
    workload: ScanWorkload
    endpoints: list[EndpointData]

    @classmethod
    def prepare(cls, scan: Scan, study: StudyInputs) -> Self:
        if isinstance(study.model, ModelToFit):
            scan.check_model(study.model.model_class, study.model.features, None)
        genotypes = study.open_genotypes()
        chosen = choose_variants(genotypes, study.variants)
        work = scan.workload(prepare_genotypes_for_tests(genotypes, scan.filters, scan.hard_calls_for), chosen)
        plan = cls(scan, genotypes, chosen, work, load_endpoints(genotypes, study.people, study.model))
        for cohort in plan.endpoints:
            scan.check_model(cohort.model_class, cohort.features, cohort.data)
        return plan

    def fingerprint(self, cohort: EndpointData, model: FittedModel | None = None) -> Fingerprint:
        analysis = model_fingerprint(cohort.model_class.name, cohort.data, cohort.people) | dosage_fingerprint(
            self.genotypes
        )
        if cohort.data.ranked:
            analysis |= perturbation_fingerprint(cohort.settings, len(cohort.positions))
        return Fingerprint(analysis | (fit_fingerprint(model) if model else {}) | self.scan.options, self._data)

    @cached_property
    def _data(self) -> dict[str, str]:
        return genotype_fingerprint(self.genotypes, self.chosen_variants) | self.workload.digests
