"""Covariates and strata, from columns to a design matrix."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.table_column import Column, plain_spelling, to_number

log = logging.getLogger(__name__)

MOST_LEVELS = 500
MOST_TERMS = 1000


@dataclass(frozen=True)
class Variable:
    """A column's values, NaN where missing. Those of a categorical one number its `levels`."""

    name: str
    values: Floats
    levels: tuple[str, ...] | None = None

    @classmethod
    def categorical(cls, column: Column) -> Self:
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
    def covariate(cls, column: Column, factor: bool) -> Self:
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


def design_matrix(covariates: Sequence[Variable], rows: Flags) -> tuple[FloatMatrix, tuple[str, ...]]:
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


def number_strata(variables: Sequence[Variable], rows: Flags) -> Integers:
    """Number each combination of levels from 0."""
    stratum = np.zeros(int(rows.sum()), np.int64)
    for variable in variables:
        combined = stratum * len(variable.levels or ()) + variable.values[rows].astype(np.int64)
        stratum = np.unique(combined, return_inverse=True)[1]
    return stratum
