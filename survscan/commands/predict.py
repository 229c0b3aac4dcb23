"""`survscan predict`: risk prediction in held-out people. The work is in `scan.kinds.prediction_scan`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from survscan.commands.options.declarations import Option
from survscan.commands.options.model_options import (
    ConditionListOption,
    ConditionOption,
    DesignOptions,
    ModelOptions,
    RelativeOptions,
)
from survscan.commands.options.run_options import RunOptions
from survscan.commands.options.set_options import SetOptions
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions, SetFilterOptions, VariantOptions
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT

RiskModelName = Literal["cox", "po"]
PictureFormatName = Literal["png", "svg", "pdf", "none"]

_DEFAULT_TRAINING_FRACTION = 2 / 3  # as in Tzeng et al. (2014)

_prediction = partial(Option, "Prediction")


@dataclass(frozen=True)
class PredictionOptions:
    """Who the risk score is trained on, and its model."""

    train: Annotated[Path | None, _prediction("FILE", "The people to fit to; the others are held out.")] = None
    train_fraction: Annotated[
        float | None, _prediction("X", "Or else this share, drawn in whole families.", show_default="2/3")
    ] = None
    explained: Annotated[float, _prediction("X", "The share of a set's variance that its components explain.")] = 0.95
    model: Annotated[RiskModelName, Option("Design", None, "Proportional hazards or odds.")] = "cox"
    condition: ConditionOption = None
    condition_list: ConditionListOption = None
    plot: Annotated[PictureFormatName | None, _prediction(None, "The pictures' format.", show_default="png")] = None
    null: Annotated[Path | None, _prediction("FILE", "Refused, with the reason.", hidden=True)] = None

    def __post_init__(self) -> None:
        if self.null:
            raise UsageError("predict cannot go with --null: that model has seen the held-out people's outcomes")
        if self.train and self.train_fraction is not None:
            raise UsageError("give one of --train and --train-fraction")
        if self.train_fraction is not None and not 0 < self.train_fraction < 1:
            raise UsageError(f"--train-fraction {self.train_fraction:g} must be between 0 and 1")
        if not 0 < self.explained <= 1:
            raise UsageError(f"--explained {self.explained:g} must be above 0 and at most 1, as in --explained 0.95")

    def picture_format(self, out: str | None) -> str | None:
        """The format of the pictures, or None if there are to be none. They need a prefix for their files."""
        if self.plot == "none":
            return None
        if out not in (None, STANDARD_OUTPUT):
            return self.plot or "png"
        if self.plot and out is None:
            raise UsageError("plot needs out, a prefix for the pictures' files")
        if self.plot:
            raise UsageError("--plot writes a file, and --out - writes none")
        return None


@dataclass(frozen=True)
class PredictSettings:
    """Ask whether a set improves the prediction of risk in held-out people, and write OUT.predict.tsv.

    survscan predict --bfile cohort --pheno pheno.tsv --time years --event stroke --covar-name age,sex --sets tcn2.txt
    """

    genotypes: GenotypeOptions
    design: DesignOptions
    prediction: PredictionOptions
    sets: SetOptions
    relatives: RelativeOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: SetFilterOptions
    running: RunOptions


def run(settings: PredictSettings, sink: Sink) -> None:
    options = settings.prediction
    running = settings.running
    settings.relatives.refuse_cluster_with_kinship()
    model_options = ModelOptions(
        **vars(settings.design),
        **vars(settings.relatives),
        model=options.model,
        condition=options.condition,
        condition_list=options.condition_list,
    )
    model = model_options.model_to_fit(running.seed)
    genotypes = settings.genotypes.genotype_source()
    model.expect_one_endpoint("predict")

    from survscan.scan.kinds.prediction_scan import PredictionSettings, run_predict
    from survscan.study.people.training_split import TrainingSplit
    from survscan.study.sets.variant_sets import AllChosenVariants

    training_fraction = options.train_fraction or _DEFAULT_TRAINING_FRACTION
    prediction = PredictionSettings(
        model=model,
        split=TrainingSplit(training_list=options.train, fraction=training_fraction, seed=running.seed),
        sets=settings.sets.set_source(takes_weights=False) if settings.sets.any_given else AllChosenVariants(),
        filters=settings.filtering.variant_filters(),
        explained=options.explained,
        picture=options.picture_format(running.out),
        people=settings.people.people_choice(),
        variants=settings.variants.variant_choice(),
    )
    with sink.open(running.out, "predict", running.quiet, running.gzip) as outputs:
        run_predict(genotypes.open(), prediction, outputs, running.execution())
