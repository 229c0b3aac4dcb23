"""Draw a picture, as PNG, SVG or PDF.

survscan plot manhattan run.assoc.tsv --out manhattan.png
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from survscan.commands.options.model_options import ModelOptions
from survscan.commands.options.study_options import (
    GenotypeOptions,
    Null,
    PeopleOptions,
    Quiet,
    Seed,
    input_path,
    option,
    split,
)
from survscan.commands.options.variant_options import Coding
from survscan.commands.sink import logged_run
from survscan.errors import UsageError, quoted
from survscan.io.results.output_files import STANDARD_OUTPUT

if TYPE_CHECKING:
    from survscan.plots.canvas import PictureSettings
    from survscan.plots.manhattan import HitSettings

_picture, _hits, _region, _curves = (partial(option, panel) for panel in ("Picture", "P-values", "Region", "Curves"))
_FORMATS = (".png", ".svg", ".pdf")
_MOST_PIXELS = 200_000_000
_LONGEST_KB = 10**9

Tables = Annotated[list[str], typer.Argument(metavar="TABLE...", help="Of a scan; - reads standard input.")]


@dataclass(frozen=True)
class PictureOptions:
    out: Annotated[str, _picture("FILE", "A whole name, which ends in .png, .svg or .pdf.")]
    title: Annotated[str | None, _picture("TEXT", "A title.")] = None
    width: Annotated[float | None, _picture("INCHES", "The width.", min=2, max=60)] = None
    height: Annotated[float | None, _picture("INCHES", "The height.", min=2, max=60)] = None
    dpi: Annotated[int, _picture("N", "Of a PNG, and of the dots in an SVG or PDF.", min=50, max=1200)] = 300
    quiet: Quiet = False

    def page(self) -> "PictureSettings":
        if Path(self.out).suffix.lower() not in _FORMATS:
            raise UsageError(
                f"--out {quoted(self.out)} must be a file's name that ends in one of {', '.join(_FORMATS)}"
            )
        if (self.width or 8) * (self.height or 8) * self.dpi**2 > _MOST_PIXELS:
            raise UsageError(f"the picture would have over {_MOST_PIXELS:,} pixels. Lower --dpi, --width or --height.")
        from survscan.plots.canvas import PictureSettings

        return PictureSettings(self.title, self.width, self.height, self.dpi)


@dataclass(frozen=True)
class ScaleOptions:
    column: Annotated[str, _hits("COL", "The p-values, such as P_BURDEN.")] = "P"
    log_above: Annotated[float, _hits("Y", "A far higher axis is logarithmic from here; 0 for never.", min=0)] = 20

    def __post_init__(self) -> None:
        if 0 < self.log_above < 1:
            raise UsageError(f"--log-above {self.log_above:g} must be 0, or a value of -log10 P from 1 up")


@dataclass(frozen=True)
class HitOptions(ScaleOptions):
    threshold: Annotated[
        float | None, _hits("P", "The line of significance.", show_default="5e-8; for sets 0.05 over their number")
    ] = None
    labels: Annotated[int, _hits("N", "The most hits to name.", min=0, max=200)] = 20

    def marking(self, distance_kb: float = 0) -> "HitSettings":
        if self.threshold is not None and not 0 < self.threshold < 1:
            raise UsageError(f"--threshold {self.threshold:g} must be a p-value between 0 and 1, as in 5e-8")
        from survscan.plots.manhattan import HitSettings

        return HitSettings(self.column, self.threshold, self.log_above, self.labels, round(1000 * distance_kb))


@dataclass(frozen=True)
class RegionOptions:
    snp: Annotated[str | None, _region("ID", "The variant or set in the middle.", show_default="the strongest")] = None
    flank_kb: Annotated[
        float | None, _region("KB", "How far to go on each side.", min=0, max=_LONGEST_KB, show_default="250")
    ] = None
    chr: Annotated[str | None, _region("CHR", "Or else the chromosome.")] = None
    from_bp: Annotated[int | None, _region("POS", "Its first position.", min=0, max=1000 * _LONGEST_KB)] = None
    to_bp: Annotated[int | None, _region("POS", "Its last position.", min=0, max=1000 * _LONGEST_KB)] = None

    def __post_init__(self) -> None:
        if self.snp and self.chr:
            raise UsageError("give one of --snp and --chr")
        if (self.from_bp, self.to_bp) != (None, None) and (not self.chr or self.flank_kb is not None):
            raise UsageError("--from-bp and --to-bp go with --chr, and not with --flank-kb")
        if self.to_bp is not None and (self.from_bp or 0) > self.to_bp:
            raise UsageError(f"--from-bp {self.from_bp} is after --to-bp {self.to_bp}")


@dataclass(frozen=True)
class CurveOptions:
    snp: Annotated[str, _curves("ID", "The variant.")]
    coding: Annotated[Coding, _curves(None, "dominant and recessive join two genotypes.")] = Coding.additive
    ci: Annotated[float | None, _curves("LEVEL", "Of the bands; 0 for none.", show_default="0.95")] = None
    cumulative: Annotated[bool, _curves(None, "Draw 1 - survival, which suits rare events.", "--cumulative")] = False
    time_label: Annotated[str | None, _curves("TEXT", "For the time axis.", show_default="the column's name")] = None
    from_time: Annotated[float | None, _curves("T", "Start here, among those who last so long.", min=0)] = None
    null: Null = None
    seed: Seed = 1


def manhattan(
    context: typer.Context,
    tables: Tables,
    hits: HitOptions,
    picture: PictureOptions,
    lead_kb: Annotated[float, _hits("KB", "Weaker hits this near a named one are not.", min=0, max=_LONGEST_KB)] = 500,
) -> None:
    """Draw the p-values of variants or sets along the genome, and name the lead hits.

    survscan plot manhattan run.assoc.tsv --out manhattan.png
    """
    marking, page = hits.marking(lead_kb), picture.page()
    with logged_run(context, STANDARD_OUTPUT, picture.quiet):  # with no prefix, there is no log file
        from survscan.plots.table_plots import run_manhattan

        run_manhattan(list(map(input_path, tables)), marking, page, picture.out)


def qq(
    context: typer.Context,
    tables: Tables,
    scale: ScaleOptions,
    picture: PictureOptions,
    maf_bins: Annotated[
        str | None, _hits("LIST", "The frequencies that part the panels, or none.", show_default="0.01,0.05")
    ] = None,
) -> None:
    """Draw p-values against their expected values, with a 95% band and the genomic inflation.

    survscan plot qq run.assoc.tsv --maf-bins 0.001,0.01,0.05 --out qq.pdf
    """
    limits, page = None if maf_bins is None else _frequencies(maf_bins), picture.page()
    with logged_run(context, STANDARD_OUTPUT, picture.quiet):
        from survscan.plots.table_plots import run_qq

        run_qq(list(map(input_path, tables)), scale.column, limits, scale.log_above, page, picture.out)


def _frequencies(text: str) -> list[float]:
    try:
        limits = [] if text == "none" else sorted(set(map(float, split(text, "--maf-bins"))))
    except ValueError:
        limits = [0]
    if len(limits) > 8 or not all(0 < limit < 0.5 for limit in limits):
        raise UsageError(
            f"--maf-bins {quoted(text)} is not valid. Give up to 8 frequencies between 0 and 0.5, or none."
        )
    return limits


def region(
    context: typer.Context, tables: Tables, where: RegionOptions, hits: HitOptions, picture: PictureOptions
) -> None:
    """Draw one region's variants as points, and its windows or genes as bars.

    survscan plot region run.assoc.tsv run.sets.tsv --snp rs4988235 --flank-kb 500 --out region.svg
    """
    marking, page = hits.marking(), picture.page()
    with logged_run(context, STANDARD_OUTPUT, picture.quiet):
        from survscan.plots.region import RegionChoice
        from survscan.plots.table_plots import run_region

        flank = round(1000 * (250 if where.flank_kb is None else where.flank_kb))
        choice = RegionChoice(where.snp, where.chr, where.from_bp, where.to_bp, flank)
        run_region(list(map(input_path, tables)), choice, marking, page, picture.out)


def survival(
    context: typer.Context,
    curves: CurveOptions,
    picture: PictureOptions,
    genotypes: GenotypeOptions,
    model: ModelOptions,
    people: PeopleOptions,
) -> None:
    """Draw a variant's Kaplan-Meier curves by genotype, with the numbers at risk and its test from assoc.

    survscan plot survival --bfile cohort --pheno pheno.tsv --time age --event cancer --snp rs4988235 --out km.png
    """
    if curves.ci is not None and not 0 <= curves.ci < 1:
        raise UsageError(f"--ci {curves.ci:g} must be from 0 to below 1, as in --ci 0.95")
    files, source, page = genotypes.source(), model.or_saved(curves.null, curves.seed), picture.page()
    if not isinstance(source, tuple):
        source.expect_one_endpoint("plot survival")
    elif len(source) > 1:
        raise UsageError("plot survival takes one endpoint, so give --null once")
    with logged_run(context, STANDARD_OUTPUT, picture.quiet):
        from survscan import choices
        from survscan.scan.kinds.genotype_curves import SurvivalPlotSettings, run_survival_plot

        how = choices.Coding[curves.coding.upper()], curves.ci, curves.cumulative, curves.time_label, curves.from_time
        run_survival_plot(
            files.open(), people.choice(), source, SurvivalPlotSettings(curves.snp, *how), page, picture.out
        )
