"""`survscan predict`."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from survscan.commands.options.model_options import Condition, DesignOptions, FamilyOptions, Model, ModelOptions
from survscan.commands.options.set_options import SetOptions
from survscan.commands.options.study_options import (
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    SetFilterOptions,
    VariantOptions,
    option,
)
from survscan.commands.sink import logged_run
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT

_prediction = partial(option, "Prediction")
_TRAINED = 2 / 3  # as in Tzeng et al. (2014)


class RiskModel(StrEnum):
    cox = "cox"
    po = "po"


class Picture(StrEnum):
    png = "png"
    svg = "svg"
    pdf = "pdf"
    none = "none"


@dataclass(frozen=True)
class PredictionOptions:
    train: Annotated[Path | None, _prediction("FILE", "The people to fit to; the others are held out.")] = None
    train_fraction: Annotated[
        float | None, _prediction("X", "Or else this share, drawn in whole families.", show_default="2/3")
    ] = None
    explained: Annotated[float, _prediction("X", "The share of a set's variance that its components explain.")] = 0.95
    model: Annotated[RiskModel, option("Design", None, "Proportional hazards or odds.")] = RiskModel.cox
    condition: Condition = None
    plot: Annotated[Picture | None, _prediction(None, "The pictures' format.", show_default="png")] = None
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

    def picture(self, out: str) -> str | None:
        if out == STANDARD_OUTPUT and self.plot not in (None, Picture.none):
            raise UsageError("--plot writes a file, and --out - writes none")
        return None if out == STANDARD_OUTPUT or self.plot == Picture.none else str(self.plot or Picture.png)


def predict(
    context: typer.Context,
    genotypes: GenotypeOptions,
    design: DesignOptions,
    asked: PredictionOptions,
    which: SetOptions,
    families: FamilyOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: SetFilterOptions,
    running: RunOptions,
) -> None:
    """Ask whether a set improves the prediction of risk in held-out people, and write OUT.predict.tsv.

    survscan predict --bfile cohort --pheno pheno.tsv --time years --event stroke --covar-name age,sex --sets tcn2.txt
    """
    families.expect_one_source()
    model = ModelOptions(**asdict(design), **asdict(families), model=Model(asked.model), condition=asked.condition)
    source, files = model.to_fit(running.seed, None, None), genotypes.source()
    source.expect_one_endpoint("predict")
    from survscan.scan.kinds.prediction_scan import PredictionSettings, run_predict
    from survscan.study.people.training_split import TrainingSplit
    from survscan.study.sets.variant_sets import AllChosenVariants

    split = TrainingSplit(asked.train, asked.train_fraction or _TRAINED, running.seed)
    sets = which.source(takes_weights=False) if which.given else AllChosenVariants()
    how = filtering.filters(), asked.explained, asked.picture(running.out)
    prediction = PredictionSettings(people.choice(), variants.choice(), source, split, sets, *how)
    with logged_run(context, running.out, running.quiet, running.gzip) as outputs:
        run_predict(files.open(), prediction, outputs, running.how())
