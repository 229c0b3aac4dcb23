"""From the values of one kinship file to correlations: its scale, its threshold, and the checks on both."""

import logging
from typing import NoReturn

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.errors import InputError
from survscan.io.kinship.kinship_file import FULL_SIBLING_VALUE, KINSHIP, RELATEDNESS, KinshipEntries, KinshipFile

log = logging.getLogger(__name__)

FOURTH_DEGREE = 0.0221  # KING's lower limit, and the default threshold for dense estimates
MAX_KINSHIP_VALUES = 20_000_000
_MOST_DISTANT = 200  # values a person between 0 and FOURTH_DEGREE; a pedigree seldom gives more
_MAX_UNFILTERED_VALUES = 1_000_000  # so many values are kept whatever their size, to be compared with any repeats
_ROUNDING = 0.001
_LARGEST = 1.3  # times the diagonal: room for noise around identical twins, and for inbreeding
_DIAGONALS = {KINSHIP: (0.4, 0.7), RELATEDNESS: (0.8, 1.4)}  # the range of the median


def reaches(kinship: Floats, least: float) -> Flags:
    """Whether each pair counts as related. The threshold is inclusive, even for a value in single precision."""
    return (kinship > 0) & (kinship >= least * (1 - 1e-6))


def correlations(file: KinshipFile, scale: str | None, least: float | None) -> KinshipEntries:
    """Read the file, and give each related pair once."""
    if scale and file.scale and scale != file.scale:
        raise InputError(
            f"{file.path}: --kinship-scale {scale} contradicts the format, {file.format}, "
            f"which is on the {file.scale} scale (full siblings {FULL_SIBLING_VALUE[file.scale]})"
        )
    sieve = _Sieve(file, scale or file.scale, least)
    entries = _distinct(file, sieve.read())
    if not len(file.people):
        log.info("%s: %s, with no pairs", file.path, file.format)
        return entries
    own = np.full(len(file.people), np.nan)
    diagonal = entries.take((entries.first == entries.second) & (entries.value > 0))
    own[diagonal.first] = diagonal.value
    scale, why = _scale(file, scale, diagonal.value)
    outbred = 2 * FULL_SIBLING_VALUE[scale]
    pairs = entries.take((entries.first != entries.second) & reaches(entries.value * (0.5 / outbred), sieve.least))
    root = np.sqrt(np.where(np.isnan(own), outbred, own))
    spread = root[pairs.first] * root[pairs.second]
    for k in np.flatnonzero(pairs.value / _LARGEST > np.maximum(spread, outbred))[:1]:
        _refuse_value(file, pairs, k, scale)
    log.info(
        "%s: %s, on the %s scale (full siblings %s) %s", file.path, file.format, scale, FULL_SIBLING_VALUE[scale], why
    )
    sieve.report(len(pairs.value))
    return pairs._replace(value=np.minimum(pairs.value, spread) / spread)


class _Sieve:
    """Drops unrelated pairs as they are read, so that memory follows the related ones."""

    def __init__(self, file: KinshipFile, scale: str | None, least: float | None) -> None:
        self._file, self._given = file, least
        # Until the diagonal tells the scale, a value may be a kinship. That keeps more.
        self._to_kinship = 0.5 if scale == RELATEDNESS else 1.0
        self._dense = "it holds estimates" if file.dense else ""
        self._missing = self._distant = 0

    @property
    def least(self) -> float:
        return self._given if self._given is not None else FOURTH_DEGREE if self._dense else 0.0

    def read(self) -> KinshipEntries:
        batches: list[KinshipEntries] = []
        seen = held = 0
        for batch in self._file.entries:
            before, seen = self.least, seen + len(batch.value)
            self._survey(batch)
            if self._distant > _MAX_UNFILTERED_VALUES:
                self._judge_distant()
            if self.least > before and seen > _MAX_UNFILTERED_VALUES:
                batches = list(map(self._sifted, batches))
                held = sum(len(kept.value) for kept in batches)
            batches.append(self._sifted(batch) if seen > _MAX_UNFILTERED_VALUES else batch.take(batch.value > -np.inf))
            held += len(batches[-1].value)
            if held > MAX_KINSHIP_VALUES:
                raise InputError(
                    f"{self._file.path}: more than {MAX_KINSHIP_VALUES:,} values have a kinship above {self.least:g}. "
                    "Give a higher --min-kinship, such as 0.0442 for third-degree relatives."
                )
        self._judge_distant()
        return KinshipEntries.joined(batches)

    def report(self, pairs: int) -> None:
        if self._given is not None:
            rule = f"with kinship of at least {self.least:g} (--min-kinship)"
        elif self._dense:
            rule = f"with kinship of at least {self.least:g} (the default, as {self._dense}; see --min-kinship)"
        else:
            rule = "with no threshold, as the file is sparse"
        log.info("%s: %s related pairs %s", self._file.path, f"{pairs:,}", rule)
        if self._missing:
            log.info("%s: %s missing values are taken as unrelated", self._file.path, f"{self._missing:,}")

    def _survey(self, batch: KinshipEntries) -> None:
        value = batch.value
        for k in np.flatnonzero(value > 1e30)[:1]:
            raise InputError(f"{_place(self._file, batch, k)} has {value[k]:g}, which is no kinship")
        known = value > -np.inf
        self._missing += len(value) - int(np.count_nonzero(known))
        if not self._dense:
            self._distant += int(np.count_nonzero((value > 0) & (value < FOURTH_DEGREE / self._to_kinship)))
            if (known & (value < 0)).any():
                self._dense = "it has negative estimates"

    def _judge_distant(self) -> None:
        if not self._dense and self._distant > _MOST_DISTANT * len(self._file.people):
            self._dense = f"it has over {_MOST_DISTANT} smaller values a person"

    def _sifted(self, batch: KinshipEntries) -> KinshipEntries:
        kept = reaches(batch.value * self._to_kinship, self.least) | (batch.first == batch.second)
        return batch.take(np.flatnonzero(kept))


def largest_of_each_pair(entries: KinshipEntries) -> tuple[KinshipEntries, KinshipEntries]:
    """Each pair once, sorted, with first <= second: with its largest value, and with its smallest."""
    low, high = np.minimum(entries.first, entries.second), np.maximum(entries.first, entries.second)
    pair = low * (high.max(initial=0) + 1) + high
    order = np.argsort(pair)
    if (np.diff(pair[order]) == 0).any():
        order = np.lexsort((entries.value, pair))
    edges = np.diff(pair[order], prepend=-1, append=-1) != 0
    entries = entries._replace(first=low, second=high)
    largest = entries.take(order[edges[1:]])
    return largest, largest if edges.all() else entries.take(order[edges[:-1]])


def differ(largest: KinshipEntries, smallest: KinshipEntries) -> Flags:
    return largest.value > smallest.value + _ROUNDING


def _distinct(file: KinshipFile, entries: KinshipEntries) -> KinshipEntries:
    largest, smallest = largest_of_each_pair(entries.take(entries.value > -np.inf))
    for k in np.flatnonzero(differ(largest, smallest) & (largest.value > 0))[:1]:
        raise InputError(
            f"{_place(file, largest, k)} has {largest.value[k]:g}, "
            f"but {smallest.value[k]:g} on {file.line_unit} {smallest.line[k]}"
        )
    return largest


def _scale(file: KinshipFile, given: str | None, diagonal: Floats) -> tuple[str, str]:
    """The scale, and the reason for it."""
    median = float(np.median(diagonal)) if len(diagonal) else np.nan
    shown = next((scale for scale, (low, high) in _DIAGONALS.items() if low <= median <= high), None)
    found = f"its diagonal is about {median:.3g}" if len(diagonal) else "it has no diagonal"
    if file.scale:
        if len(diagonal) and shown != file.scale:
            log.warning("%s: %s, where its format has %g", file.path, found, 2 * FULL_SIBLING_VALUE[file.scale])
        return file.scale, "by its format"
    if given and shown and given != shown:
        raise InputError(f"{file.path}: --kinship-scale {given} contradicts the file, as {found}")
    if given:
        return given, "by --kinship-scale"
    if shown:
        return shown, f"as {found}"
    raise InputError(
        f"{file.path}: the scale of this {file.format} is not known, as {found}. Give --kinship-scale kinship "
        "if full siblings have 0.25, or --kinship-scale relatedness if they have 0.5."
    )


def _refuse_value(file: KinshipFile, pairs: KinshipEntries, k: int, scale: str) -> NoReturn:
    advice = "If the people are highly inbred, list each with themselves too, or give the pedigree."
    if scale == KINSHIP and not file.scale:
        advice = f"If full siblings have 0.5, give --kinship-scale relatedness. {advice}"
    raise InputError(
        f"{_place(file, pairs, k)} has {pairs.value[k]:g}, but on the {scale} scale identical twins have "
        f"{2 * FULL_SIBLING_VALUE[scale]:g}. {advice}"
    )


def _place(file: KinshipFile, entries: KinshipEntries, k: int) -> str:
    pair = file.people.example_ids([entries.first[k], entries.second[k]])
    return f"{file.path}, {file.line_unit} {entries.line[k]}: the pair {pair}"
