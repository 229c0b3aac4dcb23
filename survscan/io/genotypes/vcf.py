"""VCF and BCF files. htslib seeks only by an index and a region, so it is handed the records that are wanted.

The fields GT, DS and GP of a record that cyvcf2 has parsed, as the copies of each ALT allele.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np

from survscan.arrays import Bytes, Integers, SingleMatrix
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.blocked_gzip import SeekableContent, keeping
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import LEAST_TOTAL, LIKELY_ONE, BrokenRecordError, Decoded, RecordFile
from survscan.io.genotypes.sample_files import embedded_people
from survscan.io.genotypes.vcf_layouts import open_layout
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE

_NO_CALL, _NO_COPY = -1, -2  # cyvcf2's codes for a dot, and for the second allele of a haploid call
_ROUNDING = 0.02


@np.errstate(all="ignore")  # htslib's missing value is a NaN that signals
def read_genotypes(
    record: Any, field: str | None, alleles: int, inheritance: int, sexes: Integers
) -> tuple[SingleMatrix, Bytes]:
    """A row for each ALT allele, as `kernels.dosages` has them, and each person's ploidy, as in `Decoded`."""
    fields, people = record.FORMAT, len(sexes)
    if "GT" in fields:
        copies, ploidy = _calls(_allele_codes(record), alleles, inheritance, sexes)
    elif field not in fields:
        raise BrokenRecordError(f"it has no {' or '.join(filter(None, ['GT', field]))}")
    elif field == "DS" and inheritance:
        raise BrokenRecordError("it has no GT to tell whose DS is that of one copy")
    else:
        copies, ploidy = np.full((alleles - 1, people), MISSING_DOSAGE, np.float32), np.zeros(people, np.uint8)
    if field in fields:
        values = record.format(field)
        if values is None or values.dtype != np.float32:
            raise BrokenRecordError(f"its {field} is not of the type Float")
        if not np.isnan(values).all():
            if field == "GP":
                dosages = _from_probabilities(values.T, alleles, inheritance, ploidy)
            else:
                dosages = _dosages(values.T, ploidy)
            if len(dosages) != alleles - 1:
                raise BrokenRecordError(f"its DS has {len(dosages)} values, for {alleles - 1} ALT alleles")
            copies = np.where(np.isnan(dosages), copies, dosages)  # plink2 gives a sure call no DS
    ploidy[copies[0] < 0] = 0
    return copies, ploidy


def _allele_codes(record: Any) -> Any:
    try:
        return record.genotype.array()[:, :-1]
    except Exception:  # cyvcf2 raises nothing narrower
        raise BrokenRecordError("its GT holds no calls") from None


def _calls(codes: Any, alleles: int, inheritance: int, sexes: Integers) -> tuple[SingleMatrix, Bytes]:
    """A call that lacks one allele, as in ./1, is missing."""
    if (codes[:, 2:] != _NO_COPY).any():
        raise BrokenRecordError("someone has more than two copies of the chromosome")
    if codes.max() >= alleles:
        raise BrokenRecordError(f"a GT has the allele {codes.max()}, and the last ALT is {alleles - 1}")
    first, last = codes[:, 0], codes[:, min(codes.shape[1], 2) - 1]
    single = (last == _NO_COPY) | (codes.shape[1] == 1)
    second = np.where(single, first, last)
    called = np.minimum(first, second) > _NO_CALL
    others = np.arange(1, alleles, dtype=codes.dtype)[:, None]
    copies = np.where(called, np.add(first == others, second == others, dtype=np.float32), np.float32(MISSING_DOSAGE))
    ploidy = np.where(single, called, 2).astype(np.uint8)
    # Programs mix up . and ./. for no call. A female on X has two copies, and a male as many as the other males.
    male = sexes == Sex.MALE
    if inheritance and not (male & called & ~single).any():
        lone = single & ((sexes != Sex.FEMALE) | (inheritance != Inheritance.X))
        ploidy[~called & (lone | male & (ploidy == 1).any())] = LIKELY_ONE
    return copies, ploidy


def _dosages(values: SingleMatrix, ploidy: Bytes) -> SingleMatrix:
    doubled = values * np.where(ploidy % 2, np.float32(2), np.float32(1))
    if len(wrong := values[np.abs(doubled - 1) > 1 + _ROUNDING]):
        raise BrokenRecordError(f"a DS is {wrong[0]:g}, and must be from 0 to the number of alleles in its GT")
    return doubled.clip(0, 2)


def _from_probabilities(values: SingleMatrix, alleles: int, inheritance: int, ploidy: Bytes) -> SingleMatrix:
    """Where GT leaves a ploidy open, their number tells it. Genotypes come in the order 00, 01, 11, 02, 12, 22."""
    high, low = np.tril_indices(alleles)
    given, chances = ~np.isnan(values), np.nan_to_num(values)  # a merge leaves dots for another study's alleles
    single = ((ploidy == 1) | (ploidy != 2) & bool(inheritance)) & ~given[alleles:].any(axis=0)
    if len(values) != len(low) and (len(values) != alleles or (given[0] & ~single).any()):
        raise BrokenRecordError(f"its GP has {len(values)} values, where two copies need {len(low)}")
    total = chances.sum(axis=0)
    if chances.min() < 0 or total.max() > 1 + _ROUNDING:
        raise BrokenRecordError(f"a GP does not hold probabilities: they add up to {total.max():g}")
    others = np.arange(1, alleles)[:, None]
    counts = np.add(high == others, low == others, dtype=np.float32)[:, : len(values)]
    expected, whole = np.where(single, 2 * chances[1:alleles], counts @ chances), total > LEAST_TOTAL
    ploidy[:] = np.where(whole & (ploidy != 1), 2 - single, ploidy)
    return (expected / np.where(whole, total, np.float32(np.nan))).clip(0, 2)


log = logging.getLogger(__name__)

_PARSED_AT_ONCE = 1 << 25  # bytes


class VcfFile(RecordFile):
    """Dosages come from `field`, and without one, hard calls from GT."""

    thread_memory = 6 * _PARSED_AT_ONCE

    def __init__(self, path: Path, field: str | None, karyotype: Karyotype) -> None:
        self._content, self._field, self.has_dosages = SeekableContent(path), field, field is not None
        cyvcf2.cyvcf2.set_htslib_log_level(0)  # we report its failures
        with self._content.first_pass() as stream:
            self._layout = layout = open_layout(path, stream)
            _check_field(path, field, layout.fields)
            super().__init__(path, layout.records(), embedded_people(path, layout.names), karyotype)
        self._offsets = np.asarray(layout.offsets)
        self.memory += self._offsets.nbytes + self._content.memory
        self._find_sexes()

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._content.checksum]), [self._field or "GT"])

    @property
    def modification_time(self) -> str:
        return ""

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[Decoded]:
        records, alleles, counts = self._listing.locate(numbers)
        inheritance, sexes = self.inheritance(numbers).tolist(), self.people.sexes
        wanted, firsts = np.unique(records, return_index=True)
        for record, rows in zip(self._parsed(wanted), np.split(np.arange(len(numbers)), firsts[1:]), strict=True):
            decoded: Decoded
            try:
                if isinstance(record, BrokenRecordError):
                    raise record
                kind = inheritance[rows[0]]
                copies, ploidy = read_genotypes(record, self._field, counts[rows[0]], kind, sexes)
                out[rows, : len(sexes)], decoded = copies[alleles[rows] - 1], ploidy if kind == Inheritance.X else None
            except BrokenRecordError as error:
                decoded = error
            yield from [decoded] * len(rows)

    def _parsed(self, records: Integers) -> Iterator[Any]:
        """For each, cyvcf2's record, or why there is none."""
        starts, stops = self._offsets[records], self._offsets[records + 1]
        lots = np.cumsum(stops - starts) // _PARSED_AT_ONCE
        for lot in np.split(np.arange(len(records)), np.flatnonzero(np.diff(lots)) + 1):
            texts = list(self._read(starts[lot], stops[lot]))
            try:
                yield from self._parse(texts)
            except BrokenRecordError:
                for text in texts:
                    try:
                        yield from self._parse([text])
                    except BrokenRecordError as error:
                        yield error

    def _read(self, starts: Integers, stops: Integers) -> Iterator[bytes]:
        for run in np.split(np.arange(len(starts)), np.flatnonzero(starts[1:] != stops[:-1]) + 1):
            first = int(starts[run[0]])
            content = self._content.read(first, int(stops[run[-1]]))
            for start, stop in zip(starts[run].tolist(), stops[run].tolist(), strict=True):
                yield content[start - first : stop - first]

    def _parse(self, texts: list[bytes]) -> list[Any]:
        with keeping(self.variants_path), tempfile.TemporaryFile() as file:
            file.writelines(self._layout.as_file(texts, self._field))
            file.seek(0)
            try:
                with closing(cyvcf2.VCF(f"/dev/fd/{file.fileno()}")) as reader:
                    records = list(reader)
            except Exception:  # cyvcf2 raises nothing narrower
                records = []
        if len(records) != len(texts):
            raise BrokenRecordError("its genotypes are not as the VCF specification has them")
        return records


def _check_field(path: Path, field: str | None, declared: set[str]) -> None:
    options = " or ".join(f"--dosage {name}" for name in ("DS", "GP") if name in declared)
    advice = f"give {options}" if options else "convert it with plink2 --vcf FILE dosage=HDS" * ("HDS" in declared)
    if (declared or field) and (wanted := field or "GT") not in declared:
        advice = advice or ("leave out --dosage" if "GT" in declared else "write it with GT, DS or GP")
        raise InputError(f"{path}: the header has no FORMAT field {wanted}. To read its genotypes, {advice}.")
    if advice and not field:
        log.warning("%s has dosages, but the calls in GT are read. To test the dosages, %s.", path, advice)
