"""Covariates and strata, from columns to a design matrix.

Covariates that come from the genotypes, and the covariate of an interaction.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.table_column import TableColumn, plain_spelling, to_number
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate
from survscan.study.variants.variant_selection import find_unique_variants

log = logging.getLogger(__name__)

MOST_LEVELS = 500
MOST_TERMS = 1000


@dataclass(frozen=True)
class DesignVariable:
    """A column's values, NaN where missing. Those of a categorical one number its `levels`."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None

    @classmethod
    def categorical(cls, column: TableColumn) -> Self:
        labels = column.categories()
        levels = sorted(set(filter(None, labels)))
        if "NONE" in levels and column.missing_codes is None:
            advice = "If it is plink2's word for a missing value, give --missing-code NONE."
            log.warning("%s, column %s: 'NONE' counts as a level. %s", column.source, quoted(column.name), advice)
        numeric = all(to_number(level) is not None for level in levels)
        keys: dict[str, Any] = {level: to_number(level) if numeric else plain_spelling(level) for level in levels}
        levels.sort(key=keys.__getitem__)
        for a, b in pairwise(levels):
            if keys[a] == keys[b]:
                log.warning(
                    "%s, column %s: %s and %s count as two levels", column.source, *map(quoted, (column.name, a, b))
                )
                break
        codes: dict[str | None, float] = {None: np.nan, **{level: k for k, level in enumerate(levels)}}
        return cls(column.name, np.array([codes[label] for label in labels], np.float64), tuple(levels))

    @classmethod
    def covariate(cls, column: TableColumn, factor: bool) -> Self:
        if not factor and column.is_numeric():
            return cls(column.name, column.numbers(f"If these are categories, give --factor {column.name}."))
        variable = cls.categorical(column)
        levels = variable.levels or ()
        # Text that nearly everyone has their own of is an ID, a date, or numbers with units.
        if len(levels) > MOST_LEVELS or (not factor and len(levels) > max(10, len(variable.values) / 4)):
            advice = "Use it with --strata" if factor else "If these are numbers, write them plainly; else see --factor"
            raise InputError(
                f"{column.source}, column {quoted(column.name)}: {len(levels):,} different values "
                f"({examples(levels, 3)}) are too many for a categorical covariate. {advice}."
            )
        return variable


def design_matrix(covariates: Sequence[DesignVariable], rows: Flags) -> tuple[FloatMatrix, tuple[str, ...]]:
    """The design for these rows, and its terms. A level is set against the one present that sorts first."""
    columns: list[tuple[str, Floats, float | None]] = []
    for variable in covariates:
        values = variable.values[rows]
        if variable.levels is None:
            columns.append((variable.name, values, None))
            continue
        first, *others = ((code, " ".join(variable.levels[int(code)].split())) for code in np.unique(values))
        log.info("%s is categorical, with %d levels, against %s", variable.name, len(others) + 1, quoted(first[1]))
        # With one level there is no contrast; the fit drops the constant and says so.
        columns += [(f"{variable.name}={level}", values, code) for code, level in others] or [
            (variable.name, values, None)
        ]
    if len(columns) > MOST_TERMS:
        raise InputError(f"the covariates make {len(columns):,} terms, and the limit is {MOST_TERMS:,}")
    design = np.empty((len(columns), int(rows.sum())))
    for k, (_, values, code) in enumerate(columns):
        design[k] = values if code is None else values == code
    return np.ascontiguousarray(design.T), tuple(name for name, _, _ in columns)


def number_strata(variables: Sequence[DesignVariable], rows: Flags) -> Integers:
    """Number each combination of levels from 0."""
    stratum = np.zeros(int(rows.sum()), np.int64)
    for variable in variables:
        combined = stratum * len(variable.levels or ()) + variable.values[rows].astype(np.int64)
        stratum = np.unique(combined, return_inverse=True)[1]
    return stratum


MOST_PRODUCTS = 50


def find_conditioning_variants(genotypes: GenotypeFile, names: Sequence[str]) -> dict[str, int]:
    """Each variant's number. It need not be among those that are tested."""
    advice = " If it is in another fileset, fit the model there with survscan null, or name both, with braces."
    return find_unique_variants(genotypes, names, "--condition", advice) if names else {}


def add_conditioning_variants(
    data: SurvivalData,
    positions: Integers,
    genotypes: GenotypeFile,
    conditions: dict[str, int],
    training: Flags | slice = slice(None),
) -> SurvivalData:
    """Each adds its copies of the effect allele. A missing call gets the mean of the `training` people."""
    if not conditions:
        return data
    sample, columns = AnalysedPeople(positions[training], len(genotypes.people), data.event[training]), [data.design]
    for number in conditions.values():
        calls = genotypes.calls(np.array([number]), sample)
        columns.append(GenotypeColumns.of_effect_allele(calls).matrix_per_copy(positions, centred=False))
    return replace(data, design=np.hstack(columns), terms=(*data.terms, *conditions))


def find_interaction_terms(data: SurvivalData, name: str) -> InteractionCovariate:
    """A covariate's terms, even those that the strata absorbed."""
    for spell in (str, str.casefold):
        own = {term: x for term, x in data.all_terms if f"{spell(term)}=".startswith(f"{spell(name)}=")}
        if own:
            break
    else:
        raise UsageError(
            f"--interaction {quoted(name)} is not a covariate of the saved model, whose terms are "
            f"{examples(data.terms, 20) or 'none'}. Give --interaction to survscan null too."
        )
    if len(own) > MOST_PRODUCTS:
        raise InputError(
            f"--interaction {quoted(name)} has {len(own) + 1} levels, and the limit is {MOST_PRODUCTS + 1}"
        )
    if any(np.ptp(column) == 0 for column in own.values()):
        raise InputError(f"--interaction {quoted(name)} has one value for everyone in the study")
    return InteractionCovariate.of(np.array(list(own.values())), tuple(own))
