"""`survscan sets`: test each gene, set or sliding window.

A job is one batch of neighbouring sets, from `set_batches`. It filters the batch's variants, scores them once, and
tests each set on its own share of the scores.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.association.sets.set_tester import MAX_SET_VARIANTS, ScoredBatch, SetResult, SetStatus, SetTester
from survscan.association.sets.set_tests import PERMUTATION_TAILS, SetMethod
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.errors import UsageError
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import MEMBER_COLUMNS, SKIPPED_COLUMNS, member_rows, set_columns, set_rows
from survscan.io.results.sidecar import MEMBERS_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX, ScanPart
from survscan.io.text.table_text import TableRows
from survscan.models.interfaces import FittedModel, PermutableModel
from survscan.models.rank.rank_model import RankModel
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import CLUSTER, WEIGHT, feature_in_words, refuse_conflicts
from survscan.scan.kinds.set_batches import (
    SMALL_BATCH_VARIANTS,
    FilteredBatch,
    SetBatch,
    SetVariantFilter,
    batches_of_sets,
    no_windows,
)
from survscan.scan.parts.splitting import split_by_cost
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import naming_fingerprint, options_fingerprint
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import SlidingWindows, VariantsByPosition
from survscan.study.sets.variant_weights import FrequencyWeights, ListedWeights, choose_weight_function
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.variant_naming import ids_or_places, label_reader

log = logging.getLogger(__name__)

# People times permutations. That many residuals take 2 GB.
_MAX_PERMUTED_RESIDUALS = 500_000_000
# People times variants. That many dosages take 4 GB.
_MAX_DOSAGES_IN_SET = 1 << 30
# When a scan is split into parts, a set costs as much as its own variants and this many more.
_SET_OVERHEAD_IN_VARIANTS = 10
# What a thread is taken to need whatever the size of its sets.
_THREAD_BASE_BYTES = 200_000_000


@dataclass(frozen=True)
class SetScan:
    """The `Scan` of `survscan sets`.

    Attributes:
        filters: which variants enter no set.
        sets: where the sets come from.
        weights: a function of the minor allele's frequency, or a file with a weight for each variant.
        method: the tests, and how their P are found.
        list_variants: whether to write the variants of each set too.
        resamples_given: whether --resamples was given for --pvalue, and not as the perturbations of a rank model that
            is to be fitted.
        variant_ids: which variants are written under their places, as --variant-ids says.
    """

    command: ClassVar[str] = "sets"
    unit: ClassVar[str] = "sets"

    filters: VariantFilters
    sets: SlidingWindows | SetFile
    weights: FrequencyWeights | Path
    method: SetMethod
    list_variants: bool
    resamples_given: bool = False
    variant_ids: str | None = None

    @property
    def headers(self) -> dict[str, list[str]]:
        headers = {TABLE_SUFFIX: set_columns(self.method), SKIPPED_SUFFIX: SKIPPED_COLUMNS}
        if self.list_variants:
            headers[MEMBERS_SUFFIX] = MEMBER_COLUMNS
        return headers

    @property
    def options(self) -> dict[str, str]:
        method_options = asdict(self.method)
        # These two are stored as the command line spells them.
        method_options["test"] = ",".join(method_options.pop("tests"))
        method_options["kernel"] = "ibs" if method_options.pop("ibs") else "linear"
        options = options_fingerprint(
            **asdict(self.filters),
            **method_options,
            **self.sets.fingerprint_settings,
            weights="a file" if isinstance(self.weights, Path) else str(self.weights),
            list_variants=self.list_variants,
        )
        return options | naming_fingerprint(self.variant_ids)

    @property
    def hard_calls_for(self) -> str | None:
        if self.method.coding != Coding.ADDITIVE:
            return f"--coding {self.method.coding.name.lower()}"
        return "--kernel ibs" if self.method.ibs else None

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(features)
        _check_model_has_method(model, self.method)
        if model is RankModel and self.method.pvalue == "resample":
            _check_perturbation_p_value(self.method, self.resamples_given)
        if data is not None:
            _check_permutations_fit_in_memory(len(data.time), self.method)
        _check_sandwich_was_requested(features, self.method)

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_SetWorkload":
        return _SetWorkload(self, genotypes, chosen)


class _TestedSets(NamedTuple):
    results: list[SetResult]  # one for each set of a batch
    member_rows: list[TableRows]  # with --list-variants


class _SetWorkload:
    """A `ScanWorkload` whose units are sets."""

    def __init__(self, scan: SetScan, genotypes: GenotypeFile, chosen: Integers) -> None:
        self._scan = scan
        self._genotypes = genotypes
        self._read_labels = label_reader(genotypes, scan.variant_ids)
        if isinstance(scan.sets, SlidingWindows) and not len(chosen):
            self._sets = no_windows(genotypes)
        else:
            self._sets = scan.sets.build_sets(VariantsByPosition(genotypes, chosen))
        in_some_set = int(np.count_nonzero(self._sets.first_set_of_variant >= 0))
        if in_some_set < len(chosen):
            log.info("%s variants left: %s are in no set", f"{in_some_set:,}", f"{len(chosen) - in_some_set:,}")
        self._weight_function = choose_weight_function(
            scan.weights, genotypes, signed=not scan.method.ibs, set_file_weights=self._sets.weights
        )
        self._max_set_variants = MAX_SET_VARIANTS
        if genotypes.has_dosages:
            self._max_set_variants = min(MAX_SET_VARIANTS, _MAX_DOSAGES_IN_SET // len(genotypes.people))

    @property
    def digests(self) -> dict[str, str]:
        if isinstance(self._weight_function, ListedWeights):
            return self._sets.digests | {"the weights": self._weight_function.digest}
        return self._sets.digests

    def units_of_part(self, part: ScanPart) -> range:
        return split_by_cost(part, self._sets.sizes + _SET_OVERHEAD_IN_VARIANTS)

    def jobs(self, tasks: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        """One endpoint after another, since the batches, and so the last digits, depend on its number of people."""
        for task_index, task in enumerate(tasks):
            variant_filter = SetVariantFilter(
                genotypes=self._genotypes,
                sample=task.sample,
                filters=self._scan.filters,
                coding=self._scan.method.coding,
                weight_function=self._weight_function,
                read_labels=self._read_labels,
            )
            tester = SetTester(task.null_model, task.sample, self._scan.method)
            for batch in batches_of_sets(self._sets, task.remaining, task.sample.size, self._max_set_variants):
                yield partial(self._test_batch, task_index, batch, variant_filter, tester)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """For the largest set as it is listed. The filters may leave it far fewer variants."""
        method = self._scan.method
        genotypes = self._genotypes
        people = len(data.time)
        largest_set = int(self._sets.sizes.max(initial=0))
        variants = min(max(largest_set, SMALL_BATCH_VARIANTS), self._max_set_variants)
        columns = 2 * variants if method.ibs else variants
        permutations = method.resamples if method.pvalue in PERMUTATION_TAILS else 0

        call_bytes = variants * people
        if genotypes.has_dosages:
            call_bytes += 2 * variants * genotypes.row_bytes
        covariance_bytes = 64 * columns**2  # with its copies
        permuted_score_bytes = 16 * columns * permutations
        thread_bytes = _THREAD_BASE_BYTES + call_bytes + covariance_bytes + permuted_score_bytes
        permuted_residual_bytes = 4 * people * permutations
        set_index_bytes = 48 * (len(self._sets) + genotypes.variant_count)
        return threads * thread_bytes + permuted_residual_bytes + set_index_bytes

    def _test_batch(
        self, task_index: int, batch: SetBatch, variant_filter: SetVariantFilter, tester: SetTester
    ) -> dict[int, BlockResults]:
        filtered = FilteredBatch(batch, variant_filter)
        results, rows_of_members = self._test_sets(batch, filtered, tester)
        counts = count_codes("filter", SkipReason, filtered.reasons[batch.first_seen])
        counts += count_codes("status", SetStatus, [result.status for result in results])
        rows = {
            TABLE_SUFFIX: [set_rows([variant_set.label for variant_set in batch.sets], results, self._scan.method)],
            SKIPPED_SUFFIX: filtered.skipped_rows(),
            MEMBERS_SUFFIX: rows_of_members,
        }
        log_p = np.array([result.log_p for result in results])
        return {task_index: BlockResults(unit_count=len(results), rows=rows, counts=counts, log_p=log_p)}

    def _test_sets(self, batch: SetBatch, filtered: FilteredBatch, tester: SetTester) -> _TestedSets:
        method = self._scan.method
        passing_count = len(filtered.variant_numbers)
        if not passing_count:
            return _TestedSets([SetResult.untested(method, SetStatus.EMPTY)] * len(batch.sets), [])
        if passing_count > self._max_set_variants:  # such a batch has only one set
            too_large = SetResult.untested(method, SetStatus.TOO_LARGE, passing_count, filtered.minor_copies)
            return _TestedSets([too_large], [])

        calls = filtered.calls()
        scored = ScoredBatch(tester, calls, filtered.weights)
        informative = scored.scores.informative
        filtered.skip_after_all(np.flatnonzero(~informative), calls, SkipReason.COLLINEAR)
        # For each variant of the batch, its index among those that were scored, or −1 if it enters no test.
        scored_index = np.full(len(batch.variant_numbers), -1)
        scored_index[filtered.places[informative]] = np.flatnonzero(informative)
        names = ids_or_places(self._read_labels(filtered.variant_numbers)) if self._scan.list_variants else None

        tested = _TestedSets([], [])
        for variant_set in batch.sets:
            members = scored_index[batch.variant_numbers.searchsorted(variant_set.numbers)]
            members = members[members >= 0]
            weights = filtered.weights[members]
            if isinstance(self._weight_function, ListedWeights):
                weights = self._weight_function.in_set(variant_set.label.name, filtered.variant_numbers[members])
                members = members[weights != 0]
                weights = weights[weights != 0]
            tested.results.append(scored.test(variant_set.label.name, members, weights))
            if names is not None:
                rows = member_rows(
                    variant_set.label,
                    names=names.take(members),
                    calls=calls.take(members),
                    weights=weights,
                    chisq=scored.scores.chisq(members),
                )
                tested.member_rows.append(rows)
        return tested


def _check_model_has_method(model: type[FittedModel], method: SetMethod) -> None:
    if method.variance not in model.supported_variances:
        suitable = " or ".join(name for name, other in MODELS.items() if method.variance in other.supported_variances)
        raise UsageError(
            f"--variance {method.variance} is defined for --model {suitable}, and this model is {model.name}"
        )
    if method.pvalue in PERMUTATION_TAILS and not issubclass(model, PermutableModel):
        raise UsageError(
            f"--pvalue {method.pvalue} needs --model copula: the residuals of {model.name} are not exchangeable"
        )


def _check_perturbation_p_value(method: SetMethod, resamples_given: bool) -> None:
    if method.tail != Tail.NORMAL:
        raise UsageError(
            "with --model rank, --pvalue resample needs --tail normal: the perturbations are draws of the published "
            "statistic, and not of the default one"
        )
    if resamples_given:
        raise UsageError("--null holds the perturbations of a rank model, so give --resamples to survscan null")


def _check_permutations_fit_in_memory(people: int, method: SetMethod) -> None:
    if method.pvalue in PERMUTATION_TAILS and people * method.resamples > _MAX_PERMUTED_RESIDUALS:
        raise UsageError(
            f"{method.resamples:,} permutations of {people:,} people are too many to hold. "
            f"Give --resamples {_MAX_PERMUTED_RESIDUALS // people} or fewer, or use --pvalue exact."
        )


def _check_sandwich_was_requested(features: set[str], method: SetMethod) -> None:
    sandwich_features = features & {CLUSTER, WEIGHT}
    requested = method.variance == Variance.ROBUST and method.tail == Tail.NORMAL
    if sandwich_features and not requested:
        raise UsageError(
            f"with {feature_in_words(min(sandwich_features))}, sets have only the sandwich variance, whose P is too "
            "small for rare variants. Ask for it with --variance robust --tail normal. For relatives, --kinship is "
            "calibrated."
        )
