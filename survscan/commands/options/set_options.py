"""The options that say which sets to test, and how."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from survscan.commands.options.study_options import Null, TailName, TailOption, option, split
from survscan.errors import UsageError, quoted

if TYPE_CHECKING:
    from survscan.association.sets.set_tests import SetMethod
    from survscan.study.sets.listed_sets import SetFile
    from survscan.study.sets.variant_sets import SlidingWindows
    from survscan.study.sets.variant_weights import FrequencyWeights

_sets, _test = partial(option, "Sets"), partial(option, "Test")
_LONGEST = 10**12
_RESAMPLES = 10_000
_FOR_MOMENTS = 100
_WEIGHTS = "beta:1,25"
_SHOWN_WEIGHTS = f"those in --sets, or else {_WEIGHTS}"


class SetsFormat(StrEnum):
    ranges = "ranges"
    bed = "bed"
    list = "list"
    plink = "plink"
    regenie = "regenie"
    saige = "saige"


class Kernel(StrEnum):
    linear = "linear"
    ibs = "ibs"


class Coding(StrEnum):
    additive = "additive"
    dominant = "dominant"
    recessive = "recessive"


class Variance(StrEnum):
    model = "model"
    robust = "robust"
    uncentred = "uncentred"


class PValue(StrEnum):
    exact = "exact"
    saddlepoint = "saddlepoint"
    moments = "moments"
    resample = "resample"
    permutation = "permutation"
    permutation_moments = "permutation-moments"


_PERMUTING = (PValue.permutation, PValue.permutation_moments)


@dataclass(frozen=True)
class SetOptions:
    window: Annotated[int | None, _sets("N", "Sliding windows of this many variants.", min=1, max=_LONGEST)] = None
    step: Annotated[
        int | None, _sets("N", "Variants between their starts.", min=1, max=_LONGEST, show_default="--window")
    ] = None
    window_kb: Annotated[float | None, _sets("KB", "Sliding windows of this length.", min=0.001, max=_LONGEST)] = None
    step_kb: Annotated[
        float | None,
        _sets("KB", "The distance between their starts.", min=0.001, max=_LONGEST, show_default="--window-kb"),
    ] = None
    sets: Annotated[Path | None, _sets("FILE", "Ranges, a list, or the sets of PLINK, REGENIE or SAIGE.")] = None
    sets_format: Annotated[SetsFormat | None, _sets(None, "The form of that file.", show_default="detected")] = None
    border_kb: Annotated[float | None, _sets("KB", "Widen each range on both sides.", min=0, max=_LONGEST)] = None
    annotation: Annotated[str | None, _sets("LIST", "Only variants with these annotations in a SAIGE file.")] = None

    @property
    def given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def source(self, takes_weights: bool = True) -> "SlidingWindows | SetFile":
        from survscan.study.sets.listed_sets import SetFile
        from survscan.study.sets.variant_sets import SlidingWindows

        needs = {
            "step": "window",
            "step_kb": "window_kb",
            "sets_format": "sets",
            "border_kb": "sets",
            "annotation": "sets",
        }
        for name, needed in needs.items():
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise UsageError(f"--{name} goes with --{needed}".replace("_", "-"))
        if [self.window, self.window_kb, self.sets].count(None) == 2:
            if self.window:
                return SlidingWindows(self.window, self.step or self.window, in_bases=False)
            if self.window_kb:
                size, step = (round(1000 * kb) for kb in (self.window_kb, self.step_kb or self.window_kb))
                return SlidingWindows(size, step, in_bases=True)
            if self.sets:
                border = None if self.border_kb is None else round(1000 * self.border_kb)
                return SetFile(
                    self.sets, self.sets_format, border, split(self.annotation, "--annotation"), takes_weights
                )
        raise UsageError("give one of --window, --window-kb and --sets")


@dataclass(frozen=True)
class SetTestOptions:
    null: Null = None
    test: Annotated[str, _test("LIST", "Any of kernel,burden,skato,acat,minp. P combines them.")] = "kernel"
    kernel: Annotated[Kernel, _test(None, "The similarity of two people, for kernel and skato.")] = Kernel.linear
    weights: Annotated[
        str | None,
        _test("W", "beta:A,B, flat, power:X, or a file of variants and weights.", show_default=_SHOWN_WEIGHTS),
    ] = None
    coding: Annotated[Coding, _test(None, "How copies of the minor allele enter the model.")] = Coding.additive
    variance: Annotated[Variance, _test(None, "The covariance of the scores.")] = Variance.model
    tail: TailOption = None
    pvalue: Annotated[PValue, _test(None, "How the kernel test gets its p-value.")] = PValue.exact
    resamples: Annotated[
        int | None,
        _test("B", "The draws of --pvalue, or the perturbations of --model rank.", min=1, show_default="10000; 1000"),
    ] = None
    list_variants: Annotated[
        bool, _test(None, "Write each set's variants to OUT.sets.variants.tsv.", "--list-variants")
    ] = False

    def method(self, seed: int) -> "SetMethod":
        from survscan import choices
        from survscan.association.sets.set_tests import SET_TESTS, SetMethod

        asked = set(split(self.test, "--test"))
        for unknown in sorted(asked - SET_TESTS.keys()):
            raise UsageError(f"--test {quoted(unknown)} is not a test of sets. Choose from {', '.join(SET_TESTS)}.")
        self._refuse_idle_options(asked)
        return SetMethod(
            tests=tuple(test for test in SET_TESTS if test in asked),
            ibs=self.kernel == Kernel.ibs,
            coding=choices.Coding[self.coding.upper()],
            tail=self._tail().chosen(),
            variance=choices.Variance(self.variance),
            pvalue=str(self.pvalue),
            resamples=self.resamples or _RESAMPLES,
            seed=seed,
        )

    def weight_source(self) -> "FrequencyWeights | Path":
        from survscan.study.sets.variant_weights import FrequencyWeights

        text = self.weights or _WEIGHTS
        kind, _, rest = text.partition(":")
        if text == "flat":
            return FrequencyWeights()
        if kind not in ("beta", "power", "flat"):
            return Path(text)
        try:
            numbers = [float(number) for number in rest.split(",")]
        except ValueError:
            numbers = []
        if kind == "beta" and len(numbers) == 2 and all(0 < number <= 1000 for number in numbers):
            return replace(FrequencyWeights.beta(*numbers), is_default=self.weights is None)
        if kind == "power" and len(numbers) == 1 and abs(numbers[0]) <= 10:
            return FrequencyWeights(numbers[0])
        raise UsageError(
            f"--weights {quoted(text)} is not valid. Give beta:A,B with both above 0 and at most 1000, "
            "power:X with X from -10 to 10, flat, or a file."
        )

    def _tail(self) -> TailName:
        if self.variance != Variance.uncentred:
            return self.tail or TailName.saddlepoint
        if self.tail == TailName.saddlepoint:
            raise UsageError("--variance uncentred is the published statistic, which has no --tail saddlepoint")
        return TailName.normal

    def _refuse_idle_options(self, tests: set[str]) -> None:
        if self.kernel != Kernel.linear and not tests & {"kernel", "skato"}:
            raise UsageError(f"--kernel {self.kernel} needs --test kernel or skato")
        if self.pvalue != PValue.exact and "kernel" not in tests:
            raise UsageError(f"--pvalue {self.pvalue} needs --test kernel")
        if self.resamples is not None and self.pvalue not in (PValue.resample, *_PERMUTING):
            raise UsageError(
                "--resamples needs --pvalue resample, permutation or permutation-moments, or else --model rank. "
                "A saved model holds its perturbations."
            )
        if self.pvalue == PValue.permutation_moments and (self.resamples or _RESAMPLES) < _FOR_MOMENTS:
            raise UsageError(f"--pvalue {self.pvalue} needs --resamples {_FOR_MOMENTS} or more, to estimate a kurtosis")
        if self.variance == Variance.uncentred and tests != {"kernel"}:
            raise UsageError(
                "--variance uncentred is the published kernel statistic, and goes with --test kernel alone"
            )
        if self.weights not in (None, "flat") and tests == {"minp"} and not self.list_variants:
            raise UsageError("--test minp uses no weights, so --weights would do nothing")
