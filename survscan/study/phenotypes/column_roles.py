"""Which column of which file plays each part in the model."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path

from survscan.errors import InputError, UsageError, quoted
from survscan.io.tables.named_tables import TableFile
from survscan.study.phenotypes.design import MOST_TERMS

Source = tuple[TableFile, str]  # a file, and a column as its header spells it


@dataclass(frozen=True)
class PhenotypeChoice:
    """The outcome and the design, as the user named them."""

    pheno_path: Path
    endpoints: tuple[tuple[str, str], ...]  # each one's time and event, or if `ranked` its trait twice
    event_values: tuple[str, ...] = ()
    entry: str | None = None
    covar_path: Path | None = None
    covariates: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    ties: str = "efron"
    missing_codes: tuple[str, ...] | None = None
    offset: str | None = None
    weight: str | None = None
    cluster: str | None = None
    interaction: str | None = None
    ranked: bool = False
    weighted: bool = False  # by a column or by the incidence


@dataclass(frozen=True)
class Sources:
    files: list[TableFile]
    endpoints: list[tuple[Source, Source]]
    covariates: list[Source]
    factors: list[Source]
    strata: list[Source]
    roles: dict[str, Source]  # those of entry, offset, weight and cluster that were asked for

    @property
    def outcomes(self) -> list[Source]:
        return [source for endpoint in self.endpoints for source in endpoint]

    @property
    def used(self) -> list[Source]:
        return [*self.outcomes, *self.roles.values(), *self.covariates, *self.strata]


def find_sources(asked: PhenotypeChoice, id_column: str | None) -> Sources:
    """Read the headers, and check every name before any row is read."""
    pheno = TableFile(asked.pheno_path, id_column, asked.missing_codes)
    covar = (
        pheno
        if asked.covar_path in (None, asked.pheno_path)
        else TableFile(asked.covar_path or asked.pheno_path, id_column, asked.missing_codes)
    )
    files = list(dict.fromkeys([pheno, covar]))
    if id_column and not any(file.has_column(id_column.lstrip("#")) for file in files):
        pheno.resolve_name(id_column, "--id-col")

    def owner(name: str) -> TableFile:
        return pheno if pheno.has_column(name) and not covar.has_column(name) else covar

    def find(file: TableFile, name: str, option: str) -> Source:
        return file, file.resolve_name(name, option)

    options = ("--trait", "--trait") if asked.ranked else ("--time", "--event")
    endpoints = [(find(pheno, time, options[0]), find(pheno, event, options[1])) for time, event in asked.endpoints]
    named = {"offset": asked.offset, "weight": asked.weight, "cluster": asked.cluster}
    roles = {"entry": find(pheno, asked.entry, "--entry")} if asked.entry else {}
    roles |= {role: find(owner(name), name, f"--{role}") for role, name in named.items() if name}
    covariates = _expand(covar, asked.covariates, "--covar-name")
    if asked.covar_path and not asked.covariates:
        if len(names := covar.data_names) > MOST_TERMS:
            raise InputError(
                f"{covar.path}: {len(names):,} columns, and a model may have {MOST_TERMS:,} terms. "
                "Choose some with --covar-name."
            )
        covariates = [find(covar, name, "--covar") for name in names]
        if not covariates:
            raise InputError(f"{covar.path}: the file has no columns but IDs")
        covariates = [source for source in covariates if source not in map(roles.get, named)]
    if asked.interaction:  # a product needs its main effect
        covariates = list(
            dict.fromkeys([*covariates, find(owner(asked.interaction), asked.interaction, "--interaction")])
        )
    factors = [source for name in asked.factors for source in _expand(owner(name), [name], "--factor")]
    strata = [source for name in asked.strata for source in _expand(owner(name), [name], "--strata")]
    sources = Sources(files, endpoints, covariates, factors, strata, roles)
    _check_parts(sources, options)
    return sources


def _expand(file: TableFile, names: Iterable[str], option: str) -> list[Source]:
    return list(dict.fromkeys((file, column) for name in names for column in file.expand_range(name, option)))


def _check_parts(sources: Sources, options: tuple[str, str]) -> None:
    for source in sources.factors:
        if source not in sources.covariates:
            raise UsageError(f"--factor {quoted(source[1])} is not a covariate. Add it to --covar-name.")
    others = [sources.roles.get("entry"), *sources.covariates, *sources.strata]
    others += [time for time, event in sources.endpoints if time == event and options[0] != options[1]]
    for option, source in zip(cycle(options), sources.outcomes, strict=False):
        if source in others:
            raise UsageError(
                f"the column {quoted(source[1])} is {option}, so it cannot play another part in the model too. "
                "Without --covar-name, --covar takes every column."
            )
