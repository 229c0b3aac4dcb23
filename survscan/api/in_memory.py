"""A null model as a Python object, which tests genotypes that are a numpy array."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survscan.api.analyses import CodingName, FilePath, IDs, Names, Table, Values, VarianceName
from survscan.api.data_frames import as_text, results_frame, table_frame
from survscan.api.keywords import as_a_command_runs, command_words, option_values, public_function
from survscan.arrays import SingleMatrix
from survscan.commands.null import NullSettings
from survscan.commands.options.declarations import build_settings
from survscan.commands.options.model_options import KinshipScaleName, ModelName, TiesName
from survscan.commands.options.set_options import KernelName, PValueName, SetTestOptions
from survscan.commands.options.study_options import FilterOptions, SetFilterOptions
from survscan.commands.options.variant_options import MissingName, TailName, VariantTestName, VariantTestOptions
from survscan.commands.sink import Sink
from survscan.errors import InputError, UsageError, quoted
from survscan.io.genotypes.array_genotypes import ArrayGenotypes
from survscan.io.results.null_file import write_null_model
from survscan.io.results.output_files import Outputs
from survscan.io.results.result_columns import null_rows
from survscan.io.tables.people_ids import People
from survscan.io.text.table_layout import ID_NAMES
from survscan.scan.kinds.array_scan import FittedEndpoint
from survscan.scan.kinds.set_scan import SetScan
from survscan.scan.kinds.variant_scan import VariantScan
from survscan.scan.plan import Scan
from survscan.study.relatives.kinship_sources import PEDIGREE_SOURCE
from survscan.study.sets.variant_sets import SlidingWindows

_NO_FILTERS = FilterOptions(mac=0)
_PLACE_COLUMNS = ["CHR", "POS", "OTHER_ALLELE"]  # an array has no places, and no letters for its alleles
_SET_PLACE_COLUMNS = ["SET", "CHR", "START", "END"]


class NullModel:
    """A fitted null model, from `fit_null` or `load_null`.

    Its tests take genotypes as an array of the shape (people, variants). A value is the number of copies of one
    allele, from 0 to 2, and NaN is a missing call. If any value is not whole, all are dosages. The rows are the rows
    of `pheno`, or else the `people` who were analysed, in that order. For any other order, give the rows' `ids`.
    """

    def __init__(self, fitted: FittedEndpoint) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        model = self._fitted.model
        return f"<survscan.NullModel {model.name}: {len(model.data.time):,} people, {len(model.data.terms)} terms>"

    @property
    def people(self) -> pd.DataFrame:
        """The FID and IID of the people who were analysed. Anyone with a missing value is not among them."""
        people = self._fitted.endpoint.people
        return pd.DataFrame({"FID": people.written_fids, "IID": people.iids})

    @property
    def coefficients(self) -> pd.DataFrame:
        """The table of `survscan null`, with the columns TERM, BETA, SE, HR and P."""
        return table_frame(null_rows(self._fitted.model.estimates).to_arrays())

    @property
    def residuals(self) -> pd.Series:
        """The residual of each of the `people`, by IID.

        Under the Cox model it is the martingale residual, which is the person's events less their expected events,
        and so it is for the copula's Cox margins. Under proportional odds it is the likelihood's derivative by the
        person's linear predictor. Under the rank test it is the smoothed rank among people with like covariates.
        """
        iids = pd.Index(self._fitted.endpoint.people.iids, name="IID")
        return pd.Series(self._fitted.model.residuals, index=iids, name="RESIDUAL", copy=True)

    @public_function(VariantTestOptions)
    def test_variants(
        self,
        genotypes: ArrayLike,
        *,
        ids: Iterable[Any] | None = None,
        names: Sequence[str] | None = None,
        test: VariantTestName | None = None,
        tail: TailName | None = None,
        coding: CodingName | None = None,
        missing: MissingName | None = None,
        interaction: str | None = None,
        refit_below: float | None = None,
        ci: float | None = None,
    ) -> pd.DataFrame:
        """Test each column of `genotypes`, and return its row of `survscan assoc`. No variant is filtered out.

        EFFECT_ALLELE is ALT, the allele that the array counts. It is REF where a coding other than the additive one
        counts the minor allele, and that is the other one.

        Arguments:
            genotypes: (people, variants), or (people,) for one variant.
            ids: the IID of each row.
            names: for the column SNP. By default the variants are numbered from 0.
        """
        options = build_settings(VariantTestOptions, option_values(VariantTestOptions, locals()))
        fitted, array = self._with_genotypes(genotypes, ids, names)
        scan = VariantScan(
            filters=_NO_FILTERS.variant_filters(),
            table=options.assoc_table(array.has_dosages),
            requested_features=options.requested_features(),
        )
        return _run(fitted, scan, array).drop(columns=_PLACE_COLUMNS)

    @public_function(
        SetTestOptions,
        own_help={"weights": "A number for each variant, or else beta:A,B, flat or power:X. The default is beta:1,25."},
    )
    def test_set(
        self,
        genotypes: ArrayLike,
        *,
        ids: Iterable[Any] | None = None,
        test: Names | None = None,
        kernel: KernelName | None = None,
        weights: str | ArrayLike | None = None,
        coding: CodingName | None = None,
        variance: VarianceName | None = None,
        tail: TailName | None = None,
        pvalue: PValueName | None = None,
        resamples: int | None = None,
        seed: int = 1,
    ) -> pd.Series:
        """Test all the columns of `genotypes` as one set, and return its row of `survscan sets`.

        As there, the tests count each variant's minor allele, and leave out a variant that has no copy of it.

        Arguments:
            genotypes: (people, variants).
            ids: the IID of each row.
            seed: for a `pvalue` that draws random numbers.
        """
        keywords = dict(locals())
        fitted, array = self._with_genotypes(genotypes, ids, names=None)
        if weights is not None and not isinstance(weights, str):
            keywords["weights"] = _weights_table(weights, array.variant_count)
        options = build_settings(SetTestOptions, option_values(SetTestOptions, keywords))
        scan = SetScan(
            filters=SetFilterOptions().variant_filters(),
            sets=SlidingWindows(size=array.variant_count, step=array.variant_count, in_bases=False),
            weights=options.weight_source(),
            method=options.set_method(seed),
            list_variants=False,
            resamples_given=resamples is not None,
        )
        return _run(fitted, scan, array).drop(columns=_SET_PLACE_COLUMNS).iloc[0].rename(None)

    def save(self, path: FilePath) -> None:
        """Write the model to this file, such as "fit.null.npz", which `load_null` and the option --null read."""
        with Outputs(as_text(path)) as outputs:
            if outputs.piped:
                raise UsageError("a model is saved to a file, such as fit.null.npz")
            write_null_model(outputs.single_file([]), self._fitted.endpoint.people, self._fitted.model)

    def _with_genotypes(
        self, genotypes: ArrayLike, ids: Iterable[Any] | None, names: Sequence[str] | None
    ) -> tuple[FittedEndpoint, ArrayGenotypes]:
        """Check the array, and find the model's people among its rows."""
        copies = _copies_by_variant(genotypes)
        variant_count, row_count = copies.shape
        fitted = self._fitted
        analysed = fitted.endpoint.people
        if ids is not None:
            fitted = fitted.with_listed_people(_people_with_ids(ids, row_count))
        elif row_count == len(analysed) != len(fitted.listed_people):
            fitted = fitted.with_listed_people(analysed)
        elif row_count != len(fitted.listed_people):
            counts = " or ".join(dict.fromkeys(f"{len(people):,}" for people in (fitted.listed_people, analysed)))
            raise InputError(
                f"<genotypes>: the array has {row_count:,} rows, and the model needs {counts}, one for each person. "
                "Its shape must be (people, variants). For other people or another order, give ids."
            )
        labels = [as_text(name) for name in (range(variant_count) if names is None else names)]
        if len(labels) != variant_count:
            raise UsageError(f"there are {len(labels):,} names for {variant_count:,} variants")
        return fitted, ArrayGenotypes(copies, labels, fitted.listed_people)


@public_function(NullSettings)
def fit_null(
    *,
    pheno: Table,
    time: str | None = None,
    event: str | None = None,
    event_value: Values | None = None,
    missing_code: Values | None = None,
    entry: str | None = None,
    covar: Table | None = None,
    covar_name: Names | None = None,
    factor: Names | None = None,
    strata: Names | None = None,
    offset: str | None = None,
    ties: TiesName | None = None,
    model: ModelName | None = None,
    cluster: str | None = None,
    kinship: Table | Iterable[Table] | None = None,
    kinship_scale: KinshipScaleName | None = None,
    min_kinship: float | None = None,
    weight: str | None = None,
    trait: str | None = None,
    bandwidth: float | None = None,
    imputations: int | None = None,
    resamples: int | None = None,
    keep: IDs | None = None,
    remove: IDs | None = None,
    id_col: str | None = None,
    seed: int | None = None,
    quiet: bool = True,
) -> NullModel:
    """Fit a null model to the rows of `pheno`, with no genotype file, and return it as a `NullModel`.

    If a data frame has no column of IDs, its index gives them.

    Example:
        model = survscan.fit_null(pheno=people, time="age", event="cancer", covar_name=["sex", "PC1-PC10"])
        model.test_variants(genotypes)
    """
    keywords = dict(locals())
    if id_col is None:
        keywords["pheno"] = _with_ids(pheno)
        keywords["covar"] = _with_ids(covar)
    values = option_values(NullSettings, keywords)
    if PEDIGREE_SOURCE in values.get("kinship", ()):
        raise UsageError('fit_null reads no .fam. Give kinship=survscan.kinship(fam="cohort.fam") for its pedigree.')
    settings = build_settings(NullSettings, values)
    source = settings.model.model_to_fit(settings.running.seed, resamples=settings.resamples)
    sink = Sink(["fit_null", *command_words(NullSettings, values)])
    with as_a_command_runs(), sink.open(None, "null", settings.running.quiet):
        return NullModel(FittedEndpoint.fit(source, settings.people.people_choice()))


def load_null(path: FilePath) -> NullModel:
    """Open a model that `NullModel.save` or `survscan null` wrote. The rows of genotypes are then its `people`."""
    with as_a_command_runs():
        return NullModel(FittedEndpoint.load(Path(path)))


def _run(fitted: FittedEndpoint, scan: Scan, genotypes: ArrayGenotypes) -> pd.DataFrame:
    sink = Sink([scan.command], keep_tables=True)
    with as_a_command_runs(), sink.open(None, scan.command, quiet=True) as outputs:
        fitted.scan(scan, genotypes, outputs)
    return results_frame(sink.tables)


def _with_ids(table: Any) -> Any:
    """A data frame that has no column or index level of IDs gets its index as IID."""
    if not isinstance(table, pd.DataFrame):
        return table
    headings = {str(name).lower().removeprefix("#") for name in (*table.columns, *table.index.names)}
    if headings.isdisjoint(ID_NAMES):
        return table.assign(IID=table.index.to_flat_index())
    return table


def _copies_by_variant(genotypes: ArrayLike) -> SingleMatrix:
    """The array as (variants, people), with its values checked. A masked value is a missing call."""
    try:
        copies = np.ma.filled(np.ma.asarray(genotypes, np.float32), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"<genotypes>: this is not an array of numbers: {error}") from None
    if copies.ndim == 1:
        copies = copies[:, None]
    if copies.ndim != 2 or not copies.size:
        raise InputError(f"<genotypes>: its shape is {copies.shape}, and must be (people, variants) with some of each")
    impossible = (copies < 0) | (copies > 2)
    if impossible.any():
        row, column = np.argwhere(impossible)[0]
        raise InputError(
            f"<genotypes>, row {row}, column {column}: {copies[row, column]:g} is not from 0 to 2. "
            "Give NaN for a missing call."
        )
    return copies.T


def _people_with_ids(ids: Iterable[Any], row_count: int) -> People:
    people = People(Path("<ids>"), None, [as_text(iid) for iid in ids])
    if len(people) != row_count:
        raise UsageError(f"there are {len(people):,} ids for {row_count:,} rows of genotypes")
    if not people.has_unique_iids:
        repeated = pd.Index(people.iids)
        raise InputError(f"<ids>: the person {quoted(repeated[repeated.duplicated()][0])} is listed twice")
    return people


def _weights_table(weights: ArrayLike, variant_count: int) -> pd.DataFrame:
    """A weight for each variant, in the form of a file of weights."""
    values = np.asarray(weights)
    if values.shape != (variant_count,):
        raise UsageError(f"weights has the shape {values.shape}, and needs one for each of {variant_count:,} variants")
    return pd.DataFrame({"SNP": range(variant_count), "WEIGHT": values})
