"""`survscan plot survival`: the curves of one variant's genotypes, under its test from `assoc`."""

import logging
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import cast

import numpy as np

from survscan.association.variants.variant_results import VariantStatus
from survscan.association.variants.variant_tester import VariantMethod, VariantTester
from survscan.choices import Coding
from survscan.errors import InputError, UsageError, quoted
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import MISSING_CODE, values_by_code
from survscan.io.genotypes.genotype_file import GenotypeFile, VariantLabels
from survscan.io.results.result_columns import hazard_ratio
from survscan.models.interfaces import NullModel
from survscan.plots.canvas import BLUE, ORANGE, RED, PictureSettings, format_p_value, open_figure, printable_label
from survscan.plots.survival_curves import CurveStyle, PlottedGroup, draw_curves
from survscan.plots.table_plots import open_picture_file
from survscan.scan.null_models import ModelSource, ModelToFit, load_endpoints
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.variants.variant_selection import find_unique_variants

log = logging.getLogger(__name__)

_JOINED = {Coding.DOMINANT: [[0], [1, 2]], Coding.RECESSIVE: [[0, 1], [2]]}  # by copies of the minor allele


@dataclass(frozen=True)
class SurvivalPlotSettings:
    variant: str
    coding: Coding
    level: float | None
    cumulative: bool
    time_label: str | None
    start: float | None


def run_survival_plot(
    genotypes: GenotypeFile,
    people: PeopleChoice,
    source: ModelSource,
    asked: SurvivalPlotSettings,
    page: PictureSettings,
    out: str,
) -> None:
    with open_picture_file(out) as file:
        number = np.array([*find_unique_variants(genotypes, [asked.variant], "--snp").values()])
        [cohort] = load_endpoints(genotypes, people, source)
        data = cohort.data
        if data.ranked:
            raise UsageError("plot survival needs times to an event, and --model rank has a trait")
        if asked.level and (data.needs_sandwich or data.relatedness):
            raise UsageError("--ci needs independent people of equal weight, for Greenwood's variance")
        if data.competing:
            log.warning("competing events count as censored, so 1 - survival overstates the incidence")
        calls = genotypes.calls(number, AnalysedPeople(cohort.positions, len(genotypes.people), data.event))
        alleles = _alleles(genotypes.variants(number), calls)
        groups = _groups(calls, alleles, asked.coding)
        if not any(group.people.any() for group in groups):
            raise InputError(f"{genotypes.variants_path}: nobody in the study has a call of {quoted(asked.variant)}")
        log.info("%s", summary := _test(cast(NullModel, cohort.fitted(False)), calls, alleles[1], asked.coding))
        named = source.phenotypes.endpoints[0][0] if isinstance(source, ModelToFit) else "Time"
        style = CurveStyle(asked.time_label or named, 0.95 if asked.level is None else asked.level, asked.cumulative)
        if asked.start is not None:  # the curves are of those who last until then
            data = replace(data, entry=data.entry.clip(min=asked.start))
            groups = [replace(group, people=group.people & (data.time > asked.start)) for group in groups]
            if not any(group.people.any() for group in groups):
                raise UsageError(f"--from-time {asked.start:g} leaves nobody: the last time is {data.time.max():g}")
        with open_figure(file, page, 4.6, 4.3) as figure:
            axes, table = figure.subplots(2, height_ratios=[6, 1])
            draw_curves(axes, table, data, groups, style)
            axes.set_title(
                f"{printable_label(asked.variant, 40)} and {printable_label(data.endpoint or 'the event')}\n{summary}",
                size=8,
            )


def _alleles(variant: VariantLabels, calls: GenotypeBlock) -> tuple[str, str]:
    """The major one, and the minor. Long ones would look alike when cut short."""
    other, effect = (
        printable_label(x.to_list()[0].decode(errors="replace")) for x in (variant.other_allele, variant.effect_allele)
    )
    if max(len(other), len(effect)) > 6 or other == effect:
        return "major", "minor"
    return (effect, other) if calls.effect_is_major[0] else (other, effect)


def _groups(calls: GenotypeBlock, alleles: tuple[str, str], coding: Coding) -> list[PlottedGroup]:
    """A haploid call goes with the homozygotes, as in the test."""
    codes, (major, minor) = calls.hard_calls.codes(0), alleles
    copies = np.where(codes == MISSING_CODE, -1, values_by_code(calls, Coding.ADDITIVE)[0][codes])
    if missing := int((codes == MISSING_CODE).sum()):
        log.info(
            "%s people have no %scall, and are in no curve",
            f"{missing:,}",
            "" if calls is calls.hard_calls else "sure ",
        )
    names, haploid = [f"{major}/{major}", f"{major}/{minor}", f"{minor}/{minor}"], calls.haploid_counts[0, 1]
    if haploid:
        both = haploid < calls.people_called[0]
        names[0], names[2] = (f"{allele}/{allele}, {allele}" if both else allele for allele in alleles)
    joined = _JOINED.get(coding, [[0], [1], [2]])
    colours = [BLUE, RED] if len(joined) == 2 else [BLUE, ORANGE, RED]
    return [
        PlottedGroup(", ".join(names[k] for k in own), np.isin(copies, own), colour)
        for own, colour in zip(joined, colours, strict=True)
    ]


def _test(model: NullModel, calls: GenotypeBlock, minor: str, coding: Coding) -> str:
    """The P that `assoc` gives by default, and the full fit's estimate for the minor allele."""
    found = VariantTester(model, calls.sample, VariantMethod(coding=coding, refit_below=1))(calls)
    if np.isnan(found.log_p[0]):
        return f"No test: {VariantStatus(found.status[0]).name}"
    words = [format_p_value(found.log_p[0])]
    if coding != Coding.GENOTYPIC and np.isfinite(found.se[0, 0]):
        beta = found.beta[0, 0] * (-1 if coding == Coding.ADDITIVE and calls.effect_is_major[0] else 1)
        ratio, low, high = hazard_ratio(beta + np.array([0, 1, -1]) * NormalDist().inv_cdf(0.025) * found.se[0, 0])
        per = f"per {minor}" if coding == Coding.ADDITIVE else coding.name.lower()
        words.insert(0, f"{'OR' if model.name == 'po' else 'HR'} {per} {ratio:#.3g} (95% CI {low:#.3g}–{high:#.3g})")
    data = model.data
    adjusted = data.terms or data.stratum.any() or data.offset is not None
    return (
        ", ".join(words)
        + (", adjusted" if adjusted else "")
        + ("; few events" if found.status[0] == VariantStatus.FEW_EVENTS else "")
    )
