"""PLINK 1 filesets: .bed, .bim and .fam."""

from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Integers
from survscan.errors import InputError
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile, StoredRows, Variants
from survscan.io.genotypes.plink1_bim import Bim
from survscan.io.genotypes.sample_files import PeopleReader, read_fam
from survscan.io.results.sidecar_fingerprint import digest
from survscan.kernels.genotypes.packed_calls import SLACK

_MAGIC = b"\x6c\x1b\x01"


class PlinkFileset(GenotypeFile):
    """A fileset whose three files agree."""

    def __init__(self, prefix: str, karyotype: Karyotype = HUMAN, read_people: PeopleReader = read_fam) -> None:
        self._bed = RangeReader(Path(f"{prefix}.bed"))
        self.people = read_people(Path(f"{prefix}.fam"))
        self._bim = Bim(Path(f"{prefix}.bim"))
        self.variants_path, self.variant_count = self._bim.path, self._bim.count
        self.chromosomes, self.karyotype = self._bim.chromosomes, karyotype
        self._check_bed()

    @property
    def digest(self) -> str:
        return digest(*self.people.contents, np.array([self._bim.checksum, self._bed.size]), self._bed.sample())

    @property
    def modified(self) -> str:
        return self._bed.modified

    def variants(self, numbers: Integers) -> Variants:
        return self._bim.read(numbers)

    def stored(self, numbers: Integers) -> StoredRows:
        return StoredRows(self.packed(numbers), *np.zeros((2, len(numbers)), bool))

    def packed(self, numbers: Integers) -> Bytes:
        """These variants' rows one after another, and then the kernels' slack."""
        starts = len(_MAGIC) + numbers * self.row_bytes
        return self._bed.read(starts, starts + self.row_bytes, SLACK)

    def _check_bed(self) -> None:
        path, size = self._bed.path, self._bed.size
        head = bytes(self._bed.read(np.array([0]), np.array([min(size, len(_MAGIC))])))
        if head == _MAGIC[:2] + b"\0":
            raise InputError(f"{path}: the file is in sample-major order. Rewrite it with plink --make-bed.")
        if head != _MAGIC:
            found = f"starts with {head.hex(' ')}" if head else "is empty"
            raise InputError(f"{path}: the file {found}, but a PLINK .bed starts with {_MAGIC.hex(' ')}")
        expected = len(_MAGIC) + self.variant_count * self.row_bytes
        if size != expected:
            raise InputError(
                f"{path}: {size:,} bytes, but the {len(self.people):,} people in {self.people.source} and the "
                f"{self.variant_count:,} variants in {self.variants_path} need {expected:,}. "
                "The file is cut short, or the three do not belong together."
            )
