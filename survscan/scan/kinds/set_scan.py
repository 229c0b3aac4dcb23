"""`survscan sets`: test each gene, set or sliding window."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np

from survscan.arrays import Integers
from survscan.association.sets.set_tester import MAX_SET_VARIANTS, ScoredBatch, SetResult, SetStatus, SetTester
from survscan.association.sets.set_tests import PERMUTATION_TAILS, SetMethod
from survscan.association.variants.variant_results import Tail
from survscan.choices import Coding, Variance
from survscan.errors import UsageError
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.result_columns import MEMBER_COLUMNS, SKIPPED_COLUMNS, member_rows, set_columns, set_rows
from survscan.io.results.sidecar import MEMBERS_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX, ScanPart, digest
from survscan.models.interfaces import FittedModel, PermutableModel
from survscan.models.rank.rank_model import RankModel
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import CLUSTER, WEIGHT, feature_in_words, refuse_conflicts
from survscan.scan.kinds.set_batches import Screen, SetBatch, batches
from survscan.scan.parts.splitting import split_by_cost
from survscan.scan.plan import BlockJob, BlockResults, EndpointTask
from survscan.scan.summaries import count_codes
from survscan.study.fingerprints import options_fingerprint
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import SlidingWindows, VariantsByPosition
from survscan.study.sets.variant_weights import FrequencyWeights, ListedWeights, choose_weight_function
from survscan.study.variants.filters import SkipReason, VariantFilters

log = logging.getLogger(__name__)

_MAX_PERMUTED_RESIDUALS = 500_000_000  # residuals, which take 2 GB
_MAX_DOSAGES_IN_SET = 1 << 30  # in a set, which take 4 GB
_OVERHEAD = 10  # of a set, in variants


@dataclass(frozen=True)
class SetScan:
    command: ClassVar[str] = "sets"
    unit: ClassVar[str] = "sets"

    filters: VariantFilters
    sets: SlidingWindows | SetFile
    weights: FrequencyWeights | Path
    method: SetMethod
    list_variants: bool
    resamples_given: bool = False  # for --pvalue, and not as the perturbations of a rank model that is to be fitted

    @property
    def headers(self) -> dict[str, list[str]]:
        columns = {TABLE_SUFFIX: set_columns(self.method), SKIPPED_SUFFIX: SKIPPED_COLUMNS}
        columns |= {MEMBERS_SUFFIX: MEMBER_COLUMNS} if self.list_variants else {}
        return columns

    @property
    def options(self) -> dict[str, str]:
        method, which, weights = asdict(self.method), self.sets.fingerprint_settings, self.weights
        method |= {"test": ",".join(method.pop("tests")), "kernel": "ibs" if method.pop("ibs") else "linear"}
        how = "a file" if isinstance(weights, Path) else str(weights)
        return options_fingerprint(
            **asdict(self.filters), **method, **which, weights=how, list_variants=self.list_variants
        )

    @property
    def hard_calls_for(self) -> str | None:
        if self.method.coding != Coding.ADDITIVE:
            return f"--coding {self.method.coding.name.lower()}"
        return "--kernel ibs" if self.method.ibs else None

    def check_model(self, model: type[FittedModel], features: set[str], data: SurvivalData | None) -> None:
        refuse_conflicts(features)
        _refuse_unsuited(model, self.method)
        if model is RankModel and self.method.pvalue == "resample":
            _check_perturbation_p_value(self.method, self.resamples_given)
        _refuse_many_permutations(len(data.time) if data else 0, self.method)
        if (self.method.variance, self.method.tail) != (Variance.ROBUST, Tail.NORMAL):
            for option in sorted(features & {CLUSTER, WEIGHT}):
                raise UsageError(
                    f"with {feature_in_words(option)}, sets have only the sandwich variance, whose P is too small "
                    "for rare variants. Ask for it with --variance robust --tail normal. For relatives, --kinship is "
                    "calibrated."
                )

    def workload(self, genotypes: GenotypeFile, chosen: Integers) -> "_Work":
        return _Work(self, genotypes, chosen)


class _Work:
    def __init__(self, scan: SetScan, genotypes: GenotypeFile, chosen: Integers) -> None:
        self._scan, self._genotypes = scan, genotypes
        self._layout = scan.sets.build_sets(VariantsByPosition(genotypes, chosen))
        held = int(np.count_nonzero(self._layout.first_set_of_variant >= 0))
        if held < len(chosen):
            log.info("%s variants left: %s are in no set", f"{held:,}", f"{len(chosen) - held:,}")
        self._weigh = choose_weight_function(
            scan.weights, genotypes, signed=not scan.method.ibs, set_file_weights=self._layout.weights
        )

    @property
    def digests(self) -> dict[str, str]:
        listed = {"the weights": digest(self._weigh.weights)} if isinstance(self._weigh, ListedWeights) else {}
        return self._layout.digests | listed

    def rows_of_part(self, part: ScanPart) -> range:
        return split_by_cost(part, self._layout.sizes + _OVERHEAD)

    def jobs(self, shares: Sequence[EndpointTask]) -> Iterator[BlockJob]:
        """One endpoint after another: the batches, and so the last digits, depend on its number of people."""
        scan = self._scan
        for number, share in enumerate(shares):
            screen = Screen(self._genotypes, share.sample, scan.filters, scan.method.coding, self._weigh)
            tester = SetTester(share.null, share.sample, scan.method)
            for batch in batches(self._layout, share.span, share.sample.size, _most_variants(self._genotypes)):
                yield partial(_test, number, batch, screen, tester, scan.list_variants)

    def working_memory(self, data: SurvivalData, threads: int) -> int:
        """A set's calls, and copies of its covariance. Filters may leave far fewer variants."""
        method, genotypes = self._scan.method, self._genotypes
        variants = min(max(int(self._layout.sizes.max(initial=0)), 128), _most_variants(genotypes))
        people, columns = len(data.time), variants * (2 if method.ibs else 1)
        resamples = method.resamples if method.pvalue in PERMUTATION_TAILS else 0
        dosages = 2 * variants * genotypes.row_bytes * genotypes.has_dosages
        each = 200_000_000 + variants * people + dosages + 64 * columns**2 + 16 * columns * resamples
        return threads * each + 4 * people * resamples + 48 * (len(self._layout) + genotypes.variant_count)


def _most_variants(genotypes: GenotypeFile) -> int:
    return (
        min(MAX_SET_VARIANTS, _MAX_DOSAGES_IN_SET // len(genotypes.people))
        if genotypes.has_dosages
        else MAX_SET_VARIANTS
    )


def _refuse_unsuited(model: type[FittedModel], method: SetMethod) -> None:
    if method.variance not in model.supported_variances:
        able = " or ".join(name for name, other in MODELS.items() if method.variance in other.supported_variances)
        raise UsageError(f"--variance {method.variance} is defined for --model {able}, and this model is {model.name}")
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


def _refuse_many_permutations(people: int, method: SetMethod) -> None:
    if method.pvalue in PERMUTATION_TAILS and people * method.resamples > _MAX_PERMUTED_RESIDUALS:
        raise UsageError(
            f"{method.resamples:,} permutations of {people:,} people are too many to hold. "
            f"Give --resamples {_MAX_PERMUTED_RESIDUALS // people} or fewer, or use --pvalue exact."
        )


def _test(
    share: int, batch: SetBatch, screen: Screen, tester: SetTester, list_variants: bool
) -> dict[int, BlockResults]:
    method, left, members = tester.method, screen(batch), []
    if not len(left.numbers):
        results = [SetResult.untested(method, SetStatus.EMPTY)] * len(batch.sets)
    elif len(left.numbers) > _most_variants(screen.genotypes):
        results = [SetResult.untested(method, SetStatus.TOO_LARGE, len(left.numbers), left.copies)]
    else:
        calls = left.calls()
        scored, results = ScoredBatch(tester, calls, left.weights), []
        left.skip(np.flatnonzero(~scored.scores.informative), calls, SkipReason.COLLINEAR)
        place = np.full(len(batch.numbers), -1)
        place[left.rows[scored.scores.informative]] = np.flatnonzero(scored.scores.informative)
        names = screen.genotypes.variants(left.numbers).name if list_variants else None
        for one in batch.sets:
            used = place[batch.numbers.searchsorted(one.numbers)]
            used = used[used >= 0]
            results.append(scored.test(one.label.name, used))
            if names is not None:
                figures = left.weights[used], scored.scores.chisq(used)
                members.append(member_rows(one.label, names.take(used), calls.take(used), *figures))
    rows = set_rows([one.label for one in batch.sets], results, method)
    by_file = {TABLE_SUFFIX: [rows], SKIPPED_SUFFIX: left.skipped_rows(), MEMBERS_SUFFIX: members}
    counts = count_codes("filter", SkipReason, left.reasons[batch.new]) + count_codes(
        "status", SetStatus, [x.status for x in results]
    )
    return {share: BlockResults(len(results), by_file, counts, np.array([result.log_p for result in results]))}
