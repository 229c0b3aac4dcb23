"""`survscan haplo`."""

from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from survscan.commands.options.model_options import DesignOptions, ModelOptions, Ties
from survscan.commands.options.set_options import SetOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    Mac,
    PeopleOptions,
    RunOptions,
    VariantOptions,
    option,
    split,
)
from survscan.commands.options.variant_options import Coding
from survscan.commands.scan_request import PartOptions, ScanCall
from survscan.errors import UsageError, quoted

if TYPE_CHECKING:
    from survscan.association.haplotypes.haplotype_tester import HaplotypeMethod
    from survscan.models.haplotypes.transformation import Transformation
    from survscan.study.sets.haplotype_regions import ListedRegion
    from survscan.study.sets.listed_sets import SetFile
    from survscan.study.sets.variant_sets import SlidingWindows

_test, _design = partial(option, "Test"), partial(option, "Design")
_HIGHEST_R = 10


class Compare(StrEnum):
    each = "each"
    joint = "joint"


@dataclass(frozen=True)
class RegionFilterOptions(FilterOptions):
    mac: Mac = 0


@dataclass(frozen=True)
class HaplotypeOptions:
    snps: Annotated[str | None, option("Sets", "LIST", "One region's variants, in the order of spelling.")] = None
    compare: Annotated[
        Compare | None,
        _test(None, "A fit for each haplotype, or one for all.", show_default="each; joint with --reference alone"),
    ] = None
    haplotype: Annotated[str | None, _test("ALLELES", "Fit only this one, as in GAAGG; a point is any allele.")] = None
    reference: Annotated[str | None, _test("ALLELES", "Compare with this one, not the rest or the commonest.")] = None
    coding: Annotated[Coding, _test(None, "How a haplotype's copies enter the model.")] = Coding.additive
    interaction: Annotated[str | None, _test("COL", "Add the haplotypes' products with this covariate.")] = None
    transform: Annotated[str, _test("Q", "cox, po, boxcox:R or log:R.")] = "cox"
    no_inbreeding: Annotated[bool, _test(None, "Assume Hardy and Weinberg's proportions.", "--no-inbreeding")] = False
    min_frequency: Annotated[float, _test("X", "Rarer haplotypes get no term of their own.", min=0, max=0.5)] = 0
    episodes: Annotated[Path | None, _design("FILE", "Covariates that change over time, by START and STOP.")] = None

    def method(self) -> "HaplotypeMethod":
        from survscan import choices
        from survscan.association.haplotypes.haplotype_tester import HaplotypeMethod

        if self.haplotype and self.compare == Compare.joint:
            raise UsageError("--haplotype picks one haplotype, and --compare joint fits them all. See --reference.")
        compare = self.compare or (Compare.joint if self.reference and not self.haplotype else Compare.each)
        how = choices.Coding[self.coding.upper()], self.interaction, self.no_inbreeding, self.min_frequency
        return HaplotypeMethod(str(compare), self.haplotype, self.reference, *how)

    def transformation(self) -> "Transformation":
        from survscan.io.tables.table_column import to_number
        from survscan.models.haplotypes.transformation import Transformation

        family, _, r = {"cox": "log:0", "po": "log:1"}.get(self.transform, self.transform).partition(":")
        if family not in ("boxcox", "log") or (number := to_number(r)) is None or not 0 <= number <= _HIGHEST_R:
            raise UsageError(
                f"--transform {quoted(self.transform)} is not valid. Give cox, po, boxcox:R or log:R, with R from 0 "
                f"to {_HIGHEST_R}."
            )
        number = round(number, 12)
        return Transformation(number) if family == "boxcox" else Transformation.logarithmic(number)

    def regions(self, sets: SetOptions) -> "ListedRegion | SlidingWindows | SetFile":
        from survscan.models.haplotypes.phasing import MAX_REGION_VARIANTS
        from survscan.study.sets.haplotype_regions import ListedRegion

        names = split(self.snps, "--snps")
        if bool(names) == sets.given or [sets.window, sets.window_kb, sets.sets].count(None) < 2:
            raise UsageError("give one of --snps, --window, --window-kb and --sets")
        if len(set(names)) < len(names):
            raise UsageError(f"--snps has {quoted(next(x for x in names if names.count(x) > 1))} twice")
        if (length := len(names) or sets.window or 0) > MAX_REGION_VARIANTS:
            raise UsageError(
                f"a region of {length:,} variants is too long to enumerate: the limit is {MAX_REGION_VARIANTS}"
            )
        spellings = self._spellings(length)
        return ListedRegion(names, spellings) if names else sets.source(takes_weights=False)

    def _spellings(self, length: int) -> dict[str, str]:
        from survscan.association.haplotypes.haplotype_tester import ANY_ALLELE, split_spelling

        given = {name: x for name, x in (("--haplotype", self.haplotype), ("--reference", self.reference)) if x}
        letters = [split_spelling(spelling.casefold(), length) for spelling in given.values()]
        for (name, spelling), own in zip(given.items(), letters, strict=True):
            if (length and len(own) != length) or set(own) == {ANY_ALLELE} or not spelling.isprintable():
                raise UsageError(
                    f"{name} {quoted(spelling)} must have an allele for each of the region's {length or 'own'} "
                    "variants, and not only points. Put commas between alleles if any has several letters."
                )
        if len(letters) == 2 and all(ANY_ALLELE in (a, b) or a == b for a, b in zip(*letters, strict=False)):
            raise UsageError("--haplotype and --reference must differ in an allele")
        return given


def haplo(
    context: typer.Context,
    genotypes: GenotypeOptions,
    design: DesignOptions,
    testing: HaplotypeOptions,
    which: SetOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: RegionFilterOptions,
    running: RunOptions,
    parts: PartOptions,
) -> ScanCall:
    """Estimate haplotype effects in a cohort, even if only some are genotyped, and write OUT.haplo.tsv.

    survscan haplo --bfile typed --pheno cohort.tsv --time years --event chd --snps rs1,rs2,rs3 --compare joint
    """
    transformation, method, regions = testing.transformation(), testing.method(), testing.regions(which)
    if design.ties == Ties.efron:
        raise UsageError("haplo cannot go with --ties efron: tied events share one jump, as with --ties breslow")
    if design.entry and str(transformation) != "cox":
        raise UsageError(
            f"--transform {transformation} cannot go with --entry: a person's risk depends on the time before anyone "
            "was followed. Use --transform cox, or time since entry with the entry as a covariate."
        )
    from survscan.scan.kinds.haplotype_scan import HaplotypeScan

    source = ModelOptions(**asdict(replace(design, ties=Ties.breslow))).to_fit(running.seed, testing.interaction, None)
    settings = replace(source.settings, transformation=transformation)
    source = replace(source, model="haplo", settings=settings, episodes=testing.episodes)
    scan = HaplotypeScan(filtering.filters(), regions, method, transformation)
    return ScanCall(context, scan, genotypes.source(), people.choice(), variants.choice(), source, running, parts)
