"""Times, events and traits from the phenotype table."""

import logging
from collections import Counter

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.errors import InputError, examples, quoted
from survscan.io.tables.table_column import TableColumn, plain_spelling, to_number

log = logging.getLogger(__name__)

_EVENT_WORDS = {1.0: 1, "true": 1, "t": 1, "yes": 1, "y": 1, 0.0: 0, "false": 0, "f": 0, "no": 0, "n": 0}
_TRAIT_WORDS = {**_EVENT_WORDS, "case": 1, "control": 0, "affected": 1, "unaffected": 0}
_SAME_TIME = 2.0**-26
_UNEVEN = 1.5  # the ratio of the chances to be genotyped


def read_times(column: TableColumn) -> Floats:
    times = column.numbers()
    column.refuse_where(times < 0, "is a negative time")
    return times


def read_events(column: TableColumn, event_values: tuple[str, ...]) -> tuple[Floats, bool]:
    """1 for an event, 0 for a censored time, NaN for missing; and whether other kinds of event compete with it."""
    labels, competing = column.categories(), False
    counts = Counter(filter(None, labels))
    listed = examples(sorted(counts), 12)
    if event_values:
        wanted = set(map(_meaning, event_values))
        coding = {label: int(_meaning(label) in wanted) for label in counts}
        absent = [value for value in event_values if _meaning(value) not in set(map(_meaning, counts))]
        problem = f"{column.source}, column {quoted(column.name)}: nobody has --event-value {examples(absent)}"
        if len(absent) == len(event_values):
            raise InputError(f"{problem}. The values are {listed}.")
        if absent:
            log.warning(problem)
        censored = examples((label for label in sorted(counts) if not coding[label]), 12) or "none"
        log.info("Values of %s that count as censored: %s", column.name, censored)
        competing = len({_meaning(label) for label in counts if not coding[label]}) > 1
        if competing:
            log.info("Competing events are censored, so the hazard is cause-specific, and says nothing of incidence")
    else:
        coding = {label: _EVENT_WORDS[_meaning(label)] for label in counts if _meaning(label) in _EVENT_WORDS}
        if len(coding) < len(counts):
            column.refuse_where(
                [label is not None and label not in coding for label in labels],
                f"is not 0 or 1. The values are {listed}: say which mean an event with --event-value.",
            )
    return np.array([np.nan if label is None else coding[label] for label in labels], np.float64), competing


def warn_of_sampling(column: TableColumn, genotyped: Integers, event_values: tuple[str, ...]) -> None:
    """If these rows have the event far more or less often than the table's others, which may hold anything."""
    if len(genotyped) == len(column.rows):
        return
    labels, wanted = column.labels(), set(map(_meaning, event_values))
    meanings = {label: _meaning(label) for label in set(labels) if label is not None}
    coding = {label: int(x in wanted) if wanted else _EVENT_WORDS.get(x, 2) for label, x in meanings.items()}
    codes = np.array([coding.get(label or "", 2) for label in labels])
    everyone, typed = (np.bincount(x, minlength=3)[:2] for x in (codes, codes[genotyped]))
    if not everyone.all() or not 0 < (pooled := typed.sum() / everyone.sum()) < 1:
        return
    shares, error = typed / everyone, np.sqrt(pooled * (1 - pooled) * (1 / everyone).sum())
    if shares.max() > _UNEVEN * shares.min() and np.ptp(shares) > 4 * error:
        log.warning(
            "%s of the people in %s with %s are genotyped, and %s of the others. In such a case-cohort or nested "
            "case-control study, hazard ratios from the genotyped alone are biased: use survscan haplo, or --weight.",
            *(f"{shares[1]:.0%}", column.source, quoted(column.name), f"{shares[0]:.0%}"),
        )


def read_trait(column: TableColumn) -> Floats:
    """Numbers, or words for yes and no. Other words have no order that we could know."""
    labels = column.labels()
    meanings = {label: _meaning(label) for label in set(labels) if label is not None}
    if meanings and all(isinstance(x, str) and x in _TRAIT_WORDS for x in meanings.values()):
        return np.array([np.nan if label is None else _TRAIT_WORDS[meanings[label]] for label in labels], np.float64)
    return column.numbers("Number the categories of a trait in their order.")


def merge_close_times(*columns: Floats) -> list[Floats]:
    """Make ties of times that differ by rounding error alone, such as 0.3 and 0.1 + 0.2, as R's coxph does."""
    distinct, ranks = np.unique(np.concatenate(columns), return_inverse=True)
    apart = np.append(True, np.diff(distinct) > _SAME_TIME * distinct.mean())
    return np.split(distinct[apart][apart.cumsum() - 1][ranks], len(columns))


def _meaning(label: str) -> float | str:
    """So that 1 is 1.0, and Dead is dead."""
    number = to_number(label)
    return plain_spelling(label) if number is None else number
