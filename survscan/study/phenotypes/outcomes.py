"""Reading outcomes from the phenotype table: times, event indicators, and the traits of the rank test."""

import logging
from typing import NamedTuple

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.table_column import TableColumn, plain_spelling, to_number
from survscan.study.phenotypes.missing_codes import warn_of_codes_in_numbers

log = logging.getLogger(__name__)

# What a label may be, once normalised, without --event-value.
_EVENT_WORDS = {1.0: 1, "true": 1, "t": 1, "yes": 1, "y": 1, 0.0: 0, "false": 0, "f": 0, "no": 0, "n": 0}
_TRAIT_WORDS = {**_EVENT_WORDS, "case": 1, "control": 0, "affected": 1, "unaffected": 0}
_UNKNOWN_STATUS = 2  # beside 0 for censored and 1 for an event
_TIE_TOLERANCE = 2.0**-26  # relative to the mean time; the square root of the machine epsilon
# Genotyping counts as depending on the outcome if the chances of it differ by both of these.
_UNEVEN_RATIO = 1.5
_UNEVEN_STANDARD_ERRORS = 4


class EventStatus(NamedTuple):
    """An event column, decoded."""

    indicator: Floats  # for each row: 1 for an event, 0 for a censored time, NaN if missing
    competing: bool  # whether several values count as censored, so that some are other kinds of event


def read_times(column: TableColumn) -> Floats:
    """The times of a column, NaN where missing. A negative time is an error."""
    times = column.numbers()
    column.refuse_where(times < 0, "is a negative time")
    warn_of_codes_in_numbers(column, times)
    return times


def read_events(column: TableColumn, event_values: tuple[str, ...]) -> EventStatus:
    """Decode an event column.

    With `event_values`, those mean an event and all others are censored. Without, every value must be 0, 1, or a word
    for yes or no.
    """
    labels = column.categories()
    distinct = sorted({label for label in labels if label})
    if event_values:
        coding = _code_by_event_values(column, distinct, event_values)
        competing = len({_normalise_label(label) for label in distinct if not coding[label]}) > 1
        if competing:
            log.info("Competing events are censored, so the hazard is cause-specific, and says nothing of incidence")
    else:
        meanings = {label: _normalise_label(label) for label in distinct}
        coding = {label: _EVENT_WORDS[meaning] for label, meaning in meanings.items() if meaning in _EVENT_WORDS}
        competing = False
        if len(coding) < len(distinct):
            column.refuse_where(
                [label is not None and label not in coding for label in labels],
                f"is not 0 or 1. The values are {examples(distinct, 12)}: say which mean an event with --event-value.",
            )
    indicator = np.array([np.nan if label is None else coding[label] for label in labels], np.float64)
    return EventStatus(indicator, competing)


def _code_by_event_values(column: TableColumn, distinct: list[str], event_values: tuple[str, ...]) -> dict[str, int]:
    """1 or 0 for each of the column's `distinct` labels. It is an error if none of `event_values` occurs."""
    wanted = {_normalise_label(value) for value in event_values}
    present = {_normalise_label(label) for label in distinct}
    absent = [value for value in event_values if _normalise_label(value) not in present]
    if absent:
        problem = f"{column.source}, column {quoted(column.name)}: nobody has --event-value {examples(absent)}"
        if len(absent) == len(event_values):
            raise InputError(f"{problem}. The values are {examples(distinct, 12)}.")
        log.warning(problem)
    coding = {label: int(_normalise_label(label) in wanted) for label in distinct}
    censored = [label for label in distinct if not coding[label]]
    log.info("Values of %s that count as censored: %s", column.name, examples(censored, 12) or "none")
    return coding


def warn_of_outcome_sampling(column: TableColumn, genotyped: Integers, event_values: tuple[str, ...]) -> None:
    """Warn if people with the event are genotyped far more or less often than those without.

    `column` is the event column of the whole table, and `genotyped` holds the rows of the genotyped people. The other
    rows may hold anything, so a value that cannot be read is passed over.
    """
    if len(genotyped) == len(column.rows):
        return
    status = _lenient_status(column, event_values)
    # Both count the censored, and then those with the event.
    everyone = np.bincount(status, minlength=3)[:_UNKNOWN_STATUS]
    with_genotypes = np.bincount(status[genotyped], minlength=3)[:_UNKNOWN_STATUS]
    if not everyone.all():
        return
    pooled = with_genotypes.sum() / everyone.sum()
    if not 0 < pooled < 1:
        return
    fractions = with_genotypes / everyone
    standard_error = np.sqrt(pooled * (1 - pooled) * (1 / everyone).sum())  # of the difference of the two fractions
    is_large = fractions.max() > _UNEVEN_RATIO * fractions.min()
    is_significant = np.ptp(fractions) > _UNEVEN_STANDARD_ERRORS * standard_error
    if is_large and is_significant:
        log.warning(
            "%s of the people in %s with %s are genotyped, and %s of the others. In such a case-cohort or nested "
            "case-control study, hazard ratios from the genotyped alone are biased: use survscan haplo, or --weight.",
            f"{fractions[1]:.0%}",
            column.source,
            quoted(column.name),
            f"{fractions[0]:.0%}",
        )


def _lenient_status(column: TableColumn, event_values: tuple[str, ...]) -> Integers:
    """For each row 1, 0 or _UNKNOWN_STATUS. Unlike `read_events`, this refuses nothing and logs nothing."""
    labels = column.labels()
    meanings = {label: _normalise_label(label) for label in set(labels) if label is not None}
    if event_values:
        wanted = {_normalise_label(value) for value in event_values}
        coding = {label: int(meaning in wanted) for label, meaning in meanings.items()}
    else:
        coding = {label: _EVENT_WORDS.get(meaning, _UNKNOWN_STATUS) for label, meaning in meanings.items()}
    return np.array([coding.get(label or "", _UNKNOWN_STATUS) for label in labels])


def read_trait(column: TableColumn) -> Floats:
    """The values of a trait, NaN where missing.

    They are numbers, or else words for yes and no. Other words are refused, as they have no order that we could know.
    """
    labels = column.labels()
    meanings = {label: _normalise_label(label) for label in set(labels) if label is not None}
    if meanings and all(isinstance(meaning, str) and meaning in _TRAIT_WORDS for meaning in meanings.values()):
        return np.array([np.nan if label is None else _TRAIT_WORDS[meanings[label]] for label in labels], np.float64)
    values = column.numbers("Number the categories of a trait in their order.")
    warn_of_codes_in_numbers(column, values)
    return values


def merge_close_times(*columns: Floats) -> list[Floats]:
    """Make ties of times that differ by rounding error alone, such as 0.3 and 0.1 + 0.2, as R's coxph does.

    The columns must have one length. Times are compared across all of them, and each takes the least value of its tie.
    """
    distinct, index = np.unique(np.concatenate(columns), return_inverse=True)
    starts_tie = np.append(True, np.diff(distinct) > _TIE_TOLERANCE * distinct.mean())
    merged = distinct[starts_tie][starts_tie.cumsum() - 1]
    return np.split(merged[index], len(columns))


def _normalise_label(label: str) -> float | str:
    """A form of a label under which 1 is 1.0, and Dead is dead."""
    number = to_number(label)
    return plain_spelling(label) if number is None else number
