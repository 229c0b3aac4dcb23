"""Writing a PLINK fileset, a variant at a time."""

from collections.abc import Iterable, Mapping
from typing import Any

import bed_reader

from survscan.io.results.output_files import Outputs, writing

MISSING_CALL = -127


def write_plink(outputs: Outputs, properties: Mapping[str, Any], genotypes: Iterable[Any]) -> None:
    """`properties` has the .fam and .bim columns by bed-reader's names; a genotype is int8 copies of allele 1."""
    bed, bim, fam = (outputs.temporary_path(suffix) for suffix in ("bed", "bim", "fam"))
    shape = len(properties["iid"]), len(properties["sid"])
    with (
        writing(f"{outputs.prefix}.bed"),
        bed_reader.create_bed(bed, *shape, dict(properties), fam_location=fam, bim_location=bim, num_threads=1) as file,
    ):
        for genotype in genotypes:
            file.write(genotype)
