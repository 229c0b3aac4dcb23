"""`survscan plot survival`: the Kaplan-Meier curves of one variant's genotypes, titled with its test from `assoc`."""

import logging
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple, cast

import numpy as np

from survscan.association.variants.variant_results import VariantStatus
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.errors import InputError, UsageError, quoted
from survscan.genotypes.calls import GenotypeBlock
from survscan.genotypes.coded_columns import values_by_code
from survscan.genotypes.plink_codes import MISSING_CODE
from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.results.result_columns import hazard_ratio
from survscan.io.text.table_text import TextColumn
from survscan.models.interfaces import NullModel
from survscan.models.survival_data import SurvivalData
from survscan.plots.canvas import BLUE, ORANGE, RED, PictureSettings, format_p_value, open_figure, printable_label
from survscan.plots.survival_curves import CurveStyle, PlottedGroup, draw_curves
from survscan.plots.table_plots import open_picture_file
from survscan.scan.null_models import EndpointLoader, ModelSource, ModelToFit, fill_in_sexes
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.variants.variant_lookup import find_unique_variants

log = logging.getLogger(__name__)

# The genotypes in each curve, as copies of the minor allele. Under any other coding, each genotype has its own curve.
_JOINED_GENOTYPES = {Coding.DOMINANT: [[0], [1, 2]], Coding.RECESSIVE: [[0, 1], [2]]}
_SEPARATE_GENOTYPES = [[0], [1], [2]]
# Longer alleles are called "major" and "minor", since they would look alike when cut short.
_MAX_ALLELE_LETTERS = 6
_DEFAULT_CONFIDENCE_LEVEL = 0.95
_WIDTH_INCHES = 4.6
_HEIGHT_INCHES = 4.3


@dataclass(frozen=True)
class SurvivalPlotSettings:
    """What `survscan plot survival` is asked to draw.

    Attributes:
        variant: its ID.
        coding: of the test. The dominant and recessive codings join two genotypes in one curve.
        level: the confidence level of the bands. 0 draws none, and None is the default.
        cumulative: whether to draw 1 − survival.
        time_label: of the time axis, or None for the name of the column of times.
        start: a time at which the curves start, among the people who last beyond it.
    """

    variant: str
    coding: Coding
    level: float | None
    cumulative: bool
    time_label: str | None
    start: float | None


class _AlleleNames(NamedTuple):
    major: str
    minor: str


def run_survival_plot(
    genotypes: GenotypeFile,
    people: PeopleChoice,
    source: ModelSource,
    settings: SurvivalPlotSettings,
    picture: PictureSettings,
    out: str,
) -> None:
    """Test the variant under the null model from `source`, and draw its curves in the file named `out`."""
    with open_picture_file(out) as file:
        variant_numbers = np.array(list(find_unique_variants(genotypes, [settings.variant], "--snp").values()))
        fill_in_sexes(genotypes, people, source)
        loader = EndpointLoader(genotypes, source)
        genotypes = loader.genotypes
        [endpoint] = loader.load(people)
        data = endpoint.data
        _check_data_suits_curves(data, settings)
        calls = genotypes.calls(variant_numbers, endpoint.analysed_people(genotypes))
        alleles = _allele_names(genotypes.variants(variant_numbers), calls)
        groups = _genotype_groups(calls, alleles, settings.coding)
        if not any(group.people.any() for group in groups):
            raise InputError(f"{genotypes.variants_path}: nobody in the study has a call of {quoted(settings.variant)}")

        model = cast(NullModel, endpoint.fit_and_report(one_of_several=False))
        test_summary = _test_in_words(model, calls, alleles.minor, settings.coding)
        log.info("%s", test_summary)

        if settings.start is not None:
            data = replace(data, entry=data.entry.clip(min=settings.start))
            groups = [replace(group, people=group.people & (data.time > settings.start)) for group in groups]
            if not any(group.people.any() for group in groups):
                raise UsageError(f"--from-time {settings.start:g} leaves nobody: the last time is {data.time.max():g}")
        time_column = source.time_column if isinstance(source, ModelToFit) else "Time"
        style = CurveStyle(
            time_label=settings.time_label or time_column,
            confidence_level=_DEFAULT_CONFIDENCE_LEVEL if settings.level is None else settings.level,
            cumulative=settings.cumulative,
        )
        subject = f"{printable_label(settings.variant, 40)} and {printable_label(data.endpoint or 'the event')}"
        with open_figure(file, picture, _WIDTH_INCHES, _HEIGHT_INCHES) as figure:
            curve_axes, at_risk_axes = figure.subplots(2, height_ratios=[6, 1])
            draw_curves(curve_axes, at_risk_axes, data, groups, style)
            curve_axes.set_title(f"{subject}\n{test_summary}", size=8)


def _check_data_suits_curves(data: SurvivalData, settings: SurvivalPlotSettings) -> None:
    if data.ranked:
        raise UsageError("plot survival needs times to an event, and --model rank has a trait")
    if settings.level and (data.needs_sandwich or data.relatedness):
        raise UsageError("--ci needs independent people of equal weight, for Greenwood's variance")
    if data.competing:
        log.warning("competing events count as censored, so 1 - survival overstates the incidence")


def _allele_names(variant: VariantLabels, calls: GenotypeBlock) -> _AlleleNames:
    def label(allele: TextColumn) -> str:
        return printable_label(allele.to_list()[0].decode(errors="replace"))

    effect = label(variant.effect_allele)
    other = label(variant.other_allele)
    if max(len(other), len(effect)) > _MAX_ALLELE_LETTERS or other == effect:
        return _AlleleNames(major="major", minor="minor")
    if calls.effect_is_major[0]:
        return _AlleleNames(major=effect, minor=other)
    return _AlleleNames(major=other, minor=effect)


def _genotype_groups(calls: GenotypeBlock, alleles: _AlleleNames, coding: Coding) -> list[PlottedGroup]:
    """The people in each curve. A haploid call goes with the homozygotes, as in the test."""
    codes = calls.hard_calls.codes(0)
    missing = codes == MISSING_CODE
    minor_copies = np.where(missing, -1, values_by_code(calls, Coding.ADDITIVE)[0][codes])
    if missing.any():
        kind_of_call = "call" if calls is calls.hard_calls else "sure call"
        log.info("%s people have no %s, and are in no curve", f"{int(missing.sum()):,}", kind_of_call)

    haploid_people = calls.haploid_calls[0]

    def homozygote_name(allele: str) -> str:
        if not haploid_people:
            return f"{allele}/{allele}"
        return f"{allele}/{allele}, {allele}" if haploid_people < calls.people_called[0] else allele

    names = [homozygote_name(alleles.major), f"{alleles.major}/{alleles.minor}", homozygote_name(alleles.minor)]
    genotypes_by_curve = _JOINED_GENOTYPES.get(coding, _SEPARATE_GENOTYPES)
    colours = [BLUE, RED] if len(genotypes_by_curve) == 2 else [BLUE, ORANGE, RED]
    return [
        PlottedGroup(", ".join(names[copies] for copies in genotypes), np.isin(minor_copies, genotypes), colour)
        for genotypes, colour in zip(genotypes_by_curve, colours, strict=True)
    ]


def _test_in_words(model: NullModel, calls: GenotypeBlock, minor_allele: str, coding: Coding) -> str:
    """The P that `assoc` gives by default, and the full fit's estimate for the minor allele."""
    results = VariantTester(model, calls.sample, VariantMethod(coding=coding, refit_below=1))(calls)
    status = VariantStatus(results.status[0])
    if np.isnan(results.log_p[0]):
        return f"No test: {status.name}"

    phrases = []
    beta = results.beta[0, 0]
    se = results.se[0, 0]
    if coding != Coding.GENOTYPIC and np.isfinite(se):
        if coding == Coding.ADDITIVE and calls.effect_is_major[0]:  # the other codings are of the minor allele already
            beta = -beta
        half_width = -NormalDist().inv_cdf(0.025) * se
        ratio, lower, upper = hazard_ratio(np.array([beta, beta - half_width, beta + half_width]))
        measure = "OR" if model.name == "po" else "HR"
        contrast = f"per {minor_allele}" if coding == Coding.ADDITIVE else coding.name.lower()
        phrases.append(f"{measure} {contrast} {ratio:#.3g} (95% CI {lower:#.3g}–{upper:#.3g})")
    phrases.append(format_p_value(results.log_p[0]))
    data = model.data
    if data.terms or data.stratum.any() or data.offset is not None:
        phrases.append("adjusted")
    caveat = "; few events" if status == VariantStatus.FEW_EVENTS else ""
    return ", ".join(phrases) + caveat
