"""Writing a PLINK 1 fileset, one variant at a time, with the package `bed_reader`."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import bed_reader

from survscan.io.results.output_files import Outputs, writing

MISSING_CALL = -127  # bed_reader's code for a missing genotype


def write_plink(outputs: Outputs, properties: Mapping[str, Any], genotypes: Iterable[Any]) -> None:
    """Write a .bed, a .bim and a .fam.

    Args:
        outputs: Where the files go.
        properties: The columns of the .fam and the .bim, by bed_reader's names for them, such as "iid" and "sid".
        genotypes: For each variant, the `(people,)` copies of allele 1 as int8, or `MISSING_CALL`.
    """
    bed_path = outputs.temporary_path("bed")
    bim_path = outputs.temporary_path("bim")
    fam_path = outputs.temporary_path("fam")
    with writing(f"{outputs.prefix}.bed, .bim and .fam"):
        file = bed_reader.create_bed(
            bed_path,
            iid_count=len(properties["iid"]),
            sid_count=len(properties["sid"]),
            properties=dict(properties),
            fam_location=fam_path,
            bim_location=bim_path,
            num_threads=1,
        )
        try:
            for genotype in genotypes:
                file.write(genotype)
        except BaseException:
            # Closing removes the unfinished file, and its complaint of too few variants would hide the cause.
            with suppress(ValueError, OSError):
                file.close()
            raise
        file.close()
