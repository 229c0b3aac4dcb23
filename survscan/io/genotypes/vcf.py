"""Reading a VCF or BCF file, which needs no index.

The package cyvcf2 parses the genotypes with htslib, which can seek only by an index and a region. So `vcf_layouts`
finds where each record lies, and the records that are wanted are handed to htslib in a small temporary file.
`vcf_genotypes` then turns each into dosages.
"""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import closing
from itertools import repeat
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np

from survscan.arrays import Integers, SingleMatrix
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.blocked_gzip import SeekableContent, report_copy_errors
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import BrokenRecordError, DecodeResult, RecordFile
from survscan.io.genotypes.sample_files import embedded_people
from survscan.io.genotypes.vcf_genotypes import read_record_genotypes
from survscan.io.genotypes.vcf_layouts import open_layout

log = logging.getLogger(__name__)

_PARSED_AT_ONCE = 1 << 25  # bytes of records that are handed to htslib at a time


class VcfFile(RecordFile):
    """A VCF or BCF file.

    Args:
        path: The file, which may be plain, compressed or a pipe.
        field: "DS" or "GP" to read dosages from that field, or None to read the hard calls in GT.
        karyotype: What the names of the chromosomes mean.
    """

    thread_memory = 6 * _PARSED_AT_ONCE  # a batch is held several times over while it is parsed

    def __init__(self, path: Path, field: str | None, karyotype: Karyotype) -> None:
        self._content = SeekableContent(path)
        self._field = field
        self.has_dosages = field is not None
        cyvcf2.cyvcf2.set_htslib_log_level(0)  # we report its failures ourselves
        with self._content.first_pass() as stream:
            self._layout = open_layout(path, stream)
            _check_field(path, field, self._layout.format_fields)
            people = embedded_people(path, self._layout.sample_ids)
            super().__init__(path, self._layout.records(), people, karyotype)
        self._record_offsets = np.asarray(self._layout.record_offsets)
        self.memory += self._record_offsets.nbytes + self._content.memory
        self._infer_sexes_from_ploidy()

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._content.checksum]), [self._field or "GT"])

    @property
    def modification_time(self) -> str:
        return ""  # the digest covers the whole file

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[DecodeResult]:
        location = self._index.locate(numbers)
        inheritances = self.inheritance(numbers).tolist()
        sexes = self.people.sexes
        # A record is parsed once for all its variants, which are neighbouring rows of `out`.
        records, first_rows = np.unique(location.records, return_index=True)
        rows_of_records = np.split(np.arange(len(numbers)), first_rows[1:])
        for record, rows in zip(self._parsed_records(records), rows_of_records, strict=True):
            result: DecodeResult
            if isinstance(record, BrokenRecordError):
                result = record
            else:
                allele_count = location.allele_counts[rows[0]]
                inheritance = inheritances[rows[0]]
                try:
                    dosages, ploidy = read_record_genotypes(record, self._field, allele_count, inheritance, sexes)
                except BrokenRecordError as error:
                    result = error
                else:
                    out[rows, : len(sexes)] = dosages[location.alt_alleles[rows] - 1]
                    result = ploidy if inheritance == Inheritance.X else None
            yield from repeat(result, len(rows))

    def _parsed_records(self, records: Integers) -> Iterator[Any]:
        """For each of these records' numbers, cyvcf2's record, or a `BrokenRecordError` that says why there is none."""
        starts = self._record_offsets[records]
        stops = self._record_offsets[records + 1]
        batch_numbers = np.cumsum(stops - starts) // _PARSED_AT_ONCE
        for batch in np.split(np.arange(len(records)), np.flatnonzero(np.diff(batch_numbers)) + 1):
            raw_records = list(self._read_raw_records(starts[batch], stops[batch]))
            try:
                yield from self._parse(raw_records)
            except BrokenRecordError:  # parse them one at a time, to find which are broken
                for raw_record in raw_records:
                    try:
                        yield from self._parse([raw_record])
                    except BrokenRecordError as error:
                        yield error

    def _read_raw_records(self, starts: Integers, stops: Integers) -> Iterator[bytes]:
        """The bytes of each record. Each run of records that touch is read at once."""
        for run in np.split(np.arange(len(starts)), np.flatnonzero(starts[1:] != stops[:-1]) + 1):
            run_start = int(starts[run[0]])
            content = self._content.read(run_start, int(stops[run[-1]]))
            for start, stop in zip(starts[run].tolist(), stops[run].tolist(), strict=True):
                yield content[start - run_start : stop - run_start]

    def _parse(self, raw_records: list[bytes]) -> list[Any]:
        """Have htslib parse these records. It raises `BrokenRecordError` if any is broken."""
        with report_copy_errors(self.variants_path), tempfile.TemporaryFile() as file:
            file.writelines(self._layout.as_file(raw_records, self._field))
            file.seek(0)
            try:
                with closing(cyvcf2.VCF(f"/dev/fd/{file.fileno()}")) as reader:
                    records = list(reader)
            except Exception:  # cyvcf2 raises nothing narrower
                records = []
        if len(records) != len(raw_records):
            raise BrokenRecordError("its genotypes are not as the VCF specification has them")
        return records


def _check_field(path: Path, field: str | None, declared_fields: set[str]) -> None:
    """Raise `InputError` if the header lacks the field that is to be read, and warn if dosages would go unused."""
    dosage_advice = _advice_on_dosages(declared_fields)
    wanted = field or "GT"
    # A header that declares no field at all may still have GT in its records.
    if wanted not in declared_fields and (declared_fields or field):
        if dosage_advice:
            advice = dosage_advice
        elif "GT" in declared_fields:
            advice = "leave out --dosage"
        else:
            advice = "write it with GT, DS or GP"
        raise InputError(f"{path}: the header has no FORMAT field {wanted}. To read its genotypes, {advice}.")
    if dosage_advice and not field:
        log.warning("%s has dosages, but the calls in GT are read. To test the dosages, %s.", path, dosage_advice)


def _advice_on_dosages(declared_fields: set[str]) -> str | None:
    """How the user can have a file's dosages read, or None if it has none."""
    options = [f"--dosage {name}" for name in ("DS", "GP") if name in declared_fields]
    if options:
        return f"give {' or '.join(options)}"
    if "HDS" in declared_fields:
        return "convert it with plink2 --vcf FILE dosage=HDS"
    return None
