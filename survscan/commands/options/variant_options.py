"""The options that say how to test single variants."""

from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated

from survscan.commands.options.study_options import Null, TailName, TailOption, option
from survscan.errors import UsageError
from survscan.scan import compatibility

if TYPE_CHECKING:
    from survscan.io.results.result_columns import AssocTable

_test, _columns = partial(option, "Test"), partial(option, "More columns")
_REFIT_BELOW, _MIN_EVENTS = 1e-5, 5


class Test(StrEnum):
    score = "score"
    wald = "wald"
    lrt = "lrt"
    firth = "firth"
    robust = "robust"
    cox_snell = "cox-snell"


class Coding(StrEnum):
    additive = "additive"
    dominant = "dominant"
    recessive = "recessive"
    genotypic = "genotypic"


class Missing(StrEnum):
    mean = "mean"
    drop = "drop"


@dataclass(frozen=True)
class VariantTestOptions:
    null: Null = None
    test: Annotated[Test, _test(None, "The test.")] = Test.score
    tail: TailOption = None
    coding: Annotated[Coding, _test(None, "How a genotype enters the model.")] = Coding.additive
    missing: Annotated[Missing, _test(None, "Give a missing call the mean, or leave the person out.")] = Missing.mean
    interaction: Annotated[str | None, _test("COL", "Test the variant's product with this covariate.")] = None
    min_events: Annotated[
        int | None,
        _test(
            "E",
            "The fewest in a genotype group, for the tests that count them.",
            min=0,
            max=10**9,
            show_default=str(_MIN_EVENTS),
        ),
    ] = None
    refit_below: Annotated[
        float | None, _test("P", "Fit the full model below this P; 0 for never.", min=0, max=1, show_default="1e-5")
    ] = None
    ci: Annotated[float | None, _columns("LEVEL", "Confidence limits of HR, at a level such as 0.95.")] = None
    by_event: Annotated[bool, _columns(None, "Frequencies with and without the event.", "--by-event")] = False
    ph_check: Annotated[bool, _columns(None, "Test proportional hazards in each full fit.", "--ph-check")] = False

    def asked(self) -> frozenset[str]:
        """As `compatibility` names them. A default is not asked for."""
        given = {
            compatibility.INTERACTION: self.interaction,
            compatibility.PH_CHECK: self.ph_check,
            compatibility.CI: self.ci,
            compatibility.BY_EVENT: self.by_event,
            compatibility.REFIT: self.refit_below,
            compatibility.MIN_EVENTS: self.min_events is not None,
        }
        chosen = {f"--{name} {getattr(self, name)}" for name in ("test", "tail", "coding", "missing")}
        return frozenset(chosen | set(filter(given.get, given)))

    def table(self, dosages: bool) -> "AssocTable":
        from survscan import choices
        from survscan.association.variants.variant_tester import FULL_FIT_TESTS, VariantMethod
        from survscan.io.results.result_columns import AssocTable

        if self.ci is not None and not 0 < self.ci < 1:
            raise UsageError(f"--ci {self.ci:g} must be between 0 and 1, as in --ci 0.95")
        if self.ci and self.coding == Coding.genotypic:
            raise UsageError("--ci needs one coefficient, and --coding genotypic has two")
        if self.ph_check and self.refit_below == 0 and self.test not in FULL_FIT_TESTS:
            raise UsageError("--ph-check needs full fits, and --refit-below 0 makes none")
        test, tail = self._chosen()
        method = VariantMethod(
            test=str(test),
            tail=tail.chosen(),
            coding=choices.Coding[self.coding.upper()],
            missing=str(self.missing),
            min_events=_MIN_EVENTS if self.min_events is None else self.min_events,
            refit_below=_REFIT_BELOW if self.refit_below is None else self.refit_below,
            interaction=self.interaction,
            ph_check=self.ph_check,
        )
        return AssocTable(method, self.ci, self.by_event, dosages)

    def _chosen(self) -> tuple[Test, TailName]:
        return self.test, self.tail or (TailName.saddlepoint if self.test == Test.score else TailName.normal)
