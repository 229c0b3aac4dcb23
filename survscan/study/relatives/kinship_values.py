"""Turning the values of one kinship file into correlations between relatives' genotypes.

A file is on the kinship scale, where full siblings have 0.25, or on the relatedness scale, where they have 0.5. On
either, the correlation of a pair with the value K_ij is K_ij / √(K_ii K_jj). Thresholds are on the kinship scale.

A dense file holds estimates for all pairs, most of which are noise, so it gets a threshold by default. A sparse file
lists only relatives, and gets none.
"""

import logging
from typing import NamedTuple, NoReturn

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.errors import InputError
from survscan.io.kinship.kinship_file import FULL_SIBLING_VALUE, KINSHIP, RELATEDNESS, KinshipEntries, KinshipFile

log = logging.getLogger(__name__)

MAX_KINSHIP_VALUES = 20_000_000  # of one file that reach the threshold, apart from its diagonal
_MAX_UNFILTERED_VALUES = 1_000_000  # so many values are kept whatever their size, to be compared with any repeats
_FOURTH_DEGREE = 0.0221  # KING's lower limit for such relatives, and the default threshold for dense files
_MAX_DISTANT_PER_PERSON = 200  # values between 0 and _FOURTH_DEGREE in a sparse file; a pedigree seldom gives more
_REPEAT_TOLERANCE = 0.001  # two values for one pair may differ by so much, from rounding
_MAX_CORRELATION = 1.3  # above 1, to leave room for noise around identical twins, and for inbreeding
_ABSURD_VALUE = 1e30  # a value above this is refused as soon as it is read
_MEDIAN_DIAGONAL = {KINSHIP: (0.4, 0.7), RELATEDNESS: (0.8, 1.4)}  # the range that shows each scale


def reaches_threshold(kinship: Floats, threshold: float) -> Flags:
    """Whether each pair counts as related. The threshold is inclusive, even for a value in single precision."""
    return (kinship > 0) & (kinship >= threshold * (1 - 1e-6))


def read_correlations(file: KinshipFile, scale: str | None, min_kinship: float | None) -> KinshipEntries:
    """Read the file, and return each related pair once, with its correlation, which is at most 1.

    `scale` and `min_kinship` are the user's, or None to take them from the file. The pairs are rows of `file.people`.
    """
    if scale and file.scale and scale != file.scale:
        raise InputError(
            f"{file.path}: --kinship-scale {scale} contradicts the format, {file.format}, "
            f"which is on the {file.scale} scale (full siblings {FULL_SIBLING_VALUE[file.scale]})"
        )
    reader = _ThresholdingReader(file, scale or file.scale, min_kinship)
    entries = _merge_repeats(file, reader.read())
    if not len(file.people):
        log.info("%s: %s, with no pairs", file.path, file.format)
        return entries

    diagonal = entries.take((entries.first == entries.second) & (entries.value > 0))
    scale, scale_reason = _decide_scale(file, scale, diagonal.value)
    outbred_diagonal = 2 * FULL_SIBLING_VALUE[scale]
    to_kinship = 0.5 / outbred_diagonal
    related = (entries.first != entries.second) & reaches_threshold(entries.value * to_kinship, reader.threshold)
    pairs = entries.take(related)
    del entries

    self_values = np.full(len(file.people), outbred_diagonal)  # for those whom the file does not list with themselves
    self_values[diagonal.first] = diagonal.value
    deviation = np.sqrt(self_values)
    twin_value = deviation[pairs.first] * deviation[pairs.second]  # the value at which the correlation is 1
    too_large = np.flatnonzero(pairs.value / _MAX_CORRELATION > np.maximum(twin_value, outbred_diagonal))
    if len(too_large):
        _refuse_large_value(file, pairs, too_large[0], scale)

    siblings = FULL_SIBLING_VALUE[scale]
    log.info("%s: %s, on the %s scale (full siblings %s) %s", file.path, file.format, scale, siblings, scale_reason)
    reader.report(len(pairs.value))
    return pairs._replace(value=np.minimum(pairs.value, twin_value) / twin_value)


class _ThresholdingReader:
    """Reads a file's entries and drops unrelated pairs as it goes, so that memory follows the related ones.

    A file may turn out to be dense only while it is read, and the threshold then rises.
    """

    def __init__(self, file: KinshipFile, scale: str | None, min_kinship: float | None) -> None:
        self._file = file
        self._min_kinship = min_kinship
        # Until the diagonal tells the scale, a value is taken for a kinship, which keeps more.
        self._to_kinship = 0.5 if scale == RELATEDNESS else 1.0
        self._why_dense = "it holds estimates" if file.dense else ""  # empty while the file seems sparse
        self._missing_count = 0
        self._distant_count = 0  # of positive values below the fourth degree

    @property
    def threshold(self) -> float:
        if self._min_kinship is not None:
            return self._min_kinship
        return _FOURTH_DEGREE if self._why_dense else 0.0

    def read(self) -> KinshipEntries:
        """The diagonal and the related pairs, with repeats. A small file keeps its unrelated pairs too."""
        batches: list[KinshipEntries] = []
        values_seen = 0
        diagonal_count = 0
        related_count = 0
        for batch in self._file.entries:
            earlier_threshold = self.threshold
            values_seen += len(batch.value)
            self._inspect(batch)
            if self._distant_count > _MAX_UNFILTERED_VALUES:
                self._check_distant_count()
            is_small = values_seen <= _MAX_UNFILTERED_VALUES
            if self.threshold > earlier_threshold:
                if not is_small:
                    batches = [self._drop_unrelated(held) for held in batches]
                related_count = sum(map(self._count_related, batches))
            batches.append(batch.take(_is_known(batch.value)) if is_small else self._drop_unrelated(batch))
            related_count += self._count_related(batches[-1])
            diagonal_count += int(np.count_nonzero(batch.first == batch.second))
            if diagonal_count > MAX_KINSHIP_VALUES:
                raise InputError(f"{self._file.path}: more than {MAX_KINSHIP_VALUES:,} values are on the diagonal")
            if related_count > MAX_KINSHIP_VALUES:
                raise InputError(
                    f"{self._file.path}: more than {MAX_KINSHIP_VALUES:,} values have a kinship above "
                    f"{self.threshold:g}. Give a higher --min-kinship, such as 0.0442 for third-degree relatives."
                )
        self._check_distant_count()
        return KinshipEntries.joined(batches)

    def report(self, pairs: int) -> None:
        """Log the number of related `pairs`, and the threshold with its reason."""
        if self._min_kinship is not None:
            rule = f"with kinship of at least {self.threshold:g} (--min-kinship)"
        elif self._why_dense:
            rule = f"with kinship of at least {self.threshold:g} (the default, as {self._why_dense}; see --min-kinship)"
        else:
            rule = "with no threshold, as the file is sparse"
        log.info("%s: %s related pairs %s", self._file.path, f"{pairs:,}", rule)
        if self._missing_count:
            log.info("%s: %s missing values are taken as unrelated", self._file.path, f"{self._missing_count:,}")

    def _inspect(self, batch: KinshipEntries) -> None:
        """Refuse absurd values, count the missing ones, and look for signs that the file is dense."""
        values = batch.value
        absurd = np.flatnonzero(values > _ABSURD_VALUE)
        if len(absurd):
            place = _describe_entry(self._file, batch, absurd[0])
            raise InputError(f"{place} has {values[absurd[0]]:g}, which is no kinship")
        known = _is_known(values)
        self._missing_count += len(values) - int(np.count_nonzero(known))
        if not self._why_dense:
            self._distant_count += int(np.count_nonzero((values > 0) & (values < _FOURTH_DEGREE / self._to_kinship)))
            if (known & (values < 0)).any():
                self._why_dense = "it has negative estimates"

    def _check_distant_count(self) -> None:
        if not self._why_dense and self._distant_count > _MAX_DISTANT_PER_PERSON * len(self._file.people):
            self._why_dense = f"it has over {_MAX_DISTANT_PER_PERSON} smaller values a person"

    def _count_related(self, batch: KinshipEntries) -> int:
        related = reaches_threshold(batch.value * self._to_kinship, self.threshold) & (batch.first != batch.second)
        return int(np.count_nonzero(related))

    def _drop_unrelated(self, batch: KinshipEntries) -> KinshipEntries:
        kept = reaches_threshold(batch.value * self._to_kinship, self.threshold) | (batch.first == batch.second)
        return batch.take(np.flatnonzero(kept))


def _is_known(values: Floats) -> Flags:
    """Both NaN and −inf stand for a missing value."""
    return values > -np.inf


class PairExtremes(NamedTuple):
    """Each pair once, with first <= second, sorted by first and then by second. Both fields have the same pairs."""

    largest: KinshipEntries  # each pair's entry with the largest value
    smallest: KinshipEntries

    @property
    def disagree(self) -> Flags:
        """Whether each pair's values differ by more than rounding."""
        return self.largest.value > self.smallest.value + _REPEAT_TOLERANCE


def extremes_of_each_pair(entries: KinshipEntries) -> PairExtremes:
    """Group the entries by pair, whichever person comes first in them."""
    people = max(entries.first.max(initial=0), entries.second.max(initial=0)) + 1
    pair_key = np.minimum(entries.first, entries.second) * people + np.maximum(entries.first, entries.second)
    order = np.argsort(pair_key)
    is_boundary = np.ones(len(order) + 1, bool)  # before each entry, and after the last
    is_boundary[1:-1] = np.diff(pair_key[order]) != 0

    def entries_at(indices: Integers) -> KinshipEntries:
        first, second = np.divmod(pair_key[indices], people)
        return KinshipEntries(first=first, second=second, value=entries.value[indices], line=entries.line[indices])

    if is_boundary.all():
        only = entries_at(order)
        return PairExtremes(largest=only, smallest=only)
    order = np.lexsort((entries.value, pair_key))  # only repeats need the slower sort, by value too
    return PairExtremes(largest=entries_at(order[is_boundary[1:]]), smallest=entries_at(order[is_boundary[:-1]]))


def _merge_repeats(file: KinshipFile, entries: KinshipEntries) -> KinshipEntries:
    """Each pair once. A pair that a file repeats must have one value, unless none of its values is positive."""
    extremes = extremes_of_each_pair(entries.take(_is_known(entries.value)))
    largest, smallest = extremes
    conflicts = np.flatnonzero(extremes.disagree & (largest.value > 0))
    if len(conflicts):
        index = conflicts[0]
        raise InputError(
            f"{_describe_entry(file, largest, index)} has {largest.value[index]:g}, "
            f"but {smallest.value[index]:g} on {file.line_unit} {smallest.line[index]}"
        )
    return largest


def _decide_scale(file: KinshipFile, given: str | None, diagonal: Floats) -> tuple[str, str]:
    """The scale, and the reason for it in words. It is the format's, else the one `given`, else the diagonal's."""
    median = float(np.median(diagonal)) if len(diagonal) else np.nan
    diagonal_scale = next((scale for scale, (low, high) in _MEDIAN_DIAGONAL.items() if low <= median <= high), None)
    evidence = f"its diagonal is about {median:.3g}" if len(diagonal) else "it has no diagonal"
    if file.scale:
        if len(diagonal) and diagonal_scale != file.scale:
            log.warning("%s: %s, where its format has %g", file.path, evidence, 2 * FULL_SIBLING_VALUE[file.scale])
        return file.scale, "by its format"
    if given and diagonal_scale and given != diagonal_scale:
        raise InputError(f"{file.path}: --kinship-scale {given} contradicts the file, as {evidence}")
    if given:
        return given, "by --kinship-scale"
    if diagonal_scale:
        return diagonal_scale, f"as {evidence}"
    raise InputError(
        f"{file.path}: the scale of this {file.format} is not known, as {evidence}. Give --kinship-scale kinship "
        "if full siblings have 0.25, or --kinship-scale relatedness if they have 0.5."
    )


def _refuse_large_value(file: KinshipFile, pairs: KinshipEntries, index: int, scale: str) -> NoReturn:
    advice = "If the people are highly inbred, list each with themselves too, or give the pedigree."
    if scale == KINSHIP and not file.scale:
        advice = f"If full siblings have 0.5, give --kinship-scale relatedness. {advice}"
    raise InputError(
        f"{_describe_entry(file, pairs, index)} has {pairs.value[index]:g}, but on the {scale} scale identical twins "
        f"have {2 * FULL_SIBLING_VALUE[scale]:g}. {advice}"
    )


def _describe_entry(file: KinshipFile, entries: KinshipEntries, index: int) -> str:
    pair = file.people.example_ids([entries.first[index], entries.second[index]])
    return f"{file.path}, {file.line_unit} {entries.line[index]}: the pair {pair}"
