"""Taking people's sex from a column of the phenotype table, where the genotypes give none."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.genotypes.ploidy import Sex
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.genotypes.sample_files import SEX_CODES
from survscan.io.tables.named_tables import TableFile
from survscan.io.tables.table_column import TableColumn, to_number
from survscan.study.people.id_matching import ABSENT, match_people

log = logging.getLogger(__name__)

_HOW_TO_CODE = "--sex takes 1 or M for a male, and 2 or F for a female."


@dataclass(frozen=True)
class SexColumn:
    """The column that --sex names, with its table and that table's codes for a missing value."""

    path: Path
    name: str
    missing_codes: tuple[str, ...] | None

    def fill_in(self, genotypes: GenotypeFile, id_column: str | None) -> None:
        """Give the column's sex to each genotyped person who has none. Call it before any genotypes are read."""
        file = TableFile(self.path, id_column, self.missing_codes)
        name = file.resolve_name(self.name, "--sex")
        table = file.read([name])
        people = genotypes.people
        rows = match_people(people, table.people, quiet=True)
        listed = np.where(rows == ABSENT, Sex.UNKNOWN.value, _decode_sexes(table.columns[name])[rows])

        is_listed = listed != Sex.UNKNOWN
        lacks_sex = people.sexes == Sex.UNKNOWN
        log.info("%s people get their sex from %s", f"{np.count_nonzero(is_listed & lacks_sex):,}", self.path)
        differing = np.flatnonzero(is_listed & ~lacks_sex & (listed != people.sexes))
        if len(differing):
            log.warning(
                "%s people have another sex in %s than the genotypes give them (%s), and keep that of the genotypes",
                f"{len(differing):,}",
                self.path,
                people.example_ids(differing),
            )
        genotypes.fill_in_sexes(np.where(lacks_sex, listed, Sex.UNKNOWN.value))


def _decode_sexes(column: TableColumn) -> Integers:
    """Each row's code of `Sex`. As in PLINK, 0 is unknown, unless it may stand for one of the sexes."""
    labels = column.labels()
    sex_of = {label: SEX_CODES.get((label or "").lower(), Sex.UNKNOWN.value) for label in set(labels)}
    unknown = {label for label, sex in sex_of.items() if label and sex == Sex.UNKNOWN}
    zeros = {label for label in unknown if to_number(label) == 0}
    others = unknown - zeros
    column.refuse_where(
        [label in others for label in labels], f"is not a sex. {_HOW_TO_CODE} Name other codes in --missing-code."
    )
    if not {Sex.MALE, Sex.FEMALE}.issubset(sex_of.values()):
        column.refuse_where(
            [label in zeros for label in labels],
            f"could be either sex. {_HOW_TO_CODE} Recode the column, or write NA where the sex is unknown.",
        )
    return np.array([sex_of[label] for label in labels], np.int64)
