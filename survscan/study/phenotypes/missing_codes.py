"""Warnings of values that look like a code for a missing value, such as −999 among ages, but count as data."""

import logging

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.errors import examples
from survscan.io.tables.table_column import TableColumn, to_number
from survscan.study.phenotypes.design import DesignVariable

log = logging.getLogger(__name__)

_USUAL_NUMBERS = (-99999, -9999, -999, -99, -9, 99, 999, 9999, 99999)  # −9 is data only under --missing-code
_USUAL_WORDS = frozenset({"?", "-", "--", "none", "\\n", "missing"})  # in lower case


def warn_of_codes_in_numbers(column: TableColumn, values: Floats) -> None:
    """Warn of a usual code that is far from the other `values`, which are the column's numbers."""
    codes = _outlying_codes(values)
    if codes:
        _warn(column, np.isin(values, codes), list(map(str, codes)), "as a number, far from the other values")


def warn_of_codes_in_variable(column: TableColumn, variable: DesignVariable) -> None:
    """Warn of a usual code among the numbers or the levels that were read from this column."""
    if variable.levels is None:
        warn_of_codes_in_numbers(column, variable.values)
        return
    numbers = [to_number(level) for level in variable.levels]
    numeric_codes = _outlying_codes(np.array(numbers, np.float64))
    suspects = {
        index: level
        for index, (level, number) in enumerate(zip(variable.levels, numbers, strict=True))
        # plink2's NONE has a warning of its own.
        if number in numeric_codes or (level.casefold() in _USUAL_WORDS and level != "NONE")
    }
    if suspects:
        _warn(column, np.isin(variable.values, list(suspects)), list(suspects.values()), "as a level")


def _outlying_codes(values: Floats) -> list[int]:
    """The usual codes that are further from the other values than those are from each other, or alone below 0."""
    extremes = (np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))
    if not any(extreme in _USUAL_NUMBERS for extreme in extremes):
        return []
    is_code = np.isin(values, _USUAL_NUMBERS)
    codes = np.unique(values[is_code])
    others = values[~is_code & ~np.isnan(values)]
    if len(others):
        low = others.min()
        high = others.max()
        is_far = np.maximum(low - codes, codes - high) > high - low
        codes = codes[is_far | ((codes < 0) & (low >= 0))]
    return [int(code) for code in codes]


def _warn(column: TableColumn, has_code: Flags, codes: list[str], treatment: str) -> None:
    log.warning(
        "%s: %s is taken %s, in %s of the rows. If it means a missing value, give %s.",
        column.place(int(has_code.argmax())),
        examples(codes),
        treatment,
        f"{has_code.sum():,}",
        column.missing_code_option(codes),
    )
