"""The options that say which sets of variants to test, and how."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.choices import Coding, Variance
from survscan.commands.options.declarations import Option, option_spelling, split_list
from survscan.commands.options.model_options import NullOption
from survscan.commands.options.variant_options import TailName, TailOption
from survscan.errors import UsageError, quoted
from survscan.io.text.memory_files import as_path

if TYPE_CHECKING:
    from survscan.association.sets.set_tests import SetMethod
    from survscan.study.sets.listed_sets import SetFile
    from survscan.study.sets.variant_sets import SlidingWindows
    from survscan.study.sets.variant_weights import FrequencyWeights

SetsFormatName = Literal["ranges", "bed", "list", "plink", "regenie", "saige"]
KernelName = Literal["linear", "ibs"]
PValueName = Literal["exact", "saddlepoint", "moments", "resample", "permutation", "permutation-moments"]
_OneColumnCoding = Literal[Coding.ADDITIVE, Coding.DOMINANT, Coding.RECESSIVE]

_LONGEST = 10**12  # variants or kilobases, which is beyond any genome and still fits in 64 bits
_DEFAULT_RESAMPLES = 10_000
_MIN_RESAMPLES_FOR_MOMENTS = 100
_DEFAULT_WEIGHTS = "beta:1,25"
_RANDOM_P_VALUES = ("resample", "permutation", "permutation-moments")
_OPTION_NEEDED_BY = {
    "step": "window",
    "step_kb": "window_kb",
    "sets_format": "sets",
    "border_kb": "sets",
    "annotation": "sets",
}

_sets = partial(Option, "Sets")
_test = partial(Option, "Test")


@dataclass(frozen=True)
class SetOptions:
    """The sets: sliding windows, or those in a file."""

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
    sets_format: Annotated[SetsFormatName | None, _sets(None, "The form of that file.", show_default="detected")] = None
    border_kb: Annotated[float | None, _sets("KB", "Widen each range on both sides.", min=0, max=_LONGEST)] = None
    annotation: Annotated[str | None, _sets("LIST", "Only variants with these annotations in a SAIGE file.")] = None

    @property
    def any_given(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def source_count(self) -> int:
        """How many of --window, --window-kb and --sets were given."""
        return sum(value is not None for value in (self.window, self.window_kb, self.sets))

    def set_source(self, takes_weights: bool = True, pools_every_variant: bool = False) -> "SlidingWindows | SetFile":
        """Where the sets come from. The arguments are those of `SetFile`."""
        from survscan.study.sets.listed_sets import SetFile
        from survscan.study.sets.variant_sets import SlidingWindows

        for name, needed in _OPTION_NEEDED_BY.items():
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise UsageError(f"{option_spelling(name)} goes with {option_spelling(needed)}")
        if self.source_count != 1:
            raise UsageError("give one of --window, --window-kb and --sets")
        if self.window:
            return SlidingWindows(size=self.window, step=self.step or self.window, in_bases=False)
        if self.window_kb:
            step_kb = self.step_kb or self.window_kb
            return SlidingWindows(size=round(1000 * self.window_kb), step=round(1000 * step_kb), in_bases=True)
        assert self.sets
        return SetFile(
            path=self.sets,
            file_format=self.sets_format,
            border_bp=None if self.border_kb is None else round(1000 * self.border_kb),
            annotations=split_list(self.annotation, "--annotation"),
            takes_weights=takes_weights,
            pools_every_variant=pools_every_variant,
        )


@dataclass(frozen=True)
class SetTestOptions:
    """The tests of each set, and the weights of its variants."""

    null: NullOption = None
    test: Annotated[str, _test("LIST", "Any of kernel,burden,skato,acat,minp. P combines them.")] = "kernel"
    kernel: Annotated[KernelName, _test(None, "The similarity of two people, for kernel and skato.")] = "linear"
    weights: Annotated[
        str | Path | None,
        _test(
            "W",
            "beta:A,B, flat, power:X, or a file of variants and weights.",
            show_default=f"those in --sets, or else {_DEFAULT_WEIGHTS}",
        ),
    ] = None
    coding: Annotated[_OneColumnCoding, _test(None, "How copies of the minor allele enter the model.")] = (
        Coding.ADDITIVE
    )
    variance: Annotated[Variance, _test(None, "The covariance of the scores.")] = Variance.MODEL
    tail: TailOption = None
    pvalue: Annotated[PValueName, _test(None, "How the kernel test gets its p-value.")] = "exact"
    resamples: Annotated[
        int | None,
        _test("B", "The draws of --pvalue, or the perturbations of --model rank.", min=1, show_default="10000; 1000"),
    ] = None
    list_variants: Annotated[bool, _test(None, "Write each set's variants to OUT.sets.variants.tsv.")] = False

    def set_method(self, seed: int) -> "SetMethod":
        """Check that the options go together, and describe the tests."""
        from survscan.association.sets.set_tests import SET_TESTS, SetMethod
        from survscan.association.variants.variant_results import Tail

        tests = set(split_list(self.test, "--test"))
        unknown = tests - SET_TESTS.keys()
        if unknown:
            raise UsageError(
                f"--test {quoted(min(unknown))} is not a test of sets. Choose from {', '.join(SET_TESTS)}."
            )
        self._refuse_idle_options(tests)
        return SetMethod(
            tests=tuple(test for test in SET_TESTS if test in tests),
            ibs=self.kernel == "ibs",
            coding=self.coding,
            tail=Tail[self._tail_name().upper()],
            variance=self.variance,
            pvalue=self.pvalue,
            resamples=self.resamples or _DEFAULT_RESAMPLES,
            seed=seed,
        )

    def weight_source(self) -> "FrequencyWeights | Path":
        """The function of the minor allele frequency that --weights names, or else its file."""
        from survscan.study.sets.variant_weights import FrequencyWeights

        weights = self.weights or _DEFAULT_WEIGHTS
        if weights == "flat":
            return FrequencyWeights()
        family, _, parameter_text = str(weights).partition(":")
        if family not in ("beta", "power", "flat"):
            return as_path(weights)
        try:
            parameters = [float(number) for number in parameter_text.split(",")]
        except ValueError:
            parameters = []
        if family == "beta" and len(parameters) == 2 and all(0 < shape <= 1000 for shape in parameters):
            return replace(FrequencyWeights.beta(*parameters), is_default=self.weights is None)
        if family == "power" and len(parameters) == 1 and abs(parameters[0]) <= 10:
            return FrequencyWeights(parameters[0])
        raise UsageError(
            f"--weights {quoted(weights)} is not valid. Give beta:A,B with both above 0 and at most 1000, "
            "power:X with X from -10 to 10, flat, or a file."
        )

    def _tail_name(self) -> TailName:
        if self.variance != Variance.UNCENTRED:
            return self.tail or "saddlepoint"
        if self.tail == "saddlepoint":
            raise UsageError("--variance uncentred is the published statistic, which has no --tail saddlepoint")
        return "normal"

    def _refuse_idle_options(self, tests: set[str]) -> None:
        if self.kernel != "linear" and not tests & {"kernel", "skato"}:
            raise UsageError(f"--kernel {self.kernel} needs --test kernel or skato")
        if self.pvalue != "exact" and "kernel" not in tests:
            raise UsageError(f"--pvalue {self.pvalue} needs --test kernel")
        if self.resamples is not None and self.pvalue not in _RANDOM_P_VALUES:
            raise UsageError(
                "--resamples needs --pvalue resample, permutation or permutation-moments, or else --model rank. "
                "A saved model holds its perturbations."
            )
        resamples = self.resamples or _DEFAULT_RESAMPLES
        if self.pvalue == "permutation-moments" and resamples < _MIN_RESAMPLES_FOR_MOMENTS:
            raise UsageError(
                f"--pvalue {self.pvalue} needs --resamples {_MIN_RESAMPLES_FOR_MOMENTS} or more, to estimate a kurtosis"
            )
        if self.variance == Variance.UNCENTRED and tests != {"kernel"}:
            raise UsageError(
                "--variance uncentred is the published kernel statistic, and goes with --test kernel alone"
            )
        if self.weights not in (None, "flat") and tests == {"minp"} and not self.list_variants:
            raise UsageError("--test minp uses no weights, so --weights would do nothing")
