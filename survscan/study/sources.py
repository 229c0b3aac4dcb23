"""Which column of which file plays each part in the model."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from survscan.errors import InputError, UsageError, quoted
from survscan.formats.table import TableFile

Source = tuple[TableFile, str]  # a file, and a column as its header spells it


@dataclass(frozen=True)
class Phenotypes:
    """The outcome and the design, as the user named them."""

    pheno: Path
    time: str
    event: str
    event_values: tuple[str, ...] = ()
    entry: str | None = None
    covar: Path | None = None
    covariates: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    ties: str = "efron"
    missing_codes: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Sources:
    files: list[TableFile]
    time: Source
    event: Source
    entry: Source | None
    covariates: list[Source]
    factors: list[Source]
    strata: list[Source]

    @property
    def used(self) -> list[Source]:
        return [self.time, self.event, *([self.entry] if self.entry else []), *self.covariates, *self.strata]


def find_sources(asked: Phenotypes, id_column: str | None) -> Sources:
    """Read the headers, and check every name before any row is read."""
    pheno = TableFile(asked.pheno, id_column, asked.missing_codes)
    covar = (
        pheno
        if asked.covar in (None, asked.pheno)
        else TableFile(asked.covar or asked.pheno, id_column, asked.missing_codes)
    )
    files = list(dict.fromkeys([pheno, covar]))
    if id_column and not any(file.has(id_column.lstrip("#")) for file in files):
        pheno.resolve(id_column, "--id-col")

    time, event = (pheno, pheno.resolve(asked.time, "--time")), (pheno, pheno.resolve(asked.event, "--event"))
    entry = (pheno, pheno.resolve(asked.entry, "--entry")) if asked.entry else None
    covariates = _expand(covar, asked.covariates, "--covar-name")
    if asked.covar and not asked.covariates:
        covariates = [(covar, covar.resolve(name, "--covar")) for name in covar.data_names]
        if not covariates:
            raise InputError(f"{covar.path}: the file has no columns but IDs")
    factors = _expand(covar, asked.factors, "--factor")
    strata = [
        source
        for name in asked.strata
        for source in _expand(pheno if pheno.has(name) and not covar.has(name) else covar, [name], "--strata")
    ]
    sources = Sources(files, time, event, entry, covariates, factors, strata)
    _check_parts(sources)
    return sources


def _expand(file: TableFile, names: Iterable[str], option: str) -> list[Source]:
    return list(dict.fromkeys((file, column) for name in names for column in file.expand(name, option)))


def _check_parts(sources: Sources) -> None:
    for source in sources.factors:
        if source not in sources.covariates:
            raise UsageError(f"--factor {quoted(source[1])} is not a covariate. Add it to --covar-name.")
    others = [sources.entry, *sources.covariates, *sources.strata]
    for option, source in ("--time", sources.time), ("--event", sources.event):
        if source in others or sources.time == sources.event:
            raise UsageError(
                f"the column {quoted(source[1])} is {option}, so it cannot play another part in the model too. "
                "Without --covar-name, --covar takes every column."
            )
