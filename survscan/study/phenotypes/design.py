"""The design matrix and the strata of a model.

A term is one column of the design. A numeric covariate gives one term. A categorical covariate gives an indicator for
each level but the reference, named `covariate=level`. Each variant of `--condition` adds a term too.
"""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.table_column import TableColumn, plain_spelling, to_number
from survscan.io.text.memory_limits import spare_memory
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate

log = logging.getLogger(__name__)

MAX_TERMS = 1000  # of a design
_MAX_LEVELS = 500  # of a categorical covariate
_MAX_INTERACTION_TERMS = 50  # of the covariate that multiplies the genotype
_CELL_BYTES = 8
_SMALL_DESIGN_BYTES = 10_000_000  # no more than this is taken without a look at the limits on memory
_BUILT_ROWS = 4096  # rows of the design that are filled at a time

# Codes from 1 up with no gap are taken for categories if there are this many. Fewer are often grades, such as stage.
_CODE_COUNTS = range(6, 61)
# Words in a column's name that say whether its whole numbers are categories or amounts.
_CATEGORY_WORDS = re.compile(r"(?<![a-z])(batch|cent(re|er)|clinic|cohort|country|hospital|plate|region|site)(?![a-z])")
_AMOUNT_WORDS = re.compile(r"(?<![a-z])(age|count|days?|decile|months?|n|num|score|weeks?|years?)(?![a-z])")


@dataclass(frozen=True)
class DesignVariable:
    """A covariate, or a column of strata or clusters, with a value for each row of its table column."""

    name: str
    values: Floats  # NaN where missing; for a categorical variable, indices into `levels`
    levels: tuple[str, ...] | None = None  # None for a numeric variable

    @classmethod
    def categorical(cls, column: TableColumn) -> Self:
        """Read a column as categories. The levels are sorted as numbers if they all are numbers, and else as text."""
        labels = column.categories()
        levels = sorted({label for label in labels if label})
        if "NONE" in levels and column.missing_codes is None:
            advice = "If it is plink2's word for a missing value, give --missing-code NONE."
            log.warning("%s, column %s: 'NONE' counts as a level. %s", column.source, quoted(column.name), advice)
        all_numbers = all(to_number(level) is not None for level in levels)
        sort_key: dict[str, Any] = {
            level: to_number(level) if all_numbers else plain_spelling(level) for level in levels
        }
        levels.sort(key=sort_key.__getitem__)
        for level, next_level in pairwise(levels):
            if sort_key[level] == sort_key[next_level]:  # such as 1 and 1.0, or Male and male
                log.warning(
                    "%s, column %s: %s and %s count as two levels",
                    column.source,
                    quoted(column.name),
                    quoted(level),
                    quoted(next_level),
                )
                break
        code_of_label: dict[str | None, float] = {level: code for code, level in enumerate(levels)}
        code_of_label[None] = np.nan
        return cls(column.name, np.array([code_of_label[label] for label in labels], np.float64), tuple(levels))

    @classmethod
    def covariate(cls, column: TableColumn, factor: bool) -> Self:
        """Read a column as numbers, unless it is text or the user called it a `factor`."""
        if not factor and column.is_numeric():
            advice = f"If these are categories, give --factor {column.name}."
            numbers = column.numbers(advice)
            _warn_if_category_codes(column, numbers, advice)
            return cls(column.name, numbers)
        variable = cls.categorical(column)
        levels = variable.levels or ()
        # Text with so many different values is an ID, a date, or numbers with units.
        unlike_categories = not factor and len(levels) > max(10, len(variable.values) / 4)
        if len(levels) > _MAX_LEVELS or unlike_categories:
            advice = "Use it with --strata" if factor else "If these are numbers, write them plainly; else see --factor"
            raise InputError(
                f"{column.source}, column {quoted(column.name)}: {len(levels):,} different values "
                f"({examples(levels, 3)}) are too many for a categorical covariate. {advice}."
            )
        return variable


def _warn_if_category_codes(column: TableColumn, numbers: Floats, advice: str) -> None:
    """Warn of whole numbers that look like the codes of categories, such as centres 1 to 22."""
    present = numbers[~np.isnan(numbers)]
    if not np.array_equal(present, present.round()):
        return
    codes = np.unique(present)
    if not 2 < len(codes) <= min(_MAX_LEVELS, len(present) / 2):
        return
    name = column.name.casefold()
    counts_from_one = codes[0] == 1 and codes[-1] == len(codes) and len(codes) in _CODE_COUNTS
    if (counts_from_one or _CATEGORY_WORDS.search(name)) and not _AMOUNT_WORDS.search(name):
        log.warning(
            "%s, column %s: its %d whole numbers, from %d to %d, enter the model as one linear trend. %s",
            column.source,
            quoted(column.name),
            len(codes),
            codes[0],
            codes[-1],
            advice,
        )


class DesignMatrix(NamedTuple):
    """Covariates as a model takes them, with no intercept."""

    matrix: FloatMatrix  # (rows, terms)
    terms: tuple[str, ...]  # the names of its columns


class _Term(NamedTuple):
    """A column of the design that is not built yet, so that the terms can be counted before memory is spent."""

    name: str
    values: Floats  # of its variable
    level: float | None = None  # the code that it indicates, or None to take the values as they are


def build_design_matrix(covariates: Sequence[DesignVariable], rows: Flags) -> DesignMatrix:
    """The design of the `rows` that are marked, in which no value may be missing."""
    terms = [term for variable in covariates for term in _terms_of(variable, rows)]
    if len(terms) > MAX_TERMS:
        raise InputError(f"the covariates make {len(terms):,} terms, and the limit is {MAX_TERMS:,}")
    names = tuple(term.name for term in terms)
    row_count = int(rows.sum())
    _refuse_beyond_memory(names, row_count, more_cells=row_count * len(terms))
    matrix = np.empty((row_count, len(terms)))
    for start in range(0, row_count, _BUILT_ROWS):
        some_rows = slice(start, start + _BUILT_ROWS)
        for index, term in enumerate(terms):
            values = term.values[some_rows]
            matrix[some_rows, index] = values if term.level is None else values == term.level
    return DesignMatrix(matrix, names)


def refuse_fit_beyond_memory(data: SurvivalData, tests_hazards: bool) -> None:
    """Raise `InputError` if the process cannot have even the least memory that a fit to these data takes.

    Every fit makes three more copies of the rows that are ever at risk, and one of the risk sets' means. A test of
    proportional hazards makes four and two, of the terms whose estimates are finite.
    """
    if _CELL_BYTES * data.design.size <= _SMALL_DESIGN_BYTES:
        return
    at_risk = len(RiskSets.of(data).order)
    events = int(data.event.sum())
    cells = (3 * at_risk + events) * len(data.terms)
    if tests_hazards:
        terms_with_events = int(data.design.any(axis=0, where=data.event[:, None]).sum())
        cells = max(cells, at_risk * len(data.terms) + (3 * at_risk + 2 * events) * terms_with_events)
    _refuse_beyond_memory(data.terms, len(data.time), cells)


def _refuse_beyond_memory(terms: Sequence[str], rows: int, more_cells: int) -> None:
    """Raise `InputError` if the process cannot have the memory for so many more cells of this design."""
    needed = _CELL_BYTES * more_cells
    if needed <= _SMALL_DESIGN_BYTES:
        return
    spare = spare_memory()
    if needed <= spare.size:
        return
    advice = "Ask for more memory, or use fewer covariates."
    covariate, term_count = Counter(term.partition("=")[0] for term in terms).most_common(1)[0]
    if term_count > 1:
        advice = f"Give {quoted(covariate)}, which makes {term_count:,} of them, to --strata, or ask for more memory."
    raise InputError(
        f"a model of {rows:,} rows and {len(terms):,} terms needs at least {needed / 1e6:,.0f} MB more memory, and "
        f"{spare.limit} leaves {max(spare.size, 0) / 1e6:,.0f} MB. {advice}"
    )


def _terms_of(variable: DesignVariable, rows: Flags) -> list[_Term]:
    """The reference of a categorical variable is the first of its levels that occurs in these rows."""
    values = variable.values[rows]
    if variable.levels is None:
        return [_Term(variable.name, values)]
    codes = np.unique(values)
    labels = [" ".join(variable.levels[int(code)].split()) for code in codes]  # with single spaces
    log.info("%s is categorical, with %d levels, against %s", variable.name, len(codes), quoted(labels[0]))
    if len(codes) == 1:  # there is no contrast; the fit drops the constant and says so
        return [_Term(variable.name, values)]
    return [_Term(f"{variable.name}={label}", values, code) for code, label in zip(codes[1:], labels[1:], strict=True)]


def number_strata(variables: Sequence[DesignVariable], rows: Flags) -> Integers:
    """The stratum of each marked row. Each combination of levels that occurs is a stratum, numbered from 0."""
    stratum = np.zeros(int(rows.sum()), np.int64)
    for variable in variables:
        combined = stratum * len(variable.levels or ()) + variable.values[rows].astype(np.int64)
        stratum = np.unique(combined, return_inverse=True)[1]
    return stratum


def add_conditioning_variants(
    data: SurvivalData,
    positions: Integers,
    genotypes: GenotypeFile,
    conditions: dict[str, int],
    training: Flags | slice = slice(None),
) -> SurvivalData:
    """Add a term for each variant of `conditions`: its copies of the effect allele, under its name.

    `positions` are the rows of the data's people in the genotype file. A missing call gets the mean of the `training`
    people, who by default are everyone.
    """
    if not conditions:
        return data
    training_people = AnalysedPeople(positions[training], len(genotypes.people), data.event[training])
    columns = [data.design]
    for number in conditions.values():
        calls = genotypes.calls(np.array([number]), training_people)
        columns.append(GenotypeColumns.of_effect_allele(calls).matrix_per_copy(positions, centred=False))
    return replace(data, design=np.hstack(columns), terms=(*data.terms, *conditions))


def find_interaction_terms(data: SurvivalData, name: str) -> InteractionCovariate:
    """The terms of the covariate that `--interaction` names, even those that the strata absorbed.

    The name may differ in case, if no covariate has it exactly.
    """
    columns = _interaction_columns(data, name)
    if not columns:
        raise UsageError(
            f"--interaction {quoted(name)} is not a covariate of the saved model, whose terms are "
            f"{examples(data.terms, 20) or 'none'}. Give --interaction to survscan null too."
        )
    if len(columns) > _MAX_INTERACTION_TERMS:
        raise InputError(
            f"--interaction {quoted(name)} has {len(columns) + 1} levels, and the limit is {_MAX_INTERACTION_TERMS + 1}"
        )
    if any(np.ptp(column) == 0 for column in columns.values()):
        raise InputError(f"--interaction {quoted(name)} has one value for everyone in the study")
    return InteractionCovariate.of(np.array(list(columns.values())), tuple(columns))


def warn_if_main_effect_is_extrapolated(data: SurvivalData, name: str) -> None:
    """BETA_MAIN is the variant's effect where the covariate of `--interaction` is 0, which may be beyond everyone."""
    for term, column in _interaction_columns(data, name).items():
        if not column.min() <= 0 <= column.max():
            log.warning(
                "--interaction %s runs from %g to %g, so BETA_MAIN, the effect where it is 0, describes nobody. "
                "Centre the covariate, which changes no P, or give --factor if these are categories.",
                quoted(term),
                column.min(),
                column.max(),
            )


def _interaction_columns(data: SurvivalData, name: str) -> dict[str, Floats]:
    return _columns_of_covariate(data, name, str) or _columns_of_covariate(data, name, str.casefold)


def _columns_of_covariate(data: SurvivalData, name: str, normalise: Callable[[str], str]) -> dict[str, Floats]:
    """The columns whose terms are `name` or `name=level`, once both are normalised."""
    prefix = f"{normalise(name)}="
    return {term: column for term, column in data.all_terms if f"{normalise(term)}=".startswith(prefix)}
