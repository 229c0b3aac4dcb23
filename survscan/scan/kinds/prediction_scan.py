"""`survscan predict`: whether a set improves the prediction of risk in people who are held out."""

import logging
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from survscan.arrays import Flags
from survscan.association.risk_prediction import PredictionStatus, RiskPredictor, SetPrediction
from survscan.association.sets.set_tester import MAX_SET_VARIANTS
from survscan.choices import Coding
from survscan.errors import InputError, UsageError
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.method_columns import (
    EFFECT_COLUMNS,
    PREDICTION_COLUMNS,
    SCORE_COLUMNS,
    PredictionTables,
    effect_rows,
)
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.result_columns import SKIPPED_COLUMNS, empty_rows
from survscan.io.text.table_text import TableRows, format_header
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.kinds.set_batches import Screen, SetBatch
from survscan.scan.null_models import EndpointData, ModelToFit, load_endpoints
from survscan.scan.null_report import report_null_model
from survscan.scan.summaries import count_codes, report_skipped
from survscan.scan.threads import Execution, map_in_order
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.people.training_split import TrainingSplit, with_training_levels
from survscan.study.phenotypes.design import add_conditioning_variants, find_conditioning_variants
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import AllChosenVariants, SetCollection, SlidingWindows, VariantsByPosition
from survscan.study.sets.variant_weights import FrequencyWeights
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.variant_selection import VariantChoice, choose_variants

log = logging.getLogger(__name__)

MOST_PICTURES = 100
_MOST_GENOTYPES = 250_000_000  # of a set, which take 2 GB


@dataclass(frozen=True)
class PredictionSettings:
    people: PeopleChoice
    variants: VariantChoice
    model: ModelToFit
    split: TrainingSplit
    sets: SlidingWindows | SetFile | AllChosenVariants
    filters: VariantFilters
    explained: float
    picture: str | None  # its format


@dataclass(frozen=True)
class _Result:
    name: str
    found: SetPrediction
    row: TableRows  # of the main table
    texts: tuple[bytes, ...]  # for each file
    counts: Counter[str]


def run_predict(genotypes: GenotypeFile, asked: PredictionSettings, outputs: Outputs, running: Execution) -> None:
    files = [outputs.table("predict.tsv")]
    files += [outputs.file(f"predict.{name}.tsv") for name in ("scores", "variants", "skipped")]
    genotypes = prepare_genotypes_for_tests(genotypes, asked.filters, None)
    layout = asked.sets.build_sets(VariantsByPosition(genotypes, choose_variants(genotypes, asked.variants)))
    pictures = _picture_files(outputs, asked.picture, len(layout))
    study, counts = _SplitStudy(genotypes, asked, layout, files), Counter[str]()
    outputs.start_kept_table(empty_rows(PREDICTION_COLUMNS))
    for file, columns in zip(files, (PREDICTION_COLUMNS, SCORE_COLUMNS, EFFECT_COLUMNS, SKIPPED_COLUMNS), strict=True):
        file.write(file.encode(format_header(columns)))
    results = map_in_order(study.predict, range(len(layout)), running.threads)
    with running.progress(len(layout), "sets") as advance, closing(results):
        for number, result in enumerate(results):
            for file, text in zip(files, result.texts, strict=True):
                file.write(file.encode(text))
            outputs.keep_rows(result.row)
            if pictures:
                study.draw(result, pictures[number])
            counts += result.counts
            advance(1)
    report_skipped(counts)
    for status in PredictionStatus:
        if count := counts[f"status {status.name}"]:
            log.log(logging.WARNING if status else logging.INFO, "Rows: %s %s", f"{count:,}", status.name)
    if files[0].stream:
        log.info("Results: %s%s", files[0].name, "" if outputs.piped else f"; risk scores: {files[1].name}")


def _picture_files(outputs: Outputs, kind: str | None, sets: int) -> list[OutputFile]:
    if not kind or not outputs.writes_files:
        return []
    if sets > MOST_PICTURES:
        raise UsageError(f"{sets:,} sets would give over {MOST_PICTURES} pictures. Give --plot none, or fewer sets.")
    return [outputs.file(f"predict.{k + 1}.{kind}" if sets > 1 else f"predict.{kind}") for k in range(sets)]


class _SplitStudy:
    """Filters, means and fits all come from the training people."""

    def __init__(
        self, genotypes: GenotypeFile, asked: PredictionSettings, layout: SetCollection, files: list[OutputFile]
    ) -> None:
        self._files = files
        conditions = find_conditioning_variants(genotypes, asked.model.conditions)
        [cohort] = load_endpoints(genotypes, asked.people, replace(asked.model, conditions=()))
        data, training = _split(genotypes, cohort, asked)
        data = add_conditioning_variants(data, cohort.positions, genotypes, conditions, training)
        self._layout, self._positions, self._training = layout, cohort.positions, training
        self._time_name = asked.model.phenotypes.endpoints[0][0]
        self._predictor = RiskPredictor(
            cast(type[RegressionModel], cohort.model_class), data, training, asked.explained
        )
        report_null_model(self._predictor.base_model)
        sample = AnalysedPeople(cohort.positions[training], len(genotypes.people), data.event[training])
        self._screen = Screen(genotypes, sample, asked.filters, Coding.ADDITIVE, FrequencyWeights())
        self._tables = PredictionTables(cohort.people, data.event, training, self._predictor.base_risks)

    def predict(self, number: int) -> _Result:
        one, effects = self._layout.get_set(number), list[TableRows]()
        new = self._layout.first_set_of_variant[one.numbers] == number
        name, left = one.label.name, self._screen(SetBatch([one], one.numbers, new))
        if not len(left.numbers):
            found = SetPrediction(PredictionStatus.EMPTY)
        elif len(left.numbers) > min(MAX_SET_VARIANTS, _MOST_GENOTYPES // len(self._positions)):
            found = SetPrediction(PredictionStatus.TOO_LARGE)
        else:
            calls = left.calls()
            found = self._predictor(GenotypeColumns.of_effect_allele(calls).matrix_per_copy(self._positions))
            effects = effect_rows(name, self._screen.genotypes.variants(left.numbers), calls, found)
        row = self._tables.row(name, len(left.numbers), found)
        by_file = [row], self._tables.scores(name, found), effects, left.skipped_rows()
        texts = tuple(file.format_rows(rows) for file, rows in zip(self._files, by_file, strict=True))
        counts = count_codes("filter", SkipReason, left.reasons[new]) + count_codes(
            "status", PredictionStatus, [found.status]
        )
        return _Result(name, found, row, texts, counts)

    def draw(self, result: _Result, file: OutputFile) -> None:
        from survscan.plots.survival_curves import draw_risk_groups

        panels = {"Without the set": self._predictor.base_risks, f"With {result.name}": result.found.risks}
        draw_risk_groups(file, self._predictor.held_out, ~self._training, panels, self._time_name)


def _split(genotypes: GenotypeFile, cohort: EndpointData, asked: PredictionSettings) -> tuple[SurvivalData, Flags]:
    """The data, with any families that the user named as its clusters, and who is in training."""
    data = cohort.data
    if data.relatedness:
        data = replace(data, cluster=data.relatedness.family, relatedness=None)
    families = data.cluster
    if families is None:
        families = cohort.people.family_numbers
        if not np.ptp(families):  # as after PLINK's --const-fid
            families = np.arange(len(families))
    training = asked.split.choose_training_people(genotypes.people, cohort.positions, families, asked.people.id_column)
    for name, part in ("training", training), ("held-out", ~training):
        log.info("%s %s people, with %s events", f"{part.sum():,}", name, f"{data.event[part].sum():,}")
        if not data.event[part].any():
            raise InputError(
                f"{asked.model.phenotypes.pheno_path}: none of the {part.sum():,} {name} people had the event"
            )
    if data.cluster is None and len(np.unique(families[~training])) < (~training).sum():
        log.warning("some held-out people share a FID, and the tests take them for unrelated. See --cluster FID.")
    if data.cluster is not None:
        for caution in data.of_people(~training).cluster_cautions:
            log.warning("among the held-out people, %s", caution)
    return with_training_levels(data, training), training
