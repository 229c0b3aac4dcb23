"""Which column of which table plays each part in the model.

The outcomes and entry times come from the phenotype table. The covariates come from the covariate table, if there is
one, and the other columns from either. Only the headers are read here, so a wrong name fails before any row is read.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, UsageError, quoted
from survscan.io.tables.named_tables import TableFile
from survscan.study.phenotypes.design import MAX_TERMS


@dataclass(frozen=True)
class PhenotypeChoice:
    """The options that give the outcome and the design. Columns are named as the user wrote them."""

    pheno_path: Path
    endpoints: tuple[tuple[str, str], ...]  # each one's time and event columns, or if `ranked` its trait twice
    event_values: tuple[str, ...] = ()  # the values that mean an event; with none, the column is 0 or 1
    entry: str | None = None  # the time of delayed entry
    covar_path: Path | None = None
    covariates: tuple[str, ...] = ()  # names and ranges; with none, every column of `covar_path`
    factors: tuple[str, ...] = ()  # covariates that are categorical even if they are numbers
    strata: tuple[str, ...] = ()
    ties: str = "efron"  # or "breslow"
    missing_codes: tuple[str, ...] | None = None  # None for the usual ones
    offset: str | None = None  # a known term of the linear predictor
    weight: str | None = None  # sampling weights
    cluster: str | None = None
    interaction: str | None = None  # the covariate that multiplies the genotype
    ranked: bool = False  # whether the outcome is a trait for the rank test, and not a time to an event
    weighted: bool = False  # whether people get weights, from a column or from the incidence


class ColumnSource(NamedTuple):
    """A column of a table."""

    file: TableFile
    name: str  # as the header spells it


class EndpointColumns(NamedTuple):
    """The outcome of one endpoint. For the rank test, both are the trait's column."""

    time: ColumnSource
    event: ColumnSource


@dataclass(frozen=True)
class ModelColumns:
    """The columns that a `PhenotypeChoice` names, found in the tables' headers."""

    files: list[TableFile]  # the phenotype table, and then any other
    endpoints: list[EndpointColumns]
    covariates: list[ColumnSource]
    factors: list[ColumnSource]
    strata: list[ColumnSource]
    roles: dict[str, ColumnSource]  # those of "entry", "offset", "weight" and "cluster" that were asked for

    @property
    def to_read(self) -> list[ColumnSource]:
        outcomes = [source for endpoint in self.endpoints for source in endpoint]
        return [*outcomes, *self.roles.values(), *self.covariates, *self.strata]


def find_model_columns(choice: PhenotypeChoice, id_column: str | None) -> ModelColumns:
    """Read the tables' headers, find every column that `choice` names, and check that their parts do not conflict."""
    pheno = TableFile(choice.pheno_path, id_column, choice.missing_codes)
    if choice.covar_path is None or choice.covar_path == choice.pheno_path:
        covar = pheno
        files = [pheno]
    else:
        covar = TableFile(choice.covar_path, id_column, choice.missing_codes)
        files = [pheno, covar]
    if id_column and not any(file.has_column(id_column.lstrip("#")) for file in files):
        pheno.resolve_name(id_column, "--id-col")  # for its error, which lists the columns

    def file_with(name: str) -> TableFile:
        return pheno if pheno.has_column(name) and not covar.has_column(name) else covar

    time_option = "--trait" if choice.ranked else "--time"
    event_option = "--trait" if choice.ranked else "--event"
    endpoints = [
        EndpointColumns(_find_column(pheno, time, time_option), _find_column(pheno, event, event_option))
        for time, event in choice.endpoints
    ]

    roles = {}
    if choice.entry:
        roles["entry"] = _find_column(pheno, choice.entry, "--entry")
    for role, name in {"offset": choice.offset, "weight": choice.weight, "cluster": choice.cluster}.items():
        if name:
            roles[role] = _find_column(file_with(name), name, f"--{role}")

    covariates = _expand_ranges(covar, choice.covariates, "--covar-name")
    if choice.covar_path and not choice.covariates:
        taken = [source for role, source in roles.items() if role != "entry"]
        covariates = [source for source in _all_data_columns(covar) if source not in taken]
    if choice.interaction:  # a product needs its main effect
        main_effect = _find_column(file_with(choice.interaction), choice.interaction, "--interaction")
        covariates = list(dict.fromkeys([*covariates, main_effect]))
    factors = [source for name in choice.factors for source in _expand_ranges(file_with(name), [name], "--factor")]
    strata = [source for name in choice.strata for source in _expand_ranges(file_with(name), [name], "--strata")]

    columns = ModelColumns(
        files=files, endpoints=endpoints, covariates=covariates, factors=factors, strata=strata, roles=roles
    )
    _refuse_conflicts(columns, time_option, event_option)
    return columns


def _find_column(file: TableFile, name: str, option: str) -> ColumnSource:
    return ColumnSource(file, file.resolve_name(name, option))


def _expand_ranges(file: TableFile, names: Iterable[str], option: str) -> list[ColumnSource]:
    """The columns that these names and ranges stand for, each once."""
    columns: dict[str, None] = {}
    for name in names:
        columns |= dict.fromkeys(file.expand_range(name, option))
        file.refuse_too_many_columns(len(columns), option)
    return [ColumnSource(file, column) for column in columns]


def _all_data_columns(covar: TableFile) -> list[ColumnSource]:
    """Every column but the IDs, for `--covar` without `--covar-name`."""
    names = covar.data_names
    if len(names) > MAX_TERMS:
        raise InputError(
            f"{covar.path}: {len(names):,} columns, and a model may have {MAX_TERMS:,} terms. "
            "Choose some with --covar-name."
        )
    if not names:
        raise InputError(f"{covar.path}: the file has no columns but IDs")
    return [_find_column(covar, name, "--covar") for name in names]


def _refuse_conflicts(columns: ModelColumns, time_option: str, event_option: str) -> None:
    """A factor must be a covariate, and an outcome must play no other part."""
    for source in columns.factors:
        if source not in columns.covariates:
            raise UsageError(f"--factor {quoted(source.name)} is not a covariate. Add it to --covar-name.")
    other_parts = [columns.roles.get("entry"), *columns.covariates, *columns.strata]
    if time_option != event_option:  # only a trait is both
        other_parts += [endpoint.time for endpoint in columns.endpoints if endpoint.time == endpoint.event]
    for endpoint in columns.endpoints:
        for option, source in (time_option, endpoint.time), (event_option, endpoint.event):
            if source in other_parts:
                raise UsageError(
                    f"the column {quoted(source.name)} is {option}, so it cannot play another part in the model too. "
                    "Without --covar-name, --covar takes every column."
                )
