"""What a command must provide to be run as a scan, and a scan whose inputs have been read.

A scan goes through a numbered list of units: variants, sets or regions. A `Scan` says what is tested, and knows no
data. Given the genotype file, it makes a `ScanWorkload`, which cuts the units into blocks and gives a job for each.
A job returns `BlockResults`, which hold the rows.
"""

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
from survscan.scan.null_models import EndpointData, EndpointLoader, ModelSource, ModelToFit, fill_in_sexes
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

# Bytes that a thread's work is taken to need whatever its size, in `ScanWorkload.working_memory`.
THREAD_BASE_BYTES = 30_000_000


@dataclass(frozen=True)
class EndpointTask:
    """What is left to do for one endpoint.

    Attributes:
        model: its fitted null model.
        sample: where the model's people are in the genotype file.
        remaining: the units still to be tested. Those of all endpoints end together, but after an interruption they
            may start at different units.
        check_stop: raises once the run is being stopped. A long job calls it now and then.
    """

    model: FittedModel
    sample: AnalysedPeople
    remaining: range
    check_stop: Callable[[], None]

    @property
    def null_model(self) -> NullModel:
        """The model, for the commands that take `--model` or `--null`, whose models can all score variants."""
        return cast(NullModel, self.model)


@dataclass(frozen=True)
class BlockResults:
    """One endpoint's results for a block of consecutive units.

    Attributes:
        unit_count: the units that the block covers, with any that were skipped.
        rows: the rows to append, by the suffix of each file that gets any. The main table is always there.
        counts: of statuses, filters and so on, from `summaries.count_codes`.
        log_p: the natural logarithm of each test's P, or NaN, for the genomic inflation.
        extremes: what `permute` must remember of the block's resamples. It is None for the other commands.
    """

    unit_count: int
    rows: Mapping[str, Sequence[TableRows]]
    counts: Counter[str]
    log_p: Floats
    extremes: ExceedanceRanges | None = None


# Tests one block, in any thread. It returns the results of one or more endpoints, by the index of their tasks.
BlockJob = Callable[[], dict[int, BlockResults]]


class ScanWorkload(Protocol):
    """The units of a scan of one genotype file, and the jobs that test them.

    A unit's rows must not depend on the range that it is tested in, so that a scan that is split or resumed gives the
    same bytes as one that is not.
    """

    @property
    def digests(self) -> dict[str, str]:
        """Digests of what it read from files, such as sets and weights, for the fingerprint."""

    def units_of_part(self, part: ScanPart) -> range:
        """The units that this part of the scan is to test."""

    def jobs(self, tasks: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        """Jobs that cover the remaining units of every task, with each task's blocks in order."""

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """An upper bound on the bytes that one endpoint's jobs need, beyond the model and the genotype file."""


class Scan(Protocol):
    """What one command tests, and how. That is all it takes to be split, merged, resumed and submitted."""

    command: ClassVar[str]  # such as "assoc"
    unit: ClassVar[str]  # what it goes through: "variants", "sets" or "regions"

    @property
    def headers(self) -> dict[str, list[str]]:
        """The column names of each of its files, by the file's suffix."""

    @property
    def options(self) -> dict[str, str]:
        """All of the command's own options that can change a row, for the fingerprint."""

    @property
    def filters(self) -> VariantFilters: ...

    @property
    def hard_calls_for(self) -> str | None:
        """The command or option that cannot use dosages, if there is one."""

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        """Refuse a model that this scan cannot use. `features` are the model's options, as `compatibility` names them.

        It is called with no `data` before any are read, so that a mistake shows early, and again with each endpoint's.
        """

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> ScanWorkload:
        """Its work on the `chosen` variants, which are given by their numbers in the genotype file."""


@dataclass(frozen=True)
class StudyInputs:
    """What is to be scanned, before any file is read: the genotypes, whom and what to take of them, and the model."""

    open_genotypes: Callable[[], GenotypeFile]
    people: PeopleChoice
    variants: VariantChoice
    model: ModelSource


@dataclass(frozen=True)
class PreparedScan:
    """A scan whose inputs have all been read and checked, but for the genotypes themselves. No model is fitted yet."""

    scan: Scan
    genotypes: GenotypeFile
    chosen_variants: Integers  # by their numbers in the genotype file
    workload: ScanWorkload
    endpoints: list[EndpointData]

    @classmethod
    def prepare(cls, scan: Scan, study: StudyInputs) -> Self:
        """Read the inputs, and refuse any that the scan cannot use."""
        if isinstance(study.model, ModelToFit):
            scan.check_model(study.model.model_class, study.model.features, None)
        genotypes = study.open_genotypes()
        fill_in_sexes(genotypes, study.people, study.model)
        chosen = choose_variants(genotypes, study.variants)
        loader = EndpointLoader(genotypes, study.model)
        genotypes = loader.genotypes
        tested_genotypes = prepare_genotypes_for_tests(genotypes, scan.filters, scan.hard_calls_for)
        workload = scan.workload(tested_genotypes, chosen)
        endpoints = loader.load(study.people)
        for endpoint in endpoints:
            scan.check_model(endpoint.model_class, endpoint.features, endpoint.data)
        return cls(scan=scan, genotypes=genotypes, chosen_variants=chosen, workload=workload, endpoints=endpoints)

    def fingerprint(self, endpoint: EndpointData, model: FittedModel | None = None) -> Fingerprint:
        """All that decides an endpoint's rows. Without the fitted `model`, it has only what is known before the fit."""
        analysis = model_fingerprint(endpoint.model_class.name, endpoint.data, endpoint.people)
        analysis = analysis | dosage_fingerprint(self.genotypes)
        if endpoint.data.ranked:
            analysis |= perturbation_fingerprint(endpoint.settings, len(endpoint.positions))
        if model is not None:
            analysis |= fit_fingerprint(model)
        return Fingerprint(analysis=analysis | self.scan.options, data=self._data_fingerprint)

    @cached_property
    def _data_fingerprint(self) -> dict[str, str]:
        return genotype_fingerprint(self.genotypes, self.chosen_variants) | self.workload.digests
