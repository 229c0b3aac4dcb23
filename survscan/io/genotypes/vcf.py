"""VCF and BCF files. htslib seeks only by an index and a region, so it is handed the records that are wanted."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np

from survscan.arrays import Integers, SingleMatrix
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.blocked_gzip import SeekableContent, keeping
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import BrokenRecordError, Decoded, RecordFile
from survscan.io.genotypes.sample_files_sample import embedded_people
from survscan.io.genotypes.vcf_layouts import open_layout
from survscan.io.genotypes.vcf_vcf_genotypes import read_genotypes

log = logging.getLogger(__name__)

_PARSED_AT_ONCE = 1 << 25  # bytes


class VcfFile(RecordFile):
    """Dosages come from `field`, and without one, hard calls from GT."""

    thread_memory = 6 * _PARSED_AT_ONCE

    def __init__(self, path: Path, field: str | None, karyotype: Karyotype) -> None:
        self._content, self._field, self.dosages = SeekableContent(path), field, field is not None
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
    def modified(self) -> str:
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
