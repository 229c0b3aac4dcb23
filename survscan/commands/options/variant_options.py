"""The options that say how to test single variants."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.choices import Coding
from survscan.commands.options.declarations import Option
from survscan.commands.options.model_options import NullOption
from survscan.errors import UsageError
from survscan.scan import compatibility

if TYPE_CHECKING:
    from survscan.io.results.result_columns import AssocTable

VariantTestName = Literal["score", "wald", "lrt", "firth", "robust", "cox-snell"]
TailName = Literal["saddlepoint", "normal"]
MissingName = Literal["mean", "drop"]

_DEFAULT_REFIT_BELOW = 1e-5
_DEFAULT_MIN_EVENTS = 5

_test = partial(Option, "Test")
_columns = partial(Option, "More columns")

TailOption = Annotated[
    TailName | None,
    _test(None, "The normal tail is too small for rare variants, and trusts the model.", show_default="saddlepoint"),
]


@dataclass(frozen=True)
class VariantTestOptions:
    """The test of each variant, and the columns that are added to its row."""

    null: NullOption = None
    test: Annotated[VariantTestName, _test(None, "The test.")] = "score"
    tail: TailOption = None
    coding: Annotated[Coding, _test(None, "How a genotype enters the model.")] = Coding.ADDITIVE
    missing: Annotated[MissingName, _test(None, "Give a missing call the mean, or leave the person out.")] = "mean"
    interaction: Annotated[str | None, _test("COL", "Test the variant's product with this covariate.")] = None
    min_events: Annotated[
        int | None,
        _test(
            "E",
            "The fewest in a genotype group, for the tests that count them.",
            min=0,
            max=10**9,
            show_default=str(_DEFAULT_MIN_EVENTS),
        ),
    ] = None
    refit_below: Annotated[
        float | None, _test("P", "Fit the full model below this P; 0 for never.", min=0, max=1, show_default="1e-5")
    ] = None
    ci: Annotated[float | None, _columns("LEVEL", "Confidence limits of HR, at a level such as 0.95.")] = None
    by_event: Annotated[bool, _columns(None, "Frequencies with and without the event.")] = False
    ph_check: Annotated[bool, _columns(None, "Test proportional hazards in each full fit.")] = False

    def requested_features(self) -> frozenset[str]:
        """The options that were asked for, as `scan.compatibility` names them."""
        choices = {f"--{name} {getattr(self, name)}" for name in ("test", "tail", "coding", "missing")}
        optional = {
            compatibility.INTERACTION: self.interaction,
            compatibility.PH_CHECK: self.ph_check,
            compatibility.CI: self.ci,
            compatibility.BY_EVENT: self.by_event,
            compatibility.REFIT: self.refit_below,
            compatibility.MIN_EVENTS: self.min_events is not None,
        }
        return frozenset(choices | {feature for feature, given in optional.items() if given})

    def assoc_table(self, has_dosages: bool) -> "AssocTable":
        """The method of testing, together with the columns of its table."""
        from survscan.association.variants.variant_results import Tail
        from survscan.association.variants.variant_tester import FULL_FIT_TESTS, VariantMethod
        from survscan.io.results.result_columns import AssocTable

        if self.ci is not None and not 0 < self.ci < 1:
            raise UsageError(f"--ci {self.ci:g} must be between 0 and 1, as in --ci 0.95")
        if self.ci and self.coding == Coding.GENOTYPIC:
            raise UsageError("--ci needs one coefficient, and --coding genotypic has two")
        if self.ph_check and self.refit_below == 0 and self.test not in FULL_FIT_TESTS:
            raise UsageError("--ph-check needs full fits, and --refit-below 0 makes none")
        method = VariantMethod(
            test=self._test_name(),
            tail=Tail[self._tail_name().upper()],
            coding=self.coding,
            missing=self.missing,
            min_events=_DEFAULT_MIN_EVENTS if self.min_events is None else self.min_events,
            refit_below=_DEFAULT_REFIT_BELOW if self.refit_below is None else self.refit_below,
            interaction=self.interaction,
            ph_check=self.ph_check,
        )
        return AssocTable(method=method, ci=self.ci, by_event=self.by_event, dosages=has_dosages)

    def _test_name(self) -> str:
        """The test to run. The options of `permute` override this."""
        return self.test

    def _tail_name(self) -> TailName:
        """Only the score test has a saddlepoint tail."""
        if self.tail:
            return self.tail
        return "saddlepoint" if self.test == "score" else "normal"
