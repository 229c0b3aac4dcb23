"""`survscan haplo`: the effects of haplotypes. The scan itself is in `scan.kinds.haplotype_scan`."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.choices import Coding
from survscan.commands.options.declarations import Option, split_list
from survscan.commands.options.model_options import DesignOptions, ModelOptions
from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.set_options import SetOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    MacOption,
    PeopleOptions,
    VariantIdsOption,
    VariantOptions,
)
from survscan.commands.scan_request import ScanRequest, study_inputs
from survscan.commands.sink import Sink
from survscan.errors import UsageError, quoted

if TYPE_CHECKING:
    from survscan.association.haplotypes.haplotype_tester import HaplotypeMethod
    from survscan.models.haplotypes.transformation import Transformation
    from survscan.scan.null_models import ModelToFit
    from survscan.study.sets.haplotype_regions import ListedRegion
    from survscan.study.sets.listed_sets import SetFile
    from survscan.study.sets.variant_sets import SlidingWindows

CompareName = Literal["each", "joint"]

_NAMED_TRANSFORMATIONS = {"cox": "log:0", "po": "log:1"}
_MAX_TRANSFORMATION_PARAMETER = 10

_test = partial(Option, "Test")


@dataclass(frozen=True)
class RegionFilterOptions(FilterOptions):
    """A haplotype is spelled with every variant of its region, so by default none is skipped."""

    mac: MacOption = 0


@dataclass(frozen=True)
class HaplotypeOptions:
    """Which haplotypes are compared, and under which model."""

    snps: Annotated[str | None, Option("Sets", "LIST", "One region's variants, in the order of spelling.")] = None
    compare: Annotated[
        CompareName | None,
        _test(None, "A fit for each haplotype, or one for all.", show_default="each; joint with --reference alone"),
    ] = None
    haplotype: Annotated[str | None, _test("ALLELES", "Fit only this one, as in GAAGG; a point is any allele.")] = None
    reference: Annotated[str | None, _test("ALLELES", "Compare with this one, not the rest or the commonest.")] = None
    coding: Annotated[Coding, _test(None, "How a haplotype's copies enter the model.")] = Coding.ADDITIVE
    interaction: Annotated[str | None, _test("COL", "Add the haplotypes' products with this covariate.")] = None
    transform: Annotated[str, _test("Q", "cox, po, boxcox:R or log:R.")] = "cox"
    no_inbreeding: Annotated[bool, _test(None, "Assume Hardy and Weinberg's proportions.")] = False
    min_frequency: Annotated[float, _test("X", "Rarer haplotypes get no term of their own.", min=0, max=0.5)] = 0
    episodes: Annotated[
        Path | None, Option("Design", "FILE", "Covariates that change over time, by START and STOP.")
    ] = None

    def haplotype_method(self) -> "HaplotypeMethod":
        from survscan.association.haplotypes.haplotype_tester import HaplotypeMethod

        if self.haplotype and self.compare == "joint":
            raise UsageError("--haplotype picks one haplotype, and --compare joint fits them all. See --reference.")
        default_compare = "joint" if self.reference and not self.haplotype else "each"
        return HaplotypeMethod(
            compare=self.compare or default_compare,
            haplotype=self.haplotype,
            reference=self.reference,
            coding=self.coding,
            interaction=self.interaction,
            no_inbreeding=self.no_inbreeding,
            min_frequency=self.min_frequency,
        )

    def transformation(self) -> "Transformation":
        """The transformation of the cumulative hazard that --transform names."""
        from survscan.io.tables.table_column import to_number
        from survscan.models.haplotypes.transformation import Transformation

        family, _, parameter_text = _NAMED_TRANSFORMATIONS.get(self.transform, self.transform).partition(":")
        parameter = to_number(parameter_text)
        if family not in ("boxcox", "log") or parameter is None or not 0 <= parameter <= _MAX_TRANSFORMATION_PARAMETER:
            raise UsageError(
                f"--transform {quoted(self.transform)} is not valid. Give cox, po, boxcox:R or log:R, with R from 0 "
                f"to {_MAX_TRANSFORMATION_PARAMETER}."
            )
        parameter = round(parameter, 12)
        return Transformation(parameter) if family == "boxcox" else Transformation.logarithmic(parameter)

    def region_source(self, sets: SetOptions) -> "ListedRegion | SlidingWindows | SetFile":
        """The one region of --snps, or else the windows or sets."""
        from survscan.io.tables.variant_lists import rejoin_alleles
        from survscan.models.haplotypes.phasing import MAX_REGION_VARIANTS
        from survscan.study.sets.haplotype_regions import ListedRegion

        variant_ids = tuple(rejoin_alleles(split_list(self.snps, "--snps")))
        if bool(variant_ids) == sets.any_given or sets.source_count > 1:
            raise UsageError("give one of --snps, --window, --window-kb and --sets")
        if len(set(variant_ids)) < len(variant_ids):
            repeated = next(name for name in variant_ids if variant_ids.count(name) > 1)
            raise UsageError(f"--snps has {quoted(repeated)} twice")
        length = len(variant_ids) or sets.window or 0
        if length > MAX_REGION_VARIANTS:
            raise UsageError(
                f"a region of {length:,} variants is too long to enumerate: the limit is {MAX_REGION_VARIANTS}"
            )
        haplotypes_by_option = self._named_haplotypes(length)
        if variant_ids:
            return ListedRegion(variant_ids=variant_ids, haplotypes_by_option=haplotypes_by_option)
        return sets.set_source(takes_weights=False)

    def _named_haplotypes(self, length: int) -> dict[str, str]:
        """The spellings that --haplotype and --reference gave. `length` is the region's, or 0 if regions differ."""
        from survscan.association.haplotypes.haplotype_tester import ANY_ALLELE, split_spelling

        options = {"--haplotype": self.haplotype, "--reference": self.reference}
        spellings = {option: spelling for option, spelling in options.items() if spelling}
        haplotypes = []
        for option, spelling in spellings.items():
            alleles = split_spelling(spelling.casefold(), length)
            if (length and len(alleles) != length) or set(alleles) == {ANY_ALLELE} or not spelling.isprintable():
                raise UsageError(
                    f"{option} {quoted(spelling)} must have an allele for each of the region's {length or 'own'} "
                    "variants, and not only points. Put commas between alleles if any has several letters."
                )
            haplotypes.append(alleles)
        if len(haplotypes) == 2:
            allele_pairs = zip(*haplotypes, strict=False)
            if all(first == second or ANY_ALLELE in (first, second) for first, second in allele_pairs):
                raise UsageError("--haplotype and --reference must differ in an allele")
        return spellings


@dataclass(frozen=True)
class HaploSettings:
    """Estimate haplotype effects in a cohort, even if only some are genotyped, and write OUT.haplo.tsv.

    survscan haplo --bfile typed --pheno cohort.tsv --time years --event chd --snps rs1,rs2,rs3 --compare joint
    """

    genotypes: GenotypeOptions
    design: DesignOptions
    testing: HaplotypeOptions
    sets: SetOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: RegionFilterOptions
    running: RunOptions
    parts: PartOptions
    variant_ids: VariantIdsOption = None

    def scan_request(self) -> ScanRequest:
        transformation = self.testing.transformation()
        method = self.testing.haplotype_method()
        regions = self.testing.region_source(self.sets)
        model = self._model_to_fit(transformation)

        from survscan.scan.kinds.haplotype_scan import HaplotypeScan

        scan = HaplotypeScan(
            filters=self.filtering.variant_filters(),
            regions=regions,
            method=method,
            transformation=transformation,
            variant_ids=self.variant_ids,
        )
        study = study_inputs(self.genotypes.genotype_source(), self.people, self.variants, model)
        return ScanRequest(scan, study, self.running, self.parts)

    def _model_to_fit(self, transformation: "Transformation") -> "ModelToFit":
        if self.design.ties == "efron":
            raise UsageError("haplo cannot go with --ties efron: tied events share one jump, as with --ties breslow")
        if self.design.entry and str(transformation) != "cox":
            raise UsageError(
                f"--transform {transformation} cannot go with --entry: a person's risk depends on the time before "
                "anyone was followed. Use --transform cox, or time since entry with the entry as a covariate."
            )
        design = replace(self.design, ties="breslow")
        model = ModelOptions(**vars(design)).model_to_fit(self.running.seed, self.testing.interaction)
        fit_settings = replace(model.settings, transformation=transformation)
        return replace(model, model="haplo", settings=fit_settings, episodes=self.testing.episodes)


def run(settings: HaploSettings, sink: Sink) -> None:
    settings.scan_request().run(sink)
