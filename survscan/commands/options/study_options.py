"""The options that say which genotypes, people and variants are analysed."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.commands.options.declarations import Option, option_spelling, split_list
from survscan.errors import UsageError

if TYPE_CHECKING:
    from survscan.study.people.people_selection import PeopleChoice
    from survscan.study.variants.filters import VariantFilters
    from survscan.study.variants.genotype_source import GenotypeSource
    from survscan.study.variants.variant_selection import VariantChoice

VariantIdsName = Literal["place", "missing"]

GENOTYPE_FORMATS = ("bfile", "pfile", "bgen", "vcf")
_FORMAT_NEEDED_BY = {"sample": "--bgen", "bgi": "--bgen", "ref_last": "--bgen", "dosage": "--vcf"}

_genotypes = partial(Option, "Genotypes")
_people = partial(Option, "People")
_choosing = partial(Option, "Choosing variants")
_filtering = partial(Option, "Filtering variants")

MacOption = Annotated[float, _filtering("N", "Skip variants with fewer copies of the minor allele.", min=0)]
VariantIdsOption = Annotated[
    VariantIdsName | None, _genotypes(None, "Write CHR:POS:REF:ALT for every ID, or for those that are . or repeat.")
]


@dataclass(frozen=True)
class GenotypeOptions:
    """The genotype files, and how to read them."""

    bfile: Annotated[str | None, _genotypes("PREFIX", "PLINK's .bed, .bim and .fam; 'chr{1..22}' for several.")] = None
    pfile: Annotated[str | None, _genotypes("PREFIX", "PLINK 2's .pgen, .pvar and .psam.")] = None
    bgen: Annotated[str | None, _genotypes("FILE", "A BGEN file, of version 1.1 to 1.3.")] = None
    sample: Annotated[str | None, _genotypes("FILE", "The BGEN's people.", show_default="the IDs inside")] = None
    bgi: Annotated[str | None, _genotypes("FILE", "The BGEN's index.", show_default="the .bgi beside it")] = None
    ref_last: Annotated[bool, _genotypes(None, "The BGEN's first allele is the effect allele.")] = False
    vcf: Annotated[str | None, _genotypes("FILE", "A VCF, plain or gzipped, or a BCF.")] = None
    dosage: Annotated[Literal["DS", "GP"] | None, _genotypes(None, "Read this field of the VCF, and not GT.")] = None
    hard_call_threshold: Annotated[
        float | None, _genotypes("X", "Turn dosages into hard calls, missing if further than this.", min=0, max=0.5)
    ] = None
    autosomes: Annotated[
        int, _genotypes("N", "For other species: X, Y, XY and MT are N + 1 to N + 4.", min=1, max=9999)
    ] = 22

    @property
    def files(self) -> dict[str, str]:
        """The genotype files that were given, by option, as in {"--bfile": "cohort"}."""
        return {option_spelling(name): getattr(self, name) for name in GENOTYPE_FORMATS if getattr(self, name)}

    def genotype_source(self) -> "GenotypeSource":
        """Check that the options name one set of files. Nothing is opened yet."""
        if len(self.files) != 1:
            given = f", not {' and '.join(self.files)}" if self.files else ""
            raise UsageError(f"give the genotypes with one of --bfile, --pfile, --bgen and --vcf{given}")
        [(format_option, pattern)] = self.files.items()
        for name, needed in _FORMAT_NEEDED_BY.items():
            if getattr(self, name) and format_option != needed:
                raise UsageError(f"{option_spelling(name)} goes with {needed}, not with {format_option}")

        from survscan.io.genotypes.chromosomes import Karyotype
        from survscan.study.variants.genotype_source import GenotypeSource

        return GenotypeSource(
            option=format_option,
            pattern=pattern,
            karyotype=Karyotype(self.autosomes),
            sample=self.sample,
            bgi=self.bgi,
            ref_last=self.ref_last,
            dosage=self.dosage,
            hard_call_threshold=self.hard_call_threshold,
        )


@dataclass(frozen=True)
class PeopleOptions:
    """Which people are analysed."""

    keep: Annotated[Path | None, _people("FILE", "Analyse only these people.")] = None
    remove: Annotated[Path | None, _people("FILE", "Leave these people out.")] = None
    id_col: Annotated[str | None, _people("COL", "The ID column, where it is not IID, ID or eid.")] = None

    def people_choice(self) -> "PeopleChoice":
        from survscan.study.people.people_selection import PeopleChoice

        return PeopleChoice(keep=self.keep, remove=self.remove, id_column=self.id_col)


@dataclass(frozen=True)
class VariantOptions:
    """Which variants are read, by name and place."""

    extract: Annotated[Path | None, _choosing("FILE", "Test only the variants with these IDs.")] = None
    exclude: Annotated[Path | None, _choosing("FILE", "Leave out the variants with these IDs.")] = None
    chr: Annotated[str | None, _choosing("LIST", "Chromosomes, as in 1-22,X.")] = None
    from_bp: Annotated[int | None, _choosing("POS", "The first position, on one chromosome.", min=0)] = None
    to_bp: Annotated[int | None, _choosing("POS", "The last position, on one chromosome.", min=0)] = None

    def variant_choice(self) -> "VariantChoice":
        from survscan.study.variants.variant_selection import VariantChoice

        return VariantChoice(
            extract=self.extract,
            exclude=self.exclude,
            chromosomes=split_list(self.chr, "--chr"),
            from_bp=self.from_bp,
            to_bp=self.to_bp,
        )


@dataclass(frozen=True)
class FilterOptions:
    """Which variants are skipped, by their calls in the people who are analysed."""

    mac: MacOption = 5
    maf: Annotated[float, _filtering("X", "Skip variants with a lower minor allele frequency.", min=0, max=0.5)] = 0
    max_maf: Annotated[float, _filtering("X", "Skip variants with a higher one.", min=0, max=0.5)] = 0.5
    geno: Annotated[float, _filtering("X", "Skip variants with a higher share of missing calls.", min=0, max=1)] = 1
    hwe: Annotated[float, _filtering("P", "Skip variants with a lower Hardy-Weinberg p-value.", min=0, max=1)] = 0
    min_info: Annotated[float, _filtering("X", "Skip variants whose dosages have a lower INFO.", min=0, max=1)] = 0

    def variant_filters(self) -> "VariantFilters":
        from survscan.study.variants.filters import VariantFilters

        return VariantFilters(
            mac=self.mac, maf=self.maf, max_maf=self.max_maf, geno=self.geno, hwe=self.hwe, min_info=self.min_info
        )


@dataclass(frozen=True)
class SetFilterOptions(FilterOptions):
    """The same for commands that pool variants, and so keep singletons by default."""

    mac: MacOption = 1
