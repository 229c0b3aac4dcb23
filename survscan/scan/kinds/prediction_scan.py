"""`survscan predict`: whether a set of variants improves the prediction of risk in people who are held out.

The people are split once into training and held-out people. Filters, allele frequencies and fits all come from the
training people, and `association.risk_prediction` judges each set's risk score in the others.
"""

import logging
from collections import Counter
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from survscan.arrays import Flags, Integers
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
from survscan.io.results.sidecar import MEMBERS_SUFFIX, SKIPPED_SUFFIX, TABLE_SUFFIX
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TableRows, format_header
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData
from survscan.scan.kinds.set_batches import FilteredBatch, SetBatch, SetVariantFilter
from survscan.scan.null_models import EndpointData, ModelToFit, fill_in_sexes, load_endpoints
from survscan.scan.null_report import report_null_model
from survscan.scan.summaries import count_codes, report_skipped
from survscan.scan.threads import Execution, map_in_order
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.people.training_split import TrainingSplit, with_training_levels
from survscan.study.phenotypes.design import add_conditioning_variants
from survscan.study.sets.listed_sets import SetFile
from survscan.study.sets.variant_sets import AllChosenVariants, SetCollection, SlidingWindows, VariantsByPosition
from survscan.study.sets.variant_weights import FrequencyWeights
from survscan.study.variants.conditions import find_conditions
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.variant_selection import VariantChoice, choose_variants

log = logging.getLogger(__name__)

# Each set has a picture of its own, in a file that is open for the whole run.
_MAX_PICTURES = 100
# People times variants. That many genotypes take 2 GB.
_MAX_GENOTYPES_IN_SET = 250_000_000

_SCORES_SUFFIX = "scores.tsv"
# The column names of each file, by what follows "OUT.predict." in its name.
_HEADERS = {
    TABLE_SUFFIX: PREDICTION_COLUMNS,
    _SCORES_SUFFIX: SCORE_COLUMNS,
    MEMBERS_SUFFIX: EFFECT_COLUMNS,
    SKIPPED_SUFFIX: SKIPPED_COLUMNS,
}


@dataclass(frozen=True)
class PredictionSettings:
    """All that `survscan predict` is asked to do.

    Attributes:
        people: whom to take from the genotype file.
        variants: which variants to take from it.
        model: the Cox or proportional odds model, with the covariates.
        split: how the people are split into training and held-out people.
        sets: where the sets come from.
        filters: which variants enter no set.
        explained: the share of a set's variance that its principal components must explain.
        picture: the pictures' format, such as "png", or None for no pictures.
    """

    people: PeopleChoice
    variants: VariantChoice
    model: ModelToFit
    split: TrainingSplit
    sets: SlidingWindows | SetFile | AllChosenVariants
    filters: VariantFilters
    explained: float
    picture: str | None


def run_predict(genotypes: GenotypeFile, settings: PredictionSettings, outputs: Outputs, execution: Execution) -> None:
    """Fit and judge a risk score for each set. The main table has a row for each."""
    files = {}
    for suffix in _HEADERS:
        open_file = outputs.table if suffix == TABLE_SUFFIX else outputs.file
        files[suffix] = open_file(f"predict.{suffix}")
    fill_in_sexes(genotypes, settings.people, settings.model)
    genotypes = prepare_genotypes_for_tests(genotypes, settings.filters, None)
    chosen = choose_variants(genotypes, settings.variants, allow_empty_range=False)
    sets = settings.sets.build_sets(VariantsByPosition(genotypes, chosen))
    pictures = _open_pictures(outputs, settings.picture, len(sets))
    study = _SplitStudy(genotypes, settings, sets, files)

    for suffix, file in files.items():
        file.write(file.encode(format_header(_HEADERS[suffix])))
    outputs.start_kept_table(empty_rows(PREDICTION_COLUMNS))
    counts = Counter[str]()
    predicted_sets = map_in_order(study.predict, range(len(sets)), execution.threads)
    with execution.progress(len(sets), "sets") as advance, closing(predicted_sets):
        for set_number, predicted in enumerate(predicted_sets):
            for suffix, file in files.items():
                file.write(file.encode(predicted.texts[suffix]))
            outputs.keep_rows(predicted.main_row)
            if pictures:
                study.draw(predicted, pictures[set_number])
            counts += predicted.counts
            advance(1)

    _report_counts(counts)
    if files[TABLE_SUFFIX].stream:
        scores = "" if outputs.piped else f"; risk scores: {files[_SCORES_SUFFIX].name}"
        log.info("Results: %s%s", files[TABLE_SUFFIX].name, scores)


def _open_pictures(outputs: Outputs, picture_format: str | None, set_count: int) -> list[OutputFile]:
    if not picture_format or not outputs.writes_files:
        return []
    if set_count > _MAX_PICTURES:
        raise UsageError(
            f"{set_count:,} sets would give over {_MAX_PICTURES} pictures. Give --plot none, or fewer sets."
        )
    if set_count == 1:
        return [outputs.file(f"predict.{picture_format}")]
    return [outputs.file(f"predict.{number}.{picture_format}") for number in range(1, set_count + 1)]


def _report_counts(counts: Counter[str]) -> None:
    report_skipped(counts)
    for status in PredictionStatus:
        count = counts[f"status {status.name}"]
        if count:
            level = logging.INFO if status == PredictionStatus.OK else logging.WARNING
            log.log(level, "Rows: %s %s", f"{count:,}", status.name)


@dataclass(frozen=True)
class _PredictedSet:
    name: str
    prediction: SetPrediction
    main_row: TableRows
    texts: dict[str, bytes]  # what it adds to each file, by the file's suffix
    counts: Counter[str]


class _SplitStudy:
    """The study, split into training and held-out people, with its model of the covariates alone fitted."""

    def __init__(
        self,
        genotypes: GenotypeFile,
        settings: PredictionSettings,
        sets: SetCollection,
        files: Mapping[str, OutputFile],
    ) -> None:
        # The variants of --condition join the design after the split, since their means are the training people's.
        conditions = find_conditions(genotypes, settings.model.conditions)
        [endpoint] = load_endpoints(genotypes, settings.people, replace(settings.model, conditions=()))
        data, training = _split_people(genotypes, endpoint, settings)
        data = add_conditioning_variants(data, endpoint.positions, genotypes, conditions, training)
        model_class = cast(type[RegressionModel], endpoint.model_class)
        self._predictor = RiskPredictor(model_class, data, training, settings.explained)
        report_null_model(self._predictor.base_model)

        self._genotypes = genotypes
        self._sets = sets
        self._files = files
        self._positions = endpoint.positions
        self._training = training
        self._time_column = settings.model.time_column
        self._variant_filter = SetVariantFilter(
            genotypes=genotypes,
            sample=AnalysedPeople(endpoint.positions[training], len(genotypes.people), data.event[training]),
            filters=settings.filters,
            coding=Coding.ADDITIVE,
            weight_function=FrequencyWeights(),
            read_labels=genotypes.variants,
        )
        self._tables = PredictionTables(endpoint.people, data.event, training, self._predictor.base_risks)

    def predict(self, set_number: int) -> _PredictedSet:
        """Fit one set's risk score, and format its rows. Any thread may call this."""
        variant_set = self._sets.get_set(set_number)
        name = variant_set.label.name
        first_seen = self._sets.first_set_of_variant[variant_set.numbers] == set_number
        filtered = FilteredBatch(SetBatch([variant_set], variant_set.numbers, first_seen), self._variant_filter)
        variant_count = len(filtered.variant_numbers)

        rows = {SKIPPED_SUFFIX: filtered.skipped_rows()}
        if not variant_count:
            prediction = SetPrediction(PredictionStatus.EMPTY)
        elif variant_count > min(MAX_SET_VARIANTS, _MAX_GENOTYPES_IN_SET // len(self._positions)):
            prediction = SetPrediction(PredictionStatus.TOO_LARGE)
        else:
            calls = filtered.calls()
            prediction = self._predictor(GenotypeColumns.of_effect_allele(calls).matrix_per_copy(self._positions))
            if prediction.effects is not None:
                variants = self._genotypes.variants(filtered.variant_numbers)
                rows[MEMBERS_SUFFIX] = [effect_rows(name, variants, calls, prediction.effects)]
        if prediction.risks is not None:
            rows[_SCORES_SUFFIX] = [self._tables.score_rows(name, prediction.risks)]
        main_row = self._tables.main_row(name, variant_count, prediction)
        rows[TABLE_SUFFIX] = [main_row]

        texts = {suffix: file.format_rows(rows.get(suffix, ())) for suffix, file in self._files.items()}
        counts = count_codes("filter", SkipReason, filtered.reasons[first_seen])
        counts += count_codes("status", PredictionStatus, [prediction.status])
        return _PredictedSet(name=name, prediction=prediction, main_row=main_row, texts=texts, counts=counts)

    def draw(self, predicted: _PredictedSet, file: OutputFile) -> None:
        """Draw the held-out people's survival by risk group, without the set and with it."""
        from survscan.plots.survival_curves import draw_risk_groups  # which imports matplotlib

        panels = {"Without the set": self._predictor.base_risks, f"With {predicted.name}": predicted.prediction.risks}
        draw_risk_groups(file, self._predictor.held_out, ~self._training, panels, self._time_column)


class _SplitData(NamedTuple):
    data: SurvivalData  # with any families that the user named as its clusters
    training: Flags  # (people,)


def _split_people(genotypes: GenotypeFile, endpoint: EndpointData, settings: PredictionSettings) -> _SplitData:
    """Choose the training people, in whole families, and check that both parts can serve."""
    data = endpoint.data
    if data.relatedness:
        data = replace(data, cluster=data.relatedness.family, relatedness=None)
    families = _families_by_fid(endpoint.people) if data.cluster is None else data.cluster
    training = settings.split.choose_training_people(
        genotypes.people, endpoint.positions, families, settings.people.id_column
    )
    held_out = ~training
    for name, part in ("training", training), ("held-out", held_out):
        log.info("%s %s people, with %s events", f"{part.sum():,}", name, f"{data.event[part].sum():,}")
        if not data.event[part].any():
            raise InputError(
                f"{settings.model.phenotypes.pheno_path}: none of the {part.sum():,} {name} people had the event"
            )
    if data.cluster is not None:
        for caution in data.of_people(held_out).cluster_cautions:
            log.warning("among the held-out people, %s", caution)
    elif len(np.unique(families[held_out])) < held_out.sum():
        log.warning("some held-out people share a FID, and the tests take them for unrelated. See --cluster FID.")
    return _SplitData(with_training_levels(data, training), training)


def _families_by_fid(people: People) -> Integers:
    """Each person's family. If all have one FID, as after PLINK's --const-fid, each is a family of their own."""
    families = people.family_numbers
    return families if np.ptp(families) else np.arange(len(families))
