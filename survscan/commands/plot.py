"""`survscan plot`: four kinds of picture, each a command of its own. The drawing is in the package `plots`.

--out is here a file's whole name and no prefix, so there is no log file.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from survscan.choices import Coding
from survscan.commands.options.declarations import Option, path_or_standard_input, split_list
from survscan.commands.options.model_options import ModelOptions, NullOption
from survscan.commands.options.run_options import QuietOption, SeedOption
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions
from survscan.commands.sink import Sink
from survscan.errors import UsageError, quoted

if TYPE_CHECKING:
    from survscan.plots.canvas import PictureSettings
    from survscan.plots.manhattan import HitSettings

_SUFFIXES = (".png", ".svg", ".pdf")
_MAX_PIXELS = 200_000_000
_TYPICAL_INCHES = 8  # stands for a width or height that was not given, in the check of the pixels
_LONGEST_KB = 10**9
_DEFAULT_FLANK_KB = 250
_MAX_FREQUENCY_BINS = 8

_picture = partial(Option, "Picture")
_p_values = partial(Option, "P-values")
_region = partial(Option, "Region")
_curves = partial(Option, "Curves")

TablesArgument = Annotated[list[str], Option("", "TABLE...", "Of a scan; - reads standard input.", positional=True)]


@dataclass(frozen=True)
class PictureOptions:
    """The picture's file and size."""

    out: Annotated[str, _picture("FILE", "A whole name, which ends in .png, .svg or .pdf.")]
    title: Annotated[str | None, _picture("TEXT", "A title.")] = None
    width: Annotated[float | None, _picture("INCHES", "The width.", min=2, max=60)] = None
    height: Annotated[float | None, _picture("INCHES", "The height.", min=2, max=60)] = None
    dpi: Annotated[int, _picture("N", "Of a PNG, and of the dots in an SVG or PDF.", min=50, max=1200)] = 300
    quiet: QuietOption = False

    def picture_settings(self) -> "PictureSettings":
        if Path(self.out).suffix.lower() not in _SUFFIXES:
            raise UsageError(
                f"--out {quoted(self.out)} must be a file's name that ends in one of {', '.join(_SUFFIXES)}"
            )
        pixels = (self.width or _TYPICAL_INCHES) * (self.height or _TYPICAL_INCHES) * self.dpi**2
        if pixels > _MAX_PIXELS:
            raise UsageError(f"the picture would have over {_MAX_PIXELS:,} pixels. Lower --dpi, --width or --height.")

        from survscan.plots.canvas import PictureSettings

        return PictureSettings(title=self.title, width=self.width, height=self.height, dpi=self.dpi)


@dataclass(frozen=True)
class ScaleOptions:
    """Which p-values are drawn, and their axis."""

    column: Annotated[str, _p_values("COL", "The p-values, such as P_BURDEN.")] = "P"
    log_above: Annotated[float, _p_values("Y", "A far higher axis is logarithmic from here; 0 for never.", min=0)] = 20

    def __post_init__(self) -> None:
        if 0 < self.log_above < 1:
            raise UsageError(f"--log-above {self.log_above:g} must be 0, or a value of -log10 P from 1 up")


@dataclass(frozen=True)
class HitOptions(ScaleOptions):
    """The same, with the line of significance and the names of the hits."""

    threshold: Annotated[
        float | None, _p_values("P", "The line of significance.", show_default="5e-8; for sets 0.05 over their number")
    ] = None
    labels: Annotated[int, _p_values("N", "The most hits to name.", min=0, max=200)] = 20

    def hit_settings(self, lead_kb: float = 0) -> "HitSettings":
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise UsageError(f"--threshold {self.threshold:g} must be a p-value between 0 and 1, as in 5e-8")

        from survscan.plots.manhattan import HitSettings

        return HitSettings(
            p_column=self.column,
            threshold=self.threshold,
            log_above=self.log_above,
            max_labels=self.labels,
            lead_distance_bp=round(1000 * lead_kb),
        )


@dataclass(frozen=True)
class RegionOptions:
    """The stretch of a chromosome that is drawn."""

    snp: Annotated[str | None, _region("ID", "The variant or set in the middle.", show_default="the strongest")] = None
    flank_kb: Annotated[
        float | None,
        _region("KB", "How far to go on each side.", min=0, max=_LONGEST_KB, show_default=str(_DEFAULT_FLANK_KB)),
    ] = None
    chr: Annotated[str | None, _region("CHR", "Or else the chromosome.")] = None
    from_bp: Annotated[int | None, _region("POS", "Its first position.", min=0, max=1000 * _LONGEST_KB)] = None
    to_bp: Annotated[int | None, _region("POS", "Its last position.", min=0, max=1000 * _LONGEST_KB)] = None

    def __post_init__(self) -> None:
        if self.snp and self.chr:
            raise UsageError("give one of --snp and --chr")
        has_positions = self.from_bp is not None or self.to_bp is not None
        if has_positions and (not self.chr or self.flank_kb is not None):
            raise UsageError("--from-bp and --to-bp go with --chr, and not with --flank-kb")
        if self.to_bp is not None and (self.from_bp or 0) > self.to_bp:
            raise UsageError(f"--from-bp {self.from_bp} is after --to-bp {self.to_bp}")


@dataclass(frozen=True)
class CurveOptions:
    """The variant whose Kaplan-Meier curves are drawn, and their look."""

    snp: Annotated[str, _curves("ID", "The variant.")]
    coding: Annotated[Coding, _curves(None, "dominant and recessive join two genotypes.")] = Coding.ADDITIVE
    ci: Annotated[float | None, _curves("LEVEL", "Of the bands; 0 for none.", show_default="0.95")] = None
    cumulative: Annotated[bool, _curves(None, "Draw 1 - survival, which suits rare events.")] = False
    time_label: Annotated[str | None, _curves("TEXT", "For the time axis.", show_default="the column's name")] = None
    from_time: Annotated[float | None, _curves("T", "Start here, among those who last so long.", min=0)] = None
    null: NullOption = None
    seed: SeedOption = 1


@dataclass(frozen=True)
class ManhattanSettings:
    """Draw the p-values of variants or sets along the genome, and name the lead hits.

    survscan plot manhattan run.assoc.tsv --out manhattan.png
    """

    tables: TablesArgument
    hits: HitOptions
    picture: PictureOptions
    lead_kb: Annotated[float, _p_values("KB", "Weaker hits this near a named one are not.", min=0, max=_LONGEST_KB)] = (
        500
    )


def manhattan(settings: ManhattanSettings, sink: Sink) -> None:
    hits = settings.hits.hit_settings(settings.lead_kb)
    picture = settings.picture.picture_settings()

    from survscan.plots.table_plots import run_manhattan

    with sink.open(None, "plot", settings.picture.quiet):
        run_manhattan(_table_paths(settings.tables), hits, picture, settings.picture.out)


@dataclass(frozen=True)
class QqSettings:
    """Draw p-values against their expected values, with a 95% band and the genomic inflation.

    survscan plot qq run.assoc.tsv --maf-bins 0.001,0.01,0.05 --out qq.pdf
    """

    tables: TablesArgument
    scale: ScaleOptions
    picture: PictureOptions
    maf_bins: Annotated[
        str | None, _p_values("LIST", "The frequencies that part the panels, or none.", show_default="0.01,0.05")
    ] = None


def qq(settings: QqSettings, sink: Sink) -> None:
    frequency_limits = None if settings.maf_bins is None else _frequency_limits(settings.maf_bins)
    picture = settings.picture.picture_settings()
    scale = settings.scale

    from survscan.plots.table_plots import run_qq

    with sink.open(None, "plot", settings.picture.quiet):
        tables = _table_paths(settings.tables)
        run_qq(tables, scale.column, frequency_limits, scale.log_above, picture, settings.picture.out)


@dataclass(frozen=True)
class RegionSettings:
    """Draw one region's variants as points, and its windows or genes as bars.

    survscan plot region run.assoc.tsv run.sets.tsv --snp rs4988235 --flank-kb 500 --out region.svg
    """

    tables: TablesArgument
    region: RegionOptions
    hits: HitOptions
    picture: PictureOptions


def region(settings: RegionSettings, sink: Sink) -> None:
    hits = settings.hits.hit_settings()
    picture = settings.picture.picture_settings()

    from survscan.plots.region import RegionChoice
    from survscan.plots.table_plots import run_region

    options = settings.region
    flank_kb = _DEFAULT_FLANK_KB if options.flank_kb is None else options.flank_kb
    choice = RegionChoice(
        row_name=options.snp,
        chromosome=options.chr,
        start=options.from_bp,
        end=options.to_bp,
        flank_bp=round(1000 * flank_kb),
    )
    with sink.open(None, "plot", settings.picture.quiet):
        run_region(_table_paths(settings.tables), choice, hits, picture, settings.picture.out)


@dataclass(frozen=True)
class SurvivalSettings:
    """Draw a variant's Kaplan-Meier curves by genotype, with the numbers at risk and its test from assoc.

    survscan plot survival --bfile cohort --pheno pheno.tsv --time age --event cancer --snp rs4988235 --out km.png
    """

    curves: CurveOptions
    picture: PictureOptions
    genotypes: GenotypeOptions
    model: ModelOptions
    people: PeopleOptions


def survival(settings: SurvivalSettings, sink: Sink) -> None:
    options = settings.curves
    if options.ci is not None and not 0 <= options.ci < 1:
        raise UsageError(f"--ci {options.ci:g} must be from 0 to below 1, as in --ci 0.95")
    genotypes = settings.genotypes.genotype_source()
    model = settings.model.model_source(options.null, options.seed)
    picture = settings.picture.picture_settings()
    if not isinstance(model, tuple):
        model.expect_one_endpoint("plot survival")
    elif len(model) > 1:
        raise UsageError("plot survival takes one endpoint, so give --null once")

    from survscan.scan.kinds.genotype_curves import SurvivalPlotSettings, run_survival_plot

    curves = SurvivalPlotSettings(
        variant=options.snp,
        coding=options.coding,
        level=options.ci,
        cumulative=options.cumulative,
        time_label=options.time_label,
        start=options.from_time,
    )
    with sink.open(None, "plot", settings.picture.quiet):
        people = settings.people.people_choice()
        run_survival_plot(genotypes.open(), people, model, curves, picture, settings.picture.out)


def _table_paths(tables: list[str]) -> list[Path]:
    return [path_or_standard_input(table) for table in tables]


def _frequency_limits(text: str) -> list[float]:
    """The minor allele frequencies of --maf-bins, in rising order."""
    if text == "none":
        return []
    problem = UsageError(
        f"--maf-bins {quoted(text)} is not valid. "
        f"Give up to {_MAX_FREQUENCY_BINS} frequencies between 0 and 0.5, or none."
    )
    try:
        limits = sorted({float(item) for item in split_list(text, "--maf-bins")})
    except ValueError:
        raise problem from None
    if len(limits) > _MAX_FREQUENCY_BINS or not all(0 < limit < 0.5 for limit in limits):
        raise problem
    return limits
